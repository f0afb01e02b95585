//! Random trees, packed by each common archiver, must give the cell that was packed.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::tests::cell;
use crate::cell::source::testing::{Workshop, listing, seeds};

const PYTHON_TAR: &str = "import sys, tarfile
with tarfile.open('a', 'w:gz', format=getattr(tarfile, sys.argv[1])) as archive:
    archive.add('top')";

/// Python's own `write` would follow links, so this stores them as `zip -y` does.
const PYTHON_ZIP: &str = "import os, zipfile
with zipfile.ZipFile('a', 'w', zipfile.ZIP_DEFLATED) as archive:
    for directory, directories, files in os.walk('top'):
        for path in (os.path.join(directory, name) for name in directories + files):
            if os.path.islink(path):
                entry = zipfile.ZipInfo(path)
                entry.external_attr = 0o120777 << 16
                archive.writestr(entry, os.readlink(path))
            else:
                archive.write(path)";

/// Lengths and sizes gather around the limits of the header's fields, and of a block.
fn random_name(random: &mut Rng) -> OsString {
    let pieces = ["a", "b", "é", " ", "\\", "=", "-", "._", "'", "日本", "%41"];
    let length = random.choice([1, 3, 8, 95, 96, 97, 99, 100, 101, 155, 156]);
    let mut name = b"n".to_vec();
    while Some(name.len()) < length {
        name.extend(random.choice(pieces).unwrap().bytes());
    }
    OsString::from_vec(name)
}

fn random_tree(top: &Path, random: &mut Rng) {
    fs::create_dir(top).unwrap();
    let mut directories = vec![top.to_owned()];
    let mut files: Vec<PathBuf> = Vec::new();
    for _ in 0..80 {
        let path = random
            .choice(&directories)
            .unwrap()
            .join(random_name(random));
        if path.symlink_metadata().is_ok() || path.as_os_str().len() > 900 {
            continue;
        }
        match (random.u8(..8), random.choice(&files)) {
            (0 | 1, _) => {
                fs::create_dir(&path).unwrap();
                directories.push(path);
            }
            (2, _) => symlink(random_name(random), &path).unwrap(),
            (3, Some(earlier)) => fs::hard_link(earlier, &path).unwrap(),
            (kind, _) => {
                let file = File::create(&path).unwrap();
                let size = random.choice([0, 1, 511, 512, 513, 1024, 5000]).unwrap();
                let content: Vec<u8> = (0..size).map(|_| random.u8(..)).collect();
                let pieces = if kind == 4 { random.u64(2..30) } else { 1 };
                for piece in 0..pieces {
                    file.write_all_at(&content, piece * 16_384).unwrap();
                }
                let mode = if kind == 5 { 0o755 } else { 0o644 };
                file.set_permissions(Permissions::from_mode(mode)).unwrap();
                files.push(path);
            }
        }
    }
}

#[test]
fn every_archiver_gives_back_a_random_tree() {
    for seed in seeds(0..2) {
        let shop = Workshop::new();
        random_tree(&shop.repo.join("top"), &mut Rng::with_seed(seed));
        shop.write("tar.py", PYTHON_TAR);
        shop.write("zip.py", PYTHON_ZIP);
        let expected = listing(&shop.repo.join("top"));
        for pack in [
            "tar -cf a --format=gnu top",
            "tar -cSf a --format=oldgnu --label=volume top",
            "tar -cSf a --format=posix --pax-option=comment=global top",
            "rm -f snapshot; tar -cf a --listed-incremental=snapshot top",
            "bsdtar -cf a top",
            "bsdtar -cf a --format=pax top",
            "bsdtar -cf a --format=gnutar top",
            "bsdtar -cf a --format=zip top",
            "python3 tar.py GNU_FORMAT",
            "python3 tar.py PAX_FORMAT",
            "python3 zip.py",
            "zip -qry1 a.zip top; mv a.zip a",
            "zip -qry0 -fz a.zip top; mv a.zip a",
        ] {
            shop.sh(pack);
            let made = shop.make(&cell(&shop, "symlinks = 'keep'"));
            let made = made.unwrap_or_else(|error| panic!("seed {seed}, {pack}: {error}"));
            assert_eq!(listing(&made.root), expected, "seed {seed}, {pack}");
        }
    }
}
