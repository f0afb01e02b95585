//! Finds a module's zip file or `go.mod`: in Go's cache, or as `GOPROXY` and `GONOPROXY` say.

use std::collections::HashMap;
use std::env;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use globset::GlobBuilder;

use super::sums::Sum;
use crate::cell::lockfile::fetcher::{Fetcher, status_of};
use crate::cell::lockfile::invocation::find_programs;
use crate::error::{Error, Kind, Result};
use crate::sys::process::{self, Limits};
use crate::sys::{dirs, text};

const DEFAULT_PROXY: &str = "https://proxy.golang.org,direct";
/// Go is silent while it clones a repository.
const DIRECT_TIMEOUT: Duration = Duration::from_secs(600);

/// Go's settings: its variables, and behind them what `go env -w` wrote.
pub(super) struct Proxies {
    written: HashMap<String, String>,
}

impl Proxies {
    pub(super) fn load() -> Self {
        let given = env::var_os("GOENV")
            .filter(|path| !path.is_empty())
            .map(PathBuf::from);
        let path = given.or_else(|| Some(dirs::config().ok()?.with_file_name("go/env")));
        let content = path.and_then(|path| text::read_optional(&path).ok().flatten());
        let content = content.unwrap_or_default();
        let pairs = content.lines().filter_map(|line| line.split_once('='));
        Self {
            written: pairs
                .map(|(key, value)| (key.into(), value.into()))
                .collect(),
        }
    }

    fn get(&self, name: &str) -> Option<String> {
        let is_set = |value: &String| !value.is_empty();
        (env::var(name).ok().filter(is_set))
            .or_else(|| self.written.get(name).cloned().filter(is_set))
    }

    fn module_cache(&self) -> PathBuf {
        if let Some(cache) = self.get("GOMODCACHE") {
            return cache.into();
        }
        let first = self
            .get("GOPATH")
            .and_then(|list| env::split_paths(&list).next());
        let default = || env::home_dir().unwrap_or_default().join("go");
        first.unwrap_or_else(default).join("pkg/mod")
    }

    pub(super) fn fetch(&self, sum: &Sum, fetcher: &Fetcher<'_>) -> Result<File> {
        let path = sum.download_path(if sum.is_mod_file() { "mod" } else { "zip" });
        let cache = self.module_cache();
        // A mount that `go test` starts inherits a cell as its cache, and must not wait for itself.
        let is_a_cell = fetcher.job.skip.iter().any(|view| cache.starts_with(view));
        let cached = [cache.join("cache/download").join(&path)];
        if !is_a_cell && let Some(file) = fetcher.cached(cached, &sum.checksum) {
            return Ok(file);
        }
        let mut list = self
            .get("GOPROXY")
            .unwrap_or_else(|| DEFAULT_PROXY.to_owned());
        let private = self.get("GONOPROXY").or_else(|| self.get("GOPRIVATE"));
        if list != "off" && private.is_some_and(|patterns| matches_prefix(&patterns, &sum.module)) {
            list = "direct".to_owned();
        }
        let mut failure = None;
        for element in list.split_inclusive([',', '|']) {
            let error = match element.trim_end_matches([',', '|']).trim() {
                "" => continue,
                "off" => break,
                "direct" => return fetch_directly(sum, &path, fetcher),
                proxy => {
                    let scheme = if proxy.contains("://") {
                        ""
                    } else {
                        "https://"
                    };
                    let url = format!("{scheme}{}/{path}", proxy.trim_end_matches('/'));
                    match fetcher.download(&url, None, &sum.checksum) {
                        Ok(file) => return Ok(file),
                        Err(error) => error,
                    }
                }
            };
            // After a comma Go moves on only if the module is not there, and after a bar always.
            let moves_on = element.ends_with('|') || matches!(status_of(&error), Some(404 | 410));
            if !moves_on || error.kind() == Kind::Cancelled {
                return Err(error);
            }
            failure = Some(error);
        }
        Err(failure.unwrap_or_else(|| {
            Error::failure("it is not in Go's cache, and GOPROXY is off")
                .hint("run `go mod download` with a proxy, then `turnkey refresh`")
        }))
    }
}

/// Has Go make the zip file from the module's repository, which takes all of Go's own rules.
fn fetch_directly(sum: &Sum, path: &str, fetcher: &Fetcher<'_>) -> Result<File> {
    let go = find_programs("go", fetcher.job.skip)
        .next()
        .ok_or_else(|| {
            Error::failure("no proxy has it, and there is no `go` on PATH to fetch it directly")
                .hint("run `go mod download`, then `turnkey refresh`")
        })?;
    let cache = fetcher.scratch.join("go");
    let mut command = Command::new(go);
    command.args([
        "mod",
        "download",
        "--",
        &format!("{}@{}", sum.module, sum.version),
    ]);
    command.current_dir(Path::new("/")).stdin(Stdio::null());
    command.env("GOMODCACHE", &cache);
    command.envs([
        ("GO111MODULE", "on"),
        ("GOFLAGS", "-modcacherw"),
        ("GOPROXY", "direct"),
        // The lockfile's hash is checked below.
        ("GOSUMDB", "off"),
        ("GOWORK", "off"),
    ]);
    let limits = Limits {
        cancel: Some(fetcher.job.cancel),
        ..Limits::idle(DIRECT_TIMEOUT)
    };
    let output = process::output(&mut command, limits)?;
    if !output.status.success() {
        return Err(Error::failure(format!("Go cannot fetch it directly: {}", output.stderr))
            .hint("check GOPROXY and GOPRIVATE, and that Git reaches it without asking for a password"));
    }
    fetcher.local(&cache.join("cache/download").join(path), &sum.checksum)
}

/// Whether one of the comma-separated globs matches the first elements of `module`.
fn matches_prefix(patterns: &str, module: &str) -> bool {
    patterns.split(',').any(|pattern| {
        let pattern = pattern.trim().trim_end_matches('/');
        let prefix: Vec<&str> = module.split('/').take(pattern.split('/').count()).collect();
        let glob = GlobBuilder::new(pattern).literal_separator(true).build();
        glob.is_ok_and(|glob| glob.compile_matcher().is_match(prefix.join("/")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_pattern_covers_whole_elements() {
        let patterns = "*.corp.example,rsc.io/private/";
        for (module, private) in [
            ("git.corp.example/a/b", true),
            ("rsc.io/private/quux", true),
            ("rsc.io/privateer", false),
            ("rsc.io", false),
        ] {
            assert_eq!(matches_prefix(patterns, module), private, "{module}");
        }
    }
}
