//! Uses every public item of release 0.1.0, with its signature and its traits. If this file stops
//! compiling, a program written against that release does too. Add to it, and never take away.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::time::Duration;

use composition::fileset::{File, FileSet, FileType, Source, Submodules};
use composition::policy::{
    AccessPolicy, BoxedPolicy, CIPolicy, DevelopmentPolicy, EAGAIN, EBUSY, FileClass,
    LenientPolicy, OperationType, PolicyDecision, StrictPolicy, SystemState, default_policy,
};
use composition::symlink::{Links, level};
use composition::{CompositionConfig, CompositionFs, Error, MountHandle, StateMachine};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Compiles only if each of the types has all the traits.
macro_rules! implements {
    ($($type:ty),+ : $($traits:tt)+) => {{
        fn check<T: $($traits)+>() {}
        $(check::<$type>();)+
    }};
}

/// Compiles only if each function has the signature.
macro_rules! signatures {
    ($($function:expr => $signature:ty;)+) => {
        $(let _: $signature = $function;)+
    };
}

#[test]
fn mounting() {
    implements!(Error: std::error::Error + Clone + Eq + Send + Sync + UnwindSafe + RefUnwindSafe);
    implements!(CompositionConfig: Debug + Clone + Send + Sync);
    implements!(StateMachine: Clone + Default + Send + Sync);
    implements!(CompositionFs, MountHandle: Send + Sync);
    signatures! {
        CompositionConfig::new => fn(&'static str) -> CompositionConfig;
        CompositionConfig::allow_other => fn(CompositionConfig, bool) -> CompositionConfig;
        CompositionConfig::allow_steps => fn(CompositionConfig, bool) -> CompositionConfig;
        CompositionFs::with_policy
            => fn(CompositionConfig, PathBuf, StateMachine, BoxedPolicy) -> CompositionFs;
        CompositionFs::with_policy
            => fn(&'static CompositionConfig, &'static str, &'static StateMachine, BoxedPolicy) -> CompositionFs;
        CompositionFs::mount => fn(CompositionFs) -> Result<MountHandle, Error>;
        MountHandle::wait => fn(&MountHandle) -> Result<(), Error>;
        MountHandle::unmount => fn(MountHandle) -> Result<(), Error>;
        MountHandle::join => fn(MountHandle) -> Result<(), Error>;
        StateMachine::state => fn(&StateMachine) -> SystemState;
        StateMachine::cell_state => fn(&StateMachine, &str) -> Option<SystemState>;
        StateMachine::generation => fn(&StateMachine) -> u64;
    }
    assert_eq!(StateMachine::new().generation(), 0);
}

/// Has only the required methods, and matches every enum without a wildcard.
struct Exhaustive;

impl AccessPolicy for Exhaustive {
    fn check(&self, class: &FileClass, state: SystemState, op: OperationType) -> PolicyDecision {
        use OperationType as Op;
        let (FileClass::SourcePassthrough
        | FileClass::CellContent { cell: _ }
        | FileClass::VirtualGenerated
        | FileClass::VirtualDirectory
        | FileClass::EditLayer { cell: _ }) = class;
        let (Op::Lookup
        | Op::Getattr
        | Op::Read
        | Op::Readdir
        | Op::Readlink
        | Op::Open
        | Op::Opendir
        | Op::Write
        | Op::Create
        | Op::Unlink) = op;
        match state {
            SystemState::Settled => PolicyDecision::Allow,
            SystemState::Syncing => PolicyDecision::AllowStale,
            SystemState::Building => PolicyDecision::Block {
                timeout: Duration::MAX,
            },
            SystemState::Transitioning => PolicyDecision::Deny { errno: EAGAIN },
            SystemState::Error => PolicyDecision::Deny { errno: EBUSY },
        }
    }

    fn name(&self) -> &'static str {
        "exhaustive"
    }

    fn description(&self) -> &'static str {
        "Names every variant"
    }
}

#[test]
fn policies() {
    implements!(StrictPolicy, LenientPolicy, DevelopmentPolicy, CIPolicy: AccessPolicy + Debug + Copy + Default);
    implements!(SystemState, OperationType: Debug + Copy + Eq + Hash + Serialize + DeserializeOwned);
    implements!(SystemState: Display);
    implements!(FileClass: Debug + Clone + Eq + Hash + Send + Sync);
    implements!(PolicyDecision: Debug + Copy + Eq + Send + Sync);
    signatures! {
        StrictPolicy::new => fn() -> StrictPolicy;
        StrictPolicy::with_timeout => fn(Duration) -> StrictPolicy;
        LenientPolicy::new => fn() -> LenientPolicy;
        LenientPolicy::with_timeout => fn(Duration) -> LenientPolicy;
        DevelopmentPolicy::new => fn() -> DevelopmentPolicy;
        DevelopmentPolicy::with_timeout => fn(Duration) -> DevelopmentPolicy;
        CIPolicy::new => fn() -> CIPolicy;
        default_policy => fn() -> Box<dyn AccessPolicy>;
        FileClass::is_always_accessible => fn(&FileClass) -> bool;
        SystemState::is_updating => fn(&SystemState) -> bool;
        PolicyDecision::block => fn() -> PolicyDecision;
        PolicyDecision::block_with_timeout => fn(Duration) -> PolicyDecision;
        PolicyDecision::eagain => fn() -> PolicyDecision;
        PolicyDecision::ebusy => fn() -> PolicyDecision;
    }
    let class = FileClass::CellContent {
        cell: String::from("a"),
    };
    let (PolicyDecision::Allow
    | PolicyDecision::AllowStale
    | PolicyDecision::Block { timeout: _ }
    | PolicyDecision::Deny { errno: _ }) =
        Exhaustive.check(&class, SystemState::Settled, OperationType::Read);
    assert!(Exhaustive.needs_every_operation());
    assert_eq!((EAGAIN, EBUSY), (11, 16));
}

#[test]
fn file_sets() {
    type Predicate = fn(&File<'_>) -> bool;
    type Made = Result<FileSet, Error>;
    implements!(FileSet, Source: Debug + Clone + Send + Sync);
    implements!(FileSet: Default);
    implements!(File<'static>, FileType, Submodules: Debug + Copy + Send + Sync);
    implements!(Submodules: Eq);
    signatures! {
        FileSet::empty => fn() -> FileSet;
        FileSet::from_path => fn(PathBuf) -> Made;
        FileSet::maybe_missing => fn(PathBuf) -> Made;
        FileSet::file_filter => fn(Predicate, PathBuf) -> Made;
        FileSet::from_clean_source => fn(PathBuf) -> Made;
        FileSet::git_tracked => fn(PathBuf) -> Made;
        FileSet::git_tracked_with => fn(Submodules, PathBuf) -> Made;
        FileSet::union => fn(FileSet, FileSet) -> FileSet;
        FileSet::unions => fn(Vec<FileSet>) -> FileSet;
        FileSet::intersection => fn(FileSet, FileSet) -> FileSet;
        FileSet::difference => fn(FileSet, FileSet) -> FileSet;
        FileSet::base => fn(&FileSet) -> Option<&Path>;
        FileSet::to_list => fn(&FileSet) -> Result<Vec<PathBuf>, Error>;
        FileSet::to_source => fn(&FileSet, PathBuf) -> Result<Source, Error>;
        FileSet::trace => fn(&FileSet) -> Result<(), Error>;
        FileSet::trace_val => fn(FileSet) -> Made;
        Source::store_path => fn(&Source) -> Result<PathBuf, Error>;
        Source::import => fn(&Source) -> Result<PathBuf, Error>;
        File::name => fn(&File<'static>) -> &'static OsStr;
        File::file_type => fn(&File<'static>) -> FileType;
        File::has_ext => fn(&File<'static>, &'static str) -> bool;
    }
    let types = [
        FileType::Regular,
        FileType::Symlink,
        FileType::Directory,
        FileType::Unknown,
    ];
    assert_eq!(HashSet::from(types).len(), 4);
    assert_ne!(Submodules::Skip, Submodules::Recurse);
}

#[test]
fn symlink_levels() {
    implements!(Links: Debug + Clone + Default + Eq + Send + Sync);
    signatures! {
        level => fn(PathBuf) -> Option<u32>;
        Links::scan => fn(PathBuf) -> Result<Links, Error>;
        Links::level => fn(&Links) -> Option<u32>;
        Links::check => fn(&Links, u32) -> Result<(), Error>;
    }
    let links = Links::from_iter([("up", "..")]);
    let all: Vec<(&Path, &Path)> = links.iter().collect();
    assert_eq!(links.leaving().collect::<Vec<_>>(), all);
}
