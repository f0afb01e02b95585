use std::fs::File;
use std::path::Path;

use ::tar::{EntryType, Header};

use super::sha256::Sha256;
use super::unpack;
use crate::cell::source::testing::{JOB, Workshop, listing};
use crate::fuzz::mutate;

/// A tree with something of everything, in `top`.
const TREE: &str = r#"mkdir -p top/dir/empty; cd top; echo one >file; : >nothing; echo run >run; chmod +x run
    ln file dir/hard; ln -s ../file dir/link; seq 300000 >large; echo odd >'dir/é "quoted" ${x}'
    long=$(printf %0120d 0); mkdir $long; echo long >$long/$long; ln -s $long/$long long-link; cd ..
"#;

/// The cell for the archive `a`.
pub(super) fn cell(shop: &Workshop, more: &str) -> String {
    let hash = Sha256::of(File::open(shop.repo.join("a")).unwrap()).unwrap();
    format!("archive = 'a'\nsha256 = '{hash}'\n{more}")
}

#[track_caller]
fn assert_unpacks_like(shop: &Workshop, pack: &str, unpack: &str) {
    shop.sh(&format!(
        "rm -rf a out; {pack}; mkdir out; cd out; {unpack} ../a; chmod -R u+rwX ."
    ));
    let made = shop
        .make(&cell(shop, "subdir = '.'"))
        .unwrap_or_else(|error| panic!("{pack}: {error}"));
    assert_eq!(
        listing(&made.root),
        listing(&shop.repo.join("out")),
        "{pack}"
    );
}

/// A tar file that no sane tool would write. The last part of an entry is its content or target.
fn crafted(entries: &[(&str, EntryType, &str)]) -> Vec<u8> {
    let mut builder = ::tar::Builder::new(Vec::new());
    for &(name, kind, text) in entries {
        let (target, content) = if kind.is_symlink() || kind.is_hard_link() {
            (text, "")
        } else {
            ("", text)
        };
        let mut header = Header::new_ustar();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.as_old_mut().linkname[..target.len()].copy_from_slice(target.as_bytes());
        header.set_entry_type(kind);
        header.set_mode(0);
        header.set_size(content.len() as u64);
        header.set_cksum();
        builder.append(&header, content.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

#[test]
fn each_producer_and_compression_gives_the_tree_that_tar_gives() {
    let shop = Workshop::new();
    shop.sh(TREE);
    shop.sh("cd top; git init -q .; git add .; git commit -qm 1; mv .git ..");
    for pack in [
        "tar -cf a top",
        "tar -czf a --format=posix -C top .",
        "tar -c top | xz -0 >a",
        "tar -c top | bzip2 -1 >a",
        "tar -c top | zstd >a",
        "tar -c top >t; { head -c 5000 t | gzip -1; tail -c +5001 t | gzip -1; } >a",
        "tar -c top >t; { head -c 5000 t | zstd; tail -c +5001 t | zstd; } >a",
        "bsdtar -cf a top",
        "bsdtar -czf - top >a",
        "git archive --format=tar.gz --prefix=p/ HEAD >a",
    ] {
        assert_unpacks_like(&shop, pack, "tar -xf");
    }
    for pack in [
        "zip -qry1 a.zip top; mv a.zip a",
        "zip -qr1D - top | cat >a",
        "bsdtar --format=zip -cf a top",
        "git archive --format=zip HEAD >a",
    ] {
        assert_unpacks_like(&shop, pack, "unzip -q");
    }
}

#[test]
fn a_crate_gives_the_tree_that_tar_gives() {
    let shop = Workshop::new();
    shop.write(
        "c/Cargo.toml",
        "[package]\nname = 'c'\nversion = '1.0.0'\nedition = '2021'\n[workspace]",
    );
    shop.write("c/src/lib.rs", "");
    let cargo = format!(
        "CARGO_HOME=$PWD/home RUSTC={} {}",
        Path::new(env!("CARGO")).with_file_name("rustc").display(),
        env!("CARGO")
    );
    let pack = format!(
        "(cd c; {cargo} package --offline --no-verify --allow-dirty --target-dir t); cp c/t/package/c-1.0.0.crate a"
    );
    assert_unpacks_like(&shop, &pack, "tar -xf");
    assert_eq!(
        shop.make(&cell(&shop, "")).unwrap().provenance.root,
        "c-1.0.0"
    );
}

#[test]
fn sparse_files_and_odd_names_survive() {
    let shop = Workshop::new();
    shop.sh(
        r#"mkdir top; cd top; truncate -s 2M holes; echo middle >>holes; truncate -s 3M holes
        echo 1 >"$(printf 'new\nline%0120d' 0)"; echo 2 >"$(printf 'caf\351')""#,
    );
    let posix = ["0.0", "0.1", "1.0"]
        .map(|version| format!("tar -cSf a --format=posix --sparse-version={version} top"));
    for pack in posix
        .iter()
        .map(String::as_str)
        .chain(["tar -cSf a top", "bsdtar -cf a top"])
    {
        assert_unpacks_like(&shop, pack, "tar -xf");
    }
}

#[test]
fn directories_may_come_late_never_or_closed() {
    use EntryType::{Directory, Link, Regular, Symlink};
    let shop = Workshop::new();
    shop.write(
        "a",
        crafted(&[
            ("./", Directory, ""),
            ("./late/file", Regular, "old"),
            ("./late/", Directory, ""),
            ("never/hard", Link, "./late/file"),
            ("late/file", Regular, "new"),
            ("via", Symlink, "late"),
            ("via/more", Regular, "more"),
        ]),
    );
    let tree = [
        "late/",
        "late/file: new",
        "late/more: more",
        "never/",
        "never/hard: old",
        "via -> late",
    ];
    assert_eq!(listing(&shop.make(&cell(&shop, "")).unwrap().root), tree);
}

#[test]
fn nothing_lands_outside_the_tree() {
    use EntryType::{Char, Fifo, Link, Regular, Symlink};
    let shop = Workshop::new();
    let outside = shop.repo.join("outside").display().to_string();
    for (entries, cause) in [
        (
            &[("a/../../x", Regular, "")][..],
            "a/../../x would land outside",
        ),
        (&[(&*outside, Regular, "")], "outside would land outside"),
        (
            &[("l", Symlink, ".."), ("l/x", Regular, "")],
            "l/x would land outside",
        ),
        (
            &[("l", Symlink, &outside), ("l/x", Regular, "")],
            "l/x would land outside",
        ),
        (&[("l", Symlink, "l"), ("l/x", Regular, "")], "loop"),
        (&[("h", Link, &outside)], "the hard link h"),
        (&[("h", Link, "missing")], "no earlier file missing"),
        (
            &[("d/x", Regular, ""), ("d", Symlink, "..")],
            "both a directory and",
        ),
        (&[("null", Char, "")], "null is a device file"),
        (&[("pipe", Fifo, "")], "pipe is a FIFO"),
    ] {
        shop.write("a", crafted(entries));
        shop.refuses(&cell(&shop, "symlinks = 'keep'"), cause);
    }
    assert!(!Path::new(&outside).exists());
    shop.sh("rm a; mkdir in; touch x; cd in; zip -q ../a.zip ../x; mv ../a.zip ../a");
    shop.refuses(&cell(&shop, ""), "../x would land outside");
}

#[test]
fn an_archive_cut_anywhere_is_refused() {
    let shop = Workshop::new();
    shop.sh("mkdir top; seq 2000 >top/f; seq 9 >top/g");
    for pack in [
        "tar -cb1 top | head -c -1024",
        "tar -cz top",
        "tar -cJ top",
        "tar -cj top",
        "tar -c top | zstd",
        "zip -qr - top",
    ] {
        let whole = shop.sh(pack);
        for length in [whole.len() / 2, whole.len() - 1, whole.len() / 512 * 512] {
            shop.write("a", &whole[..length]);
            shop.refuses(&cell(&shop, ""), "truncated");
        }
    }
    shop.write("a", "<html>Sign in</html>");
    shop.refuses(&cell(&shop, ""), "it looks like a web page");
}

#[test]
fn an_archive_past_a_limit_is_refused_by_its_header() {
    let shop = Workshop::new();
    shop.sh("truncate -s 1T huge; tar -cSf a huge");
    shop.refuses(&cell(&shop, ""), "size limit of 32 GiB");
    shop.write(
        "a",
        crafted(&[("name", EntryType::GNULongName, &"x".repeat(5 << 20))]),
    );
    shop.refuses(&cell(&shop, ""), "limit of 4 MiB");
    let mut zip = shop.sh("touch f; zip -q -fz z.zip f; cat z.zip");
    let end = memchr::memmem::rfind(&zip, b"PK\x06\x06").unwrap();
    zip[end + 32..end + 40].copy_from_slice(&1_000_001_u64.to_le_bytes());
    shop.write("a", zip);
    shop.refuses(&cell(&shop, ""), "limit of 1000000 entries");
    // No one of these passes the limit, and storing the first 32 would fill many a disk.
    shop.sh("mkdir top; truncate -s 3G $(seq -f top/%g 11); tar -cSf a top");
    shop.refuses(&cell(&shop, ""), "size limit of 32 GiB");
    for (compress, limit) in [
        (
            "xz --lzma2=preset=0,dict=257MiB,mf=hc3",
            "xz's limit of 256 MiB",
        ),
        ("zstd --long=28", "zstd's limit of 128 MiB"),
    ] {
        shop.sh(&format!("touch f; tar -c f | {compress} >a"));
        shop.refuses(&cell(&shop, ""), limit);
    }
}

#[test]
fn the_root_is_detected() {
    let shop = Workshop::new();
    shop.sh("mkdir -p v1/usr/src/lib v1/a v1/b; touch v1/usr/src/Makefile v1/usr/src/lib/Makefile v1/a/x v1/b/x; tar -cf a v1");
    for (setting, root) in [
        ("", "v1"),
        ("root_marker = 'Makefile'", "v1/usr/src"),
        ("root_marker = 'lib/Makefile'", "v1/usr/src"),
        ("subdir = 'v1/usr'", "v1/usr"),
        ("subdir = 'usr'", "v1/usr"),
        ("subdir = '.'", "."),
    ] {
        assert_eq!(
            shop.make(&cell(&shop, setting)).unwrap().provenance.root,
            root
        );
    }
    shop.refuses(
        &cell(&shop, "root_marker = 'x'"),
        "equally deep in each of: v1/a, v1/b",
    );
    shop.refuses(
        &cell(&shop, "root_marker = 'y'"),
        "no directory of the source holds",
    );
    shop.refuses(&cell(&shop, "subdir = 'v2'"), "its top directories are: v1");
    shop.sh("touch beside; tar -cf a v1 beside");
    assert_eq!(shop.make(&cell(&shop, "")).unwrap().provenance.root, ".");
}

#[test]
fn no_damage_to_an_archive_causes_a_panic() {
    let shop = Workshop::new();
    shop.sh("mkdir top; truncate -s 16K top/holes; echo end >>top/holes; ln -s holes top/é");
    let packs = [
        "tar -cSb1 --format=posix top",
        "tar -cSb1 --format=posix --sparse-version=0.1 top",
        "tar -cz top",
        "zip -qry z.zip top; cat z.zip",
    ];
    let seeds = packs.map(|pack| shop.sh(pack));
    let (mut transaction, mut random) = (
        shop.sources.store.begin().unwrap(),
        fastrand::Rng::with_seed(4),
    );
    let mut unpacks = |round: &usize| {
        let seed = &seeds[round % seeds.len()];
        let mut bytes = seed.clone();
        // Mostly zeros: aim at what is not, and keep the blocks in line.
        let at = std::iter::repeat_with(|| random.usize(..seed.len()))
            .find(|&at| seed[at] != 0)
            .unwrap();
        let part = mutate(&seed[at..seed.len().min(at + 30)], &mut random);
        bytes[at..]
            .iter_mut()
            .zip(part)
            .for_each(|(old, new)| *old = new);
        shop.write("a", bytes);
        unpack(
            &File::open(shop.repo.join("a")).unwrap(),
            &mut transaction,
            JOB,
        )
        .is_ok()
    };
    let unpacked = (0..2000).filter(&mut unpacks).count();
    assert!((100..1900).contains(&unpacked), "{unpacked}");
}

#[test]
fn a_size_in_the_header_of_a_directory_or_link_swallows_nothing() {
    use EntryType::{Directory, Link, Regular, Symlink};
    let shop = Workshop::new();
    for kind in [Directory, Link, Symlink] {
        let target = if kind == Directory { "" } else { "first" };
        let entries = [
            ("first", Regular, "1"),
            ("odd", kind, target),
            ("last", Regular, "2"),
        ];
        let mut bytes = crafted(&entries);
        let mut header = Header::from_byte_slice(&bytes[1024..1536]).clone();
        header.set_size(1024);
        header.set_cksum();
        bytes[1024..1536].copy_from_slice(header.as_bytes());
        shop.write("sized", bytes);
        assert_unpacks_like(&shop, "cp sized a", "tar -xf");
    }
}

#[test]
fn what_follows_the_compressed_data_is_ignored_unless_the_archive_needs_it() {
    let shop = Workshop::new();
    shop.sh("mkdir top; echo 1 >top/f; echo 2 >top/g; tar -cb1 top >whole");
    for compress in ["gzip", "bzip2", "xz", "zstd"] {
        shop.sh(&format!("{{ {compress} <whole; echo; }} >a"));
        assert_eq!(listing(&shop.make(&cell(&shop, "")).unwrap().root).len(), 2);
        shop.sh(&format!("{{ head -c 1536 whole | {compress}; echo; }} >a"));
        shop.refuses(&cell(&shop, ""), "breaks off");
    }
}

#[test]
fn what_macos_adds_beside_the_top_directory_does_not_hide_it() {
    let shop = Workshop::new();
    shop.sh("mkdir -p p/lib __MACOSX/p; touch p/lib/f __MACOSX/p/._lib ._p .DS_Store");
    for pack in ["tar -czf a ._p p .DS_Store", "zip -qr - p __MACOSX >a"] {
        shop.sh(pack);
        for (setting, root) in [
            ("", "p"),
            ("subdir = 'lib'", "p/lib"),
            ("root_marker = 'lib'", "p"),
        ] {
            let made = shop.make(&cell(&shop, setting)).unwrap();
            assert_eq!(made.provenance.root, root, "{pack}");
        }
    }
    shop.write(
        "a",
        crafted(&[
            ("/", EntryType::Directory, ""),
            ("p/f", EntryType::Regular, ""),
        ]),
    );
    assert_eq!(shop.make(&cell(&shop, "")).unwrap().provenance.root, "p");
}
