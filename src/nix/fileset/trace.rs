//! Prints a set as a tree, in the form that `lib.fileset.trace` has.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use super::disk::Disk;
use super::rule::Rule;
use super::{File, FileSet, FileType, stack};
use crate::error::Result;

/// How much of a directory entry is in the set.
enum Share {
    /// A directory with no files at any depth, which counts as both all and none.
    Hollow,
    None,
    File(FileType),
    All,
    Some(Vec<(OsString, Share)>),
}

pub(super) fn print(set: &FileSet, disk: &Disk) -> Result<()> {
    let mut lines = Vec::new();
    if let Some(base) = set.base() {
        stack::with_room(|| {
            let share = share(&set.rule.at(base)?, base, disk)?;
            describe(&base.display().to_string(), &share, "", &mut lines);
            Ok(())
        })?;
    }
    if lines.is_empty() {
        lines.push("(empty)".to_owned());
    }
    let text: String = lines.iter().map(|l| format!("trace: {l}\n")).collect();
    // Tracing must not make a set fail.
    let _ = io::stderr().write_all(text.as_bytes());
    Ok(())
}

fn share(rule: &Rule, directory: &Path, disk: &Disk) -> Result<Share> {
    if rule.is_nothing() {
        return Ok(Share::None);
    }
    let mut shares = Vec::new();
    for (name, kind) in disk.entries(directory)? {
        let path = directory.join(&name);
        let entry = File::new(&path, kind);
        let share = match kind {
            FileType::Directory => share(&rule.enter(&entry)?, &path, disk)?,
            _ if rule.holds(&entry)? => Share::File(kind),
            _ => Share::None,
        };
        match (share, rule) {
            (Share::Hollow, _) => {}
            (_, Rule::All) => return Ok(Share::All),
            (share, _) => shares.push((name, share)),
        }
    }
    let all = |test: fn(&Share) -> bool| shares.iter().all(|(_, share)| test(share));
    Ok(if shares.is_empty() {
        Share::Hollow
    } else if all(|share| matches!(share, Share::File(_) | Share::All)) {
        Share::All
    } else if all(|share| matches!(share, Share::None)) {
        Share::None
    } else {
        Share::Some(shares)
    })
}

fn describe(label: &str, share: &Share, indent: &str, lines: &mut Vec<String>) {
    match share {
        Share::Hollow | Share::None => {}
        Share::File(kind) => lines.push(format!("{label} ({})", kind.in_nix())),
        Share::All => lines.push(format!("{label} (all files in directory)")),
        Share::Some(entries) => {
            lines.push(label.to_owned());
            let deeper = format!("{indent}  ");
            for (name, share) in entries {
                let label = format!("{indent}- {}", name.display());
                describe(&label, share, &deeper, lines);
            }
        }
    }
}
