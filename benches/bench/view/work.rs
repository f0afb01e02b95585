//! What is timed.

use std::fs::{self, DirEntry, File};
use std::hint::black_box;
use std::io::Read;
use std::path::{Path, PathBuf};

use rustix::fs::Advice;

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
    each_file(top, &mut |entry| {
        read(&entry.path());
    });
}

pub fn read_all(files: &[PathBuf]) {
    for path in files {
        read(path);
    }
}

pub fn checksum(top: &Path) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    for path in files(top) {
        hasher.update(&read(&path));
    }
    hasher.finalize()
}

/// Makes the next read of each file go to the disk. Unlike `drop_caches`, it needs no root.
pub fn drop_from_page_cache(top: &Path) {
    rustix::fs::sync();
    each_file(top, &mut |entry| {
        if let Ok(file) = File::open(entry.path()) {
            rustix::fs::fadvise(file, 0, None, Advice::DontNeed).expect("dropping a file's pages");
        }
    });
}

pub fn probe(absent: &[PathBuf]) {
    assert!(
        absent
            .iter()
            .all(|path| fs::symlink_metadata(path).is_err())
    );
}

pub fn read_large(path: &Path, mib: usize) {
    let mut file = File::open(path).expect("opening the large file");
    let mut block = vec![0; 1 << 20];
    let reads = std::iter::repeat_with(|| file.read(&mut block).expect("reading the large file"));
    assert_eq!(reads.take_while(|&size| size > 0).sum::<usize>(), mib << 20);
}

pub fn churn(directory: &Path, count: usize) {
    let draft = |number: usize| directory.join(format!("{number}.new"));
    let finished = |number: usize| directory.join(number.to_string());
    for number in 0..count {
        fs::write(draft(number), [b'x'; 1000]).expect("creating a file");
    }
    for number in 0..count {
        fs::rename(draft(number), finished(number)).expect("renaming a file");
    }
    for number in 0..count {
        fs::remove_file(finished(number)).expect("deleting a file");
    }
}
