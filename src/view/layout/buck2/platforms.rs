//! Gives the cells a target platform, which Buck2 needs to build a target that is named on its
//! command line.

use crate::config::CellName;

/// The setting that maps targets to platforms, for the whole project.
pub(super) const DETECTOR: (&str, &str) = ("parser", "target_platform_detector_spec");

/// One rule of the [`DETECTOR`] setting.
pub(super) fn rule(cell: &str, platform: &str) -> String {
    format!("target:{cell}//...->{platform}")
}

/// `spec`, with rules that give each cell the platform of the repository's own cell, `root`.
/// The first rule that matches wins, so no target's platform changes.
pub(super) fn extended<'a>(
    spec: &str,
    root: &str,
    cells: impl Iterator<Item = &'a CellName>,
) -> String {
    let mut spec = qualified(spec, root);
    let for_root = rule(root, "");
    let mut rules = spec.split_whitespace();
    let Some(platform) = rules.find_map(|rule| rule.strip_prefix(&for_root)) else {
        return spec;
    };
    let platform = platform.to_owned();
    for cell in cells {
        if !spec.contains(&rule(cell.as_str(), "")) {
            spec.push(' ');
            spec.push_str(&rule(cell.as_str(), &platform));
        }
    }
    spec
}

/// Puts the cell `root` into each label that has none.
pub(super) fn qualified(labels: &str, root: &str) -> String {
    let labels = labels
        .replace("target://", &format!("target:{root}//"))
        .replace("->//", &format!("->{root}//"));
    if labels.starts_with("//") {
        format!("{root}{labels}")
    } else {
        labels
    }
}
