//! The view beside the plain directory and its peers.
//!
//! `TURNKEY_BENCH_CHART` names an SVG file to draw.

mod chart;
mod mounts;
mod tree;
mod work;

use std::cell::Cell;
use std::env;
use std::path::Path;
use std::time::Duration;

use crate::measure::{Contender, compare, time};
pub use mounts::{Kind, Mounted};
pub use tree::generate;
pub use work::{files, read_all, walk};

const FILES: usize = 20_000;
const TREES: [&str; 2] = ["generated", "vendored"];
const ROUNDS: usize = 9;
const SLOW_ROUNDS: usize = 5;

/// A title, and each contender's ratio to the plain directory.
type Row = (String, Vec<(Kind, f64)>);

fn row(title: String, rounds: usize, kinds: &[Kind], work: impl Fn(usize) -> Duration) -> Row {
    let work = &work;
    let contender = |(index, kind): (usize, &Kind)| -> Contender<'_> {
        (kind.name(), Box::new(move || work(index)))
    };
    let ratios = compare(
        &title,
        rounds,
        kinds.iter().enumerate().map(contender).collect(),
    );
    (title, kinds.iter().copied().zip(ratios).collect())
}

/// A name, and what measures it.
type Part = (&'static str, fn(&Path, &[Kind]) -> Vec<Row>);

pub const PARTS: [Part; 4] = [
    ("first", first_reads),
    ("warm", warm_reads),
    ("build", builds),
    ("write", writes),
];

pub fn run(parts: &[Part]) {
    let directory = tempfile::tempdir().expect("a temporary directory");
    let home = directory.path();
    tree::repository(home, FILES);
    let kinds = Kind::available(home);
    let mut rows = Vec::from_iter(parts.iter().flat_map(|(_, part)| part(home, &kinds)));
    if let Some(path) = env::var_os("TURNKEY_BENCH_CHART") {
        rows.retain(|(title, _)| !title.contains("vendored"));
        std::fs::write(path, chart::draw(&rows)).expect("writing the chart");
    }
}

/// The same reads on ten times as many files, without the peers.
pub fn run_large() {
    let directory = tempfile::tempdir().expect("a temporary directory");
    let home = directory.path();
    tree::cell(home, 10 * FILES, 2_000);
    let kinds = [Kind::Plain, Kind::Root, Kind::Cell];
    first_read(home, &kinds, "generated");
    warm(&mount_all(home, &kinds), &kinds, "generated");
}

fn mount_all(home: &Path, kinds: &[Kind]) -> Vec<Mounted> {
    kinds.iter().map(|kind| kind.mount(home)).collect()
}

fn first_reads(home: &Path, kinds: &[Kind]) -> Vec<Row> {
    TREES.map(|tree| first_read(home, kinds, tree)).into()
}

fn warm_reads(home: &Path, kinds: &[Kind]) -> Vec<Row> {
    let mounts = mount_all(home, kinds);
    let mut rows = Vec::from_iter(TREES.iter().flat_map(|tree| warm(&mounts, kinds, tree)));
    let large = |index: usize| time(|| work::read_large(&mounts[index].top.join("large")));
    (0..kinds.len()).for_each(|index| _ = large(index));
    rows.push(row("read 512 MB".into(), ROUNDS, kinds, large));
    rows
}

fn first_read(home: &Path, kinds: &[Kind], tree: &str) -> Row {
    let plain = Kind::Plain.mount(home).top.join(tree);
    let expected = work::checksum(&plain);
    let checked = vec![Cell::new(false); kinds.len()];
    println!("\n{tree}: {} files", files(&plain).len());
    row(format!("first read, {tree}"), SLOW_ROUNDS, kinds, |index| {
        let mount = kinds[index].mount(home);
        let top = mount.top.join(tree);
        let taken = time(|| work::walk_and_read(&top));
        if !checked[index].replace(true) {
            let name = kinds[index].name();
            assert_eq!(work::checksum(&top), expected, "{name} read other bytes");
        }
        taken
    })
}

fn warm(mounts: &[Mounted], kinds: &[Kind], tree: &str) -> Vec<Row> {
    let tops: Vec<_> = mounts.iter().map(|mount| mount.top.join(tree)).collect();
    let paths: Vec<_> = tops.iter().map(|top| files(top)).collect();
    let absent: Vec<Vec<_>> = paths
        .iter()
        .map(|paths| {
            paths
                .iter()
                .map(|path| path.with_extension("absent"))
                .collect()
        })
        .collect();
    let four = |index: usize| {
        std::thread::scope(|scope| {
            (0..4).for_each(|_| drop(scope.spawn(|| read_all(&paths[index]))));
        });
    };
    let works: [(&str, &dyn Fn(usize)); 4] = [
        ("walk and stat", &|index| walk(&tops[index])),
        ("read every file", &|index| read_all(&paths[index])),
        ("probe absent paths", &|index| work::probe(&absent[index])),
        ("four readers", &four),
    ];
    let measure = |(title, work): (&str, &dyn Fn(usize))| {
        (0..2 * kinds.len()).for_each(|index| work(index % kinds.len()));
        let rounds = if title == "four readers" {
            SLOW_ROUNDS
        } else {
            ROUNDS
        };
        row(format!("{title}, {tree}"), rounds, kinds, |index| {
            time(|| work(index))
        })
    };
    works.map(measure).into()
}

/// With a cell, the dependencies are read from the cell and the outputs written in `root/`.
fn builds(home: &Path, kinds: &[Kind]) -> Vec<Row> {
    let mounts = mount_all(home, kinds);
    let projects: Vec<_> = mounts.iter().map(work::Project::new).collect();
    let clean = row("clean Cargo build".into(), SLOW_ROUNDS, kinds, |index| {
        projects[index].clean();
        time(|| projects[index].build())
    });
    let idle = row(
        "Cargo build with nothing to do".into(),
        ROUNDS,
        kinds,
        |index| time(|| projects[index].build()),
    );
    vec![clean, idle]
}

fn writes(home: &Path, kinds: &[Kind]) -> Vec<Row> {
    let kinds = Vec::from_iter(kinds.iter().copied().filter(|&kind| kind != Kind::Cell));
    let mounts = mount_all(home, &kinds);
    let status = |index: usize| time(|| work::git_status(&mounts[index]));
    (0..2 * kinds.len()).for_each(|index| _ = status(index % kinds.len()));
    vec![
        row("git status".into(), ROUNDS, &kinds, status),
        row(
            "create, rename and delete 10,000 files".into(),
            SLOW_ROUNDS,
            &kinds,
            |index| time(|| work::churn(&mounts[index].scratch())),
        ),
        row("write 512 MB".into(), SLOW_ROUNDS, &kinds, |index| {
            let path = mounts[index].scratch().join("written");
            let taken = time(|| tree::write_large(&path));
            std::fs::remove_file(path).expect("removing the file");
            taken
        }),
    ]
}
