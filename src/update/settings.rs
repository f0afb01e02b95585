//! The configuration, with what only its parts together can get wrong checked as well.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use crate::config::CellName;
use crate::config::{self, Cell, Config, Source};
use crate::error::{Error, Result, nearest};
use crate::policy::Access;
use crate::step::Steps;
use crate::sys::files::open_regular;
use crate::view::layout;

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) config: Arc<Config>,
    pub(super) steps: Arc<Steps>,
    pub(super) access: Access,
    /// Whether there is a flake to discover cells in.
    pub(super) discovers: bool,
    /// A digest of the text of `turnkey.toml`.
    pub(super) digest: String,
}

impl Settings {
    pub(super) fn load(repo: &Path) -> Result<Self> {
        if !repo.is_dir() {
            return Err(
                Error::usage(format!("the repository {} is gone", repo.display()))
                    .hint("put it back, or run `turnkey unmount`"),
            );
        }
        let text = config_text(repo);
        let config = Config::load(repo)?;
        let discovers = config.discover && repo.join("flake.nix").exists();
        let in_file = |error: Error| error.about(repo.join(config::FILE_NAME).display());
        check_inputs(&config.cells, discovers).map_err(in_file)?;
        let in_own_flake = |cell: &Cell| matches!(&cell.source, Source::Flake { installable } if installable.starts_with(".#"));
        // Nix would search the directories above, and might find another project.
        if config.cells.values().any(in_own_flake) && !repo.join("flake.nix").exists() {
            let error = Error::usage("a cell names `.#`, but there is no flake.nix beside it");
            return Err(in_file(
                error.hint("add one, or give the flake's path, as in `../#name`"),
            ));
        }
        if let Some((_, error)) = layout::refusals(repo, &config, config.cells.keys()).pop_first() {
            return Err(in_file(error));
        }
        Ok(Self {
            steps: Arc::new(Steps::open(repo, &config)?),
            access: config.access()?,
            config: Arc::new(config),
            discovers,
            digest: blake3::hash(&text).to_hex().to_string(),
        })
    }
}

/// Empty if there is no such file. [`Config::load`] reports any other failure.
fn config_text(repo: &Path) -> Vec<u8> {
    const MAX_BYTES: u64 = 64 << 20;
    let mut text = Vec::new();
    if let Ok((file, _)) = open_regular(&repo.join(config::FILE_NAME)) {
        let _ = file.take(MAX_BYTES).read_to_end(&mut text);
    }
    text
}

pub(super) fn inputs_of(cell: &Cell) -> &[CellName] {
    match &cell.source {
        Source::Nix { inputs, .. } => inputs,
        _ => &[],
    }
}

/// `names`, and their inputs at any distance.
pub(super) fn with_inputs(
    cells: &BTreeMap<CellName, Cell>,
    names: impl IntoIterator<Item = CellName>,
) -> BTreeSet<CellName> {
    let (mut queue, mut all) = (Vec::from_iter(names), BTreeSet::new());
    while let Some(name) = queue.pop() {
        if all.insert(name.clone()) {
            queue.extend(
                cells
                    .get(&name)
                    .map(inputs_of)
                    .unwrap_or_default()
                    .iter()
                    .cloned(),
            );
        }
    }
    all
}

pub(crate) fn no_such_cell<'a>(
    name: &CellName,
    known: impl Iterator<Item = &'a CellName>,
) -> Error {
    let hint = match nearest(name.as_str(), known.map(CellName::as_str)) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("define it in {}", config::FILE_NAME),
    };
    Error::usage(format!("there is no cell `{name}`")).hint(hint)
}

fn check_inputs(cells: &BTreeMap<CellName, Cell>, discovers: bool) -> Result<()> {
    for (name, cell) in cells {
        let about = |error: Error| error.about(format!("the `inputs` of `{name}`"));
        if let Some(unknown) = inputs_of(cell)
            .iter()
            .find(|input| !discovers && !cells.contains_key(*input))
        {
            return Err(about(no_such_cell(
                unknown,
                cells.keys().filter(|other| *other != name),
            )));
        }
        if with_inputs(cells, inputs_of(cell).iter().cloned()).contains(name) {
            return Err(about(
                Error::usage(format!("they lead back to `{name}`"))
                    .hint("take one cell of the cycle out of `inputs`"),
            ));
        }
    }
    Ok(())
}
