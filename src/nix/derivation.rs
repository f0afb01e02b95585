//! What evaluation gives for a cell.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use nix_derivation::{CAHash, NixHash};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::flake_file::FlakeFile;
use super::path_text;
use super::store_dir::StoreDir;

/// One output of a derivation, or a store path that has none.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Derivation {
    pub(crate) path: Option<String>,
    pub(crate) output: String,
    /// Only a placeholder, if the derivation is content-addressed.
    pub(crate) out_path: String,
    pub(crate) store: StoreDir,
    /// The directory of the flake that it came from.
    #[serde(with = "path_text::optional")]
    pub(crate) flake: Option<PathBuf>,
}

impl Derivation {
    /// What `nix-store --realise` takes. It tells two derivations apart.
    pub(crate) fn target(&self) -> String {
        match &self.path {
            Some(path) => format!("{path}!{}", self.output),
            None => self.out_path.clone(),
        }
    }

    /// Whether the garbage collector has taken the derivation since it was evaluated.
    pub(crate) fn is_collected(&self) -> bool {
        let is_gone = |path: &String| !self.store.on_disk(Path::new(path)).exists();
        self.path.as_ref().is_some_and(is_gone)
    }

    /// The store paths that evaluating its flake again would need: the locked inputs, and the flake
    /// itself if it was fetched. Those that were never fetched are left out.
    pub(crate) fn flake_inputs(&self) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        let fetched = self.flake.as_ref().and_then(|it| self.store.relative(it));
        if let Some(name) = fetched.and_then(|relative| relative.iter().next()) {
            paths.push(self.store.logical.join(name));
        }
        let lock = self.read_in_flake("flake.lock");
        let lock: Value = lock.and_then(|text| text.parse().ok()).unwrap_or_default();
        for node in lock["nodes"]
            .as_object()
            .into_iter()
            .flat_map(|it| it.values())
        {
            let hash = node["locked"]["narHash"].as_str();
            paths.extend(hash.and_then(|hash| self.source_path(hash)));
        }
        paths.retain(|path| self.store.on_disk(path).exists());
        paths
    }

    /// The `nixConfig` of its flake.
    pub(super) fn nix_config(&self) -> BTreeMap<String, String> {
        let flake = self.read_in_flake("flake.nix").and_then(FlakeFile::parse);
        flake.map(|flake| flake.nix_config()).unwrap_or_default()
    }

    fn read_in_flake(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.store.on_disk(&self.flake.as_ref()?.join(name))).ok()
    }

    /// Where Nix puts a fetched tree with this NAR hash.
    fn source_path(&self, hash: &str) -> Option<PathBuf> {
        let digest = hash.strip_prefix("sha256-")?.as_bytes();
        let digest = data_encoding::BASE64.decode(digest).ok()?.try_into().ok()?;
        let store = nix_derivation::StoreDir::new(self.store.logical.to_str()?).ok()?;
        let address = CAHash::Nar(NixHash::Sha256(digest));
        let path = store.build_ca_path("source", &address, [], false).ok()?;
        Some(store.render_path(&path).into())
    }
}
