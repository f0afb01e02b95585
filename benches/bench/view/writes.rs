//! Work that writes: builds, files by the thousand, and everyday commands.

use std::cell::Cell;
use std::fs;
use std::path::Path;

use super::mounts::Kind;
use super::project::Project;
use super::setting::{Row, Setting};
use super::{tree, work};
use crate::measure::{commit_all, sh, time};

const OWN: [Kind; 3] = [Kind::InPlace, Kind::FullRoot, Kind::SafeRoot];

pub fn builds(setting: &Setting) -> Vec<Row> {
    let mounts = setting.mount_all(&[&[Kind::Plain], &OWN[..]].concat());
    let projects = Vec::from_iter(mounts.iter().map(Project::new));
    vec![
        setting.mounted_row("clean Cargo build", &mounts, |index| {
            projects[index].time_clean_build()
        }),
        setting.mounted_row("Cargo build with nothing to do", &mounts, |index| {
            time(|| projects[index].build())
        }),
    ]
}

pub fn files(setting: &Setting) -> Vec<Row> {
    let kinds = setting.contenders(&[Kind::Outputs, Kind::FullRoot, Kind::SafeRoot]);
    let mounts = setting.mount_all(&kinds);
    let count = setting.scale.files / 4;
    let size = setting.scale.large_file_mib / 4;
    vec![
        setting.mounted_row(
            &format!("create, rename and delete {count} files"),
            &mounts,
            |index| time(|| work::churn(&mounts[index].scratch(), count)),
        ),
        setting.mounted_row(&format!("write {size} MiB"), &mounts, |index| {
            let path = mounts[index].scratch().join("written");
            let taken = time(|| tree::write_large(&path, size));
            fs::remove_file(path).expect("removing the file");
            taken
        }),
    ]
}

/// A title, what prepares an empty directory, and what is timed there. Both are shell scripts.
const COMMANDS: [(&str, &str, &str); 6] = [
    ("tar -x", "", "tar -xf $files"),
    ("cp -a", "tar -xf $files", "cp -a tree copy"),
    ("rm -rf", "tar -xf $files", "rm -rf tree"),
    ("git add", "tar -xf $files; git init -q", "git add -A"),
    ("git checkout", "tar -xf $history", "git checkout -q -- ."),
    (
        "git status",
        "tar -xf $history; git checkout -q -- .; git status",
        "git status",
    ),
];

pub fn everyday(setting: &Setting) -> Vec<Row> {
    let kinds = setting.contenders(&[&OWN[..], &[Kind::UncachedRoot]].concat());
    let mounts = setting.mount_all(&kinds);
    let variables = make_archives(&setting.home().join("everyday"), setting.scale.files / 20);
    // No directory is deleted between rounds, since ext4 is slow to reuse what was just freed.
    let turn = Cell::new(0);
    let measure = |(title, prepare, timed): (&str, &str, &str)| {
        setting.mounted_row(title, &mounts, |index| {
            turn.set(turn.get() + 1);
            let directory = mounts[index].scratch().join(turn.get().to_string());
            fs::create_dir(&directory).expect("making a directory");
            sh(&directory, &format!("{variables}{prepare}"));
            time(|| sh(&directory, &format!("{variables}{timed}")))
        })
    };
    COMMANDS.map(measure).into()
}

/// Makes an archive of `count` files, and one of a Git repository that has them in a pack. Gives the
/// shell code that names them.
fn make_archives(directory: &Path, count: usize) -> String {
    tree::generate(&directory.join("tree"), count, 12_000);
    commit_all(directory);
    sh(
        directory,
        "git gc -q; tar -cf files.tar tree; tar -cf history.tar .git",
    );
    let directory = directory.display();
    format!("files='{directory}/files.tar'; history='{directory}/history.tar'\n")
}
