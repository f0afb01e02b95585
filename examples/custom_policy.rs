//! Mounts a repository under a policy of its own, until `turnkey unmount` ends it.
//!
//! ```text
//! cargo run --example custom_policy -- REPO MOUNTPOINT
//! ```

use std::collections::HashSet;
use std::process::ExitCode;
use std::sync::Mutex;

use composition::policy::{AccessPolicy, FileClass, OperationType, PolicyDecision, SystemState};
use composition::{CompositionConfig, CompositionFs, Error, StateMachine};

/// During an update, lets programs look around a cell, but makes them wait for a file's content.
/// It prints each kind of operation the first time that it is asked about one.
#[derive(Default)]
struct FreshContent {
    seen: Mutex<HashSet<OperationType>>,
}

impl AccessPolicy for FreshContent {
    fn check(&self, class: &FileClass, state: SystemState, op: OperationType) -> PolicyDecision {
        if self.seen.lock().is_ok_and(|mut seen| seen.insert(op)) {
            println!("first {op:?}, on {class:?}");
        }
        if class.is_always_accessible() || state == SystemState::Settled {
            return PolicyDecision::Allow;
        }
        match op {
            OperationType::Open if state.is_updating() => PolicyDecision::block(),
            _ => PolicyDecision::AllowStale,
        }
    }

    fn name(&self) -> &'static str {
        "fresh-content"
    }

    fn description(&self) -> &'static str {
        "Allows stale listings, and waits for fresh content"
    }
}

fn serve(repo: &std::ffi::OsStr, mount_point: &std::ffi::OsStr) -> Result<(), Error> {
    let config = CompositionConfig::new(mount_point);
    let states = StateMachine::new();
    let policy = Box::new(FreshContent::default());
    let mount = CompositionFs::with_policy(config, repo, &states, policy).mount()?;
    match mount.wait() {
        Ok(()) => println!("serving generation {}", states.generation()),
        Err(error) => eprintln!("the first update failed: {error}"),
    }
    mount.join()
}

pub(crate) fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    let [_, repo, mount_point, ..] = &arguments[..] else {
        eprintln!("usage: custom_policy REPO MOUNTPOINT");
        return ExitCode::from(2);
    };
    match serve(repo, mount_point) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
