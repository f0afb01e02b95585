//! Nix, driven through the parts of its command line that are the same in every version.

mod eval;
pub mod fileset;
mod flake;
mod git;
mod literals;
mod log;
mod process;
mod setup;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::OnceCell;

pub(crate) use eval::{FileQuery, package_name};
pub(crate) use flake::Flake;
pub(crate) use git::WorkTree;
pub(crate) use literals::{Literals, literals};
pub(crate) use log::Note;

use crate::cell::tree::StoreDir;
use crate::error::{Context, Result};
use process::Tool;
use setup::Setup;

/// The Nix of one repository, for one piece of work.
#[derive(Clone)]
pub(crate) struct Nix {
    repo: Arc<Path>,
    setup: Arc<OnceCell<Setup>>,
    patience: Duration,
    listener: Arc<dyn Fn(Note) + Send + Sync>,
}

/// One output of a derivation, or a store path that has none.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub(crate) struct Derivation {
    pub(crate) path: Option<String>,
    pub(crate) output: String,
    /// Only a placeholder, if the derivation is content-addressed.
    pub(crate) out_path: String,
}

impl Derivation {
    /// What `nix-store --realise` takes. It tells two derivations apart.
    pub(crate) fn target(&self) -> String {
        match &self.path {
            Some(path) => format!("{path}!{}", self.output),
            None => self.out_path.clone(),
        }
    }
}

impl Nix {
    /// Nothing is looked for until it is needed, so Nix may be installed later.
    pub(crate) fn new(repo: &Path) -> Self {
        Self {
            repo: repo.into(),
            setup: Arc::default(),
            patience: Duration::MAX,
            listener: Arc::new(|_| {}),
        }
    }

    /// The same Nix, reporting to `listener`, and stopped once it has been silent for `patience`.
    pub(crate) fn with(
        &self,
        patience: Duration,
        listener: impl Fn(Note) + Send + Sync + 'static,
    ) -> Self {
        Self {
            patience,
            listener: Arc::new(listener),
            ..self.clone()
        }
    }

    /// Builds or substitutes `derivation` and gives its output, which a link in the directory
    /// `roots` keeps from the garbage collector.
    pub(crate) async fn realise(&self, derivation: &Derivation, roots: &Path) -> Result<PathBuf> {
        let mut command = self.command(Tool::Store)?;
        command.arg("--realise").arg(derivation.target());
        command.arg("--add-root").arg(roots.join("nix"));
        self.run(Tool::Store, command).await?;
        // Nix names the link after the output, unless that is `out`.
        let named = roots.join(format!("nix-{}", derivation.output));
        let output = std::fs::read_link(roots.join("nix")).or_else(|_| std::fs::read_link(named));
        output.context(|| "Nix made no link to what it built")
    }

    /// Where the store that holds `store_path` lies.
    pub(crate) async fn store_dir(&self, store_path: &Path) -> Result<StoreDir> {
        Ok(self.setup().await?.store_dir(store_path))
    }

    /// Whether the garbage collector has taken the derivation since it was evaluated.
    pub(crate) async fn has_lost(&self, derivation: &Derivation) -> bool {
        let Some(path) = derivation.path.as_deref().map(Path::new) else {
            return false;
        };
        self.store_dir(path)
            .await
            .is_ok_and(|store| !store.on_disk(path).exists())
    }

    async fn setup(&self) -> Result<&Setup> {
        self.setup.get_or_try_init(|| Setup::ask(self)).await
    }
}
