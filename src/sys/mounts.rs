//! The kernel's mount table, and unmounting.
//!
//! Nothing here touches a mounted filesystem, since a FUSE mount may be dead or may block callers.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};

use super::dirs;
use super::process::{self, Limits};
use crate::error::{Context, Error, Result};

/// The source that our mounts show in the mount table.
pub(crate) const SOURCE: &str = "turnkey";

/// The directory, in turnkey's data, that has one subdirectory for each symlink farm.
pub(crate) const FARMS_DIRECTORY: &str = "links";
/// The link, in a farm's subdirectory, to the place where the farm is shown.
pub(crate) const FARM_MOUNT_POINT: &str = "mount-point";

const FUSERMOUNT_TIMEOUT: Duration = Duration::from_secs(60);

/// One line of the mount table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Mount {
    pub(crate) point: PathBuf,
    /// Major and minor.
    pub(crate) device: (u32, u32),
    pub(crate) is_turnkey: bool,
}

fn all() -> Vec<Mount> {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|&b| b == b'\n').filter_map(parse).collect()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&b| b == b' ');
    let (major, minor) = str::from_utf8(fields.nth(2)?).ok()?.split_once(':')?;
    let point = unescape(fields.nth(1)?);
    let mut fields = fields.skip_while(|&field| field != b"-").skip(1);
    let (kind, source) = (fields.next()?, fields.next()?);
    Some(Mount {
        point,
        device: (major.parse().ok()?, minor.parse().ok()?),
        is_turnkey: kind.starts_with(b"fuse") && source == SOURCE.as_bytes(),
    })
}

/// The table writes space, tab, newline and backslash as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    loop {
        field = match field {
            [b'\\', a, b, c, rest @ ..] => {
                path.push((a & 3) << 6 | (b & 7) << 3 | c & 7);
                rest
            }
            [byte, rest @ ..] => {
                path.push(*byte);
                rest
            }
            [] => return OsString::from_vec(path).into(),
        };
    }
}

/// The topmost mount at `point`, which is absolute and has no symbolic link in it.
pub(crate) fn mounted_at(point: &Path) -> Option<Mount> {
    all().into_iter().rfind(|mount| mount.point == point)
}

pub(crate) fn turnkey_mounts() -> Vec<Mount> {
    all().into_iter().filter(|mount| mount.is_turnkey).collect()
}

/// Every directory whose content turnkey provides: FUSE mounts, and this user's symlink farms.
/// Whatever walks the sources must stay out of them.
pub(crate) fn turnkey_directories() -> Vec<PathBuf> {
    let mut directories = Vec::from_iter(turnkey_mounts().into_iter().map(|mount| mount.point));
    let Ok(data) = dirs::data_path() else {
        return directories;
    };
    for farm in entries(&data.join(FARMS_DIRECTORY)) {
        let Ok(point) = fs::read_link(farm.join(FARM_MOUNT_POINT)) else {
            continue;
        };
        // The record of a killed daemon may name a place that has since been put to another use.
        let is_mounted_over = directories.iter().any(|mount| point.starts_with(mount));
        let leads_to_farm =
            |link| fs::read_link(link).is_ok_and(|target| target.starts_with(&farm));
        if !is_mounted_over && entries(&point).any(leads_to_farm) {
            directories.push(point);
        }
    }
    directories
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let readable = fs::read_dir(directory).into_iter().flatten().flatten();
    readable.map(|entry| entry.path())
}

/// Removes the turnkey mount at `point`, if there is one, even if it is in use. Whoever is
/// still waiting for its daemon gets an error.
pub(crate) fn clear(point: &Path) -> Result<()> {
    let Some(mount) = mounted_at(point).filter(|mount| mount.is_turnkey) else {
        return Ok(());
    };
    // A daemon that was killed in the middle of a notification keeps its connection open until it
    // is aborted. Root's forced unmount does that too, so this may fail.
    let connection = u64::from(mount.device.0) << 20 | u64::from(mount.device.1);
    let _ = fs::write(format!("/sys/fs/fuse/connections/{connection}/abort"), "1");
    detach(point, UnmountFlags::FORCE)
}

/// Unmounts lazily: the mount leaves the tree at once, and ends when its last user does.
pub(crate) fn detach(point: &Path, flags: UnmountFlags) -> Result<()> {
    let cannot = || format!("cannot unmount {}", point.display());
    match unmount(point, flags | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        other => return other.context(cannot),
    }
    let configured = std::env::var_os("FUSERMOUNT_PATH");
    let usual = ["fusermount3", "fusermount", "/bin/fusermount3"].map(OsString::from);
    for helper in configured.into_iter().chain(usual) {
        let mut command = Command::new(helper);
        command.args(["-uz", "--"]).arg(point).stdin(Stdio::null());
        let output = match process::output(&mut command, Limits::idle(FUSERMOUNT_TIMEOUT)) {
            // This helper could not be started, so try the next.
            Err(error) if error.io_kind().is_some() => continue,
            other => other.map_err(|error| error.about(cannot()))?,
        };
        if output.status.success() {
            return Ok(());
        }
        return Err(Error::failure(format!("{}: {}", cannot(), output.stderr))
            .hint("only the user who made a mount, or root, can remove it"));
    }
    Err(Error::failure(format!("{}: fusermount3 was not found", cannot())).hint("install fuse3"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_with_escapes_and_optional_fields_is_read() {
        let line = br"36 35 0:52 / /a\040b\012\134 rw,nosuid shared:1 - fuse.turnkey turnkey rw";
        let expected = Mount {
            point: "/a b\n\\".into(),
            device: (0, 52),
            is_turnkey: true,
        };
        assert_eq!(parse(line), Some(expected));
        assert!(
            !parse(b"1 1 8:1 / / rw - ext4 turnkey rw")
                .unwrap()
                .is_turnkey
        );
    }

    #[test]
    fn only_a_line_with_our_name_is_ours() {
        let line = r"36 35 0:52 / /a\040b\134 rw shared:1 - fuse.turnkey turnkey rw";
        crate::fuzz::fuzz(&[line], |line| {
            let is_ours = parse(line.as_bytes()).is_some_and(|mount| mount.is_turnkey);
            assert!(
                !is_ours || line.contains(" - fuse") && line.contains(" turnkey"),
                "{line}"
            );
            is_ours
        });
    }
}
