//! Random histories, written as patches by Git and `diff`, and applied to files that have drifted.
//! Wherever `git apply` and `patch` agree, on a result or on refusing, a cell must agree too.

use std::fs;
use std::path::Path;

use fastrand::Rng;

use super::Patch;
use crate::cell::source::testing::{JOB, Workshop, listing, seeds};
use crate::cell::store::{Manifest, Node, Transaction};

/// Each case is one file with a history of its own. They share a repository, to save processes.
const CASES: usize = 120;
const FORMS: [&str; 6] = [
    "git diff HEAD~2 HEAD -- $case",
    "git diff -U1 HEAD~2 HEAD -- $case",
    "git log -p --reverse HEAD~2.. -- $case",
    "git format-patch --stdout HEAD~2 -- $case",
    "diff -u 0/$case 2/$case || true",
    "diff -U2 0/$case 2/$case || true",
];

/// Lines repeat, as the ends of functions do, so that a hunk often fits in several places.
fn random_lines(random: &mut Rng, count: usize) -> Vec<String> {
    let variety = random.choice([2, 3, 30]).unwrap();
    let line = |_| format!("{}\n", random.u8(..variety));
    (0..count).map(line).collect()
}

/// Adds, removes or replaces a few lines, often at the start or the end.
fn edit(lines: &mut Vec<String>, random: &mut Rng) {
    let anywhere = random.usize(..=lines.len());
    let near_end = lines.len().saturating_sub(random.usize(..3));
    let start = random.choice([0, near_end, anywhere, anywhere]).unwrap();
    let end = lines.len().min(start + random.usize(..2));
    let count = random.usize(1..5);
    // Copies of lines that are there already make the best decoys.
    let mut added: Vec<_> = lines.iter().rev().take(count).rev().cloned().collect();
    if random.bool() {
        added = random_lines(random, count);
    }
    lines.splice(start..end, added);
}

fn write_case(shop: &Workshop, case: usize, random: &mut Rng) {
    let count = random.usize(1..40);
    let mut lines = random_lines(random, count);
    let lacks_newline = random.u8(..8) == 0;
    let write = |directory: &str, lines: &[String]| {
        let mut text = lines.concat();
        if lacks_newline {
            text.pop();
        }
        shop.write(format!("{directory}/f{case}"), text);
    };
    write("0", &lines);
    let mut drifted = lines.clone();
    for _ in 0..random.usize(..3) {
        edit(&mut drifted, random);
    }
    write("drifted", &drifted);
    for version in ["1", "2"] {
        edit(&mut lines, random);
        write(version, &lines);
    }
}

fn apply_here(shop: &Workshop, transaction: &mut Transaction, name: &str) -> Option<Vec<u8>> {
    let read = |directory: &str| fs::read(shop.repo.join(directory).join(name)).unwrap();
    let mut tree = Manifest::default();
    let blob = transaction.add_bytes(&read("drifted"), false).unwrap();
    tree.insert(name.into(), Node::File(blob)).unwrap();
    let patch = Patch::new(Path::new(name), read("patches"), 1).ok()?;
    patch.apply(&mut tree, transaction, JOB).ok()?;
    let Some(&Node::File(blob)) = tree.get(Path::new(name)) else {
        panic!("{name} is gone");
    };
    Some(transaction.read(blob).unwrap())
}

#[test]
fn a_drifted_file_is_patched_or_refused_as_by_git_and_patch() {
    for seed in seeds(0..1) {
        let (shop, mut random) = (Workshop::new(), Rng::with_seed(seed));
        let mut script = String::from(
            "git init -q .; for n in 0 1 2; do git --work-tree $n add -A; git commit -qm $n; done
            mkdir patches; cp -r drifted by-git; cp -r drifted by-patch
            export GIT_CEILING_DIRECTORIES=$PWD\n",
        );
        for case in 0..CASES {
            write_case(&shop, case, &mut random);
            let form = FORMS[case % FORMS.len()];
            script += &format!(
                "case=f{case}; {{ {form}; }} >patches/$case
                git -C by-git apply ../patches/$case || rm by-git/$case
                patch -d by-patch -fsp1 -F0 -i ../patches/$case || rm by-patch/$case\n"
            );
        }
        shop.sh(&script);
        let mut transaction = shop.sources.store.begin().unwrap();
        let (mut applied, mut refused) = (0, 0);
        for name in (0..CASES).map(|case| format!("f{case}")) {
            let read = |directory: &str| fs::read(shop.repo.join(directory).join(&name)).ok();
            let text =
                |bytes: Option<Vec<u8>>| bytes.map(|bytes| String::from_utf8(bytes).unwrap());
            let (expected, patch) = (text(read("by-git")), text(read("patches")).unwrap());
            if expected != text(read("by-patch")) || patch.is_empty() {
                continue;
            }
            let (found, drifted) = (
                text(apply_here(&shop, &mut transaction, &name)),
                text(read("drifted")),
            );
            assert_eq!(found, expected, "seed {seed}, {drifted:?} with:\n{patch}");
            applied += usize::from(found.is_some());
            refused += usize::from(found.is_none());
        }
        assert!(
            applied > CASES / 4 && refused > CASES / 10,
            "{applied}, {refused}"
        );
    }
}

#[test]
fn a_random_history_with_renames_gives_its_last_tree() {
    for seed in seeds(0..2) {
        let (shop, mut random) = (Workshop::new(), Rng::with_seed(seed));
        let mut script = String::from(
            "mkdir old; for n in 0 1 2 3; do seq ${n}00 ${n}50 >old/$n; done; cp -r old new; cd new
            git init -q .; git add .; git commit -qm start; git tag start\n",
        );
        for step in 0..16 {
            let (file, other) = (random.u8(..5), random.u8(..5));
            let change = match random.u8(..6) {
                0 | 1 => format!("mv {file} {other}"),
                2 => format!("chmod +x {file}"),
                3 => format!("cp {file} {other}"),
                _ => format!("echo {step} >>{file}"),
            };
            script += &format!("{change} || true; git add -A; git commit -qm {step} || true\n");
        }
        shop.sh(&(script + "mv .git .."));
        let expected = listing(&shop.repo.join("new"));
        for command in [
            "git log -p --reverse start..",
            "git log -p --reverse --oneline -C -C start..",
            "git format-patch --stdout -B -M start",
            "git diff -B -M start HEAD",
        ] {
            shop.sh(&format!("{command} >p"));
            let made = shop.make("path = 'old'\npatches = ['p']");
            let made = made.unwrap_or_else(|error| panic!("seed {seed}, {command}: {error}"));
            assert_eq!(listing(&made.root), expected, "seed {seed}, {command}");
        }
    }
}
