use std::fs;
use std::path::Path;

use crate::cell::source::Materialized;
use crate::cell::source::testing::{Workshop, listing, seeds};
use crate::cell::tree::{Links, Tree, diff};

const CELL: &str = "path = 'd'\nsymlinks = 'keep'";

/// A tree that counts as large in tests, and that stays so.
fn large_tree() -> Workshop {
    let shop = Workshop::new();
    for number in 0..64 {
        let path = format!("d/{}/{}/{number}", number % 4, number / 4 % 4);
        shop.write(path, number.to_string());
        shop.write(format!("d/ballast/{number}"), "");
    }
    shop
}

/// Compares both the index and the stored tree with the directory itself.
#[track_caller]
fn assert_is_copy(shop: &Workshop, made: &Materialized, context: &str) {
    let source = shop.repo.join("d");
    let plain = shop.sources.store.plain_tree(&made.provenance.identity);
    assert_eq!(listing(&plain.unwrap()), listing(&source), "{context}");
    let indexed = made.index(None, &shop.repo.join("index")).unwrap();
    let scanned = Tree::build(&source, Links::Keep, None, &shop.repo.join("scanned")).unwrap();
    assert_eq!(
        indexed.root().digest(),
        scanned.root().digest(),
        "{context}"
    );
    for change in diff(None, Some(&indexed)) {
        if change.new.unwrap().link_target().is_none() {
            let read = |path: &Path| fs::read(path).ok();
            let expected = read(&source.join(&change.path));
            assert_eq!(read(&indexed.real_path(&change.path).unwrap()), expected);
            assert_eq!(read(&made.root.join(&change.path)), expected, "{context}");
        }
    }
}

#[test]
fn random_changes_give_what_a_full_copy_would() {
    for seed in seeds(0..2) {
        let (shop, mut random) = (large_tree(), fastrand::Rng::with_seed(seed));
        let mut held = shop.make(CELL).unwrap();
        let mut borrowing = 0;
        for round in 0..25 {
            let mut path = || {
                let names = (0..random.usize(1..4)).map(|_| random.u8(..5).to_string());
                names.collect::<Vec<_>>().join("/")
            };
            let (a, b, c) = (path(), path(), path());
            let changes = [
                format!("echo {round} >{a}"),
                format!("mkdir -p {a}/new; echo {round} >{a}/new/f"),
                format!("mv -T {a} {b}; echo {round} >{b}/moved"),
                format!(
                    "mv {a} ../away{round}; echo 1 >../away{round}/f; mv -T ../away{round} {c}"
                ),
                format!("rm -rf {b}; mkdir {b}"),
                format!("chmod -R +x {c}"),
                format!("ln -s ../../missing {b}/link"),
                "mv ../d ../old; cp -a ../old ../d; rm -r ../old".to_owned(),
            ];
            let mut change = || {
                random
                    .choice(&changes[..7 + usize::from(round == 20)])
                    .unwrap()
            };
            let script = format!("cd d; set +e; {}; {}; true", change(), change());
            shop.sh(&script);
            held = shop.make(CELL).unwrap();
            shop.sources.store.gc().unwrap();
            assert_is_copy(&shop, &held, &format!("seed {seed}: {script}"));
            borrowing += usize::from(!held.borrowed.is_empty());
        }
        assert!(borrowing > 10, "{borrowing}");
        drop(held);
        shop.sources.store.gc().unwrap();
        let left = fs::read_dir(shop.repo.join("../data/store/entries")).unwrap();
        assert_eq!(left.count(), 0);
    }
}

#[test]
fn one_change_stores_only_the_directories_above_it() {
    let shop = large_tree();
    let first = shop.make(CELL).unwrap();
    shop.write("d/0/0/0", "changed");
    let second = shop.make(CELL).unwrap();
    let stored = listing(&second.root);
    let files = stored.iter().filter(|line| line.contains(": "));
    assert_eq!(files.count(), 4, "{stored:?}");
    assert_eq!(fs::read(first.root.join("0/0/0")).unwrap(), b"0");
}

#[test]
fn damage_to_a_borrowed_directory_is_found_and_repaired() {
    let shop = large_tree();
    let first = shop.make(CELL).unwrap();
    shop.write("d/0/0/0", "changed");
    shop.make(CELL).unwrap();
    fs::remove_file(first.root.join("1/0/1")).unwrap();
    shop.sources.distrust(&"c".parse().unwrap());
    assert_is_copy(&shop, &shop.make(CELL).unwrap(), "after the damage");
}

#[test]
fn a_change_that_inotify_does_not_report_is_found_on_request() {
    let shop = large_tree();
    shop.sh("ln d/0/0/0 outside");
    shop.make(CELL).unwrap();
    shop.write("outside", "through another name");
    shop.sources.distrust(&"c".parse().unwrap());
    assert_is_copy(&shop, &shop.make(CELL).unwrap(), "after the write");
}

#[test]
fn more_changes_than_the_kernel_queues_are_not_lost() {
    let shop = large_tree();
    shop.make(CELL).unwrap();
    for number in 0..crate::sys::inotify::max_queued_events().min(100_000) / 2 + 1 {
        shop.write(format!("d/ballast/{}", number % 2), "");
    }
    shop.write("d/3/3/last", "last");
    assert_is_copy(&shop, &shop.make(CELL).unwrap(), "after the overflow");
}
