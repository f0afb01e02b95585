//! The view against a kernel that only records what it is told.

use std::ffi::OsStr;
use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use rustix::fs::RenameFlags;
use rustix::io::{Errno, Result};

use super::table::TOP;
use super::*;
use crate::cell::tree::{Links, Stamp, Tree};
use crate::policy::{Access, MountPolicy, OperationType, PolicyName};
use crate::view::Placement;
use crate::view::backend::{CheckoutFile, Composition};
use crate::view::state::{StateMachine, Status};

#[derive(Debug, Clone, PartialEq)]
enum Notice {
    Attributes(Ino),
    Content(Ino),
    Name(Ino, String, NameDrop),
    Syscall(Syscall),
}

#[derive(Clone, Default)]
struct FakeKernel(Arc<Mutex<Vec<Notice>>>);

impl Kernel for FakeKernel {
    fn drop_attributes(&self, ino: Ino) {
        self.0.lock().push(Notice::Attributes(ino));
    }

    fn drop_content(&self, ino: Ino) {
        self.0.lock().push(Notice::Content(ino));
    }

    fn drop_name(&self, parent: Ino, name: &OsStr, how: NameDrop) {
        self.0
            .lock()
            .push(Notice::Name(parent, name.to_str().unwrap().into(), how));
    }

    fn store(&self, _: Ino, _: &[u8]) {}

    fn open_directory(&self, _: &Path) -> Result<OwnedFd> {
        Err(Errno::AGAIN)
    }

    fn make_syscall(&self, call: Syscall) -> Result<()> {
        assert_ne!(call, Syscall::Modify("root/panic".into()));
        self.0.lock().push(Notice::Syscall(call));
        Ok(())
    }

    fn is_syscall_thread(&self, _: u32) -> bool {
        false
    }

    fn list_directory(&self, _: &Path) -> Result<()> {
        Err(Errno::AGAIN)
    }

    fn is_listing_thread(&self, _: u32) -> bool {
        false
    }

    fn has_idle_processor(&self) -> bool {
        true
    }

    fn is_view(&self, _: (u32, u32)) -> bool {
        false
    }
}

struct Fixture {
    directory: tempfile::TempDir,
    view: Arc<View>,
    kernel: FakeKernel,
    states: StateMachine,
    barriers: Arc<AtomicUsize>,
    saves: Arc<Mutex<Vec<PathBuf>>>,
    ended: mpsc::Receiver<()>,
}

impl Drop for Fixture {
    fn drop(&mut self) {
        self.view.stop().ok();
    }
}

impl Fixture {
    fn new(in_place: bool, cache: Cache, policy: PolicyName) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let options = Options {
            repo: directory.path().join("repo"),
            placement: Placement {
                point: directory.path().join("view"),
                in_place,
            },
            cache,
            allow_other: false,
            preload_limit: 0,
            ends_process: false,
        };
        fs::create_dir(&options.repo).unwrap();
        let barriers = Arc::new(AtomicUsize::new(0));
        let saves = Arc::new(Mutex::new(Vec::new()));
        let (end, ended) = mpsc::channel();
        let hooks = Hooks {
            saved: {
                let saves = saves.clone();
                Arc::new(move |path| saves.lock().push(path.to_owned()))
            },
            barrier: {
                let barriers = barriers.clone();
                Arc::new(move || _ = barriers.fetch_add(1, Ordering::SeqCst))
            },
            ended: Arc::new(move || _ = end.send(())),
        };
        let access = Access {
            policy: Some(policy),
            timeout: None,
        };
        let states = StateMachine::new();
        let policy = MountPolicy::new(access, None);
        let view = View::new(
            &options,
            states.clone(),
            policy,
            &Composition::default(),
            hooks,
        )
        .unwrap();
        let kernel = FakeKernel::default();
        view.start(Box::new(kernel.clone())).unwrap();
        Self {
            directory,
            view,
            kernel,
            states,
            barriers,
            saves,
            ended,
        }
    }

    fn composed(cache: Cache) -> Self {
        Self::new(false, cache, PolicyName::Strict)
    }

    fn repo(&self, path: &str) -> PathBuf {
        self.directory.path().join("repo").join(path)
    }

    fn set_state(&self, cell: &str, change: fn(&mut Status)) {
        self.states
            .update(|states| change(states.cells.entry(cell.parse().unwrap()).or_default()));
    }

    /// Shows `cell` alone, with these files, as the successor of `previous`.
    fn show(&self, cell: &str, files: &[(&str, &str)], previous: Option<&Tree>) -> Arc<Tree> {
        let root = tempfile::tempdir_in(&self.directory).unwrap().keep();
        for (name, content) in files {
            fs::write(root.join(name), content).unwrap();
        }
        let tree =
            Tree::build(&root, Links::Keep, previous, &root.with_extension("index")).unwrap();
        tree.seal(Stamp::after(previous.map_or(Stamp(0), Tree::sealed)))
            .unwrap();
        let tree = Arc::new(tree);
        self.set_state(cell, Status::transition);
        self.view.switcher.switch(&Composition {
            cells: [(cell.parse().unwrap(), tree.clone())].into(),
            ..Composition::default()
        });
        self.set_state(cell, Status::settle);
        self.view.flush();
        tree
    }

    fn lookup(&self, path: &str) -> Lookup {
        let parent = path
            .rsplit_once('/')
            .map_or(TOP, |(parent, _)| self.ino(parent));
        let name = Path::new(path).file_name().unwrap();
        self.view.namespace.lookup(parent, name).unwrap()
    }

    fn find(&self, path: &str) -> Found {
        match self.lookup(path) {
            Lookup::Found(found) => found,
            Lookup::Absent { .. } => panic!("{path} is absent"),
        }
    }

    fn ino(&self, path: &str) -> Ino {
        self.find(path).attr.ino
    }

    fn list(&self, ino: Ino) -> Vec<String> {
        let mut names = Vec::new();
        let add = |_, name: &OsStr, _: &Found| {
            names.push(name.to_str().unwrap().to_owned());
            false
        };
        self.view.namespace.list(ino, 0, add).unwrap();
        names.sort();
        names.split_off(2)
    }

    fn admit(&self, ino: Ino, operation: OperationType) -> Admission {
        let pid = std::process::id();
        self.view.gate.admit(Subject {
            pid,
            ino,
            operation,
        })
    }

    fn take_notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.kernel.0.lock())
    }
}

fn caller() -> Caller {
    Caller {
        pid: std::process::id(),
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
    }
}

#[test]
fn a_switch_invalidates_only_what_changed_and_an_open_file_keeps_its_bytes() {
    let fixture = Fixture::composed(Cache::Safe);
    let first = fixture.show("a", &[("same", "0"), ("changed", "1")], None);
    let [cell, same, changed] =
        ["external/a", "external/a/same", "external/a/changed"].map(|path| fixture.ino(path));
    fixture.take_notices();

    fixture.show("a", &[("same", "0"), ("changed", "2")], Some(&first));
    let expected = [
        Notice::Name(cell, "changed".into(), NameDrop::Delete(changed)),
        Notice::Content(cell),
        Notice::Syscall(Syscall::Modify("external/a/changed".into())),
    ];
    assert_eq!(fixture.take_notices(), expected);
    assert_eq!(fixture.ino("external/a/same"), same);
    let read = |ino| fixture.view.content.read(ino, 0, 9).unwrap();
    assert_eq!(read(changed), b"1");
    assert_eq!(read(fixture.ino("external/a/changed")), b"2");
}

#[test]
fn the_gate_drops_a_cells_directories_and_holds_their_attributes_until_it_is_settled() {
    let fixture = Fixture::composed(Cache::Safe);
    fixture.show("a", &[("f", "1")], None);
    let cell = fixture.ino("external/a");
    assert!(fixture.view.namespace.getattr(cell).unwrap().keep_attr);
    fixture.take_notices();

    fixture.set_state("a", Status::build);
    assert_eq!(fixture.take_notices(), [Notice::Attributes(cell)]);
    assert!(!fixture.view.namespace.getattr(cell).unwrap().keep_attr);
    let Admission::Block(ticket) = fixture.admit(cell, OperationType::Getattr) else {
        panic!("the request was not held");
    };
    let (resume, resumed) = mpsc::channel();
    fixture.view.gate.block(
        ticket,
        Box::new(move |outcome| resume.send(outcome).unwrap()),
    );
    assert_eq!(
        fixture.view.gate.waiters.blocked()[0].cell.as_deref(),
        Some("a")
    );
    fixture.set_state("a", Status::settle);
    assert_eq!(resumed.recv().unwrap(), Ok(()));
}

#[test]
fn in_place_the_top_is_a_barrier_only_under_a_strict_policy_with_no_hold() {
    for (policy, held, is_barrier) in [
        (PolicyName::Strict, false, true),
        (PolicyName::Ci, false, true),
        (PolicyName::Strict, true, false),
        (PolicyName::Development, false, false),
        (PolicyName::Lenient, false, false),
    ] {
        let fixture = Fixture::new(true, Cache::Safe, policy);
        fixture.view.set_updates_held(held);
        assert!(fixture.take_notices().contains(&Notice::Attributes(TOP)));
        assert_eq!(
            fixture.view.namespace.getattr(TOP).unwrap().keep_attr,
            !is_barrier
        );
        assert_eq!(
            fixture.barriers.load(Ordering::SeqCst),
            usize::from(is_barrier)
        );
    }
}

#[test]
fn in_place_only_the_toolchains_own_programs_wait_for_it() {
    let fixture = Fixture::new(true, Cache::Safe, PolicyName::Development);
    fixture.show("toolchain-profile", &[("cc", "")], None);
    assert_eq!(fixture.list(TOP), [".bin"]);
    assert!(!fixture.find(".bin/cc").keep_name);
    let bin = fixture.ino(".bin");
    fixture.set_state("toolchain-profile", Status::build);
    assert!(matches!(
        fixture.admit(bin, OperationType::Getattr),
        Admission::Pass
    ));
    assert!(matches!(
        fixture.admit(bin, OperationType::Lookup),
        Admission::Block(_)
    ));
    let is_exempt = |name: &str| {
        fixture
            .view
            .gate
            .is_search_for_other_program(bin, name.as_ref())
    };
    assert!(is_exempt("ls") && !is_exempt("cc"));
}

#[test]
fn only_the_full_cache_lets_the_kernel_keep_names_in_the_repository() {
    for (cache, keeps) in [(Cache::Safe, false), (Cache::Full, true)] {
        let fixture = Fixture::composed(cache);
        fs::write(fixture.repo("f"), "").unwrap();
        let file = fixture.find("root/f");
        assert_eq!((file.keep_name, file.keep_attr), (keeps, true));
        assert_eq!(fixture.find("root").keep_attr, keeps);
        assert!(matches!(fixture.lookup("root/none"), Lookup::Absent { keep } if keep == keeps));
    }
}

#[test]
fn a_lookup_drops_the_pages_of_a_file_that_changed_with_no_event() {
    let fixture = Fixture::composed(Cache::Safe);
    let outside = fixture.directory.path().join("outside");
    fs::write(&outside, "1").unwrap();
    fs::hard_link(&outside, fixture.repo("f")).unwrap();
    let file = fixture.ino("root/f");
    fixture.view.content.read(file, 0, 9).unwrap();
    fixture.take_notices();

    fs::write(&outside, "2").unwrap();
    fixture.find("root/f");
    fixture.find("root/f");
    assert_eq!(fixture.take_notices(), [Notice::Content(file)]);
}

#[test]
fn an_external_change_raises_an_event_and_the_views_own_change_does_not() {
    let fixture = Fixture::composed(Cache::Full);
    let root = fixture.ino("root");
    let new = NewNode::File {
        mode: 0o600,
        exclusive: true,
    };
    fixture
        .view
        .names
        .create(caller(), root, "a".as_ref(), &new)
        .unwrap();
    let names = &fixture.view.names;
    names
        .rename(
            (root, "a".as_ref()),
            (root, "b".as_ref()),
            RenameFlags::empty(),
        )
        .unwrap();
    fixture.view.flush();
    assert_eq!(*fixture.saves.lock(), ["a", "a", "b"].map(PathBuf::from));
    assert!(
        !fixture
            .take_notices()
            .iter()
            .any(|notice| matches!(notice, Notice::Syscall(_)))
    );

    fs::rename(fixture.repo("b"), fixture.repo("c")).unwrap();
    fixture.view.flush();
    let renamed = Notice::Syscall(Syscall::Rename("root/b".into(), "root/c".into()));
    assert!(fixture.take_notices().contains(&renamed));
}

#[test]
fn a_generated_link_is_found_among_the_sources_but_not_listed() {
    let fixture = Fixture::composed(Cache::Safe);
    fixture.view.switcher.switch(&Composition {
        checkout_files: [("modules".into(), CheckoutFile::Link("/cell".into()))].into(),
        ..Composition::default()
    });
    assert_eq!(
        fixture
            .view
            .content
            .read_link(fixture.ino("root/modules"))
            .unwrap(),
        b"/cell"
    );
    assert_eq!(fixture.list(fixture.ino("root")), [""; 0]);
    fs::create_dir(fixture.repo("modules")).unwrap();
    assert!(fixture.find("root/modules").attr.kind.is_dir());
}

#[test]
fn a_stored_file_of_the_wrong_size_is_an_error() {
    let fixture = Fixture::composed(Cache::Safe);
    let tree = fixture.show("a", &[("f", "whole")], None);
    fs::write(tree.real_path("f".as_ref()).unwrap(), "wh").unwrap();
    assert_eq!(
        fixture.view.content.read(fixture.ino("external/a/f"), 0, 9),
        Err(Errno::IO)
    );
}

#[test]
fn a_thread_that_panics_ends_the_mount_with_an_error() {
    let fixture = Fixture::composed(Cache::Safe);
    fixture.find("root");
    fs::write(fixture.repo("panic"), "x").unwrap();
    fixture.ended.recv().unwrap();
    fixture.view.flush();
    assert!(
        fixture
            .view
            .stop()
            .unwrap_err()
            .to_string()
            .contains("`events` thread")
    );
}
