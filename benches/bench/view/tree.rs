//! The files that are read.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;

use crate::measure::{output, sh};

const FILES_PER_DIRECTORY: usize = 20;

/// Makes `home/repo`, whose `data/` is also the cell `data`.
pub fn cell(home: &Path, files: usize, largest: usize) {
    let repo = home.join("repo");
    generate(&repo.join("data/generated"), files, largest);
    fs::write(
        repo.join("turnkey.toml"),
        "outputs = ['out']\n[cells.data]\npath = 'data'\n",
    )
    .expect("writing the configuration");
}

/// The same, with this project's vendored crates and a large file.
pub fn repository(home: &Path, files: usize, large_file_mib: usize) {
    let repo = home.join("repo");
    cell(home, files, 12_000);
    let mut vendor = Command::new(env!("CARGO"));
    vendor
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["vendor", "--locked", "--quiet"]);
    output(vendor.arg(repo.join("data/vendored")));
    // These are mostly huge generated files, unlike a source tree.
    sh(&repo, "rm -r data/vendored/win*");
    write_large(&repo.join("data/large"), large_file_mib);
    output(&mut Command::new("sync"));
}

/// Writes files of up to `largest` bytes, twenty to a directory, three directories deep.
pub fn generate(top: &Path, files: usize, largest: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut bytes = vec![0; largest];
    for number in 0..files {
        let place = number / FILES_PER_DIRECTORY;
        let directory = top.join(format!(
            "{}/{}/{}",
            place / 400,
            place / 20 % 20,
            place % 20
        ));
        if number % FILES_PER_DIRECTORY == 0 {
            fs::create_dir_all(&directory).expect("making a directory");
        }
        let content = &mut bytes[..random.usize(largest / 40..=largest)];
        random.fill(content);
        fs::write(directory.join(format!("file-{number}.rs")), content).expect("writing a file");
    }
}

pub fn write_large(path: &Path, mib: usize) {
    let mut file = File::create(path).expect("creating the large file");
    let block = vec![b'x'; 1 << 20];
    for _ in 0..mib {
        file.write_all(&block).expect("writing the large file");
    }
}
