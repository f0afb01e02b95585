//! Random operations over a few names, compared with a plain directory.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::{CACHES, View, plain};
use crate::harness::Sandbox;

const STEPS: usize = 400;

#[derive(Debug)]
enum Operation {
    Write(PathBuf, Vec<u8>),
    Overwrite(PathBuf, u64, u8),
    Append(PathBuf, u8),
    Truncate(PathBuf, u64),
    Chmod(PathBuf, u32),
    MakeDirectory(PathBuf),
    Symlink(PathBuf, u8),
    HardLink(PathBuf, PathBuf),
    Rename(PathBuf, PathBuf),
    RemoveFile(PathBuf),
    RemoveDirectory(PathBuf),
    RemoveTree(PathBuf),
}

fn path(random: &mut Rng) -> PathBuf {
    let depth = *random.choice(&[1, 1, 2, 2, 2, 3]).unwrap();
    (0..depth)
        .map(|_| random.char('a'..='c').to_string())
        .collect()
}

impl Operation {
    fn random(random: &mut Rng, hard_links: bool) -> Self {
        let (at, byte) = (path(random), random.u8(b'a'..=b'z'));
        match random.u8(..19) {
            0..=3 => Self::Write(at, vec![byte; *random.choice(&[0, 3, 3, 5000]).unwrap()]),
            4 => Self::Overwrite(at, random.u64(..6000), byte),
            5 => Self::Append(at, byte),
            6 => Self::Truncate(at, random.u64(..6000)),
            7 => Self::Chmod(at, *random.choice(&[0o644, 0o755]).unwrap()),
            8 => Self::Symlink(at, byte),
            9 if hard_links => Self::HardLink(at, path(random)),
            9..=11 => Self::Rename(at, path(random)),
            12 => Self::RemoveFile(at),
            13 => Self::RemoveDirectory(at),
            14 => Self::RemoveTree(at),
            _ => Self::MakeDirectory(at),
        }
    }

    /// Gives the error number, if it fails.
    fn apply(&self, top: &Path) -> Option<i32> {
        let open = |path| File::options().write(true).open(top.join(path));
        let result = || -> io::Result<()> {
            match self {
                Self::Write(path, data) => fs::write(top.join(path), data),
                Self::Overwrite(path, offset, byte) => open(path)?.write_all_at(&[*byte], *offset),
                Self::Append(path, byte) => File::options()
                    .append(true)
                    .open(top.join(path))?
                    .write_all(&[*byte]),
                Self::Truncate(path, size) => open(path)?.set_len(*size),
                Self::Chmod(path, mode) => {
                    open(path)?.set_permissions(Permissions::from_mode(*mode))
                }
                Self::MakeDirectory(path) => fs::create_dir(top.join(path)),
                Self::Symlink(path, byte) => symlink(format!("nowhere/{byte}"), top.join(path)),
                Self::HardLink(from, to) => fs::hard_link(top.join(from), top.join(to)),
                Self::Rename(from, to) => fs::rename(top.join(from), top.join(to)),
                Self::RemoveFile(path) => fs::remove_file(top.join(path)),
                Self::RemoveDirectory(path) => fs::remove_dir(top.join(path)),
                Self::RemoveTree(path) => fs::remove_dir_all(top.join(path)),
            }
        };
        result().err().map(|error| error.raw_os_error().unwrap())
    }
}

/// Every path with what is there. It probes each possible name as well as listing them, so that
/// the kernel comes to remember absent ones.
fn picture(top: &Path, count_links: bool) -> BTreeMap<PathBuf, String> {
    let mut picture = BTreeMap::new();
    let mut directories = vec![PathBuf::new()];
    while let Some(directory) = directories.pop() {
        let mut probed = vec!["a", "b", "c"];
        probed.retain(|name| fs::symlink_metadata(top.join(&directory).join(name)).is_ok());
        assert_eq!(
            super::names(top.join(&directory)),
            probed,
            "in {directory:?}"
        );
        for path in probed.iter().map(|name| directory.join(name)) {
            let found = fs::symlink_metadata(top.join(&path)).unwrap();
            let links = if count_links { found.nlink() } else { 0 };
            let what = if found.is_dir() {
                directories.push(path.clone());
                format!("directory {links}")
            } else if found.is_symlink() {
                format!("link {:?} {links}", fs::read_link(top.join(&path)).unwrap())
            } else {
                let content = blake3::hash(&fs::read(top.join(&path)).unwrap());
                format!(
                    "file {} {:o} {links} {:.8}",
                    found.len(),
                    found.mode() & 0o100,
                    content.to_hex()
                )
            };
            picture.insert(path, what);
        }
    }
    picture
}

fn seeds() -> impl Iterator<Item = (u64, &'static str)> {
    crate::harness::seeds(0..3).zip(CACHES.into_iter().cycle())
}

fn directory(sandbox: &Sandbox, path: &str) -> PathBuf {
    fs::create_dir(sandbox.path(path)).unwrap();
    sandbox.path(path)
}

#[test]
fn sources_match_a_plain_directory_whichever_side_changes_them() {
    for (seed, cache) in seeds() {
        let sandbox = plain();
        let (model, beside) = (
            directory(&sandbox, "model"),
            directory(&sandbox, "repo/tree"),
        );
        let view = View::new(&sandbox, &[cache]);
        let through = view.path("root/tree");
        let random = &mut Rng::with_seed(seed);
        let mut done = Vec::new();
        while done.len() < STEPS {
            let side = *random.choice(&[&through, &beside]).unwrap();
            for _ in 0..random.usize(1..12) {
                let operation = Operation::random(random, true);
                let (expected, got) = (operation.apply(&model), operation.apply(side));
                done.push((side == &through, operation));
                assert_eq!(
                    got,
                    expected,
                    "seed {seed}: {:?}",
                    &done[done.len().saturating_sub(20)..]
                );
            }
            // Only the full cache needs a barrier between the two sides.
            if side == &beside && cache == "--cache=full" {
                view.wait();
            }
            match random.u8(..8) {
                0 => _ = view.forget(),
                1..=5 => assert_eq!(
                    picture(&through, true),
                    picture(&model, true),
                    "seed {seed}: {:?}",
                    &done[done.len().saturating_sub(20)..]
                ),
                _ => {}
            }
        }
        assert_eq!(picture(&beside, true), picture(&model, true), "seed {seed}");
    }
}

#[test]
fn a_cell_matches_a_plain_directory_through_switches_and_edits() {
    for (seed, cache) in seeds() {
        let sandbox = plain();
        sandbox.write("turnkey.toml", "[cells.c]\npath = 'tree'");
        let source = directory(&sandbox, "repo/tree");
        let view = View::new(&sandbox, &[cache]);
        let cell = view.path("external/c");
        let random = &mut Rng::with_seed(seed);
        for round in 0..16 {
            (0..25).for_each(|_| _ = Operation::random(random, false).apply(&source));
            // A snapshot has no empty directories.
            sandbox
                .sh("find tree -mindepth 1 -type d -empty -delete")
                .ok();
            view.wait();
            assert_eq!(
                picture(&cell, false),
                picture(&source, false),
                "seed {seed}, round {round}"
            );
            if round % 4 != 3 {
                continue;
            }
            sandbox.sh("rm -rf ../model; cp -a tree ../model").ok();
            let model = sandbox.path("model");
            view.turnkey(&["edit", "c"]).ok();
            for _ in 0..60 {
                let operation = Operation::random(random, false);
                assert_eq!(
                    operation.apply(&cell),
                    operation.apply(&model),
                    "seed {seed}: {operation:?}"
                );
                match random.u8(..8) {
                    0 => _ = view.forget(),
                    1..=3 => assert_eq!(
                        picture(&cell, false),
                        picture(&model, false),
                        "seed {seed}: {operation:?}"
                    ),
                    _ => {}
                }
            }
            view.turnkey(&["reset", "c"]).ok();
            assert_eq!(
                picture(&cell, false),
                picture(&source, false),
                "seed {seed}, reset {round}"
            );
        }
    }
}
