//! The view beside the plain directory and its peers.
//!
//! `TURNKEY_BENCH_CHART` names an SVG file to draw.

mod chart;
mod mounts;
mod preload;
mod project;
mod reads;
mod setting;
mod tree;
mod work;
mod writes;

use std::env;

pub use mounts::{Kind, Mounted};
use setting::{Row, Scale, Setting};
pub use tree::generate;
pub use work::{files, read_all, walk};

/// A name, and what measures it.
type Part = (&'static str, fn(&Setting) -> Vec<Row>);

pub const PARTS: [Part; 7] = [
    ("first", reads::first),
    ("preload", preload::after_a_pause),
    ("warm", reads::warm),
    ("exact", reads::exact),
    ("build", writes::builds),
    ("write", writes::files),
    ("everyday", writes::everyday),
];

pub fn run(parts: &[Part]) {
    let mut rows = measure(parts, Scale::FULL);
    if let Some(path) = env::var_os("TURNKEY_BENCH_CHART") {
        rows.retain(|(title, _)| !title.contains("vendored"));
        std::fs::write(path, chart::draw(&rows)).expect("writing the chart");
    }
}

/// Every part, on fewer files and in fewer rounds.
pub fn run_short() {
    measure(&PARTS, Scale::SHORT);
}

fn measure(parts: &[Part], scale: Scale) -> Vec<Row> {
    let setting = Setting::new(scale);
    parts.iter().flat_map(|(_, part)| part(&setting)).collect()
}

/// The same reads on ten times as many files, without the peers.
pub fn run_large() {
    let setting = Setting::large();
    let kinds = [Kind::Plain, Kind::InPlace];
    reads::first_of(&setting, &kinds, "generated");
    reads::warm_of(&setting, &setting.mount_all(&kinds), "generated");
}
