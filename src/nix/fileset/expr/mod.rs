//! Evaluates the part of the Nix language that file sets are written in.
//!
//! `lower` turns parsed text into `code`, and the `evaluator` runs that lazily, with its values on a
//! `heap`. The functions that an expression can call are listed in `sets` and `builtins`; to add one,
//! add a row to the table `ALL` there. Whatever is not supported is an error, never a guess.

mod arguments;

mod builtins;
mod code;

mod error;
mod evaluator;
mod heap;
mod library;
mod lower;
mod operators;
mod pattern;
mod sets;
mod value;

use std::path::{Path, PathBuf};

use self::evaluator::{Evaluator, SharedEvaluator};
use super::disk::{Consulted, Disk};
use super::{FileSet, Source, stack};
use crate::error::Result;

/// An evaluated expression: its set, or why it has none. The filters of the set call back into the
/// evaluator, so they work for as long as this lives.
pub(crate) struct Expression {
    evaluator: SharedEvaluator,
    disk: Disk,
    set: Result<FileSet>,
}

impl Expression {
    /// Evaluates `with lib.fileset; TEXT`, whose relative paths start at `directory`, which has no
    /// symbolic link in it. Errors call the text `name`. No directory of `mounts` is ever entered,
    /// except one that holds `directory`.
    pub(crate) fn evaluate(name: &str, text: &str, directory: &Path, mounts: &[PathBuf]) -> Self {
        let skipped = mounts.iter().filter(|mount| !directory.starts_with(mount));
        let disk = Disk::skipping(skipped.cloned().collect());
        let evaluator = Evaluator::shared(disk.clone());
        let set = stack::on_large_stack(|| evaluator.lock().run(name, text, directory));
        Self {
            evaluator,
            disk,
            set,
        }
    }

    /// Evaluates the expression in the file at `path`, or in its `default.nix`.
    pub(crate) fn read(path: &Path, mounts: &[PathBuf]) -> Result<Self> {
        let (file, text) = evaluator::read(path)?;
        let directory = file.parent().unwrap_or(&file);
        let name = if path.is_dir() { &file } else { path }.to_string_lossy();
        Ok(Self::evaluate(&name, &text, directory, mounts))
    }

    /// The absolute path of each file, sorted by component.
    pub(crate) fn to_list(&self) -> Result<Vec<PathBuf>> {
        self.set()?.list(&self.disk)
    }

    pub(crate) fn to_source(&self, root: &Path) -> Result<Source> {
        self.set()?.source(root, self.disk.clone())
    }

    pub(super) fn set(&self) -> Result<&FileSet> {
        self.set.as_ref().map_err(Clone::clone)
    }

    pub(super) fn disk(&self) -> &Disk {
        &self.disk
    }

    pub(super) fn consulted(&self) -> Consulted {
        self.evaluator.lock().consulted.borrow().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: [&str; 4] = [
        r#"let inherit (lib) any; e = [ "rs" ''md'' ]; in fileFilter (f: any f.hasExt e) ./."#,
        r#"unions (map (n: maybeMissing ./${n}.rs) [ "a" "${"b"}" ] ++ [ (./. + "/a.rs") ])"#,
        r#"({ a ? { b.c = 1; }, ... }@s: if a.b.c or 2 > -1 && !(s ? a) then ./. else empty) { }"#,
        r#"fileFilter (f: builtins.match "([^]a-c[:digit:]]|\\.){1,2}.*" f.name != null) ./."#,
    ];
    const PIECES: &str = r#"( ) [ ] { } ${ " '' . ; : , @ = \ - ^ * or rec with inherit é <a>"#;

    #[test]
    fn a_mutated_expression_gives_a_set_or_an_error_with_its_place() {
        let directory = tempfile::tempdir().unwrap();
        let top = directory.path().canonicalize().unwrap();
        std::fs::write(top.join("a.rs"), "").unwrap();
        let pieces: Vec<_> = PIECES.split(' ').chain([" "]).collect();
        let mut rng = fastrand::Rng::with_seed(9);
        let mut sets = 0;
        for sample in SAMPLES.iter().cycle().take(3000) {
            let mut text: Vec<char> = sample.chars().collect();
            for _ in 0..rng.usize(1..4) {
                let start = rng.usize(..text.len());
                let end = text.len().min(start + rng.usize(..3));
                let piece = rng.choice(&pieces).filter(|_| rng.bool()).unwrap_or(&"");
                text.splice(start..end, piece.chars());
            }
            let text = String::from_iter(text);
            let expression = Expression::evaluate("set", &text, &top, &[]);
            let inside = FileSet::from_path(&top).unwrap();
            match expression
                .set()
                .and_then(|set| inside.intersection(set.clone()).to_list())
            {
                Ok(_) => sets += 1,
                Err(error) => assert!(error.to_string().starts_with("set:1:"), "{text}\n{error}"),
            }
        }
        assert!(sets > 50, "only {sets} mutants were valid");
    }
}
