//! Makes the top of a composed view the root of a Buck2 project.
//!
//! Buck2 takes the list of cells and its daemon's settings from the outermost file alone, and
//! follows no include to find them. So the top `.buckconfig` is the repository's settings,
//! flattened, with every cell's path moved under `root/`.

use std::path::Path;

use super::cells_config::{CellsConfig, DATA_CELL, DIRECTORY, OUTPUTS_CELL, OWN_CELLS, RULES_CELL};
use super::platforms::{self, DETECTOR};
use super::settings::{Section, Settings, in_view};
use crate::error::{Error, Result};
use crate::view::layout::project::forbidden_name;
use crate::view::layout::{Plan, Project};

/// Buck2 needs a cell at `.`. The prelude's aliases for cells that nobody has point there too.
const TOP: &str = "none";
const TOP_ALIASES: [&str; 4] = ["buck", "fbcode", "fbcode_macros", "fbsource"];
const PRELUDE_ALIASES: [&str; 2] = ["config", "ovr_config"];
const DEFAULT_PLATFORM: &str = "prelude//platforms:default";
const EXECUTION: (&str, &str) = ("build", "execution_platforms");

pub(super) fn add_files(
    project: &Project<'_>,
    own: Settings,
    plan: &mut Plan,
) -> Result<CellsConfig> {
    plan.files.insert(".buckroot".into(), Vec::new());
    plan.outputs.insert("buck-out".into());
    let settings = top_settings(project, own)?;
    let (path, top) = (CellsConfig::FILE_NAMES[0].into(), Path::new(""));
    Ok(CellsConfig::new(project, path, top, settings, "cells"))
}

fn top_settings(project: &Project<'_>, mut settings: Settings) -> Result<Settings> {
    let Project { repo, cells, .. } = project;
    let mut paths = moved_under_root(take(&mut settings, "cells", "repositories"))?;
    let mut aliases = take(&mut settings, "cell_aliases", "repository_aliases");
    let root = name_the_repository(&mut paths, &mut aliases)?;
    paths.insert(TOP.into(), ".".into());
    aliases.remove(TOP);

    let fetched = settings.sections.entry("external_cells".into());
    let fetched = fetched.or_default();
    // A prelude of the repository's own making may have no platforms.
    let has_platforms = |path: &String| {
        let below = Path::new(path).strip_prefix("root");
        below.is_ok_and(|path| repo.join(path).join("platforms").is_dir())
    };
    let standard_prelude = cells.contains_key("prelude")
        || fetched.contains_key("prelude")
        || paths.get("prelude").is_some_and(has_platforms);

    for name in cells.keys() {
        let key = name.as_str();
        let why = match paths.get(key).map(String::as_str) {
            Some(".") => Some("that is the top of the view"),
            Some("root") => Some("that is the repository"),
            _ if OWN_CELLS.contains(&key) => Some("that is one of turnkey's own cells"),
            _ if key == "root" => Some("that is the repository"),
            _ if aliases.contains_key(key) => Some("that is an alias in .buckconfig"),
            _ if standard_prelude && PRELUDE_ALIASES.contains(&key) => {
                Some("the prelude needs that name for itself")
            }
            _ => None,
        };
        if let Some(why) = why {
            return Err(forbidden_name(name, "Buck2", why));
        }
        paths.insert(key.into(), format!("external/{name}"));
        fetched.remove(key);
    }

    let mut wanted = TOP_ALIASES.map(|alias| (alias, TOP)).to_vec();
    if standard_prelude {
        wanted.extend(PRELUDE_ALIASES.map(|alias| (alias, "prelude")));
    }
    for (alias, cell) in wanted {
        if !paths.contains_key(alias) && paths.contains_key(cell) {
            aliases.entry(alias.into()).or_insert_with(|| cell.into());
        }
    }
    set_platforms(&mut settings, &root, &paths, project, standard_prelude);
    paths.insert(RULES_CELL.into(), DIRECTORY.into());
    paths.insert(OUTPUTS_CELL.into(), "root/buck-out".into());
    paths.insert(DATA_CELL.into(), "root/.turnkey".into());
    settings.sections.insert("cells".into(), paths);
    settings.sections.insert("cell_aliases".into(), aliases);
    Ok(settings)
}

/// Removes a section under both its names. Buck2 reads the older one only if the newer is absent.
fn take(settings: &mut Settings, name: &str, older: &str) -> Section {
    let older = settings.sections.remove(older);
    settings.sections.remove(name).or(older).unwrap_or_default()
}

fn moved_under_root(cells: Section) -> Result<Section> {
    let moved = |(name, path): (String, String)| match in_view(Path::new(&path)) {
        Some(place) if place.as_os_str().is_empty() => Ok((name, ".".into())),
        Some(place) => Ok((name, place.display().to_string())),
        None => Err(Error::usage(format!(
            ".buckconfig: the cell `{name}` is at {path:?}, outside the view"
        ))
        .hint("give a path that starts at the repository's root")),
    };
    cells.into_iter().map(moved).collect()
}

/// Returns the name of the cell at `root/`, and sees to it that `root` is one way to say so.
fn name_the_repository(paths: &mut Section, aliases: &mut Section) -> Result<String> {
    paths.remove(TOP);
    let own = paths.iter().find(|(_, path)| *path == "root");
    let own = own.map(|(name, _)| name.clone());
    let free = !paths.contains_key("root") && !aliases.contains_key("root");
    match own {
        Some(name) => {
            if free {
                aliases.insert("root".into(), name.clone());
            }
            Ok(name)
        }
        None if free => {
            paths.insert("root".into(), "root".into());
            Ok("root".into())
        }
        None => Err(
            Error::usage(".buckconfig: no cell is the repository itself")
                .hint("add a line such as `repo = .` to [cells]"),
        ),
    }
}

/// Buck2 reads these two settings for the whole project from the top file, in which a label with
/// no cell no longer means the repository.
fn set_platforms(
    settings: &mut Settings,
    root: &str,
    paths: &Section,
    project: &Project<'_>,
    standard_prelude: bool,
) {
    if let Some(own) = settings.get(EXECUTION) {
        settings.set(EXECUTION, platforms::qualified(own, root));
    } else if standard_prelude {
        settings.set(EXECUTION, DEFAULT_PLATFORM.into());
    }
    if let Some(own) = settings.get(DETECTOR) {
        let spec = platforms::extended(own, root, project.cells.keys());
        settings.set(DETECTOR, spec);
    } else if standard_prelude {
        let names = paths.keys().filter(|name| *name != TOP);
        let rules: Vec<_> = names
            .map(|name| platforms::rule(name, DEFAULT_PLATFORM))
            .collect();
        settings.set(DETECTOR, rules.join(" "));
    }
}
