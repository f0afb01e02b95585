//! Finds a `.crate` file: in Cargo's cache, or at its registry or the mirror that replaces that.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use cargo_lock::SourceId;
use cargo_lock::package::SourceKind;
use parking_lot::Mutex;
use serde::Deserialize;

use super::lock::Crate;
use super::settings::{self, CRATES_IO, Settings};
use crate::cell::lockfile::checksum::Checksum;
use crate::cell::lockfile::fetcher::{Fetcher, status_of};
use crate::cell::store::Node;
use crate::error::{Error, Result};

const CRATES_IO_INDEX: &str = "sparse+https://index.crates.io/";
const MAX_REPLACEMENTS: usize = 16;

pub(super) struct Registries {
    /// Where the search for Cargo's configuration starts.
    directory: PathBuf,
    /// The directories of Cargo's own downloads, one for each registry.
    caches: LazyLock<Vec<PathBuf>>,
    known: Mutex<HashMap<SourceId, Result<Downloads>>>,
}

/// Where a registry's crates are.
#[derive(Clone)]
enum Downloads {
    Directory(PathBuf),
    Web {
        template: String,
        token: Option<String>,
    },
}

/// A registry's `config.json`.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct IndexConfig {
    dl: String,
    #[serde(default)]
    auth_required: bool,
}

impl Registries {
    pub(super) fn new(directory: PathBuf) -> Self {
        let list_caches = || {
            let entries = fs::read_dir(settings::home().join("registry/cache"));
            entries
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| entry.path())
                .collect()
        };
        Self {
            directory,
            caches: LazyLock::new(list_caches),
            known: Mutex::default(),
        }
    }

    pub(super) fn fetch(
        &self,
        wanted: &Crate,
        checksum: &Checksum,
        fetcher: &Fetcher<'_>,
    ) -> Result<File> {
        let file_name = format!("{}-{}.crate", wanted.name, wanted.version);
        let candidates = self.caches.iter().map(|cache| cache.join(&file_name));
        if let Some(file) = fetcher.cached(candidates, checksum) {
            return Ok(file);
        }
        let downloads = (self.known.lock().entry(wanted.source.clone()))
            .or_insert_with(|| self.locate(&wanted.source, fetcher))
            .clone()?;
        match downloads {
            Downloads::Directory(directory) => fetcher.local(&directory.join(file_name), checksum),
            Downloads::Web { template, token } => {
                let url = download_url(&template, wanted, checksum);
                fetcher
                    .download(&url, token.as_deref(), checksum)
                    .map_err(explain_refusal)
            }
        }
    }

    fn locate(&self, source: &SourceId, fetcher: &Fetcher<'_>) -> Result<Downloads> {
        let settings = Settings::load(&self.directory)?;
        let mut index = index_url(source);
        let mut name = settings.source_of_registry(&index);
        if source.is_default_registry() {
            index = CRATES_IO_INDEX.to_owned();
            name = Some(CRATES_IO.to_owned());
        }
        for _ in 0..MAX_REPLACEMENTS {
            let Some(next) =
                name.and_then(|name| settings.text(&["source", &name, "replace-with"]))
            else {
                break;
            };
            if let Some(directory) = settings.path(&["source", &next, "local-registry"]) {
                return Ok(Downloads::Directory(directory));
            }
            // A `directory` source has no archives to check, so the registry before it stands.
            let mirror = settings.text(&["source", &next, "registry"]);
            index = (mirror.or_else(|| settings.text(&["registries", &next, "index"])))
                .unwrap_or(index);
            name = Some(next);
        }
        let token = settings.token(&index);
        let config = read_config(&index, token.as_deref(), fetcher).map_err(explain_refusal)?;
        Ok(Downloads::Web {
            template: config.dl,
            token: token.filter(|_| config.auth_required),
        })
    }
}

/// As Cargo's configuration spells it.
pub(super) fn index_url(source: &SourceId) -> String {
    match source.kind() {
        SourceKind::SparseRegistry => format!("sparse+{}", source.url()),
        _ => source.url().to_string(),
    }
}

fn read_config(index: &str, token: Option<&str>, fetcher: &Fetcher<'_>) -> Result<IndexConfig> {
    let bytes = if let Some(base) = index.strip_prefix("sparse+") {
        let url = format!("{}/config.json", base.trim_end_matches('/'));
        match fetcher.text(&url, None) {
            Err(error) if status_of(&error) == Some(401) && token.is_some() => {
                fetcher.text(&url, token)
            }
            other => other,
        }?
        .into_bytes()
    } else {
        let commit = fetcher.head(index)?;
        fetcher.with_commit(&[index.to_owned()], &commit, |tree, transaction| match tree
            .get(Path::new("config.json"))
        {
            Some(Node::File(blob)) => transaction.read(*blob),
            _ => Ok(Vec::new()),
        })?
    };
    serde_json::from_slice(&bytes).map_err(|cause| {
        Error::failure(format!(
            "the registry {index} has no valid config.json: {cause}"
        ))
        .hint("check its address in Cargo's configuration")
    })
}

fn explain_refusal(error: Error) -> Error {
    match status_of(&error) {
        Some(401 | 403) => error.hint(
            "give the registry a token with `cargo login`; with a credential provider, \
             run `cargo fetch` and then `turnkey refresh`",
        ),
        _ => error,
    }
}

/// Fills in the markers that the Cargo book lists under "Index Configuration".
fn download_url(template: &str, wanted: &Crate, checksum: &Checksum) -> String {
    let Crate { name, version, .. } = wanted;
    let letters: Vec<String> = name.chars().map(String::from).collect();
    let prefix = match letters.len() {
        length @ ..=2 => length.to_string(),
        3 => format!("3/{}", letters[0]),
        _ => format!("{}/{}", letters[..2].concat(), letters[2..4].concat()),
    };
    let url = template
        .replace("{crate}", name)
        .replace("{version}", version)
        .replace("{prefix}", &prefix)
        .replace("{lowerprefix}", &prefix.to_lowercase())
        .replace("{sha256-checksum}", &checksum.hex());
    if url == template {
        return format!(
            "{}/{name}/{version}/download",
            template.trim_end_matches('/')
        );
    }
    url
}
