//! Reads `go.sum`, and in a workspace the sums of its other modules too.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::cell::lockfile::checksum::{Algorithm, Checksum};
use crate::cell::lockfile::project::Project;
use crate::error::Result;
use crate::sys::lexical::normalise;
use crate::sys::text;

pub(super) const WORKSPACE_FILE: &str = "go.work";

/// One line: a module's files, or just its `go.mod`.
pub(super) struct Sum {
    pub(super) module: String,
    pub(super) version: String,
    pub(super) checksum: Checksum,
}

impl Sum {
    pub(super) fn is_mod_file(&self) -> bool {
        self.checksum.algorithm == Algorithm::GoModFile
    }

    /// The path of one of the version's files, in a proxy and under `cache/download`.
    pub(super) fn download_path(&self, extension: &str) -> String {
        format!(
            "{}/@v/{}.{extension}",
            escape(&self.module),
            escape(&self.version)
        )
    }

    /// Where the module's files are in a module cache.
    pub(super) fn directory(&self) -> String {
        escape(&format!("{}@{}", self.module, self.version))
    }
}

/// Go writes a capital as `!` and the small letter, for filesystems that ignore case.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for letter in text.chars() {
        if letter.is_ascii_uppercase() {
            escaped.push('!');
        }
        escaped.push(letter.to_ascii_lowercase());
    }
    escaped
}

/// The `go.work` files that could govern `lockfile`, and the sums of the nearest one's modules.
/// Go builds a workspace with the highest version that any of its modules requires.
pub(super) fn workspace_inputs(repo: &Path, lockfile: &Path) -> Vec<PathBuf> {
    let mut inputs = Vec::new();
    for above in lockfile
        .ancestors()
        .skip(1)
        .take_while(|above| above.starts_with(repo))
    {
        inputs.push(above.join(WORKSPACE_FILE));
        let Ok(Some(text)) = text::read_optional(&above.join(WORKSPACE_FILE)) else {
            continue;
        };
        inputs.push(above.join("go.work.sum"));
        let sums = used_modules(&text).into_iter();
        let sums = sums.map(|module| normalise(&above.join(module).join("go.sum")));
        inputs.extend(sums.filter(|path| path.starts_with(repo) && path != lockfile));
        break;
    }
    inputs
}

/// The directories in the `use` directives of a `go.work`.
fn used_modules(text: &str) -> Vec<&str> {
    let mut modules = Vec::new();
    let mut in_block = false;
    for line in text.lines() {
        let line = line.split("//").next().unwrap_or_default().trim();
        let argument = match line.strip_prefix("use") {
            _ if in_block => line,
            Some(argument) => argument.trim(),
            None => continue,
        };
        match argument {
            "(" | ")" => in_block = argument == "(",
            "" => {}
            path => modules.push(path.trim_matches(['"', '`'])),
        }
    }
    modules
}

pub(super) fn read(project: &Project) -> Result<Vec<Sum>> {
    let mut sums = BTreeMap::new();
    read_file(project, &mut sums)?;
    for input in workspace_inputs(&project.repo, &project.repo.join(&project.lockfile)) {
        if let Ok(path) = input.strip_prefix(&project.repo)
            && !path.ends_with(WORKSPACE_FILE)
            && let Some(other) = project.sibling(path)?
        {
            read_file(&other, &mut sums)?;
        }
    }
    Ok(sums.into_values().collect())
}

fn read_file(project: &Project, sums: &mut BTreeMap<String, Sum>) -> Result<()> {
    for line in project.text.lines() {
        let (module, version, hash) = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => continue,
            [module, version, hash] => (module, version, hash),
            [module, version] => {
                return Err(project.missing_hash(line, &format!("{module} {version}")));
            }
            _ => return Err(project.fault(line, "a line is a module, a version and a hash")),
        };
        let label = format!("{module} {version}");
        let (version, algorithm) = match version.strip_suffix("/go.mod") {
            Some(version) => (version, Algorithm::GoModFile),
            None => (version, Algorithm::GoModule),
        };
        project.check_path(module)?;
        project.check_name(version)?;
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._~+/".contains(c);
        if !module.chars().chain(version.chars()).all(is_allowed) {
            return Err(project.fault(line, format!("{label:?} is not a module and a version")));
        }
        let checksum = hash
            .strip_prefix("h1:")
            .and_then(|text| Checksum::from_base64(algorithm, text));
        let checksum = checksum.ok_or_else(|| project.missing_hash(line, &label))?;
        if sums
            .get(&label)
            .is_some_and(|other| other.checksum != checksum)
        {
            return Err(project.fault(line, format!("{label} has two different hashes")));
        }
        let sum = Sum {
            module: module.to_owned(),
            version: version.to_owned(),
            checksum,
        };
        sums.insert(label, sum);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workspace_uses_modules_singly_and_in_blocks() {
        let text = "go 1.22\nuse ./a // one\nuse (\n\t./b\n\t\"./c d\"\n\n)\nreplace x => ./y\n";
        assert_eq!(used_modules(text), ["./a", "./b", "./c d"]);
    }
}
