use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use super::*;
use crate::error::{Kind as ErrorKind, Result};
use crate::sys::versioned::Unusable;

struct Store {
    dir: tempfile::TempDir,
    location: StoreDir,
}

impl Store {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let location = StoreDir {
            logical: "/nix/store".into(),
            physical: dir.path().canonicalize().unwrap().join("store"),
        };
        Self { dir, location }
    }

    /// A content that starts with `->` makes a link.
    fn add(&self, name: &str, files: &[(&str, &str)]) -> PathBuf {
        let root = self.location.physical.join(name);
        for (path, content) in files {
            let path = root.join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            match content.strip_prefix("->") {
                Some(target) => symlink(target, path).unwrap(),
                None => fs::write(path, content).unwrap(),
            }
        }
        root
    }

    fn build(&self, name: &str, files: &[(&str, &str)], previous: Option<&Tree>) -> Result<Tree> {
        let links = Links::IntoStore(&self.location);
        let index = self.dir.path().join(name);
        let tree = Tree::build(&self.add(name, files), links, previous, &index)?;
        tree.seal(Stamp(previous.map_or(1, |tree| tree.sealed().0 + 1)))?;
        Ok(tree)
    }
}

fn stamps(tree: &Tree, path: &str) -> (u64, u64) {
    let entry = tree.find(Path::new(path)).unwrap();
    (entry.born().0, entry.modified().0)
}

#[test]
fn only_what_changed_gets_a_new_stamp_even_on_a_rollback() {
    let store = Store::new();
    let files = [("d/e/a", "1"), ("d/same", "s"), ("gone/x", "x")];
    let one = store.build("one", &files, None).unwrap();
    let files = [("d/e/a", "2"), ("d/same", "s"), ("gone", "->d")];
    let two = store.build("two", &files, Some(&one)).unwrap();
    let changed: Vec<_> = diff(Some(&one), Some(&two))
        .into_iter()
        .map(|c| c.path)
        .collect();
    assert_eq!(changed, ["d/e/a", "gone", "gone/x"].map(PathBuf::from));
    let paths = ["d", "d/e", "d/e/a", "d/same"];
    assert_eq!(
        paths.map(|p| stamps(&two, p)),
        [(1, 1), (1, 2), (2, 2), (1, 1)]
    );

    let index = store.dir.path().join("three");
    one.rebase(Some(&two), &index)
        .unwrap()
        .seal(Stamp(3))
        .unwrap();
    let three = Tree::open(&index).unwrap();
    assert_eq!(
        paths.map(|p| stamps(&three, p)),
        [(1, 1), (1, 3), (3, 3), (1, 1)]
    );
    assert_eq!(three.root().digest(), one.root().digest());
}

#[test]
fn links_into_a_relocated_store_show_their_targets() {
    let store = Store::new();
    store.add(
        "dep",
        &[("lib/a", "A"), ("lib/up", "->../top"), ("top", "T")],
    );
    let files = [
        ("vendor", "->/nix/store/dep/lib"),
        ("near", "->vendor/a"),
        ("outside", "->/etc/hostname"),
        ("dangling", "->/nix/store/none"),
    ];
    let tree = store.build("cell", &files, None).unwrap();
    let read = |path| fs::read_to_string(tree.real_path(Path::new(path)).unwrap()).unwrap();
    let kind = |path| tree.find(Path::new(path)).unwrap().kind();
    assert_eq!([read("vendor/a"), read("vendor/up")], ["A", "T"]);
    assert_eq!(
        ["vendor", "vendor/up"].map(kind),
        [Kind::Directory, Kind::File]
    );
    assert_eq!(
        ["near", "outside", "dangling"].map(kind),
        [Kind::Symlink; 3]
    );
}

#[test]
fn a_link_loop_is_named() {
    let store = Store::new();
    for (name, target) in [("a", "->/nix/store/a"), ("b", "->again")] {
        let error = store
            .build(name, &[("d/again", target)], None)
            .err()
            .unwrap();
        assert!(error.to_string().contains("d/again is a loop"), "{error}");
    }
}

#[test]
fn no_damage_to_an_index_goes_unnoticed() {
    let store = Store::new();
    drop(store.build("cell", &[("d/a", "1"), ("l", "->d")], None));
    let index = store.dir.path().join("cell");
    let good = fs::read(&index).unwrap();
    let stamp = format::OWN_STAMP_OFFSET as usize;
    for at in (0..good.len()).filter(|at| !(stamp..stamp + 8).contains(at)) {
        let mut bad = good.clone();
        bad[at] ^= 2;
        for bytes in [&bad[..], &good[..at]] {
            assert!(format::validate(&index, bytes).is_err(), "byte {at}");
        }
    }
}

#[test]
fn a_newer_index_is_not_taken_for_a_damaged_one() {
    let store = Store::new();
    drop(store.build("cell", &[("a", "1")], None));
    let index = store.dir.path().join("cell");
    let mut newer = fs::read(&index).unwrap();
    newer[b"tk-index".len()] = 2;
    fs::write(&index, &newer).unwrap();
    assert!(matches!(Tree::open(&index), Err(Unusable::Newer(_))));
    assert_eq!(fs::read(&index).unwrap(), newer);
}

#[test]
fn renewing_stamps_the_paths_and_their_directories_and_nothing_else() {
    let store = Store::new();
    let files = [("d/a", "1"), ("d/same", "s"), ("e/x", "x"), ("f/x", "x")];
    let one = store.build("one", &files, None).unwrap();
    let paths = ["d/a", "e/absent/below"].map(PathBuf::from);
    let two = one.renew(&paths, &store.dir.path().join("two")).unwrap();
    two.seal(Stamp(2)).unwrap();
    assert_eq!(
        ["d", "d/a", "d/same", "e", "e/x", "f"].map(|p| stamps(&two, p)),
        [(1, 2), (2, 2), (1, 1), (1, 2), (1, 1), (1, 1)]
    );
}

#[test]
fn an_index_of_version_one_opens() {
    let dir = tempfile::tempdir().unwrap();
    let index = dir.path().join("index");
    fs::write(&index, include_bytes!("fixtures/index-v1")).unwrap();
    let tree = Tree::open(&index).unwrap();
    let entry = |path| tree.find(Path::new(path)).unwrap();
    assert_eq!([stamps(&tree, "d/a"), stamps(&tree, "l")], [(2, 2), (1, 1)]);
    assert_eq!(entry("d/a").digest(), digest_file(&b"two"[..]).unwrap());
    assert_eq!((entry("d/a").kind(), entry("d/a").size()), (Kind::File, 3));
    assert_eq!(entry("l").link_target(), Some(Path::new("d")));
    let real = tree.real_path(Path::new("d/a")).unwrap();
    assert_eq!(real, Path::new("/tmp/cell/d/a"));
}

#[test]
fn a_link_to_a_file_of_the_same_tree_stays_a_link() {
    let store = Store::new();
    store.add(
        "dep",
        &[("lib/x", "X"), ("bin/x", "->/nix/store/dep/lib/x")],
    );
    store.add("other", &[("y", "Y")]);
    let files = [
        ("pkg/tool", "T"),
        (".bin/tool", "->/nix/store/cell/pkg/tool"),
        (".bin/x", "->/nix/store/dep/bin/x"),
        (".bin/y", "->/nix/store/other/y"),
        ("vendor/dep", "->/nix/store/dep"),
    ];
    let tree = store.build("cell", &files, None).unwrap();
    let target = |path| tree.find(Path::new(path)).unwrap().link_target();
    for (link, expected) in [
        (".bin/tool", "../pkg/tool"),
        (".bin/x", "../vendor/dep/lib/x"),
        ("vendor/dep/bin/x", "../lib/x"),
    ] {
        assert_eq!(target(link), Some(Path::new(expected)));
    }
    assert_eq!(target(".bin/y"), None);
}

#[test]
fn a_tree_past_a_limit_is_refused() {
    let store = Store::new();
    let refusal = |name: &str, files: Vec<(String, String)>| {
        let files: Vec<_> = files.iter().map(|(a, b)| (&**a, &**b)).collect();
        store.build(name, &files, None).err().unwrap().to_string()
    };
    let link = |from, to| (from, format!("->/nix/store/{to}"));
    // Each level shows the one below it twice, so 30 of them stand for a billion entries.
    let levels = (1..30).flat_map(|n| ["a", "b"].map(|name| (n, name)));
    let fan = levels.map(|(n, name)| link(format!("{n}/{name}"), format!("fan/{}", n - 1)));
    let fan = fan.chain([("0/f".into(), String::new())]).collect();
    assert!(refusal("fan", fan).contains("more than 10000000 entries"));
    let chain = (0..41).map(|n| link(n.to_string(), format!("chain/{}", n + 1)));
    assert!(refusal("chain", chain.collect()).contains("more than 40 links"));
    let deep = vec![("d/".repeat(1025) + "f", String::new())];
    assert!(refusal("deep", deep).contains("1024 levels"));
}

#[test]
fn a_scan_can_be_cancelled() {
    let store = Store::new();
    let (root, index) = (store.add("a", &[("f", "")]), store.dir.path().join("a"));
    let built = Tree::build_until(&root, Links::Keep, None, &index, &AtomicBool::new(true));
    assert_eq!(built.err().unwrap().kind(), ErrorKind::Cancelled);
}
