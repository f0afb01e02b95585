//! Paths and globs inside the repository.
//!
//! Both are validated when they are read, so no path that reaches other code can lead outside it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use globset::{Glob, GlobBuilder, GlobMatcher};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// A relative path with no `.` or `..` in it. Empty means the repository's root.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct RepoPath(String);

impl RepoPath {
    pub(crate) fn as_path(&self) -> &Path {
        Path::new(&self.0)
    }
}

impl TryFrom<String> for RepoPath {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let outside = || {
            Error::usage(format!("{text:?} is outside the repository"))
                .hint("give a path that starts at the repository's root and stays below it")
        };
        if text.starts_with('/') || text.contains('\0') {
            return Err(outside());
        }
        let mut parts = Vec::new();
        for part in text.split('/') {
            match part {
                "" | "." => {}
                ".." => {
                    parts.pop().ok_or_else(outside)?;
                }
                _ => parts.push(part),
            }
        }
        Ok(Self(parts.join("/")))
    }
}

impl std::fmt::Display for RepoPath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(if self.0.is_empty() { "." } else { &self.0 })
    }
}

/// Files, directories and globs, anchored at the repository's root. A pattern covers everything
/// below what it matches, `!` in front takes away, and the last one that matches decides.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub(crate) struct Patterns(Vec<Pattern>);

#[derive(Debug, Clone)]
struct Pattern {
    include: bool,
    text: RepoPath,
    /// A matcher takes kilobytes, so it is made only after the globs have been counted.
    glob: Option<Arc<(Glob, OnceLock<GlobMatcher>)>>,
}

impl Patterns {
    /// Whether the last pattern that matches adds `path` or takes it away; `None` if none does.
    pub(crate) fn verdict(&self, path: &Path) -> Option<bool> {
        let last = self.0.iter().rfind(|pattern| pattern.covers(path));
        last.map(|pattern| pattern.include)
    }

    pub(crate) fn contains(&self, path: &Path) -> bool {
        self.verdict(path) == Some(true)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn globs(&self) -> usize {
        self.0
            .iter()
            .filter(|pattern| pattern.glob.is_some())
            .count()
    }

    /// Whether all that lies below a path that is contained is contained too.
    pub(crate) fn only_adds(&self) -> bool {
        self.0.iter().all(|pattern| pattern.include)
    }

    /// Whether something below a path that is taken away may yet be contained.
    pub(crate) fn adds_back(&self) -> bool {
        !self.0.is_sorted_by_key(|pattern| !pattern.include)
    }

    /// For each pattern that adds: the path before its first wildcard, and how many levels below
    /// that its matches lie (`None` after `**`). What lies under a match is covered too.
    pub(crate) fn bases(&self) -> impl Iterator<Item = (PathBuf, Option<usize>)> {
        let adding = self.0.iter().filter(|pattern| pattern.include);
        adding.map(|Pattern { text, .. }| {
            let parts = || text.0.split('/').filter(|part| !part.is_empty());
            let depth = parts().skip_while(|part| !is_glob(part)).count();
            let base = parts().take_while(|part| !is_glob(part)).collect();
            (base, (!text.0.contains("**")).then_some(depth))
        })
    }

    /// The patterns as text, in their normal form.
    pub(crate) fn texts(&self) -> impl Iterator<Item = String> {
        let sign = |pattern: &Pattern| if pattern.include { "" } else { "!" };
        self.0.iter().map(move |p| format!("{}{}", sign(p), p.text))
    }
}

impl PartialEq for Patterns {
    fn eq(&self, other: &Self) -> bool {
        self.texts().eq(other.texts())
    }
}

impl Pattern {
    fn covers(&self, path: &Path) -> bool {
        // A name such as `[id].ts` is also taken literally.
        path.starts_with(self.text.as_path())
            || self.glob.as_deref().is_some_and(|(glob, matcher)| {
                let matcher = matcher.get_or_init(|| glob.compile_matcher());
                let mut above = path.ancestors().filter(|p| !p.as_os_str().is_empty());
                above.any(|path| matcher.is_match(path))
            })
    }
}

fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '[', '{'])
}

impl TryFrom<Vec<String>> for Patterns {
    type Error = Error;

    fn try_from(texts: Vec<String>) -> Result<Self> {
        let parse = |text: String| {
            let negated = text.strip_prefix('!');
            let path = RepoPath::try_from(negated.unwrap_or(&text).to_owned())?;
            let glob = is_glob(&path.0).then(|| parse_glob(&path.0)).transpose()?;
            Ok(Pattern {
                include: negated.is_none(),
                text: path,
                glob: glob.map(|glob| Arc::new((glob, OnceLock::new()))),
            })
        };
        texts
            .into_iter()
            .map(parse)
            .collect::<Result<_>>()
            .map(Self)
    }
}

fn parse_glob(glob: &str) -> Result<Glob> {
    // `compile_matcher` panics on a glob whose regular expression is too large or too deep.
    if glob.len() > 1024 || glob.matches('{').count() > 32 {
        return Err(Error::usage("a glob has more than 1024 bytes or 32 braces")
            .hint("split it into several patterns"));
    }
    let built = GlobBuilder::new(glob).literal_separator(true).build();
    built.map_err(|error| {
        Error::usage(error.to_string()).hint("put a backslash before a literal *, ?, [ or {")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_matching_pattern_decides() {
        let texts = ["./src/", "!src/gen/**", "*.json", "a/*/b"];
        let patterns = Patterns::try_from(texts.map(String::from).to_vec()).unwrap();
        for (path, verdict) in [
            ("src/a.rs", Some(true)),
            ("src/gen/a.rs", Some(false)),
            ("srcs", None),
            ("v.json", Some(true)),
            ("sub/v.json", None),
            ("a/x/b/deep", Some(true)),
        ] {
            assert_eq!(patterns.verdict(Path::new(path)), verdict, "{path}");
        }
        let bases: Vec<_> = patterns.bases().collect();
        let expected = [("src", Some(0)), ("", Some(1)), ("a", Some(2))];
        assert_eq!(bases, expected.map(|(path, depth)| (path.into(), depth)));
    }
}
