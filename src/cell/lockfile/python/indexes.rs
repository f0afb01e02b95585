//! The credentials that uv and pip have for package indexes, and the place of pip's cache.
//!
//! A lockfile has each wheel's URL, which uv uses as it is, so a mirror needs no setting here.

use std::env;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha224};
use toml::{Table, Value};
use url::Url;

use super::selection::read_project_file;
use crate::cell::lockfile::fetcher::basic_authorization;
use crate::sys::{dirs, text};

const URL_VARIABLES: [&str; 6] = [
    "UV_INDEX",
    "UV_DEFAULT_INDEX",
    "UV_INDEX_URL",
    "UV_EXTRA_INDEX_URL",
    "PIP_INDEX_URL",
    "PIP_EXTRA_INDEX_URL",
];

/// Each index that has credentials, and the `Authorization` header for it.
pub(super) struct Indexes(Vec<(Url, String)>);

impl Indexes {
    pub(super) fn load(directory: &Path) -> Self {
        let mut this = Self(Vec::new());
        for variable in URL_VARIABLES {
            for item in env::var(variable).unwrap_or_default().split_whitespace() {
                match item.split_once('=').filter(|(name, _)| !name.contains(':')) {
                    Some((name, url)) => this.add(Some(name), url),
                    None => this.add(None, item),
                }
            }
        }
        let read = |path: PathBuf| text::read_optional(&path).ok().flatten();
        let of_user = |name: &str| read(dirs::config().ok()?.with_file_name(name));
        let project = read_project_file(directory).unwrap_or_default();
        let mut files: Vec<Value> = project
            .get("tool")
            .and_then(|tool| tool.get("uv"))
            .cloned()
            .into_iter()
            .collect();
        for content in [read(directory.join("uv.toml")), of_user("uv/uv.toml")]
            .into_iter()
            .flatten()
        {
            files.extend(content.parse::<Table>().map(Value::Table));
        }
        for file in &files {
            for index in file
                .get("index")
                .and_then(Value::as_array)
                .into_iter()
                .flatten()
            {
                let get = |key| index.get(key).and_then(Value::as_str);
                this.add(get("name"), get("url").unwrap_or_default());
            }
            let extra = file
                .get("extra-index-url")
                .and_then(Value::as_array)
                .into_iter()
                .flatten();
            for url in extra.chain(file.get("index-url")).filter_map(Value::as_str) {
                this.add(None, url);
            }
        }
        let of_pip = env::var_os("PIP_CONFIG_FILE").and_then(|path| read(path.into()));
        // Every URL in pip's file is that of an index, whichever key it follows.
        for word in of_pip
            .or_else(|| of_user("pip/pip.conf"))
            .unwrap_or_default()
            .split_whitespace()
        {
            this.add(None, word.split_once("url=").map_or(word, |(_, url)| url));
        }
        this
    }

    fn add(&mut self, name: Option<&str>, url: &str) {
        let Ok(url) = Url::parse(url) else {
            return;
        };
        let variable = |suffix: &str| {
            let name = name?
                .to_uppercase()
                .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            env::var(format!("UV_INDEX_{name}_{suffix}")).ok()
        };
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = variable("USERNAME").unwrap_or_else(|| decode(url.username()));
        let password = variable("PASSWORD").or_else(|| url.password().map(decode));
        if !user.is_empty() || password.is_some() {
            let header = basic_authorization(&user, password.unwrap_or_default().as_bytes());
            self.0.push((url, header));
        }
    }

    /// Credentials go only to their own origin. Of several there, those of `index` come first.
    pub(super) fn authorization(&self, url: &str, index: Option<&str>) -> Option<&str> {
        let origin = Url::parse(url).ok()?.origin();
        let index = index.and_then(|index| Url::parse(index).ok());
        let is_the_index = |known: &Url| {
            (index.as_ref()).is_some_and(|index| {
                index.path().trim_end_matches('/') == known.path().trim_end_matches('/')
            })
        };
        let on_origin = self.0.iter().filter(|(known, _)| known.origin() == origin);
        let (_, header) = on_origin.min_by_key(|(known, _)| !is_the_index(known))?;
        Some(header)
    }
}

/// Where pip would have kept the download of `url`. uv keeps only unpacked wheels, which the
/// lockfile's hash cannot vouch for.
pub(super) fn in_pip_cache(url: &str) -> Option<PathBuf> {
    let given = env::var_os("PIP_CACHE_DIR").map(PathBuf::from);
    let mut path = given.or_else(|| Some(dirs::cache_path().ok()?.with_file_name("pip")))?;
    let hash = data_encoding::HEXLOWER.encode(&Sha224::digest(url));
    path.push("http-v2");
    path.extend(hash.chars().take(5).map(String::from));
    Some(path.join(hash + ".body"))
}
