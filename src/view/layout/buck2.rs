//! The `.buckconfig` at the top of the view.
//!
//! Buck2 takes the list of cells and its daemon's settings from the outermost file alone, and
//! follows no include to find them. So that file is the repository's settings, flattened, with
//! every cell's path moved under `root/`.

use std::fmt::Write;
use std::path::Path;

use super::buckconfig::{Section, Settings, in_view};
use super::{Cells, forbidden};
use crate::error::{Error, Result};

/// Buck2 needs a cell at `.`. The prelude's aliases for cells that nobody has point there too.
const TOP: &str = "none";
const TOP_ALIASES: [&str; 4] = ["buck", "fbcode", "fbcode_macros", "fbsource"];
const PRELUDE_ALIASES: [&str; 2] = ["config", "ovr_config"];
const DEFAULT_PLATFORM: &str = "prelude//platforms:default";
const DETECTOR: (&str, &str) = ("parser", "target_platform_detector_spec");
const EXECUTION: (&str, &str) = ("build", "execution_platforms");

pub(super) fn top_config(repo: &Path, mut settings: Settings, cells: &Cells<'_>) -> Result<String> {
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
            _ if key == "root" => Some("that is the repository"),
            _ if aliases.contains_key(key) => Some("that is an alias in .buckconfig"),
            _ if standard_prelude && PRELUDE_ALIASES.contains(&key) => {
                Some("the prelude needs that name for itself")
            }
            _ => None,
        };
        if let Some(why) = why {
            return Err(forbidden(name, "Buck2", why));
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
    set_platforms(&mut settings, &root, &paths, cells, standard_prelude);
    Ok(render(&paths, &aliases, &settings))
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

/// Buck2 reads these two settings for the whole project from the top file.
fn set_platforms(
    settings: &mut Settings,
    root: &str,
    paths: &Section,
    cells: &Cells<'_>,
    standard_prelude: bool,
) {
    let own = |(section, key): (&str, &str)| {
        let value = settings.sections.get(section)?.get(key)?;
        Some(qualified(value, root))
    };
    let rule = |cell: &str, platform: &str| format!("target:{cell}//...->{platform}");
    let execution = own(EXECUTION).or(standard_prelude.then(|| DEFAULT_PLATFORM.into()));
    let detector = match own(DETECTOR) {
        // The first rule that matches wins, so these only add: cells get the repository's platform.
        Some(spec) => {
            let for_root = rule(root, "");
            let mut rules = spec.split_whitespace();
            let platform = rules.find_map(|rule| rule.strip_prefix(&for_root));
            let added = cells
                .keys()
                .filter(|name| !spec.contains(&rule(name.as_str(), "")))
                .filter_map(|name| Some(format!(" {}", rule(name.as_str(), platform?))));
            Some(format!("{spec}{}", added.collect::<String>()))
        }
        None => standard_prelude.then(|| {
            let names = paths.keys().filter(|name| *name != TOP);
            let rules: Vec<_> = names.map(|name| rule(name, DEFAULT_PLATFORM)).collect();
            rules.join(" ")
        }),
    };
    for ((section, key), value) in [(EXECUTION, execution), (DETECTOR, detector)] {
        if let Some(value) = value {
            let section = settings.sections.entry(section.into()).or_default();
            section.insert(key.into(), value);
        }
    }
}

/// A label with no cell means the file's own, which in the top file is no longer the repository.
fn qualified(labels: &str, root: &str) -> String {
    let labels = labels
        .replace("target://", &format!("target:{root}//"))
        .replace("->//", &format!("->{root}//"));
    if labels.starts_with("//") {
        format!("{root}{labels}")
    } else {
        labels
    }
}

fn render(paths: &Section, aliases: &Section, settings: &Settings) -> String {
    let mut text = String::from("# Generated by turnkey from root/.buckconfig and the cells.\n");
    for include in &settings.includes {
        let _ = writeln!(text, "{include}");
    }
    let others = settings.sections.iter().map(|(name, s)| (name.as_str(), s));
    let sections = [("cells", paths), ("cell_aliases", aliases)].into_iter();
    for (name, section) in sections.chain(others).filter(|(_, s)| !s.is_empty()) {
        let _ = writeln!(text, "\n[{name}]");
        for (key, value) in section {
            let _ = writeln!(text, "  {key} = {value}");
        }
    }
    text
}
