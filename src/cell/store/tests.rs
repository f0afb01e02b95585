use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

fn store() -> (TempDir, Store) {
    let data = tempfile::tempdir().unwrap();
    let store = Store::under(data.path());
    (data, store)
}

fn id(name: &str) -> Identity {
    Identity::of(name.as_bytes())
}

fn put(store: &Store, name: &str, files: &[(&str, &str)]) -> Entry<Value> {
    let (mut transaction, mut tree) = (store.begin().unwrap(), Manifest::default());
    for (path, content) in files {
        let blob = transaction.add_bytes(content.as_bytes(), path.ends_with(".sh"));
        tree.insert(path.into(), Node::File(blob.unwrap())).unwrap();
    }
    transaction
        .commit(&id(name), &tree, json!({}), &|| Ok(()))
        .unwrap()
}

fn has(store: &Store, name: &str) -> bool {
    store.find::<Value>(&id(name)).unwrap().is_some()
}

fn objects(store: &Store) -> Vec<PathBuf> {
    let directories = store.list("objects").unwrap();
    directories
        .iter()
        .flat_map(|directory| store.list(directory).unwrap())
        .collect()
}

#[test]
fn equal_files_are_stored_once() {
    let (_data, store) = store();
    let large = "x".repeat(3 << 20);
    let one = put(
        &store,
        "one",
        &[
            ("a", "same"),
            ("d/b", "same"),
            ("run.sh", "same"),
            ("large", &large),
        ],
    );
    let two = put(&store, "two", &[("c", "same"), ("large", &large)]);
    let stat = |entry: &Entry<_>, path| fs::metadata(entry.tree.join(path)).unwrap();
    assert_eq!(stat(&one, "a").ino(), stat(&one, "d/b").ino());
    assert_eq!(stat(&one, "a").ino(), stat(&two, "c").ino());
    assert_eq!(stat(&one, "large").ino(), stat(&two, "large").ino());
    assert_eq!(stat(&one, "run.sh").mode() & 0o700, 0o500);
    assert_eq!(stat(&one, "a").mode() & 0o333, 0);
    assert_eq!(objects(&store).len(), 3);
}

#[test]
fn a_file_may_be_there_more_often_than_an_inode_has_names() {
    let (_data, store) = store();
    let names: Vec<_> = (0..66_000).map(|n| format!("{}/{n}", n % 100)).collect();
    let files: Vec<_> = names.iter().map(|name| (&**name, "same")).collect();
    let entry = put(&store, "many", &files);
    assert!(
        names
            .iter()
            .all(|name| fs::metadata(entry.tree.join(name)).unwrap().len() == 4)
    );
}

#[test]
fn gc_keeps_what_is_pinned_or_in_use() {
    let (data, store) = store();
    let link = data.path().join("generation/cell");
    put(&store, "pinned", &[("a", "shared")]);
    store.pin(&id("pinned"), &link).unwrap();
    let used = put(&store, "used", &[("a", "used")]);
    put(&store, "loose", &[("a", "shared"), ("b", "12345")]);

    assert_eq!(
        store.gc().unwrap(),
        Collected {
            entries: 1,
            bytes: 5
        }
    );
    assert!(has(&store, "used") && !has(&store, "loose"));
    assert_eq!(fs::read(link.join("a")).unwrap(), b"shared");

    fs::remove_file(link).unwrap();
    drop(used);
    assert_eq!(store.gc().unwrap().entries, 2);
    assert!(objects(&store).is_empty() && store.list("pins").unwrap().is_empty());
}

#[test]
fn writers_and_gc_do_not_harm_each_other() {
    let (_data, store) = store();
    std::thread::scope(|scope| {
        let write = || {
            for round in 0..40 {
                let name = (round % 3).to_string();
                let entry = put(&store, &name, &[("own", &name), ("d/shared", "shared")]);
                assert_eq!(fs::read_to_string(entry.tree.join("own")).unwrap(), name);
                assert_eq!(fs::read(entry.tree.join("d/shared")).unwrap(), b"shared");
            }
        };
        let writers = [scope.spawn(write), scope.spawn(write)];
        while !writers.iter().all(|writer| writer.is_finished()) {
            store.gc().unwrap();
        }
    });
    store.gc().unwrap();
    assert!(objects(&store).is_empty() && store.list("tmp").unwrap().is_empty());
}

#[test]
fn what_is_not_committed_leaves_nothing() {
    let (_data, store) = store();
    let mut transaction = store.begin().unwrap();
    let blob = transaction.add_bytes(b"unwanted", false).unwrap();
    assert_eq!(transaction.read(blob).unwrap(), b"unwanted");
    drop(transaction);
    assert!(objects(&store).is_empty() && store.list("tmp").unwrap().is_empty());
}

#[test]
fn files_that_a_power_cut_left_short_are_made_again() {
    let (_data, store) = store();
    let entry = put(&store, "cut", &[("a", "content")]);
    let record = entry.tree.with_file_name("entry.json");
    fs::write(
        record,
        r#"{"version":1,"bytes":7,"unsynced_in":"an earlier boot"}"#,
    )
    .unwrap();
    for file in [entry.tree.join("a"), objects(&store).remove(0)] {
        fs::remove_file(&file).unwrap();
        fs::write(file, "").unwrap();
    }
    assert!(!has(&store, "cut"));
    let again = put(&store, "cut", &[("a", "content")]);
    assert_eq!(fs::read(again.tree.join("a")).unwrap(), b"content");
}

#[test]
fn a_newer_store_is_refused_and_left_untouched() {
    let (_data, store) = store();
    let tree = put(&store, "one", &[("a", "1")]).tree;
    fs::write(store.root.join("format.json"), r#"{"version":2}"#).unwrap();
    let errors = [
        store.gc().err(),
        store.begin().err(),
        store.find::<Value>(&id("one")).err(),
        store.pin(&id("one"), &store.root.join("link")).err(),
    ];
    for error in errors {
        assert!(error.unwrap().to_string().contains("has format version 2"));
    }
    assert!(tree.join("a").exists());
}

#[test]
fn a_newer_entry_is_refused() {
    let (_data, store) = store();
    let record = put(&store, "one", &[("a", "1")])
        .tree
        .with_file_name("entry.json");
    fs::write(&record, r#"{"version":2}"#).unwrap();
    let error = store.find::<Value>(&id("one")).err().unwrap();
    assert!(error.to_string().contains("has format version 2"));
    assert_eq!(fs::read_to_string(record).unwrap(), r#"{"version":2}"#);
}

#[test]
fn a_tree_past_a_limit_is_refused() {
    let refusal = |path: String, node| {
        Manifest::default()
            .insert(path.into(), node)
            .unwrap_err()
            .to_string()
    };
    assert!(refusal("a/".repeat(600), Node::Directory).contains("512 directories"));
    assert!(refusal("abcdefghi/".repeat(400), Node::Directory).contains("3072 bytes"));
    assert!(refusal("a".into(), Node::Link("a/".repeat(2000).into())).contains("3072 bytes"));
    assert!(refusal("a".repeat(256), Node::Directory).contains("255 bytes"));
    assert!(refusal("a".into(), Node::Link("".into())).contains("target is empty"));
    let huge = Blob {
        hash: [0; 32],
        size: MAX_BYTES + 1,
        executable: false,
    };
    assert!(refusal("a".into(), Node::File(huge)).contains("size limit of 32 GiB"));
    let mut tree = Manifest::default();
    let error = (0..=MAX_ENTRIES).find_map(|_| tree.insert(PathBuf::new(), Node::Directory).err());
    assert!(
        error
            .unwrap()
            .to_string()
            .contains("limit of 1000000 entries")
    );
}

#[test]
fn each_kind_of_damage_is_found_and_the_entry_is_made_again() {
    let files = [("d/a", "content"), ("b", "other")];
    for (damage, check) in [
        ("rm d/a", Check::Metadata),
        (": >d/a", Check::Metadata),
        ("printf CONTENT >d/a", Check::Metadata),
        ("chmod +x d/a", Check::Metadata),
        ("mv d e", Check::Metadata),
        ("touch d/extra", Check::Metadata),
        ("rm -r ../tree", Check::Metadata),
        (": >../entry.json", Check::Metadata),
        ("printf CONTENT >d/a; touch -d @1 d/a", Check::Content),
    ] {
        let (_data, store) = store();
        let tree = put(&store, "one", &files).tree;
        let mut shell = std::process::Command::new("sh");
        shell.args(["-ec", &format!("chmod u+w d/a; {damage}")]);
        assert!(shell.current_dir(&tree).status().unwrap().success());
        let found = store.find_checked::<Value>(&id("one"), check, &AtomicBool::new(false));
        assert!(found.unwrap().is_none(), "{damage}");
        put(&store, "one", &files);
        assert!(has(&store, "one"), "{damage}");
        assert_eq!(fs::read(tree.join("d/a")).unwrap(), b"content", "{damage}");
        let mode = fs::metadata(tree.join("d/a")).unwrap().permissions().mode();
        assert_eq!(mode & 0o111, 0, "{damage}");
    }
}

#[test]
fn new_times_and_an_emptied_format_file_lose_nothing() {
    let (_data, store) = store();
    let tree = put(&store, "one", &[("a", "1")]).tree;
    let file = fs::File::open(tree.join("a")).unwrap();
    file.set_modified(std::time::SystemTime::now()).unwrap();
    fs::write(store.root.join("format.json"), "").unwrap();
    assert!(has(&store, "one"));
}

#[test]
fn an_entry_that_cannot_be_read_is_not_replaced() {
    let (_data, store) = store();
    let tree = put(&store, "one", &[("a", "1")]).tree;
    let record = tree.with_file_name("entry.json");
    fs::remove_file(&record).unwrap();
    std::os::unix::fs::symlink(&record, &record).unwrap();
    let error = store.find::<Value>(&id("one")).unwrap_err().to_string();
    assert!(error.contains("left untouched"), "{error}");
}

#[test]
fn a_tree_with_too_much_text_is_refused() {
    let mut tree = Manifest::default();
    let link = Node::Link("x".repeat(MAX_PATH_BYTES).into());
    let error = (0..100_000).find_map(|_| tree.insert("link".into(), link.clone()).err());
    assert!(error.unwrap().to_string().contains("256 MiB of names"));
}
