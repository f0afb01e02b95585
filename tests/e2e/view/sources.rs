//! `root/` as a working tree.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, RenameFlags, XattrFlags};

use super::{CACHES, View, errno, map, names, plain, text};
use crate::harness::{Run, eventually, skip_optional};

fn read_write(path: impl AsRef<std::path::Path>) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

#[test]
fn every_kind_of_change_reaches_the_repository() {
    for cache in CACHES {
        let sandbox = plain();
        let view = View::new(&sandbox, &[cache]);
        let (root, repo) = (view.path("root"), sandbox.repo());
        fs::create_dir(root.join("d")).unwrap();
        fs::write(root.join("d/a"), "hello").unwrap();
        fs::hard_link(root.join("d/a"), root.join("hard")).unwrap();
        symlink("d/a", root.join("soft")).unwrap();
        fs::set_permissions(root.join("hard"), Permissions::from_mode(0o640)).unwrap();
        // Before Linux 6.6, a repository on tmpfs has none.
        let mark = |path: &Path| rustix::fs::setxattr(path, "user.k", b"v", XattrFlags::CREATE);
        let marked = mark(&repo);
        assert_eq!(mark(&root.join("hard")), marked);
        let file = read_write(root.join("soft"));
        let mut mapped = map(&file);
        mapped[0] = b'j';
        mapped.flush().unwrap();
        drop(mapped);
        let long_ago = UNIX_EPOCH - Duration::new(100, 7);
        file.set_modified(long_ago).unwrap();
        file.sync_all().unwrap();
        File::open(root.join("d")).unwrap().sync_all().unwrap();
        rustix::fs::renameat_with(
            CWD,
            root.join("d"),
            CWD,
            root.join("soft"),
            RenameFlags::EXCHANGE,
        )
        .unwrap();

        for top in [&root, &repo] {
            assert_eq!(text(top.join("soft/a")), "jello");
            assert_eq!(fs::read_link(top.join("d")).unwrap().to_str(), Some("d/a"));
            let found = fs::metadata(top.join("hard")).unwrap();
            assert_eq!(
                (
                    found.mode() & 0o7777,
                    found.nlink(),
                    found.modified().unwrap()
                ),
                (0o640, 2, long_ago)
            );
            assert_eq!(
                found.ino() as u32,
                fs::metadata(repo.join("soft/a")).unwrap().ino() as u32
            );
            let mut value = [0; 8];
            assert_eq!(
                rustix::fs::getxattr(top.join("hard"), "user.k", &mut value),
                marked.map(|()| 1)
            );
        }
        let blocks = |path| rustix::fs::statvfs(path).unwrap().f_blocks;
        assert_eq!(blocks(&root), blocks(&repo));
        file.lock().unwrap();
        assert!(File::open(root.join("hard")).unwrap().try_lock().is_err());
    }
}

#[test]
fn an_open_file_outlives_its_name_and_its_mode() {
    for cache in CACHES {
        let sandbox = plain();
        sandbox.write("replaced", "old");
        let view = View::new(&sandbox, &[cache]);
        let path = |name| view.path("root").join(name);
        let mut read_only = File::options()
            .write(true)
            .create_new(true)
            .mode(0o444)
            .open(path("object"))
            .unwrap();
        let replaced = read_write(path("replaced"));
        fs::write(path("new"), "new").unwrap();
        fs::rename(path("new"), path("replaced")).unwrap();
        fs::write(path("shut"), "").unwrap();
        let mut shut = read_write(path("shut"));
        shut.set_permissions(Permissions::from_mode(0o400)).unwrap();

        // Push all three out of the daemon's cache of descriptors.
        for n in 0..2100 {
            sandbox.write(format!("many/{n}"), "");
            fs::metadata(path("many").join(n.to_string())).unwrap();
        }
        read_only.write_all(b"object").unwrap();
        shut.write_all(b"shut").unwrap();
        replaced.write_all_at(b"er", 3).unwrap();
        assert_eq!(std::io::read_to_string(&replaced).unwrap(), "older");
        assert_eq!(replaced.metadata().unwrap().nlink(), 0);
        assert_eq!(
            ["object", "shut", "replaced"].map(|name| sandbox.read(name)),
            ["object", "shut", "new"]
        );
        assert_eq!(
            fs::metadata(sandbox.repo().join("object")).unwrap().mode() & 0o777,
            0o444
        );
    }
}

#[test]
fn a_program_written_in_the_view_runs_at_once_there_and_beside_it() {
    let sandbox = plain();
    let _view = View::new(&sandbox, &[]);
    let script = "umask 0; cd ../view/root; cat /bin/sh >tool; chmod +x tool; mkdir open
        ./tool -c 'echo here'; ../../repo/tool -c 'echo beside'; stat -c %a tool open";
    assert_eq!(sandbox.sh(script).ok(), "here\nbeside\n777\n777\n");
}

#[test]
fn several_processes_empty_one_directory_at_once() {
    let sandbox = plain();
    (0..2000).for_each(|n| sandbox.write(format!("full/{n}"), ""));
    let view = View::new(&sandbox, &[]);
    let directory = view.path("root/full");
    let empty = || {
        let entries = fs::read_dir(&directory).unwrap();
        entries
            .filter(|entry| fs::remove_file(entry.as_ref().unwrap().path()).is_ok())
            .count()
    };
    let removed: usize = thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(empty))
            .map(|t| t.join().unwrap())
            .iter()
            .sum()
    });
    assert_eq!(removed, 2000);
    fs::remove_dir(&directory).unwrap();
}

#[test]
fn a_shell_stays_in_a_directory_that_is_renamed() {
    for cache in CACHES {
        let sandbox = plain();
        sandbox.write("a/b/file", "here\n");
        sandbox.write("far/away/file", "");
        let view = View::new(&sandbox, &[cache]);
        let mut shell = sandbox.command("sh");
        let script = r#"look() { turnkey --mount "$0/view" wait >&2; cat file ../b/file; env pwd -P; }
            mv "$0/view/root/a" "$0/view/root/through"; look
            mv "$0/repo/through" "$0/repo/beside"; look
            mv "$0/repo/beside" "$0/repo/far/away/unseen"; look"#;
        shell
            .args(["-ec", script])
            .arg(sandbox.path(""))
            .current_dir(view.path("root/a/b"));
        let expected = ["through", "beside", "far/away/unseen"]
            .map(|name| format!("here\nhere\n{}/{name}/b\n", view.path("root").display()));
        assert_eq!(shell.run().ok(), expected.concat());
    }
}

#[test]
fn two_hundred_thousand_files_are_read_with_a_thousand_descriptors() {
    let sandbox = plain();
    for directory in 0..1000 {
        let directory = sandbox.repo().join(format!("tree/{directory}"));
        fs::create_dir_all(&directory).unwrap();
        (0..200).for_each(|file| fs::write(directory.join(file.to_string()), "x").unwrap());
    }
    let point = sandbox.path("view");
    let mut command = sandbox.command("sh");
    command
        .args([
            "-c",
            r#"ulimit -n 1024 && exec turnkey mount --cache=full "$0""#,
        ])
        .arg(&point);
    let view = View::guard(sandbox.start_mount_with(&mut command, &point));
    let mut bytes = 0;
    for directory in fs::read_dir(view.path("root/tree")).unwrap() {
        let files = fs::read_dir(directory.unwrap().path()).unwrap();
        bytes += files
            .map(|file| text(file.unwrap().path()).len())
            .sum::<usize>();
    }
    assert_eq!(bytes, 200_000);
}

#[test]
fn descriptors_are_closed_when_the_kernel_forgets() {
    let sandbox = plain();
    (0..100).for_each(|n| sandbox.write(format!("{n}/file"), "x"));
    let view = View::new(&sandbox, &[]);
    (0..100).for_each(|n| assert_eq!(text(view.path(format!("root/{n}/file"))), "x"));
    assert!(view.daemon_entries("fd") > 200);
    if !view.forget() {
        return skip_optional("only root can drop the kernel's caches");
    }
    eventually("the descriptors to close", || {
        view.daemon_entries("fd") < 50
    });
}

#[test]
fn mounts_inside_the_repository_are_not_shown_in_it() {
    let sandbox = plain();
    let mount = |name: &str| {
        let point = sandbox.repo().join(name);
        View::guard(
            sandbox.start_mount_with(sandbox.command("turnkey").arg("mount").arg(&point), &point),
        )
    };
    let views = [mount("one"), mount("two")];
    for view in &views {
        view.wait();
        assert_eq!(names(view.path("root")), ["turnkey.toml"]);
        assert_eq!(errno(fs::metadata(view.path("root/one"))), libc::ENOENT);
    }
}

#[test]
fn excludes_and_outputs_follow_the_configuration() {
    let sandbox = plain();
    sandbox.write("secret/file", "x");
    let view = View::new(&sandbox, &[]);
    assert_eq!(text(view.path("root/secret/file")), "x");
    assert_eq!(errno(fs::metadata(view.path("out"))), libc::ENOENT);

    sandbox.write("turnkey.toml", "exclude = ['sec*']\noutputs = ['out']");
    view.wait();
    assert_eq!(names(view.path("")), ["external", "out", "root"]);
    assert_eq!(names(view.path("root")), ["turnkey.toml"]);
    assert_eq!(
        errno(fs::metadata(view.path("root/secret/file"))),
        libc::ENOENT
    );
    assert_eq!(errno(fs::create_dir(view.path("root/secret"))), libc::EPERM);
    fs::write(view.path("out/built"), "y").unwrap();
    assert_eq!(names(sandbox.repo()), ["secret", "turnkey.toml"]);

    sandbox.write("turnkey.toml", "");
    view.wait();
    assert_eq!(text(view.path("root/secret/file")), "x");
    assert_eq!(errno(fs::metadata(view.path("out"))), libc::ENOENT);
}

#[test]
fn a_scan_of_reads_never_undoes_a_write() {
    let sandbox = plain();
    for number in 0..300 {
        sandbox.write(format!("d/{number}"), [b'o'; 4096]);
    }
    let view = View::new(&sandbox, &["--cache=full"]);
    let directory = view.path("root/d");
    let all = names(&directory);
    let (written, read) = all.split_at(150);
    thread::scope(|scope| {
        scope.spawn(|| {
            for name in read {
                assert_eq!(text(directory.join(name)).len(), 4096);
            }
        });
        for name in written {
            read_write(directory.join(name))
                .write_all(&[b'n'; 4096])
                .unwrap();
        }
    });
    for name in written {
        assert_eq!(fs::read(directory.join(name)).unwrap(), [b'n'; 4096]);
        assert_eq!(sandbox.read(format!("d/{name}")).as_bytes(), [b'n'; 4096]);
    }
}

#[test]
fn a_full_repository_fails_the_write_and_loses_no_earlier_one() {
    let sandbox = plain();
    let small = "mkdir -p ../small; mount -t tmpfs -o size=1m none ../small; cd ../small";
    let script = "echo kept >file; : >turnkey.toml; turnkey exec -- sh -ec '
        ! cat /dev/zero >filler; ! seq 9999 >>file || exit 9
        rm filler; until seq 9999 >new; do sleep 0.05; done; head -1 file; tail -1 new'";
    if let Some(output) = sandbox.unshared(small, script) {
        assert!(
            output.stderr.contains("No space left on device"),
            "{output}"
        );
        assert_eq!(output.ok(), "kept\n9999\n");
    }
}
