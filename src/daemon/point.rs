//! Getting a mount point ready, or refusing it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use rustix::io::Errno;

use super::stray;
use crate::config::Config;
use crate::daemon::control::{self, BackendKind, Claim, Listener, MountRecord, Registry};
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::mounts;
use crate::view::symlink_farm;
use crate::view::{Placement, checkout};

const ELSEWHERE: &str = "choose an empty directory, or one that does not exist yet";

/// The placement of a mount in place in the checkout at `repo`.
pub(crate) fn placement_in_checkout(repo: &Path) -> Result<Placement> {
    let cells_dir = Config::load(repo)?.cells_dir;
    Ok(Placement {
        point: control::resolve(&repo.join(cells_dir.as_path()))?,
        in_place: true,
    })
}

/// The placement that `--mount point` stands for when nothing is mounted there yet.
pub(crate) fn placement_at(repo: &Path, point: PathBuf) -> Result<Placement> {
    let in_place = placement_in_checkout(repo)?.point == point;
    Ok(Placement { point, in_place })
}

/// An empty directory that no other mount has.
pub(super) struct MountPoint {
    /// The directories that were made for it, deepest first. They go again if the mount fails.
    made: Vec<PathBuf>,
    _claim: Claim,
}

impl MountPoint {
    /// Needs a runtime. Commands that connect from now on wait until the mount serves them.
    pub(super) fn claim(record: &MountRecord) -> Result<(Self, Listener)> {
        let point = &record.point;
        check_place(point)?;
        let (claim, listener, previous) = Registry::open()?.claim(record)?;
        clear_dead(point, previous.as_ref())?;
        // Links may go into a volume, but a mount would hide whatever is mounted there.
        if record.backend == BackendKind::Fuse && mounts::mounted_at(point).is_some() {
            let message = format!("{} is busy: something is mounted there", point.display());
            return Err(Error::failure(message).hint(ELSEWHERE));
        }
        if record.in_place {
            checkout::check_cells_dir(&record.repo, point)?;
        }
        stray::rescue(&record.repo, &record.placement())?;
        let is_missing = |dir: &&Path| dir.try_exists().is_ok_and(|exists| !exists);
        let made = point
            .ancestors()
            .take_while(is_missing)
            .map(Path::to_owned)
            .collect();
        let claimed = Self {
            made,
            _claim: claim,
        };
        let remedy = if record.in_place {
            "move what is there away, or set `cells_dir` to an unused directory"
        } else {
            ELSEWHERE
        };
        prepare(point).map_err(|error| error.hint(remedy))?;
        if record.in_place {
            checkout::hide_cells_dir(&record.repo, point)?;
        }
        stray::mark(&record.repo, &record.placement())?;
        Ok((claimed, listener))
    }

    /// The mount is up, so the directory stays.
    pub(super) fn keep(&mut self) {
        self.made.clear();
    }
}

impl Drop for MountPoint {
    fn drop(&mut self) {
        for directory in &self.made {
            let _ = fs::remove_dir(directory);
        }
    }
}

fn prepare(point: &Path) -> Result<()> {
    let shown = point.display();
    match fs::read_dir(point) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            fs::create_dir_all(point).context(|| format!("cannot create {shown}"))
        }
        entries => match entries
            .context(|| format!("cannot mount on {shown}"))?
            .flatten()
            .next()
        {
            Some(entry) => {
                let name = entry.file_name();
                Err(Error::failure(format!(
                    "{shown} is not empty: it holds {name:?}"
                )))
            }
            None => Ok(()),
        },
    }
}

/// Refuses a place where the daemon would have to go through a view, and so might wait on itself.
fn check_place(point: &Path) -> Result<()> {
    let refuse = |why: String| {
        let message = format!("cannot mount on {}: {why}", point.display());
        Err(Error::usage(message).hint("choose another mount point"))
    };
    let mut views = mounts::turnkey_mounts()
        .into_iter()
        .map(|mount| mount.point);
    if let Some(view) = views.find(|view| point != view && point.starts_with(view)) {
        return refuse(format!("it is inside the view at {}", view.display()));
    }
    for own in [dirs::data_path()?, dirs::cache_path()?, dirs::config()?] {
        if own.starts_with(point) && !own.exists() {
            return refuse(format!("it would hide {}", own.display()));
        }
    }
    Ok(())
}

/// Takes away what a dead daemon left at `point`. `dead` is its record, if that has survived.
pub(crate) fn clear_dead(point: &Path, dead: Option<&MountRecord>) -> Result<()> {
    if mounts::mounted_at(point).is_some_and(|mounted| mounted.is_turnkey) {
        // The record may be older than the mount, so it alone is no proof.
        if !dead.is_some_and(MountRecord::is_dying) && is_served(point).unwrap_or(dead.is_none()) {
            let message = format!("{} is busy: another user's turnkey has it", point.display());
            return Err(
                Error::failure(message).hint("only the user who made a mount can control it")
            );
        }
        mounts::clear(point)?;
    }
    if let Some(killed) = dead.filter(|dead| dead.is_dying()) {
        killed.wait_for_end();
    }
    if let Some(dead) = dead.filter(|dead| dead.in_place) {
        checkout::remove_generated_files(&dead.repo)?;
    }
    symlink_farm::clear_dead(point)
}

/// Whether the mount at `point` has a daemon, or `None` if there is no answer. It asks on another
/// thread, since one that is stopped or stuck never answers.
fn is_served(point: &Path) -> Option<bool> {
    let (answer, answered) = mpsc::channel();
    let point = point.to_owned();
    std::thread::spawn(move || answer.send(rustix::fs::statfs(point).err()));
    let error = answered.recv_timeout(Duration::from_secs(2)).ok()?;
    Some(!matches!(error, Some(Errno::NOTCONN | Errno::CONNABORTED)))
}
