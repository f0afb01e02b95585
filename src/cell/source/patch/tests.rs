use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use super::*;
use crate::cell::source::testing::{JOB, Workshop, listing};
use crate::cell::store::{Blob, Manifest, Node};
use crate::cell::tree::Kind;
use crate::error::Result;
use crate::fuzz::mutate;

const CELL: &str = "path = 'old'\nsymlinks = 'keep'\npatches = ['p']";
const FIX: &str = "--- a/f\n+++ b/f\n@@ -1,3 +1,3 @@\n one\n-two\n+deux é\n three\n";

fn patched(content: &str, patch: impl AsRef<[u8]>) -> Result<String> {
    let shop = Workshop::new();
    shop.write("old/f", content);
    shop.write("p", patch);
    Ok(fs::read_to_string(shop.make(CELL)?.root.join("f")).unwrap())
}

/// Fills `root` from a small alphabet, so that two trees clash in every way. Gives the paths.
fn random_tree(root: &Path, random: &mut fastrand::Rng) -> Vec<PathBuf> {
    let names: [&[u8]; 7] = [
        b"a",
        b"a/b",
        b"a/b/c d",
        b"x b/x",
        b"\"q\\\t",
        b"new\nline",
        b"caf\xe9 ",
    ];
    let lines: [&[u8]; 9] = [
        b"1\n",
        b"1\n",
        b"2\n",
        b"\n",
        b"3\r\n",
        b"-- x\n",
        b"++ y\n",
        b"\\ \xff\r",
        b"4",
    ];
    fs::create_dir_all(root).unwrap();
    let mut made: Vec<PathBuf> = Vec::new();
    for name in names.map(|name| Path::new(OsStr::from_bytes(name))) {
        if random.u8(..3) == 0 || made.iter().any(|above| name.starts_with(above)) {
            continue;
        }
        let path = root.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut content: Vec<u8> = (0..random.choice([0, 1, 4, 30]).unwrap())
            .flat_map(|_| random.choice(lines).unwrap())
            .copied()
            .collect();
        match random.u8(..6) {
            0 => symlink(random.choice(["nowhere", "../else where"]).unwrap(), &path).unwrap(),
            kind => {
                content.extend((kind == 1).then_some(0));
                fs::write(&path, content).unwrap();
                fs::set_permissions(
                    &path,
                    fs::Permissions::from_mode(if kind == 2 { 0o755 } else { 0o644 }),
                )
                .unwrap();
            }
        }
        made.push(name.to_owned());
    }
    made
}

fn side(real: PathBuf) -> Option<Side> {
    let found = fs::symlink_metadata(&real).ok()?;
    Side::on_disk(real, Kind::of(&found)?).unwrap()
}

/// Many pairs of trees, side by side in `old` and `new`, so that one run of Git covers them all.
fn random_pairs(shop: &Workshop, seed: u64) -> Vec<Difference> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut paths = BTreeSet::new();
    for pair in (0..150).map(|pair| PathBuf::from(pair.to_string())) {
        for tree in ["old", "new"] {
            shop.write(Path::new(tree).join(&pair).join("stays"), "stays");
            let made = random_tree(&shop.repo.join(tree).join(&pair), &mut random);
            paths.extend(made.iter().map(|path| pair.join(path)));
        }
    }
    let [old, new] = ["old", "new"].map(|tree| shop.repo.join(tree));
    let differ = |path: PathBuf| Difference {
        old: side(old.join(&path)),
        new: side(new.join(&path)),
        path,
    };
    paths.into_iter().map(differ).collect()
}

#[test]
fn a_written_patch_applies_here_and_in_git() {
    let shop = Workshop::new();
    shop.write("p", write(&random_pairs(&shop, 1)).unwrap());
    let expected = listing(&shop.repo.join("new"));
    assert_eq!(listing(&shop.make(CELL).unwrap().root), expected);
    shop.sh("cd old && GIT_CEILING_DIRECTORIES=${PWD%/*} git apply --whitespace=nowarn ../p");
    assert_eq!(listing(&shop.repo.join("old")), expected);
}

#[test]
fn what_git_writes_applies() {
    let shop = Workshop::new();
    random_pairs(&shop, 2);
    shop.sh(
        "seq 30000 | tr '\\n' '\\0' >old/delta; { cat old/delta; echo more; } >new/delta
        seq 100 >'old/moved from'; seq 101 >'new/moved to'; git init -q .
        for tree in old new; do git --work-tree $tree add -A; git commit -qm $tree; done",
    );
    let expected = listing(&shop.repo.join("new"));
    for command in [
        "diff --binary --no-renames HEAD^ HEAD",
        "diff --binary -U0 HEAD^ HEAD",
        "-c core.quotePath=false format-patch -1 --stdout -C -C",
    ] {
        shop.sh(&format!("git {command} >p"));
        assert_eq!(
            listing(&shop.make(CELL).unwrap().root),
            expected,
            "{command}"
        );
    }
}

#[test]
fn several_commits_and_plain_diffs_apply() {
    let shop = Workshop::new();
    shop.sh("mkdir old; seq 20 >old/a; echo gone >'old/b c'; cp -r old new; cd new; git init -q .; git add .; git commit -qm 0
        seq 21 >a; git commit -qam 1; git mv a z; git commit -qm 2; rm b*; echo new >n; git add .; git commit -qm 3
        git format-patch -3 --stdout >../p; rm -rf .git");
    let expected = listing(&shop.repo.join("new"));
    assert_eq!(listing(&shop.make(CELL).unwrap().root), expected);
    shop.sh("TZ=EST5 diff -ruN old new >p || test $? = 1");
    assert_eq!(listing(&shop.make(CELL).unwrap().root), expected);
    shop.sh("expand p >pasted; mv pasted p");
    assert_eq!(listing(&shop.make(CELL).unwrap().root), expected);
}

#[test]
fn a_hunk_is_found_at_the_nearest_offset() {
    let far = FIX.replace("-1,3 +1,3", "-6,3 +6,3");
    let result = patched("one\ntwo\nthree\nx\none\ntwo\nthree\n", far);
    assert_eq!(result.unwrap(), "one\ntwo\nthree\nx\none\ndeux é\nthree\n");
    assert!(patched("none\ntwo\nthree\n", FIX).is_err());
}

#[test]
fn a_line_added_at_either_end_is_added_only_there_and_once() {
    for (hunk, result) in [
        (" one\n+two\n", "one\ntwo\n"),
        ("+zero\n one\n", "zero\none\n"),
    ] {
        let patch = format!("--- a/f\n+++ b/f\n@@ -1 +1,2 @@\n{hunk}");
        assert_eq!(patched("one\n", &patch).unwrap(), result);
        let moved = patched("a\none\nz\n", &patch).unwrap_err().to_string();
        assert!(moved.contains("of the file, and the file now"), "{moved}");
        let again = patched(result, &patch).unwrap_err().to_string();
        assert!(again.contains("its result is already there"), "{again}");
    }
}

#[test]
fn a_patch_works_however_it_was_saved() {
    let windows = FIX.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let saved: [Vec<u8>; 8] = [
        FIX.into(),
        FIX.trim_end().into(),
        FIX.replace('\n', "\r").into(),
        windows.trim_end().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
        marked.into(),
    ];
    for patch in saved {
        assert_eq!(
            patched("one\ntwo\nthree\n", &patch).unwrap(),
            "one\ndeux é\nthree\n"
        );
        assert_eq!(
            patched("one\r\ntwo\r\nthree\r\n", &patch).unwrap(),
            "one\r\ndeux é\r\nthree\r\n"
        );
    }
}

#[test]
fn a_patch_that_does_not_apply_names_the_file_and_the_hunk() {
    insta::assert_snapshot!(patched("one\n2\nthree\n", FIX).unwrap_err(), @r#"
    patch p: f: hunk 1 (@@ -1,3 +1,3 @@) does not apply: the file has no line "two"
    hint: make the patch again from this version of the source, in the file's own encoding
    "#);
    for (patch, cause) in [
        (FIX.replace("/f", "/g"), "the cell has no file g"),
        (FIX.replace("/f", "/../f"), "outside the tree"),
        (
            FIX.replace("a/f", "f").replace("b/f", "f"),
            "no directory to strip",
        ),
        (FIX.replace("-1,3", "-1,9"), "as many lines as it says"),
        (format!("{FIX}+uncounted\n"), "as many lines as it says"),
        (
            FIX.replace("-two\n+deux é", "-2\n+two"),
            "its result is already there",
        ),
        (
            "--- /dev/null\n+++ b/f\n@@ -0,0 +1 @@\n+x\n".into(),
            "already there",
        ),
        (
            "--- /dev/null\n+++ b/f/x\n@@ -0,0 +1 @@\n+x\n".into(),
            "both a directory and a file",
        ),
        (
            "--- a/f\n+++ /dev/null\n@@ -1 +0,0 @@\n-one\n".into(),
            "holds more than",
        ),
        (
            "diff --git a/f b/f\nindex 1..2\nBinary files a/f and b/f differ\n".into(),
            "--binary",
        ),
        (
            "diff --git a/f b/f\nGIT binary patch\nliteral 999999999999\n".into(),
            "limit of 256 MiB",
        ),
        (
            format!("{FIX}*** a/f\n--- b/f\n***************\n*** 1 ****\n! one\n--- 1 ----\n! 1\n"),
            "not in the unified format",
        ),
        (
            format!("{FIX}1c1\n< one\n---\n> 1\n"),
            "not in the unified format",
        ),
        ("not a patch".into(), "holds no change"),
    ] {
        let error = patched("one\ntwo\nthree\n", patch).unwrap_err().to_string();
        assert!(error.contains(cause), "no {cause:?} in: {error}");
    }
}

#[test]
fn no_damage_to_a_patch_causes_a_panic() {
    let shop = Workshop::new();
    let seed = shop.sh("git init -q .; seq 9 >f; seq 50 >g; seq 900 | tr '\\n' '\\0' >bin; git add .; git commit -qm 0
        printf x >>f; git mv g 'h \"'; echo >>bin; ln -s f l; git add .; git diff --cached --binary; git reset -q --hard");
    let (mut transaction, mut tree) = (shop.sources.store.begin().unwrap(), Manifest::default());
    for name in ["f", "g", "bin"] {
        let blob = transaction.add_bytes(&fs::read(shop.repo.join(name)).unwrap(), false);
        tree.insert(name.into(), Node::File(blob.unwrap())).unwrap();
    }
    let mut random = fastrand::Rng::with_seed(3);
    let mut applies = |_: &u32| {
        Patch::new(Path::new("p"), mutate(&seed, &mut random), 1)
            .and_then(|patch| patch.apply(&mut tree.clone(), &mut transaction, JOB))
            .is_ok()
    };
    let applied = (0..4000).filter(&mut applies).count();
    assert!((100..3900).contains(&applied), "{applied}");
}

#[test]
fn strip_takes_off_as_many_directories_as_it_says() {
    let shop = Workshop::new();
    shop.sh("git init -q .; mkdir old; cd old; seq 9 >f; seq 50 >g; touch run; git add .; git commit -qm 0
        echo 10 >>f; git mv g h; chmod +x run; git add .; cp -r . ../new
        git diff --cached --relative --no-prefix >../0; git diff --cached >../2; git reset -q --hard");
    for strip in [0, 2] {
        let cell = format!("path = 'old'\npatches = [{{ file = '{strip}', strip = {strip} }}]");
        let made = shop.make(&cell).unwrap();
        assert_eq!(listing(&made.root), listing(&shop.repo.join("new")));
    }
    shop.refuses("path = 'old'\npatches = ['0']", "strip = 0");
    shop.refuses("path = 'old'\npatches = ['2']", "has no file old/f");
}

#[test]
fn what_is_not_applied_is_reported() {
    let shop = Workshop::new();
    shop.write("old/f", "one\ntwo\nthree\n");
    shop.write(".turnkey/patches/c/1.DIFF", format!("Only in b: g\n{FIX}"));
    let made = shop.make("path = 'old'").unwrap();
    assert!(
        fs::read_to_string(made.root.join("f"))
            .unwrap()
            .contains("deux")
    );
    assert_eq!(
        made.warnings,
        ["patch .turnkey/patches/c/1.DIFF holds no change for `Only in b: g`"]
    );
    for name in ["c/2.txt", "c/1.DIFF~", "former/1.patch", "README.md"] {
        shop.write(Path::new(".turnkey/patches").join(name), FIX);
    }
    insta::assert_snapshot!(unused(&shop.repo, [&"c".parse().unwrap()]).join("\n"), @r"
    .turnkey/patches/c/2.txt is not applied: its name does not end in .patch or .diff
    .turnkey/patches/former/1.patch is not applied: its directory is not named after a cell
    ");
}

#[test]
fn a_file_past_the_limit_is_not_patched() {
    let shop = Workshop::new();
    let huge = Blob {
        hash: [0; 32],
        size: text::MAX_BYTES + 1,
        executable: false,
    };
    let mut tree = Manifest::default();
    tree.insert("f".into(), Node::File(huge)).unwrap();
    let patch = Patch::new(Path::new("p"), FIX.into(), 1).unwrap();
    let applied = patch.apply(&mut tree, &mut shop.sources.store.begin().unwrap(), JOB);
    assert!(
        applied
            .unwrap_err()
            .to_string()
            .contains("limit of 256 MiB")
    );
}
