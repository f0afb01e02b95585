//! One update with no mount.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::broadcast::error::RecvError;

use super::catalog::Catalog;
use super::event::Event;
use super::options::Options;
use super::settings::{Settings, no_such_cell};
use super::update_loop::UpdateLoop;
use crate::cell::history::{History, Owner};
use crate::config::{CellName, Config};
use crate::error::{Context, Error, Result};
use crate::policy::{Access, MountPolicy};
use crate::view::Placement;
use crate::view::backend::{Backend, Composition};
use crate::view::state::{StateMachine, States};

/// How the update ended. What it built is kept from garbage collection while this lives.
pub(crate) struct Outcome {
    pub(crate) states: States,
    pub(crate) composition: Composition,
    pub(super) history: History,
    _owner: Arc<Owner>,
}

struct NoView;

impl Backend for NoView {
    fn switch(&self, _: &Composition) -> Result<()> {
        Ok(())
    }

    fn unmount(&self) -> Result<()> {
        Ok(())
    }
}

/// Builds every cell, or `only` these and their inputs. A cell that fails is no error here.
pub(crate) async fn once(
    repo: &Path,
    allow_steps: bool,
    only: Option<&BTreeSet<CellName>>,
    mut listener: impl FnMut(Event),
) -> Result<Outcome> {
    let access = Access::default();
    let options = Options {
        repo: repo.to_owned(),
        // Whatever holds the repository is never masked as a mount, so this stands for none.
        placement: Placement {
            point: repo.to_owned(),
            in_place: Config::load(repo).is_ok_and(|config| config.in_place),
        },
        allow_steps,
        access,
    };
    let catalog = Catalog::load(options, MountPolicy::new(access, None), only.cloned())?;
    let (history, owner) = History::temporary(repo)?;
    let owner = Arc::new(owner);
    let states = StateMachine::new();
    let mut update_loop = UpdateLoop::open(catalog, history.clone(), Arc::clone(&owner), states)?;
    let handle = update_loop.handle();
    let mut events = handle.subscribe();
    let listen = async {
        loop {
            match events.recv().await {
                Ok(event) => listener(event),
                Err(RecvError::Lagged(_) | RecvError::Closed) => {}
            }
        }
    };
    let states = tokio::select! {
        biased;
        () = listen => unreachable!("it listens for ever"),
        states = handle.wait() => states?,
        () = update_loop.run(Arc::new(NoView)) => unreachable!("it runs for ever"),
    };
    Ok(Outcome {
        states,
        composition: handle.composition(),
        history,
        _owner: owner,
    })
}

/// Builds `cells` for steps to use, and fails if one of them does. It blocks until then, or until
/// `cancel` is set.
pub(crate) fn build_cells(
    repo: &Path,
    cells: &BTreeSet<CellName>,
    cancel: &AtomicBool,
    listener: impl FnMut(Event),
) -> Result<Outcome> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let cancelled = async {
        while !cancel.load(Ordering::Relaxed) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let outcome = runtime.context(|| "cannot start")?.block_on(async {
        tokio::select! {
            biased;
            () = cancelled => Err(Error::failure("the build was interrupted")),
            outcome = once(repo, false, Some(cells), listener) => outcome,
        }
    })?;
    let States {
        config,
        cells: built,
        ..
    } = &outcome.states;
    for name in cells {
        match (built.get(name).map(|status| &status.error), &config.error) {
            (Some(None), _) => {}
            (Some(Some(error)), _) | (None, Some(error)) => {
                return Err(Error::failure(format!("the cell `{name}` failed: {error}")));
            }
            (None, None) => {
                let declared = Settings::load(repo)?.config;
                return Err(no_such_cell(
                    name,
                    built.keys().chain(declared.cells.keys()),
                ));
            }
        }
    }
    Ok(outcome)
}
