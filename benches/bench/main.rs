//! The benchmark: `cargo bench -- [SECTION...]`. Every time is a ratio to a peer in the same run.

mod daemon;
mod fileset;
mod lockfile;
mod measure;
mod source;
mod step;
mod update;
mod view;

use std::process::ExitCode;

const SECTIONS: [(&str, fn()); 8] = [
    ("view", || view::run(&view::PARTS)),
    ("large", view::run_large),
    ("daemon", daemon::run),
    ("update", update::run),
    ("fileset", fileset::run),
    ("source", source::run),
    ("lockfile", lockfile::run),
    ("step", step::run),
];

fn main() -> ExitCode {
    let asked: Vec<String> = std::env::args()
        .skip(1)
        .filter(|a| a != "--bench")
        .collect();
    let mut names = SECTIONS.map(|(name, _)| name).to_vec();
    names.push("short");
    names.extend(view::PARTS.map(|(name, _)| name));
    if let Some(unknown) = asked.iter().find(|a| !names.contains(&a.as_str())) {
        eprintln!("no section {unknown:?}; there are {}", names.join(", "));
        return ExitCode::from(2);
    }
    let is_asked = |name: &str| asked.iter().any(|a| a == name);
    if is_asked("short") {
        view::run_short();
    }
    let parts = Vec::from_iter(view::PARTS.into_iter().filter(|(name, _)| is_asked(name)));
    if !parts.is_empty() {
        view::run(&parts);
    }
    for (name, run) in SECTIONS {
        if asked.is_empty() || is_asked(name) {
            println!("\n# {name}");
            run();
        }
    }
    ExitCode::SUCCESS
}
