//! Reading: on a fresh mount, and warm.

use std::cell::Cell;
use std::fs;
use std::path::PathBuf;

use super::mounts::{Kind, Mounted};
use super::setting::{Row, Setting};
use super::work::{self, files, read_all, walk};
use crate::measure::time;

const OWN: [Kind; 2] = [Kind::InPlace, Kind::FullRoot];

pub fn first(setting: &Setting) -> Vec<Row> {
    let kinds = setting.contenders(&OWN);
    let trees = setting.scale.trees.iter();
    let mut rows = Vec::from_iter(trees.map(|tree| first_of(setting, &kinds, tree)));
    let stores = ["repo/data/generated", "XDG_DATA_HOME/turnkey/store"];
    rows.push(
        setting.row("first read, with the page cache dropped", &kinds, |index| {
            let mount = mount_for_the_first_time(setting, kinds[index]);
            for store in stores {
                work::drop_from_page_cache(&setting.home().join(store));
            }
            time(|| work::walk_and_read(&mount.top.join("generated")))
        }),
    );
    rows
}

/// Mounts with nothing remembered about what to preload.
fn mount_for_the_first_time(setting: &Setting, kind: Kind) -> Mounted {
    // Before the first mount there is nothing to remove.
    let _ = fs::remove_dir_all(setting.home().join("XDG_CACHE_HOME/turnkey/preload"));
    kind.mount(setting.home())
}

pub fn first_of(setting: &Setting, kinds: &[Kind], tree: &str) -> Row {
    let plain = setting.home().join("repo/data").join(tree);
    let expected = work::checksum(&plain);
    let checked = vec![Cell::new(false); kinds.len()];
    println!("\n{tree}: {} files", files(&plain).len());
    setting.row(&format!("first read, {tree}"), kinds, |index| {
        let mount = mount_for_the_first_time(setting, kinds[index]);
        let top = mount.top.join(tree);
        let taken = time(|| work::walk_and_read(&top));
        if !checked[index].replace(true) {
            let name = kinds[index].name();
            assert_eq!(work::checksum(&top), expected, "{name} read other bytes");
        }
        taken
    })
}

pub fn warm(setting: &Setting) -> Vec<Row> {
    let mounts = setting.mount_all(&setting.contenders(&OWN));
    let mut rows = warm_of(setting, &mounts, "generated");
    let size = setting.scale.large_file_mib;
    rows.push(warm_row(
        setting,
        &format!("read {size} MiB"),
        &mounts,
        |index| {
            work::read_large(&mounts[index].top.join("large"), size);
        },
    ));
    rows
}

pub fn warm_of(setting: &Setting, mounts: &[Mounted], tree: &str) -> Vec<Row> {
    let tops = Vec::from_iter(mounts.iter().map(|mount| mount.top.join(tree)));
    let paths = Vec::from_iter(tops.iter().map(|top| files(top)));
    let absent_twins = |paths: &Vec<PathBuf>| {
        Vec::from_iter(paths.iter().map(|path| path.with_extension("absent")))
    };
    let absent = Vec::from_iter(paths.iter().map(absent_twins));
    let four_readers = |index: usize| {
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| read_all(&paths[index]));
            }
        });
    };
    vec![
        warm_row(setting, "walk and stat", mounts, |index| walk(&tops[index])),
        warm_row(setting, "read every file", mounts, |index| {
            read_all(&paths[index]);
        }),
        warm_row(setting, "probe absent paths", mounts, |index| {
            work::probe(&absent[index]);
        }),
        setting.mounted_row("four readers", mounts, |index| time(|| four_readers(index))),
    ]
}

/// The two modes in which even a warm path asks the daemon: whether a save is pending, and whether a
/// source has changed.
pub fn exact(setting: &Setting) -> Vec<Row> {
    let mounts = setting.mount_all(&[Kind::Plain, Kind::Strict, Kind::SafeRoot]);
    let tops = Vec::from_iter(mounts.iter().map(|mount| mount.top.join("generated")));
    let paths = Vec::from_iter(tops.iter().map(|top| files(top)));
    warm_row(setting, "walk and stat, exact modes", &mounts, |index| {
        walk(&tops[index]);
    });
    warm_row(setting, "read every file, exact modes", &mounts, |index| {
        read_all(&paths[index]);
    });
    // The chart compares with the peers, which have no such mode.
    Vec::new()
}

fn warm_row(setting: &Setting, title: &str, mounts: &[Mounted], work: impl Fn(usize)) -> Row {
    for index in 0..mounts.len() {
        work(index);
    }
    setting.mounted_row(title, mounts, |index| time(|| work(index)))
}
