//! A composed view and its repository, used in turn or at once with no barrier between them.

use std::fs::{self, File};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::{View, map, names, plain, text, with_cells};
use crate::harness::{Run, eventually};

const COMMIT: &str = "git init -q -b main; git add -A; git commit -qm first";

#[test]
fn no_commit_is_lost_when_both_sides_commit_in_turn_or_at_once() {
    let sandbox = plain();
    sandbox.sh(COMMIT).ok();
    let _view = View::new(&sandbox, &[]);
    let script = r#"commit() { git -C "$1" commit -q --allow-empty -m "$2" 2>/dev/null && echo "$2"; }
        for n in $(seq 8); do commit . turn-repo-$n; commit ../view/root turn-view-$n; done
        for n in $(seq 15); do commit . once-repo-$n || :; done &
        for n in $(seq 15); do commit ../view/root once-view-$n || :; done; wait"#;
    let succeeded = sandbox.sh(script).ok();
    let log = sandbox.sh("git log --format=%s").ok();
    let lost: Vec<_> = succeeded
        .lines()
        .filter(|subject| !log.lines().any(|line| line == *subject))
        .collect();
    assert_eq!(lost, [""; 0]);
}

#[test]
fn an_append_goes_to_the_file_that_has_just_replaced_another() {
    let sandbox = plain();
    sandbox.write("log", "");
    let view = View::new(&sandbox, &[]);
    for round in 0..50 {
        let old = text(view.path("root/log"));
        assert_eq!(old.len(), round);
        sandbox.write("next", old);
        fs::rename(sandbox.repo().join("next"), sandbox.repo().join("log")).unwrap();
        let mut log = File::options()
            .append(true)
            .open(view.path("root/log"))
            .unwrap();
        std::io::Write::write_all(&mut log, b"x").unwrap();
    }
    assert_eq!(sandbox.read("log"), "x".repeat(50));
}

#[test]
fn a_directory_that_is_already_open_shows_each_change_at_once() {
    let sandbox = plain();
    sandbox.write("d/0", "");
    let view = View::new(&sandbox, &[]);
    let directory = File::open(view.path("root/d")).unwrap();
    let held = format!(
        "/proc/self/fd/{}",
        std::os::fd::AsRawFd::as_raw_fd(&directory)
    );
    let real = sandbox.repo().join("d");
    for round in 0..50 {
        assert_eq!(names(&held), [round.to_string()]);
        fs::rename(
            real.join(round.to_string()),
            real.join((round + 1).to_string()),
        )
        .unwrap();
        let modified =
            |metadata: std::io::Result<fs::Metadata>| metadata.unwrap().modified().unwrap();
        assert_eq!(modified(directory.metadata()), modified(real.metadata()));
    }
}

#[test]
fn git_clean_around_a_mount_point_inside_the_repository_deletes_nothing_through_it() {
    let sandbox = plain();
    sandbox.write("src/a", "a");
    sandbox.write(".gitignore", "/view\n");
    sandbox.sh(COMMIT).ok();
    let point = sandbox.repo().join("view");
    let _mount =
        sandbox.start_mount_with(sandbox.command("turnkey").args(["mount", "view"]), &point);
    for clean in [
        "clean -fdx",
        "clean -ffdx",
        "-c alias.wipe='clean -ffdx' wipe",
    ] {
        sandbox.sh(&format!("git {clean} || :")).ok();
        assert_eq!(sandbox.sh("git status --porcelain; cat src/a").ok(), "a");
    }
    sandbox.sh("cd view/root; touch junk; git clean -fq").ok();
    assert!(!sandbox.repo().join("junk").exists());
}

#[test]
fn renames_in_a_cell_do_not_stall_its_switches() {
    let sandbox = with_cells(&["a"]);
    let set = |version: usize| {
        sandbox.set_cell(
            "a",
            &[("same", ""), ("d/version", &version.to_string())],
            "",
        );
    };
    set(0);
    let view = View::new(&sandbox, &[]);
    view.turnkey(&["edit", "a"]).ok();
    let [top, deep] = ["same", "d/same"].map(|name| view.path("external/a").join(name));
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while stopped.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                fs::rename(&top, &deep).ok();
                fs::rename(&deep, &top).ok();
            }
        });
        let _stop = stop;
        for version in 1..5 {
            let hold = sandbox.hold_build("a");
            set(version);
            hold.reached();
            // The kernel allows one rename between directories at a time, in the whole mount.
            sandbox
                .sh("cd ../view/root; mkdir -p d; touch f; mv f d/")
                .ok();
            hold.release();
            view.wait();
            assert_eq!(view.read("external/a/d/version"), version.to_string());
        }
    });
}

#[test]
fn a_repository_in_an_images_lower_layer_can_be_changed() {
    let sandbox = plain();
    sandbox.write("d/a", "1");
    sandbox.sh(COMMIT).ok();
    let image = "cd ..; mkdir -p lower upper work image; [ -d lower/repo ] || cp -a repo lower/
        mount -t overlay image -o lowerdir=lower,upperdir=upper,workdir=work image; cd image/repo/d";
    let script = "turnkey exec -- sh -ec 'exec 3<a; echo 2 >a; turnkey wait; git commit -qam 2; cat - <&3; basename $(env pwd -P)'";
    if let Some(output) = sandbox.unshared(image, script) {
        assert_eq!(output.ok(), "2\nd\n");
    }
}

#[test]
fn an_unmount_writes_back_what_was_stored_in_a_mapping() {
    let sandbox = plain();
    sandbox.write("db", ".".repeat(4096));
    let view = View::new(&sandbox, &[]);
    let file = File::options()
        .read(true)
        .write(true)
        .open(view.path("root/db"))
        .unwrap();
    let mut mapping = map(&file);
    mapping[..5].copy_from_slice(b"saved");
    view.turnkey(&["unmount"]).ok();
    assert!(sandbox.read("db").starts_with("saved."));
}

#[test]
fn what_was_written_to_the_mount_point_while_it_was_down_is_rescued() {
    let sandbox = plain();
    sandbox.write("src/a", "tracked");
    drop(sandbox.mount(&[]));
    for path in ["root/target/stamp", "root/src/new", "root/src/a", "other"] {
        sandbox.write(sandbox.path("view").join(path), "stray");
    }
    let mount = sandbox.mount(&[]);
    let read = ["target/stamp", "src/new", "src/a"].map(|path| mount.read(format!("root/{path}")));
    assert_eq!(read, ["stray", "stray", "tracked"]);
    mount.wait_for_log("view.stray-1");
    assert_eq!(
        sandbox.sh("cd ../view.stray-1; find . -type f | sort").ok(),
        "./other\n./root/src/a\n"
    );
}

#[test]
fn a_watcher_of_one_file_hears_of_each_way_to_save_it_in_the_repository() {
    for cache in ["--cache=safe", "--cache=full"] {
        let sandbox = plain();
        let view = View::new(&sandbox, &[cache]);
        for (save, expected) in [
            ("mv f f.1; echo 2 >f", ReadFlags::MOVE_SELF),
            ("mv f f~; echo 2 >f; rm f~", ReadFlags::DELETE_SELF),
            ("sed -i s/1/2/ f", ReadFlags::DELETE_SELF),
            ("rm f; echo 2 >f", ReadFlags::DELETE_SELF),
            ("echo 2 >f", ReadFlags::MODIFY),
        ] {
            sandbox.sh("echo 1 >f; turnkey wait").ok();
            let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
            inotify::add_watch(&watcher, view.path("root/f"), WatchFlags::ALL_EVENTS).unwrap();
            // A reader may come to the new file before the daemon has read the events.
            sandbox
                .sh(&format!("{save}; cat ../view/root/f; turnkey wait"))
                .ok();
            let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
            let mut reader = inotify::Reader::new(&watcher, &mut buffer);
            let mut heard = ReadFlags::empty();
            while let Ok(event) = reader.next() {
                heard |= event.events();
            }
            assert!(heard.contains(expected), "{cache}, {save}: {heard:?}");
        }
    }
}

#[test]
fn the_event_of_watchmans_cookie_comes_after_those_of_earlier_saves() {
    for cache in ["--cache=safe", "--cache=full"] {
        let sandbox = plain();
        let view = View::new(&sandbox, &[cache]);
        let watcher = inotify::init(CreateFlags::CLOEXEC).unwrap();
        inotify::add_watch(&watcher, view.path("root"), WatchFlags::CREATE).unwrap();
        let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&watcher, &mut buffer);
        for round in 0..20 {
            let expected = [
                format!("saved-{round}"),
                format!(".watchman-cookie-{round}"),
            ];
            sandbox.write(&expected[0], "");
            File::create(view.path("root").join(&expected[1])).unwrap();
            let heard = [(); 2].map(|()| {
                reader
                    .next()
                    .unwrap()
                    .file_name()
                    .unwrap()
                    .to_str()
                    .unwrap()
                    .to_owned()
            });
            assert_eq!(heard, expected, "{cache}");
        }
    }
}

#[test]
fn excluding_a_tracked_file_gets_a_warning() {
    let sandbox = plain();
    sandbox.write("secrets/key", "");
    sandbox.sh(COMMIT).ok();
    let mount = sandbox.mount(&[]);
    sandbox.write("turnkey.toml", "exclude = ['secrets']");
    mount.wait_for_log("`exclude` hides secrets/key, which Git tracks");
    eventually("it to be hidden", || {
        mount.cat("root/secrets/key").run().code != 0
    });
}
