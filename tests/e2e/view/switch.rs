//! What a switch promises.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::SystemTime;

use super::{CACHES, View, errno, names, text, with_cells};
use crate::harness::{Run, Sandbox, eventually};

fn identity(path: impl AsRef<Path>) -> (u64, SystemTime) {
    let metadata = fs::symlink_metadata(path).unwrap();
    (metadata.ino(), metadata.modified().unwrap())
}

/// Ends the readers, even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn racing_readers_never_see_the_old_generation_after_the_new() {
    let sandbox = Sandbox::new();
    let set = |version: u32| {
        let version = version.to_string();
        let cell = |name| format!("[cells.{name}]\npath = 'v{version}'\n");
        sandbox.write(format!("v{version}/deep/version"), &version);
        sandbox.write(format!("v{version}/version"), &version);
        sandbox.write("next.toml", format!("{}{}", cell("a"), cell("b")));
        fs::rename(
            sandbox.repo().join("next.toml"),
            sandbox.repo().join("turnkey.toml"),
        )
        .unwrap();
    };
    set(0);
    let view = View::new(&sandbox, &["--policy=lenient"]);
    let inside = File::open(view.path("external/b/deep")).unwrap();
    let inside = format!(
        "/proc/self/fd/{}/version",
        std::os::fd::AsRawFd::as_raw_fd(&inside)
    );
    let paths = [
        view.path("external/a/version"),
        inside.into(),
        view.path("external/a/deep/version"),
        view.path("external/b/version"),
    ];
    let (done, newest) = (AtomicBool::new(false), std::sync::atomic::AtomicU32::new(0));
    thread::scope(|scope| {
        let _stop = Stop(&done);
        for reader in 0..2 {
            let (paths, done, newest) = (&paths, &done, &newest);
            scope.spawn(move || {
                for path in paths
                    .iter()
                    .cycle()
                    .skip(reader)
                    .take_while(|_| !done.load(Ordering::Relaxed))
                {
                    let before = newest.load(Ordering::SeqCst);
                    let seen: u32 = text(path).parse().unwrap();
                    assert!(
                        seen >= before,
                        "{seen} after {before} at {}",
                        path.display()
                    );
                    newest.fetch_max(seen, Ordering::SeqCst);
                    thread::yield_now();
                }
            });
        }
        for version in 1..=200 {
            set(version);
            view.wait();
        }
        eventually("a reader to see the last", || {
            newest.load(Ordering::SeqCst) == 200
        });
    });
    assert_eq!(view.status()["generation"], 201);
}

#[test]
fn a_half_read_file_keeps_its_old_bytes_even_after_its_generation_is_collected() {
    for cache in CACHES {
        let sandbox = Sandbox::with_private_store();
        sandbox.flake(&["dep"]);
        sandbox.write("turnkey.toml", "keep_generations = 1");
        sandbox.set_cell("dep", &[], "seq 1 200000 >big");
        let view = View::new(&sandbox, &[cache]);
        let mut file = File::open(view.path("external/dep/big")).unwrap();
        let mut bytes = vec![0; 1000];
        file.read_exact(&mut bytes).unwrap();

        sandbox.set_cell("dep", &[], "seq 2 200001 >big");
        view.wait();
        view.turnkey(&["gc"]).ok();
        sandbox.sh("nix-store --gc").ok();
        assert!(text(view.path("external/dep/big")).starts_with("2\n"));
        file.read_to_end(&mut bytes).unwrap();
        let old: String = (1..=200_000).map(|n| format!("{n}\n")).collect();
        assert!(bytes == old.as_bytes());
    }
}

#[test]
fn a_name_goes_from_absent_to_file_to_directory_to_link_and_back() {
    for cache in CACHES {
        let sandbox = with_cells(&["dep"]);
        let view = View::new(&sandbox, &[cache]);
        let name = view.path("external/dep/name");
        let switch = |script| {
            sandbox.set_cell("dep", &[("version", "1")], script);
            view.wait();
        };
        assert_eq!(errno(fs::metadata(&name)), libc::ENOENT);
        assert_eq!(names(view.path("external/dep")), ["version"]);
        switch("echo file >name");
        assert_eq!(text(&name), "file\n");
        assert_eq!(names(view.path("external/dep")), ["name", "version"]);
        switch("mkdir name; echo inside >name/file");
        assert_eq!(text(name.join("file")), "inside\n");
        switch("ln -s version name");
        assert_eq!(text(&name), "1");
        switch("ln -s elsewhere name");
        assert_eq!(fs::read_link(&name).unwrap(), Path::new("elsewhere"));
        switch("mkdir name");
        assert!(names(&name).is_empty());
        switch("");
        assert_eq!(errno(fs::metadata(&name)), libc::ENOENT);
    }
}

#[test]
fn a_working_directory_survives_a_switch() {
    let sandbox = with_cells(&["dep"]);
    sandbox.set_cell("dep", &[("a/b/file", "old")], "");
    let view = View::new(&sandbox, &[]);
    sandbox.write(
        "next",
        Sandbox::manifest(&[("a/b/file", "new"), ("a/c", "+")], ""),
    );
    let mut shell = sandbox.command("sh");
    let script =
        r#"cat file; cp "$0/next" "$0/dep-deps.toml"; turnkey wait >&2; cat file ../c; env pwd -P"#;
    shell
        .args(["-ec", script])
        .arg(sandbox.repo())
        .current_dir(view.path("external/dep/a/b"));
    insta::assert_snapshot!(shell.run().ok(), @"oldnew+$SANDBOX/view/external/dep/a/b");
}

#[test]
fn inode_numbers_and_mtimes_follow_content_through_rollbacks_and_restarts() {
    let sandbox = with_cells(&["dep"]);
    let set = |version| sandbox.set_cell("dep", &[("d/changes", version), ("d/stays", "same")], "");
    let both = |view: &View| {
        ["changes", "stays"].map(|name| identity(view.path("external/dep/d").join(name)))
    };
    let mut seen = Vec::new();
    set("1");
    {
        let view = View::new(&sandbox, &[]);
        seen.push(both(&view));
        set("2");
        view.wait();
        seen.push(both(&view));
    }
    {
        let view = View::new(&sandbox, &[]);
        assert_eq!(both(&view), seen[1]);
        view.turnkey(&["rollback"]).ok();
        assert_eq!(text(view.path("external/dep/d/changes")), "1");
        seen.push(both(&view));
    }
    set("3");
    seen.push(both(&View::new(&sandbox, &[])));

    for (index, [changes, stays]) in seen.iter().enumerate() {
        assert_eq!(*stays, seen[0][1]);
        for [earlier, _] in &seen[..index] {
            assert!(changes.0 != earlier.0 && changes.1 > earlier.1, "{seen:?}");
        }
    }
}

#[test]
fn everything_outside_the_sources_is_read_only() {
    let sandbox = with_cells(&["dep"]);
    let view = View::new(&sandbox, &[]);
    let file = view.path("external/dep/version");
    for path in ["new", "external/new", "external/dep/new"] {
        assert_eq!(
            errno(fs::create_dir(view.path(path))),
            libc::EROFS,
            "{path}"
        );
    }
    assert_eq!(errno(fs::remove_file(&file)), libc::EROFS);
    assert_eq!(
        errno(fs::rename(&file, view.path("root/moved"))),
        libc::EROFS
    );
    assert!([libc::EROFS, libc::EACCES].contains(&errno(fs::write(&file, "x"))));
    assert_eq!(text(&file), "1");
}
