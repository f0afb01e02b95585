//! npm's own settings: registries, credentials and the place of its cache.

use std::collections::HashMap;
use std::env;
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use regex::{Captures, Regex};

use crate::cell::lockfile::checksum::Checksum;
use crate::cell::lockfile::fetcher::basic_authorization;
use crate::cell::lockfile::invocation::find_programs;
use crate::error::Result;
use crate::sys::text;

/// In a lockfile this address means "whichever registry is configured".
const PUBLIC_REGISTRY: &str = "https://registry.npmjs.org";

pub(super) struct Npmrc {
    values: HashMap<String, String>,
    directory: PathBuf,
}

impl Npmrc {
    /// The variables count most, then the project's file, the user's and the global one.
    pub(super) fn load(directory: &Path, skip: &[PathBuf]) -> Result<Self> {
        let mut this = Self {
            values: HashMap::new(),
            directory: directory.to_owned(),
        };
        for (name, value) in env::vars_os() {
            if let (Some(key), Some(value)) =
                (name.to_str().and_then(key_of_variable), value.to_str())
                && !value.is_empty()
            {
                this.values.insert(key, value.to_owned());
            }
        }
        this.read(&directory.join(".npmrc"))?;
        this.read(
            &this
                .path("userconfig")
                .unwrap_or_else(|| home().join(".npmrc")),
        )?;
        let beside_node = || {
            let node = find_programs("node", skip).next()?.canonicalize().ok()?;
            Some(node.parent()?.parent()?.to_owned())
        };
        let in_prefix = || Some(this.path("prefix").or_else(beside_node)?.join("etc/npmrc"));
        if let Some(global) = this.path("globalconfig").or_else(in_prefix) {
            this.read(&global)?;
        }
        Ok(this)
    }

    fn read(&mut self, path: &Path) -> Result<()> {
        // `/dev/null` is the usual way to turn one of the files off.
        if !path.is_file() {
            return Ok(());
        }
        for (key, value) in parse(&text::read_optional(path)?.unwrap_or_default()) {
            self.values.entry(key).or_insert(value);
        }
        Ok(())
    }

    fn path(&self, key: &str) -> Option<PathBuf> {
        let value = self.values.get(key)?;
        Some(match value.strip_prefix("~/") {
            Some(rest) => home().join(rest),
            None => self.directory.join(value),
        })
    }

    /// Where npm's cache would have the archive with this hash.
    pub(super) fn cache_path(&self, checksum: &Checksum) -> PathBuf {
        let cache = self.path("cache").unwrap_or_else(|| home().join(".npm"));
        let (algorithm, hex) = (checksum.algorithm.name(), checksum.hex());
        cache.join(format!(
            "_cacache/content-v2/{algorithm}/{}/{}/{}",
            &hex[..2],
            &hex[2..4],
            &hex[4..]
        ))
    }

    pub(super) fn registry(&self, name: &str) -> &str {
        let scope = name
            .split_once('/')
            .map(|(scope, _)| format!("{scope}:registry"));
        let configured =
            (scope.and_then(|key| self.values.get(&key))).or(self.values.get("registry"));
        configured.map_or(PUBLIC_REGISTRY, |url| url.trim_end_matches('/'))
    }

    /// Where to get what the lockfile says is at `resolved`, as `replace-registry-host` decides.
    pub(super) fn locate(&self, name: &str, resolved: &str) -> String {
        let Some((host, path)) = resolved
            .split_once("://")
            .and_then(|(_, rest)| rest.split_once('/'))
        else {
            return resolved.to_owned();
        };
        let registry = self.registry(name);
        let is_replaced = match self.values.get("replace-registry-host").map(String::as_str) {
            None | Some("npmjs") => PUBLIC_REGISTRY.strip_prefix("https://") == Some(host),
            Some("always") => !resolved.starts_with(registry),
            Some(other) => other == host,
        };
        if is_replaced {
            return format!("{registry}/{path}");
        }
        resolved.to_owned()
    }

    /// The credentials whose `//host/path/` is the longest start of `url`. If there are none, those
    /// of the package's registry serve for other paths on its host.
    pub(super) fn authorization(&self, name: &str, url: &str) -> Option<String> {
        let origin = |url: &str| url::Url::parse(url).ok().map(|url| url.origin());
        let registry = self.registry(name);
        self.credentials(url)
            .or_else(|| (origin(url) == origin(registry)).then(|| self.credentials(registry))?)
    }

    fn credentials(&self, url: &str) -> Option<String> {
        let mut rest = url.split_once("://")?.1;
        loop {
            let get = |key: &str| {
                let keys = [format!("//{rest}/:{key}"), format!("//{rest}:{key}")];
                keys.iter().find_map(|key| self.values.get(key))
            };
            if let Some(token) = get("_authToken") {
                return Some(format!("Bearer {token}"));
            }
            if let Some(encoded) = get("_auth") {
                return Some(format!("Basic {encoded}"));
            }
            if let (Some(user), Some(password)) = (get("username"), get("_password")) {
                return Some(basic_authorization(
                    user,
                    &BASE64.decode(password.as_bytes()).ok()?,
                ));
            }
            rest = rest.rsplit_once('/')?.0;
        }
    }
}

fn home() -> PathBuf {
    env::home_dir().unwrap_or_default()
}

fn key_of_variable(name: &str) -> Option<String> {
    let (prefix, key) = name.split_at_checked("npm_config_".len())?;
    if !prefix.eq_ignore_ascii_case("npm_config_") {
        return None;
    }
    if key.starts_with("//") {
        return Some(key.to_owned());
    }
    Some(key.to_lowercase().replace('_', "-"))
}

/// The pairs of an `.npmrc`, with `${VARIABLE}` filled in. A later line wins.
fn parse(content: &str) -> HashMap<String, String> {
    let variable = Regex::new(r"\$\{([^${}?]+)(\?)?\}").expect("the pattern is valid");
    let expand = |text: &str| {
        let value_of = |found: &Captures<'_>| match env::var(&found[1]) {
            Ok(value) => value,
            Err(_) if found.get(2).is_some() => String::new(),
            Err(_) => found[0].to_owned(),
        };
        variable.replace_all(unquote(text), value_of).into_owned()
    };
    let lines = content
        .lines()
        .filter(|line| !line.trim_start().starts_with(['#', ';']));
    let pairs = lines.filter_map(|line| line.split_once('='));
    pairs
        .map(|(key, value)| (expand(key), expand(value)))
        .collect()
}

/// The text between quotes, or else before a comment.
fn unquote(text: &str) -> &str {
    let text = text.trim();
    let between = |quote: char| text.strip_prefix(quote)?.strip_suffix(quote);
    let plain = || text.split(['#', ';']).next().unwrap_or_default().trim_end();
    between('"').or_else(|| between('\'')).unwrap_or_else(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go_only_to_their_own_host() {
        let npmrc = Npmrc {
            values: parse(
                "registry = \"https://mirror.test/npm/\"\n@own:registry=https://own.test/ ; ours\n\
                 //mirror.test/npm/:_authToken=secret\n//own.test/:username=me\n//own.test/:_password=cHc=\n",
            ),
            directory: PathBuf::new(),
        };
        let url = npmrc.locate("a", "https://registry.npmjs.org/a/-/a-1.tgz");
        assert_eq!(url, "https://mirror.test/npm/a/-/a-1.tgz");
        for (name, url, expected) in [
            ("a", url.as_str(), Some("Bearer secret")),
            (
                "a",
                "https://mirror.test/files/a.tgz",
                Some("Bearer secret"),
            ),
            ("a", "https://mirror.test.other/npm/a.tgz", None),
            (
                "@own/b",
                "https://own.test/@own/b/-/b-1.tgz",
                Some("Basic bWU6cHc="),
            ),
        ] {
            assert_eq!(npmrc.authorization(name, url).as_deref(), expected, "{url}");
        }
    }
}
