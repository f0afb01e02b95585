//! How Nix is configured on this machine.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::path_text;
use super::store_dir::StoreDir;
use crate::error::{Context, Result};
use crate::sys::dirs;

/// What every program reads, and what only the kernel writes. None of it is an input of a cell.
const SYSTEM_FILES: [&str; 19] = [
    "/dev",
    "/etc/gai.conf",
    "/etc/group",
    "/etc/host.conf",
    "/etc/hosts",
    "/etc/ld.so.cache",
    "/etc/localtime",
    "/etc/nix/machines",
    "/etc/nsswitch.conf",
    "/etc/passwd",
    "/etc/resolv.conf",
    "/etc/ssl",
    "/lib",
    "/lib64",
    "/proc",
    "/sys",
    "/usr/lib",
    "/usr/share/locale",
    "/usr/share/zoneinfo",
];

/// The settings that matter here.
pub(crate) struct Settings {
    pub(super) system: String,
    pub(super) store: StoreDir,
    accepts_flake_config: bool,
    /// Where Nix keeps its database, logs and caches.
    own_directories: Vec<PathBuf>,
    temporary_directory: PathBuf,
}

impl Settings {
    /// Parses the output of `nix show-config --json`.
    pub(super) fn parse(json: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Setting<T> {
            value: T,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "kebab-case")]
        struct Shown {
            system: Setting<String>,
            store: Setting<String>,
            accept_flake_config: Option<Setting<bool>>,
        }
        let shown: Shown = serde_json::from_slice(json).context(|| "cannot read Nix's settings")?;
        let store = locate_store(&shown.store.value);
        Ok(Self {
            system: shown.system.value,
            accepts_flake_config: shown.accept_flake_config.is_some_and(|it| it.value),
            own_directories: own_directories(&shown.store.value, &store),
            temporary_directory: env::temp_dir().canonicalize().unwrap_or_default(),
            store,
        })
    }

    /// Whether `path` belongs to Nix or the system, and so says nothing about a cell.
    pub(super) fn is_own_file(&self, path: &Path, repo: &Path) -> bool {
        if self.store.relative(path).is_some() {
            return true;
        }
        // Channels are profiles, and `<nixpkgs>` leads through them.
        let is_profile = || path.iter().any(|part| part == "profiles");
        let is_temporary = |below: &Path| below.as_os_str().as_encoded_bytes().starts_with(b"nix-");
        let holds = |directory: &Path| path.starts_with(directory) && !repo.starts_with(directory);
        (self.own_directories.iter().any(|own| holds(own)) && !is_profile())
            || SYSTEM_FILES.iter().any(|system| holds(Path::new(system)))
            || (path
                .strip_prefix(&self.temporary_directory)
                .is_ok_and(is_temporary)
                && !path.starts_with(repo))
    }

    /// Whether the store, or another of Nix's directories, lies below `directory`.
    pub(super) fn leads_to_own_files(&self, directory: &Path) -> bool {
        let mut own = self.own_directories.iter().chain([&self.store.physical]);
        own.any(|own| own.starts_with(directory))
    }

    /// Those of a flake's `nixConfig` settings that the user has accepted, for all flakes or by
    /// answering Nix's question.
    pub(super) fn accepted(
        &self,
        mut wanted: BTreeMap<String, String>,
    ) -> BTreeMap<String, String> {
        if self.accepts_flake_config || wanted.is_empty() {
            return wanted;
        }
        let answers = || -> Option<BTreeMap<String, BTreeMap<String, bool>>> {
            let directory = nix_directory("NIX_DATA_HOME", dirs::data())?;
            let text = std::fs::read(directory.join("trusted-settings.json")).ok()?;
            serde_json::from_slice(&text).ok()
        };
        let answers = answers().unwrap_or_default();
        wanted.retain(|name, value| answers.get(name).and_then(|it| it.get(value)) == Some(&true));
        wanted
    }
}

/// Nix's directory beside ours in an XDG base directory, unless `variable` names another.
fn nix_directory(variable: &str, ours: Result<PathBuf>) -> Option<PathBuf> {
    let named = env::var_os(variable).map(PathBuf::from);
    named.or_else(|| Some(ours.ok()?.with_file_name("nix")))
}

fn parameter(uri: &str, name: &str) -> Option<PathBuf> {
    let mut pairs = uri.split_once('?')?.1.split('&');
    let value = pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(path_text::decode(value))
}

fn locate_store(uri: &str) -> StoreDir {
    let logical = parameter(uri, "store")
        .or_else(|| env::var_os("NIX_STORE_DIR").map(PathBuf::from))
        .filter(|directory| directory.is_absolute())
        .unwrap_or_else(|| "/nix/store".into());
    let under = |root: &Path| root.join(logical.strip_prefix("/").unwrap_or(&logical));
    let location = uri.split('?').next().unwrap_or(uri);
    let root = match location.strip_prefix("local://") {
        Some(encoded) => path_text::decode(encoded),
        None => location.into(),
    };
    let root = parameter(uri, "root").or(Some(root).filter(|root| root.is_absolute()));
    // Without /nix, newer versions fall back to a store in the user's data directory.
    let fallback = nix_directory("NIX_DATA_HOME", dirs::data()).map(|it| under(&it.join("root")));
    let physical = parameter(uri, "real")
        .or(root.as_deref().map(under))
        .or(fallback.filter(|fallback| fallback.exists() && !logical.exists()))
        .unwrap_or_else(|| logical.clone());
    StoreDir {
        physical: canonical_as_far_as_it_exists(&physical),
        logical,
    }
}

/// Nix creates a store when it first needs it.
fn canonical_as_far_as_it_exists(path: &Path) -> PathBuf {
    let resolve = |above: &Path| {
        let rest = path.strip_prefix(above).ok()?;
        Some(above.canonicalize().ok()?.join(rest).components().collect())
    };
    path.ancestors().find_map(resolve).unwrap_or_default()
}

fn own_directories(uri: &str, store: &StoreDir) -> Vec<PathBuf> {
    let directories = [
        Some(store.logical.with_file_name("var")),
        Some(store.physical.with_file_name("var")),
        parameter(uri, "state"),
        parameter(uri, "log"),
        env::var_os("NIX_STATE_DIR").map(PathBuf::from),
        env::var_os("NIX_LOG_DIR").map(PathBuf::from),
        nix_directory("NIX_CACHE_HOME", dirs::cache()),
        nix_directory("NIX_DATA_HOME", dirs::data()),
    ];
    let directories = directories.iter().flatten();
    directories
        .map(|directory| canonical_as_far_as_it_exists(directory))
        .filter(|directory| directory.is_absolute())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_to_name_a_store_leads_to_its_files() {
        let directory = tempfile::tempdir().unwrap();
        let root = directory.path().canonicalize().unwrap().join("a b");
        let plain = root.to_str().unwrap();
        let encoded = plain.replace(' ', "%20");
        for uri in [
            plain.to_owned(),
            format!("local://{encoded}"),
            format!("local?root={encoded}"),
            format!("unix:///socket?x=y&real={encoded}/nix/store"),
        ] {
            assert_eq!(locate_store(&uri).physical, root.join("nix/store"), "{uri}");
        }
    }
}
