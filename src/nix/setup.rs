//! How Nix is configured.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::Nix;
use super::process::Tool;
use crate::cell::tree::StoreDir;
use crate::error::{Context, Result};
use crate::sys::lexical::percent_decode;

/// The settings that matter here.
pub(super) struct Setup {
    pub(super) system: String,
    store: String,
}

impl Setup {
    pub(super) async fn ask(nix: &Nix) -> Result<Self> {
        #[derive(Deserialize)]
        struct Setting {
            value: String,
        }
        #[derive(Deserialize)]
        struct Settings {
            system: Setting,
            store: Setting,
        }
        // Later versions call it `config show`, and warn.
        let nix = nix.with(nix.patience, |_| {});
        let mut command = nix.command(Tool::Nix)?;
        command.args(["show-config", "--json"]);
        let json = nix.run(Tool::Nix, command).await?;
        let settings: Settings =
            serde_json::from_slice(&json).context(|| "cannot read Nix's settings")?;
        Ok(Self {
            system: settings.system.value,
            store: settings.store.value,
        })
    }

    pub(super) fn store_dir(&self, store_path: &Path) -> StoreDir {
        let logical = store_path.parent().unwrap_or(store_path).to_owned();
        let under = |root: &Path| root.join(logical.strip_prefix("/").unwrap_or(&logical));
        let (location, query) = self.store.split_once('?').unwrap_or((&self.store, ""));
        let parameter = |name: &str| {
            query
                .split('&')
                .find_map(|pair| pair.strip_prefix(name))
                .map(|value| PathBuf::from(percent_decode(value)))
        };
        let root = match location.strip_prefix("local://") {
            Some(encoded) => Some(percent_decode(encoded).into()),
            None => Some(PathBuf::from(location)),
        };
        let root = parameter("root=").or(root.filter(|root| root.is_absolute()));
        // Without /nix, newer versions fall back to a store in the user's data directory.
        let fallback = crate::sys::dirs::data()
            .ok()
            .map(|data| under(&data.with_file_name("nix/root")));
        let candidates = [
            parameter("real="),
            root.as_deref().map(under),
            Some(logical.clone()),
            fallback,
        ];
        let physical = candidates
            .iter()
            .flatten()
            .find_map(|dir| dir.canonicalize().ok());
        StoreDir {
            physical: physical.unwrap_or_else(|| logical.clone()),
            logical,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_to_name_a_store_leads_to_its_files() {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().canonicalize().unwrap().join("a b");
        let physical = root.join("nix/store");
        std::fs::create_dir_all(&physical).unwrap();
        let plain = root.to_str().unwrap();
        let encoded = plain.replace(' ', "%20");
        for store in [
            plain.to_owned(),
            format!("local://{encoded}"),
            format!("local?root={encoded}"),
            format!("unix:///socket?x=y&real={encoded}/nix/store"),
        ] {
            let setup = Setup {
                system: String::new(),
                store,
            };
            let found = setup.store_dir(Path::new("/nix/store/abc-x"));
            assert_eq!(found.physical, physical, "{}", setup.store);
        }
    }
}
