//! What is timed.

use std::fs::{self, DirEntry, File};
use std::hint::black_box;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Mounted;
use crate::measure::output;

fn each_file(directory: &Path, visit: &mut impl FnMut(DirEntry)) {
    for entry in fs::read_dir(directory).expect("listing a directory") {
        let entry = entry.expect("reading an entry");
        if entry.file_type().expect("an entry's type").is_dir() {
            each_file(&entry.path(), visit);
        } else {
            visit(entry);
        }
    }
}

pub fn files(top: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    each_file(top, &mut |entry| files.push(entry.path()));
    files.sort();
    files
}

pub fn walk(top: &Path) {
    each_file(top, &mut |entry| {
        black_box(entry.metadata().expect("stat"));
    });
}

fn read(path: &Path) -> Vec<u8> {
    black_box(fs::read(path).expect("reading a file"))
}

pub fn walk_and_read(top: &Path) {
    each_file(top, &mut |entry| drop(read(&entry.path())));
}

pub fn read_all(files: &[PathBuf]) {
    files.iter().for_each(|path| drop(read(path)));
}

pub fn checksum(top: &Path) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    files(top)
        .iter()
        .for_each(|path| _ = hasher.update(&read(path)));
    hasher.finalize()
}

pub fn probe(absent: &[PathBuf]) {
    assert!(
        absent
            .iter()
            .all(|path| fs::symlink_metadata(path).is_err())
    );
}

pub fn read_large(path: &Path) {
    let (mut file, mut block) = (
        File::open(path).expect("opening the large file"),
        vec![0; 1 << 20],
    );
    let reads = std::iter::repeat_with(|| file.read(&mut block).expect("reading the large file"));
    assert_eq!(reads.take_while(|&size| size > 0).sum::<usize>(), 512 << 20);
}

pub fn churn(directory: &Path) {
    let names = || {
        (0..10_000).map(|n| [format!("{n}.new"), format!("{n}")].map(|name| directory.join(name)))
    };
    names().for_each(|[new, _]| fs::write(new, [b'x'; 1000]).expect("creating a file"));
    names().for_each(|[new, done]| fs::rename(new, done).expect("renaming a file"));
    names().for_each(|[_, done]| fs::remove_file(done).expect("deleting a file"));
}

/// Each contender has its own index, since some show other inode numbers.
pub fn git_status(mount: &Mounted) {
    let index = mount.scratch().join("index");
    if !index.exists() {
        fs::copy(mount.repo().join(".git/index"), &index).expect("copying the index");
    }
    let mut git = Command::new("git");
    git.current_dir(mount.repo()).env("GIT_INDEX_FILE", index);
    assert_eq!(output(git.args(["status", "--porcelain"])), "");
}

/// A program that depends on some of the vendored crates.
pub struct Project(PathBuf);

impl Project {
    pub fn new(mount: &Mounted) -> Self {
        let top = mount.scratch().join("project");
        let dependency = |name| {
            format!(
                "{name} = {{ path = {:?} }}\n",
                mount.top.join("vendored").join(name)
            )
        };
        let dependencies = ["memchr", "strsim", "libc", "data-encoding"]
            .map(dependency)
            .concat();
        let manifest = format!(
            "[package]\nname = 'program'\nedition = '2021'\n[dependencies]\n{dependencies}"
        );
        fs::create_dir_all(top.join("src")).expect("making the project");
        fs::write(top.join("Cargo.toml"), manifest).expect("writing the manifest");
        fs::write(top.join("src/main.rs"), "fn main() {}").expect("writing the program");
        let project = Self(top);
        project.build();
        project
    }

    pub fn clean(&self) {
        fs::remove_dir_all(self.0.join("target")).expect("removing the outputs");
    }

    pub fn build(&self) {
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .current_dir(&self.0)
            .env("CARGO_TARGET_DIR", "target")
            .env("RUSTFLAGS", "--cap-lints allow");
        output(cargo.args(["build", "--offline", "--quiet"]));
    }
}
