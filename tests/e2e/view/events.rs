//! What inotify watchers on the view hear.

use std::collections::BTreeSet;
use std::fs;
use std::mem::MaybeUninit;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::process::Signal;

use super::{CACHES, View, plain, with_cells};
use crate::harness::{Process, Run, Sandbox, eventually, require};

/// `inotifywait -m -r` on the whole view.
struct Watcher<'a> {
    view: &'a View<'a>,
    process: Process,
    read: usize,
}

impl<'a> Watcher<'a> {
    fn new(sandbox: &Sandbox, view: &'a View) -> Self {
        let mut command = sandbox.command(require("inotifywait"));
        command.args([
            "-mr",
            "-e",
            "create,modify,delete,move,attrib",
            "--format",
            "%e %w%f",
        ]);
        let process = command.arg(&view.point).start();
        eventually("the watches", || {
            process.stderr().contains("Watches established")
        });
        Self {
            view,
            process,
            read: 0,
        }
    }

    /// The events since the last call, up to a mark that is made once the mount has caught up.
    fn heard(&mut self) -> Vec<String> {
        self.view.wait();
        let mark = self.view.path("root/mark");
        fs::File::create(&mark).unwrap();
        fs::remove_file(&mark).unwrap();
        let end = format!("DELETE {}\n", mark.display());
        eventually("the mark", || {
            self.process.stdout()[self.read..].ends_with(&end)
        });
        let all = self.process.stdout();
        let new = all[std::mem::replace(&mut self.read, all.len())..]
            .replace(&format!("{}/", self.view.point.display()), "");
        new.lines()
            .filter(|line| !line.ends_with("root/mark"))
            .map(str::to_owned)
            .collect()
    }
}

#[test]
fn a_watcher_hears_exactly_the_changed_paths_of_a_switch() {
    for cache in CACHES {
        let sandbox = with_cells(&["dep", "other"]);
        let files = [
            ("d/changed", "1"),
            ("d/same", "s"),
            ("gone/deep/file", "x"),
            ("morph", "f"),
        ];
        sandbox.set_cell("dep", &files, "ln -s one link");
        let view = View::new(&sandbox, &[cache]);
        let mut watcher = Watcher::new(&sandbox, &view);
        sandbox.set_cell(
            "dep",
            &[("d/changed", "2"), ("d/same", "s"), ("d/added", "a")],
            "ln -s two link; mkdir morph",
        );
        let heard: BTreeSet<_> = watcher.heard().into_iter().collect();
        let expected = [
            "CREATE external/dep/d/added",
            "CREATE,ISDIR external/dep/morph",
            "DELETE external/dep/gone/deep/file",
            "DELETE external/dep/morph",
            "DELETE,ISDIR external/dep/gone",
            "DELETE,ISDIR external/dep/gone/deep",
            "MODIFY external/dep/d/changed",
            "MODIFY external/dep/link",
            "MODIFY root/dep-deps.toml",
        ];
        assert_eq!(Vec::from_iter(heard), expected, "{cache}");
    }
}

#[test]
fn changes_beside_the_view_are_heard_and_its_own_only_once() {
    let sandbox = plain();
    sandbox.write("tree/deep/file", "x");
    let view = View::new(&sandbox, &[]);
    let mut watcher = Watcher::new(&sandbox, &view);
    for place in ["repo", "view/root"] {
        for (script, expected) in [
            (": >new", &["CREATE root/new"][..]),
            ("echo x >>new", &["MODIFY root/new"]),
            ("chmod 600 new", &["ATTRIB root/new"]),
            (
                "mv new tree/moved",
                &["MOVED_FROM root/new", "MOVED_TO root/tree/moved"],
            ),
            ("rm tree/moved", &["DELETE root/tree/moved"]),
            (
                ": >brief; rm brief",
                &["CREATE root/brief", "DELETE root/brief"],
            ),
        ] {
            // Or it could read the first half of a rename long before the second.
            if place == "repo" && script.starts_with("mv") {
                view.daemon.signal(Signal::STOP);
            }
            sandbox.sh(&format!("cd ../{place}; {script}")).ok();
            view.daemon.signal(Signal::CONT);
            assert_eq!(watcher.heard(), expected, "{script} in {place}");
        }
    }
    sandbox.sh("rm -r tree").ok();
    assert_eq!(
        watcher.heard(),
        [
            "DELETE root/tree/deep/file",
            "DELETE,ISDIR root/tree/deep",
            "DELETE,ISDIR root/tree"
        ]
    );
}

#[test]
fn the_events_are_queued_before_wait_returns() {
    let sandbox = with_cells(&["dep"]);
    sandbox.write("turnkey.toml", "layout = 'buck2'");
    let view = View::new(&sandbox, &[]);
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    let events = WatchFlags::CREATE | WatchFlags::MODIFY | WatchFlags::DELETE_SELF;
    for path in ["", "external", "external/dep/version"] {
        inotify::add_watch(&watcher, view.path(path), events).unwrap();
    }
    sandbox.set_version("dep", "2");
    sandbox.flake(&["dep", "added"]);
    view.wait();

    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut reader = inotify::Reader::new(&watcher, &mut buffer);
    let mut heard = BTreeSet::new();
    while let Ok(event) = reader.next() {
        let name = event
            .file_name()
            .map(|name| name.to_str().unwrap().to_owned());
        heard.insert((name.unwrap_or_default(), event.events().bits()));
    }
    let expected = [
        ("", ReadFlags::DELETE_SELF),
        ("", ReadFlags::IGNORED),
        (".buckconfig", ReadFlags::MODIFY),
        ("added", ReadFlags::CREATE | ReadFlags::ISDIR),
    ];
    assert_eq!(
        heard,
        expected
            .map(|(name, flags)| (name.to_owned(), flags.bits()))
            .into()
    );
}
