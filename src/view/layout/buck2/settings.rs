//! The content of Buck2's configuration files.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Component, Path, PathBuf};

pub(super) type Section = BTreeMap<String, String>;

/// Settings by section, with includes and overrides already applied.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Settings {
    pub(super) sections: BTreeMap<String, Section>,
    /// Includes of files outside the repository, as they read from the top of a composed view.
    pub(super) includes: Vec<String>,
}

impl Settings {
    pub(super) fn get(&self, (section, key): (&str, &str)) -> Option<&str> {
        self.sections.get(section)?.get(key).map(String::as_str)
    }

    pub(super) fn set(&mut self, (section, key): (&str, &str), value: String) {
        let section = self.sections.entry(section.into()).or_default();
        section.insert(key.into(), value);
    }

    /// The section that lists the cells. Buck2 reads the older name only if the newer is absent.
    pub(super) fn cells_section(&self) -> &'static str {
        if !self.sections.contains_key("cells") && self.sections.contains_key("repositories") {
            "repositories"
        } else {
            "cells"
        }
    }

    pub(super) fn to_text(&self) -> String {
        let mut text = String::new();
        for include in &self.includes {
            let _ = writeln!(text, "{include}");
        }
        for (name, section) in self.sections.iter().filter(|(_, keys)| !keys.is_empty()) {
            let _ = writeln!(text, "\n[{name}]");
            for (key, value) in section {
                let _ = writeln!(text, "  {key} = {value}");
            }
        }
        text
    }
}

/// Where `path`, relative to the repository, lies from the top of the view, if it is in the view.
pub(super) fn in_view(path: &Path) -> Option<PathBuf> {
    let mut result = PathBuf::from("root");
    for part in path.components() {
        match part {
            Component::Normal(name) => result.push(name),
            Component::CurDir => {}
            Component::ParentDir if result.pop() => {}
            _ => return None,
        }
    }
    Some(result)
}
