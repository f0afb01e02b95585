//! Adds the cells to the repository's own Buck2 project, with no change to the user's files.
//!
//! Buck2 takes its cells from `.buckconfig.d`, `.buckconfig` and `.buckconfig.local`, and follows
//! no include to find them. So one of those names must lead to our file.

use std::path::{Path, PathBuf};

use super::cells_config::{
    CellsConfig, DAEMON_BUSTER, DATA_CELL, DIRECTORY, MOUNT_CELL, RULES_CELL,
};
use super::platforms::{self, DETECTOR};
use super::settings::Settings;
use crate::error::{Error, Result};
use crate::view::backend::CheckoutFile;
use crate::view::checkout;
use crate::view::layout::{Plan, Project};

const LOCAL_FILE: &str = ".buckconfig.local";
const CONFIG_DIRECTORY: &str = ".buckconfig.d";
const FILE_WATCHER: (&str, &str) = ("buck2", "file_watcher");
const FILE_NAME: &str = CellsConfig::FILE_NAMES[1];

pub(super) fn add_files(
    project: &Project<'_>,
    own: &Settings,
    plan: &mut Plan,
) -> Result<CellsConfig> {
    let top = project.cells_dir();
    let section = own.cells_section();
    let mut added = cells(project, section);
    let is_free = |name: &str| checkout::is_available(project.repo, Path::new(name));
    let overrides = is_free(LOCAL_FILE);
    if overrides {
        add_overrides(project, own, &mut added);
    } else {
        check_nothing_is_overridden(own, &added)?;
    }

    let directory = Path::new(DIRECTORY).join("config");
    let path = directory.join(FILE_NAME);
    let mut config = CellsConfig::new(project, path, top, added, section);
    // Watchman outlives the daemon, and never notices a mount inside a directory that it watches.
    if own.get(FILE_WATCHER) == Some("watchman") {
        config.distrust_watcher();
    }
    let (name, file) = if overrides {
        (
            LOCAL_FILE.into(),
            CheckoutFile::Link(top.join(&config.path)),
        )
    } else if is_free(CONFIG_DIRECTORY) {
        let link = CheckoutFile::Link(top.join(directory));
        (CONFIG_DIRECTORY.into(), link)
    } else {
        // Buck2 skips a link in this directory. The daemon's watches end with the mount, so the
        // text also differs from one mount to the next.
        let text = config.text_for_mount(std::process::id());
        let name = Path::new(CONFIG_DIRECTORY).join(FILE_NAME);
        (name, CheckoutFile::Text(text.into()))
    };
    plan.checkout_files.insert(name, file);
    Ok(config)
}

fn cells(project: &Project<'_>, section: &str) -> Settings {
    let top = project.cells_dir();
    let mut paths = vec![
        (RULES_CELL, top.join(DIRECTORY)),
        (DATA_CELL, PathBuf::from(".turnkey")),
    ];
    if top != Path::new(".turnkey") {
        paths.push((MOUNT_CELL, top.to_owned()));
    }
    for name in project.cells.keys() {
        paths.push((name.as_str(), top.join(name.as_str())));
    }
    let mut settings = Settings::default();
    for (name, path) in paths {
        settings.set((section, name), path.display().to_string());
    }
    settings
}

/// Adds what only `.buckconfig.local` can set, because it is read after `.buckconfig`.
fn add_overrides(project: &Project<'_>, own: &Settings, added: &mut Settings) {
    if let Some(buster) = own.get(DAEMON_BUSTER) {
        added.set(DAEMON_BUSTER, buster.to_owned());
    }
    for name in project.cells.keys() {
        let fetched = ("external_cells", name.as_str());
        if own.get(fetched).is_some() {
            added.set(fetched, "disabled".into());
        }
    }
    let mut own_cells = own.sections.get(own.cells_section()).into_iter().flatten();
    let root = own_cells.find(|(_, path)| Path::new(path) == Path::new("."));
    if let (Some(spec), Some((root, _))) = (own.get(DETECTOR), root) {
        let spec = platforms::extended(spec, root, project.cells.keys());
        added.set(DETECTOR, spec);
    }
}

fn check_nothing_is_overridden(own: &Settings, added: &Settings) -> Result<()> {
    let mut needed = vec![DAEMON_BUSTER];
    for (section, values) in &added.sections {
        needed.extend(values.keys().map(|key| (section.as_str(), key.as_str())));
    }
    match needed.into_iter().find(|&key| own.get(key).is_some()) {
        None => Ok(()),
        Some((section, key)) => Err(Error::usage(format!(
            "turnkey must set `{key}` in Buck2's [{section}], but your own value would win"
        ))
        .hint("remove that setting, or move your .buckconfig.local into .buckconfig.d/")),
    }
}
