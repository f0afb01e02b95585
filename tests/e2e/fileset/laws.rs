//! The laws of sets, through the public interface.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use composition::fileset::FileSet;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

const FILES: [&str; 8] = [
    "a/a/x.c", "a/a/y", "a/b/x.c", "a/x.c", "a.b/y", "b/y", "x.c", "y",
];
const DIRECTORIES: [&str; 7] = ["", "a", "a/a", "a/b", "a.b", "b", "hollow"];

#[derive(Debug, Clone)]
enum Term {
    Empty,
    Path(&'static str),
    Filter(&'static str),
    Union(Box<[Term; 2]>),
    Intersection(Box<[Term; 2]>),
    Difference(Box<[Term; 2]>),
}

impl Term {
    fn any() -> impl Strategy<Value = Self> {
        let path = || prop::sample::select([&FILES[..], &DIRECTORIES].concat());
        let leaf = prop_oneof![1 => Just(Self::Empty), 6 => path().prop_map(Self::Path), 3 => path().prop_map(Self::Filter)];
        leaf.prop_recursive(4, 16, 2, |inner| {
            let pair = || [inner.clone(), inner.clone()].prop_map(Box::new);
            prop_oneof![
                2 => pair().prop_map(Self::Union),
                1 => pair().prop_map(Self::Intersection),
                2 => pair().prop_map(Self::Difference),
            ]
        })
    }

    fn set(&self, top: &Path) -> FileSet {
        match self {
            Self::Empty => FileSet::empty(),
            Self::Path(path) => FileSet::from_path(top.join(path)).unwrap(),
            Self::Filter(path) => FileSet::file_filter(|f| f.has_ext("c"), top.join(path)).unwrap(),
            Self::Union(pair) => pair[0].set(top).union(pair[1].set(top)),
            Self::Intersection(pair) => pair[0].set(top).intersection(pair[1].set(top)),
            Self::Difference(pair) => pair[0].set(top).difference(pair[1].set(top)),
        }
    }

    /// The definition that the lazy walk has to match.
    fn holds(&self, file: &str) -> bool {
        match self {
            Self::Empty => false,
            Self::Path(path) => Path::new(file).starts_with(path),
            Self::Filter(path) => Path::new(file).starts_with(path) && file.ends_with(".c"),
            Self::Union(pair) => pair[0].holds(file) || pair[1].holds(file),
            Self::Intersection(pair) => pair[0].holds(file) && pair[1].holds(file),
            Self::Difference(pair) => pair[0].holds(file) && !pair[1].holds(file),
        }
    }
}

fn for_all<S: Strategy>(strategy: S, check: impl Fn(S::Value, &Path)) {
    let directory = tempfile::tempdir().unwrap();
    let top = directory.path().canonicalize().unwrap();
    for directory in DIRECTORIES {
        fs::create_dir_all(top.join(directory)).unwrap();
    }
    for file in FILES {
        fs::write(top.join(file), "").unwrap();
    }
    let mut runner = TestRunner::new(Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..Config::default()
    });
    let run = |value| {
        check(value, &top);
        Ok(())
    };
    runner.run(&strategy, run).unwrap();
}

#[test]
fn a_set_holds_what_its_definition_says_and_all_of_it_under_its_base() {
    for_all(Term::any(), |term, top| {
        let set = term.set(top);
        let expected = FILES.iter().filter(|file| term.holds(file));
        let expected: BTreeSet<PathBuf> = expected.map(|file| top.join(file)).collect();
        assert_eq!(set.to_list().unwrap(), Vec::from_iter(expected.clone()));
        assert!(
            expected
                .iter()
                .all(|file| file.starts_with(set.base().unwrap()))
        );
    });
}

#[test]
fn the_laws_of_sets_hold() {
    let (or, and, minus) = (FileSet::union, FileSet::intersection, FileSet::difference);
    for_all([Term::any(), Term::any(), Term::any()], |terms, top| {
        let sets = terms.map(|term| term.set(top));
        let [a, b, c] = sets.each_ref().map(|set| || set.clone());
        let none = FileSet::empty;
        let laws = [
            ("commutative", or(a(), b()), or(b(), a())),
            ("commutative", and(a(), b()), and(b(), a())),
            (
                "associative",
                or(or(a(), b()), c()),
                FileSet::unions([a(), or(b(), c())]),
            ),
            (
                "associative",
                and(and(a(), b()), c()),
                and(a(), and(b(), c())),
            ),
            (
                "distributive",
                and(a(), or(b(), c())),
                or(and(a(), b()), and(a(), c())),
            ),
            (
                "distributive",
                or(a(), and(b(), c())),
                and(or(a(), b()), or(a(), c())),
            ),
            (
                "De Morgan",
                minus(a(), or(b(), c())),
                and(minus(a(), b()), minus(a(), c())),
            ),
            (
                "De Morgan",
                minus(a(), and(b(), c())),
                or(minus(a(), b()), minus(a(), c())),
            ),
            ("idempotent", or(a(), a()), and(a(), a())),
            ("absorption", or(a(), and(a(), b())), a()),
            ("identity", or(a(), none()), minus(a(), none())),
            ("complement", minus(a(), a()), and(a(), none())),
        ];
        for (law, left, right) in laws {
            assert_eq!(left.to_list().unwrap(), right.to_list().unwrap(), "{law}");
        }
        assert_eq!(or(a(), none()).base(), a().base());
        assert_eq!(minus(a(), b()).base(), a().base());
    });
}
