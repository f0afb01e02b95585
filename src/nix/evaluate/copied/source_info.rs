//! The attributes of `self` that describe the source, such as `rev` and `lastModified`.

use serde_json::{Map, Value};

use crate::error::{Context, Error, Result};
use crate::nix::evaluate::local_flake::LocalFlake;
use crate::nix::evaluate::session::{Session, nix_string};

pub(super) type SourceInfo = Map<String, Value>;

/// Values that are good enough to get an evaluation to the point of reporting their use.
pub(super) fn made_up(in_git: bool) -> SourceInfo {
    let mut info = Map::new();
    info.insert("lastModified".into(), 1.into());
    info.insert("lastModifiedDate".into(), "19700101000001".into());
    let hash = format!("sha256-{}=", "A".repeat(43));
    info.insert("narHash".into(), hash.into());
    if in_git {
        for (name, length) in [
            ("rev", 40),
            ("dirtyRev", 40),
            ("shortRev", 7),
            ("dirtyShortRev", 7),
        ] {
            info.insert(name.into(), "0".repeat(length).into());
        }
        info.insert("revCount".into(), 1.into());
        info.insert("submodules".into(), false.into());
    }
    info
}

/// The true values. Nix is asked, because its versions differ in which attributes they give.
pub(super) fn of(session: &Session<'_>, flake: &LocalFlake) -> Result<SourceInfo> {
    let unusual = || Error::failure("the path of the flake does not fit in a flake reference");
    let reference = nix_string(&flake.reference().ok_or_else(unusual)?);
    let expression =
        format!(r#"removeAttrs (builtins.getFlake {reference}).sourceInfo [ "outPath" ]"#);
    let mut command = session.command(&["eval", "--json", "--impure", "--expr", &expression])?;
    let json = session.nix.output(&mut command)?;
    serde_json::from_slice(&json).context(|| "cannot read Nix's answer")
}
