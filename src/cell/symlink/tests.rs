use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use super::*;

#[test]
fn a_link_counts_the_leading_dots_of_its_canonical_form() {
    for (target, expected) in [
        ("a", Some(0)),
        ("a/..", Some(0)),
        ("..", Some(1)),
        ("./..//a/../../b/", Some(2)),
        ("..a/...", Some(0)),
        ("/a/..", None),
    ] {
        assert_eq!(level(target), expected, "{target}");
    }
}

#[test]
fn each_directory_takes_one_level_away() {
    for (path, target, expected) in [
        ("", "../x", Some(1)),
        ("link", "../x", Some(0)),
        ("link", "../../x", Some(1)),
        ("a/b/link", "../../../../../x", Some(2)),
        ("a/link", "/x", None),
    ] {
        let links = Links::from_iter([(path, target)]);
        assert_eq!(links.level(), expected, "{path} -> {target}");
    }
}

#[test]
fn a_chain_cannot_get_further_than_the_level() {
    let links = Links::from_iter([("a/b/top", "../.."), ("out", "a/b/top/../..")]);
    assert_eq!(links.level(), Some(0));
    insta::assert_snapshot!(links.check(0).unwrap_err(), @"the symbolic link out -> a/b/top/../.. passes through another link, so it needs symlink level 1, and the declared level is 0");
    assert_eq!(links.check(1), Ok(()));
}

#[test]
fn a_loop_goes_nowhere() {
    let links = Links::from_iter([("a", "b/../../.."), ("b", "b")]);
    assert_eq!(links.leaving().count(), 0);
}

/// The tree stands at the bottom of a shaft of directories, so that the kernel can say how far up
/// each link really ends.
#[test]
fn levels_agree_with_the_kernel() {
    let mut random = fastrand::Rng::with_seed(6);
    let top = tempfile::tempdir().unwrap();
    let root = top.path().canonicalize().unwrap().join("s/".repeat(24));
    fs::create_dir_all(root.join("a/a")).unwrap();
    let places = ["x", "y", "a/x", "a/y", "a/a/x"];
    let (mut resolved, mut chained) = (0, 0);
    for _ in 0..2000 {
        for place in places {
            let parts = (0..random.usize(1..5))
                .map(|_| ["..", "..", "a", "x", "y", "."][random.usize(..6)]);
            let _ = fs::remove_file(root.join(place));
            symlink(parts.collect::<PathBuf>(), root.join(place)).unwrap();
        }
        let links = Links::scan(&root).unwrap();
        assert_eq!(links.iter().count(), places.len());
        let accepted = (0..).find(|&level| links.check(level).is_ok()).unwrap();
        assert!(accepted >= links.level().unwrap());
        chained += usize::from(accepted > links.level().unwrap());
        for place in places {
            let Ok(end) = root.join(place).canonicalize() else {
                continue;
            };
            let climbed = root.ancestors().position(|above| end.starts_with(above));
            let climbed = climbed.unwrap() as u32;
            assert_eq!(
                links.levels_above_root(Path::new(place), &mut 0),
                climbed,
                "{place} of {links:?}"
            );
            assert!(climbed <= accepted + 1, "{place} of {links:?}");
            resolved += 1;
        }
    }
    assert!(resolved > 1000 && chained > 10, "{resolved}, {chained}");
}

#[test]
fn links_that_take_very_long_to_follow_are_refused() {
    let looping = format!("{}loop", "a/../".repeat(800));
    let others = (0..100).map(|n| (n.to_string(), "loop".to_owned()));
    let tree = Links::from_iter(others.chain([("loop".to_owned(), looping)]));
    let error = tree.check(0).unwrap_err().to_string();
    assert!(error.contains("names to follow"), "{error}");
}
