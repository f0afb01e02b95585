//! The view as symbolic links, for machines without FUSE.
//!
//! `root` points at the repository, and every other name at `current/NAME` in a directory of our
//! own. `current` points at one [`Snapshot`], so replacing it switches everything at once.

mod place;
mod snapshot;
#[cfg(test)]
mod tests;

use std::path::Path;

use parking_lot::Mutex;

pub(crate) use place::{clear_dead, has_links};

use crate::error::{Error, Result};
use crate::sys::dirs;
use crate::view::Placement;
use crate::view::backend::{Backend, Composition};
use place::Place;
use snapshot::Snapshot;

/// A view that is being shown as links. Dropping it takes the view away.
pub(crate) struct Links(Mutex<Option<Shown>>);

/// The fields drop in this order, so the links go before what they point to.
struct Shown {
    place: Place,
    placement: Placement,
    current: Option<Snapshot>,
    /// Kept for one more switch, for programs that are part-way through it.
    previous: Option<Snapshot>,
    prepared: Option<Snapshot>,
}

impl Links {
    /// Shows `first` at the mount point, a directory that is empty or holds what a killed daemon
    /// left there. Both paths are canonical.
    pub(crate) fn mount(repo: &Path, placement: &Placement, first: &Composition) -> Result<Self> {
        Self::mount_with(&dirs::data()?, repo, placement, first)
    }

    fn mount_with(
        data: &Path,
        repo: &Path,
        placement: &Placement,
        first: &Composition,
    ) -> Result<Self> {
        let links = Self(Mutex::new(Some(Shown {
            place: Place::claim(data, repo, placement)?,
            placement: placement.clone(),
            current: None,
            previous: None,
            prepared: None,
        })));
        links.switch(first)?;
        Ok(links)
    }

    fn while_shown(&self, act: impl FnOnce(&mut Shown) -> Result<()>) -> Result<()> {
        match self.0.lock().as_mut() {
            Some(shown) => act(shown),
            None => Err(Error::failure("the view has been unmounted")),
        }
    }
}

impl Shown {
    fn snapshot_of(&mut self, next: &Composition) -> Result<Snapshot> {
        match self.prepared.take().filter(|ready| ready.shows(next)) {
            Some(ready) => Ok(ready),
            None => Snapshot::make(
                self.place.home(),
                &self.placement,
                next,
                self.current.as_ref(),
            ),
        }
    }
}

impl Backend for Links {
    fn prepare(&self, next: &Composition) -> Result<()> {
        self.while_shown(|shown| {
            shown.previous = None;
            shown.prepared = Some(shown.snapshot_of(next)?);
            Ok(())
        })
    }

    fn switch(&self, next: &Composition) -> Result<()> {
        self.while_shown(|shown| {
            if shown.current.as_ref().is_some_and(|now| now.shows(next)) {
                return Ok(());
            }
            let mut snapshot = shown.snapshot_of(next)?;
            snapshot.stamp()?;
            shown.place.point_at(snapshot.path())?;
            shown.previous = shown.current.replace(snapshot);
            Ok(())
        })
    }

    fn repair(&self) {
        let repaired = self.while_shown(|shown| match &shown.current {
            Some(current) => shown.place.restore(current.path()),
            None => Ok(()),
        });
        if let Err(error) = repaired {
            tracing::warn!("{error}");
        }
    }

    fn unmount(&self) -> Result<()> {
        let shown = self.0.lock().take();
        shown.map_or(Ok(()), |shown| shown.place.clear())
    }
}
