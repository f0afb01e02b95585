//! Prints a set as a tree, in the form that `lib.fileset.trace` has.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use super::disk::Disk;
use super::rule::Rule;
use super::{File, FileType, stack};
use crate::error::Result;

/// How much of a directory entry is in the set.
enum Coverage {
    /// A directory with no files at any depth, which counts as both all and none.
    NoFiles,
    None,
    File(FileType),
    All,
    Partial(Vec<(OsString, Coverage)>),
}

pub(super) fn print(rule: &Rule, base: Option<&Path>, disk: &Disk) -> Result<()> {
    let mut lines = Vec::new();
    if let Some(base) = base {
        stack::on_large_stack(|| {
            let coverage = coverage(&rule.at(base)?, base, disk)?;
            describe(&base.display().to_string(), &coverage, "", &mut lines);
            Ok(())
        })?;
    }
    if lines.is_empty() {
        lines.push("(empty)".to_owned());
    }
    let text = format!("trace: {}\n", lines.join("\ntrace: "));
    // Tracing must not make a set fail.
    let _ = io::stderr().write_all(text.as_bytes());
    Ok(())
}

fn coverage(rule: &Rule, directory: &Path, disk: &Disk) -> Result<Coverage> {
    if rule.is_nothing() {
        return Ok(Coverage::None);
    }
    let mut children = Vec::new();
    for (name, kind) in disk.entries(directory)? {
        let path = directory.join(&name);
        let entry = File::new(&path, kind);
        let coverage = match kind {
            FileType::Directory => coverage(&rule.enter(&entry)?, &path, disk)?,
            _ if rule.holds(&entry)? => Coverage::File(kind),
            _ => Coverage::None,
        };
        match (coverage, rule) {
            (Coverage::NoFiles, _) => {}
            (_, Rule::All) => return Ok(Coverage::All),
            (coverage, _) => children.push((name, coverage)),
        }
    }
    let all = |test: fn(&Coverage) -> bool| children.iter().all(|(_, coverage)| test(coverage));
    Ok(if children.is_empty() {
        Coverage::NoFiles
    } else if all(|coverage| matches!(coverage, Coverage::File(_) | Coverage::All)) {
        Coverage::All
    } else if all(|coverage| matches!(coverage, Coverage::None)) {
        Coverage::None
    } else {
        Coverage::Partial(children)
    })
}

fn describe(label: &str, coverage: &Coverage, indent: &str, lines: &mut Vec<String>) {
    match coverage {
        Coverage::NoFiles | Coverage::None => {}
        Coverage::File(kind) => lines.push(format!("{label} ({})", kind.nix_name())),
        Coverage::All => lines.push(format!("{label} (all files in directory)")),
        Coverage::Partial(entries) => {
            lines.push(label.to_owned());
            let deeper = format!("{indent}  ");
            for (name, coverage) in entries {
                let label = format!("{indent}- {}", name.display());
                describe(&label, coverage, &deeper, lines);
            }
        }
    }
}
