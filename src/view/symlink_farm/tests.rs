use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;
use std::sync::Arc;

use super::*;
use crate::cell::tree::{self, Stamp, Tree};

struct Scene {
    _dir: tempfile::TempDir,
    top: PathBuf,
    view: PathBuf,
}

impl Scene {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let top = dir.path().canonicalize().unwrap();
        for name in ["repo", "view", "out"] {
            fs::create_dir(top.join(name)).unwrap();
            if name != "view" {
                fs::write(top.join(name).join("precious"), name).unwrap();
            }
        }
        let view = top.join("view");
        Self {
            _dir: dir,
            top,
            view,
        }
    }

    fn mount(&self, first: &Composition) -> Result<Links> {
        let (data, repo) = (self.top.join("data"), self.top.join("repo"));
        let placement = Placement {
            point: self.view.clone(),
            in_place: false,
        };
        Links::mount_with(&data, &repo, &placement, first)
    }

    /// An unsealed composition with the cell `a`, whose files are `same` and `dir/file`.
    fn composition(&self, content: &str, previous: Option<&Composition>) -> Composition {
        let root = self.top.join(content);
        fs::create_dir_all(root.join("dir")).unwrap();
        fs::write(root.join("same"), "same").unwrap();
        fs::write(root.join("dir/file"), content).unwrap();
        symlink("dir/file", root.join("link")).unwrap();
        let previous = previous.map(|previous| &*previous.cells["a"]);
        let index = root.with_extension("index");
        let tree = Tree::build(&root, tree::Links::Keep, previous, &index).unwrap();
        Composition {
            cells: [("a".parse().unwrap(), Arc::new(tree))].into(),
            ..Composition::default()
        }
    }

    fn sealed(&self, content: &str) -> Composition {
        let composition = self.composition(content, None);
        composition.cells["a"].seal(Stamp(5)).unwrap();
        composition
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.view.join(path)).unwrap()
    }

    fn names(&self, directory: &str) -> Vec<String> {
        let entries = fs::read_dir(self.top.join(directory)).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut names: Vec<_> = names.collect();
        names.sort();
        names
    }
}

#[test]
fn only_what_changed_gets_a_new_inode_and_the_stamp_of_the_switch() {
    let scene = Scene::new();
    let first = scene.sealed("one");
    let links = scene.mount(&first).unwrap();
    let facts = |path: &str| {
        let found = scene.view.join("external/a").join(path).metadata().unwrap();
        (found.ino(), found.mtime_nsec())
    };
    let (same, changed) = (facts("same"), facts("dir/file"));
    assert_eq!((same.1, changed.1), (5, 5));

    let second = scene.composition("two", Some(&first));
    links.prepare(&second).unwrap();
    assert_eq!(scene.read("external/a/link"), "one");
    second.cells["a"].seal(Stamp(9)).unwrap();
    links.switch(&second).unwrap();
    assert_eq!(scene.read("external/a/link"), "two");
    assert_eq!(facts("same"), same);
    assert_ne!(facts("dir/file").0, changed.0);
    assert_eq!((facts("dir/file").1, facts("dir").1), (9, 9));
}

#[test]
fn names_at_the_top_follow_the_composition_and_unmounting_removes_only_ours() {
    let scene = Scene::new();
    let mut full = scene.sealed("one");
    full.generated = Some(Arc::clone(&full.cells["a"]));
    full.outputs.insert("out".into(), scene.top.join("out"));
    let links = scene.mount(&full).unwrap();
    let all = ["dir", "external", "link", "out", "root", "same"];
    assert_eq!(scene.names("view"), all);
    links.switch(&Composition::default()).unwrap();
    assert_eq!(scene.names("view"), ["external", "root"]);

    fs::write(scene.view.join("out"), "theirs").unwrap();
    let error = links.switch(&full).unwrap_err().to_string();
    assert!(error.contains("out is in the way"), "{error}");
    assert_eq!(scene.names("view"), ["external", "out", "root"]);
    assert!(scene.names("view/external").is_empty());

    links.unmount().unwrap();
    assert_eq!(scene.names("view"), ["out"]);
    assert!(scene.names("data/links").is_empty());
    assert_eq!(scene.names("repo"), ["precious"]);
    assert_eq!(scene.names("out"), ["precious"]);
}

#[test]
fn a_busy_mount_point_and_somebody_elses_link_are_refused() {
    let scene = Scene::new();
    let first = scene.sealed("one");
    let links = scene.mount(&first).unwrap();
    let error = scene.mount(&first).err().unwrap().to_string();
    assert!(error.contains("is busy"), "{error}");
    assert_eq!(scene.read("external/a/same"), "same");
    drop(links);

    symlink(scene.top.join("repo"), scene.view.join("root")).unwrap();
    let error = scene.mount(&first).err().unwrap().to_string();
    assert!(error.contains("is not empty"), "{error}");
    assert_eq!(scene.read("root/precious"), "repo");
}
