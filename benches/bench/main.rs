//! The benchmark: `cargo bench -- [SECTION...]`. Every time is a ratio to a peer in the same run.

mod daemon;
mod fileset;
mod measure;
mod source;
mod step;
mod update;
mod view;

use std::process::ExitCode;

const SECTIONS: [(&str, fn()); 7] = [
    ("view", view::run),
    ("large", view::run_large),
    ("daemon", daemon::run),
    ("update", update::run),
    ("fileset", fileset::run),
    ("source", source::run),
    ("step", step::run),
];

fn main() -> ExitCode {
    let asked: Vec<String> = std::env::args()
        .skip(1)
        .filter(|a| a != "--bench")
        .collect();
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = asked.iter().find(|a| !names.contains(&a.as_str())) {
        eprintln!("no section {unknown:?}; there are {}", names.join(", "));
        return ExitCode::from(2);
    }
    for (name, run) in SECTIONS {
        if asked.is_empty() || asked.iter().any(|a| a == name) {
            println!("\n# {name}");
            run();
        }
    }
    ExitCode::SUCCESS
}
