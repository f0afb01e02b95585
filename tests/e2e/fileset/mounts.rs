//! File sets in a checkout that has a turnkey mount inside it.

use composition::fileset::FileSet;

use super::{files, fileset};
use crate::harness::Sandbox;

fn checkout() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "[cells.lib]\npath = 'src'\n");
    sandbox.write("src/a.c", "");
    sandbox
}

#[test]
fn the_command_stays_out_of_every_kind_of_mount() {
    let sandbox = checkout();
    let sources = r#"fileFilter (f: f.hasExt "c" || f.type == "symlink") ./."#;
    for (place, cell) in [
        (None, ".turnkey/cells/lib"),
        (Some("view"), "view/external/lib"),
    ] {
        for backend in ["fuse", "links"] {
            let command = |words: &[&str]| sandbox.turnkey(&[words, place.as_slice()].concat());
            command(&["mount", "--detach", "--backend", backend]).ok();
            sandbox.turnkey(&["wait"]).ok();
            assert!(sandbox.repo().join(cell).join("a.c").exists());
            assert_eq!(files(&sandbox, sources), "src/a.c", "{place:?} {backend}");
            fileset(&sandbox, "list", &format!("./{cell}")).fails(1, "inside a turnkey mount");
            command(&["unmount"]).ok();
        }
    }
}

#[test]
fn the_library_enters_a_mount_only_for_a_path_that_names_it() {
    let sandbox = checkout();
    sandbox.turnkey(&["mount", "--detach"]).ok();
    sandbox.turnkey(&["wait"]).ok();
    let source = sandbox.repo().join("src/a.c");
    let in_cell = sandbox.repo().join(".turnkey/cells/lib/a.c");
    let c_files = FileSet::file_filter(|file| file.has_ext("c"), sandbox.repo()).unwrap();
    assert_eq!(c_files.to_list().unwrap(), std::slice::from_ref(&source));
    let both = c_files.union(FileSet::from_path(&in_cell).unwrap());
    assert_eq!(both.to_list().unwrap(), [in_cell, source]);
}
