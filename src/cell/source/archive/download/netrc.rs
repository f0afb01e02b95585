//! Finds a host's login in the netrc files of curl and of Nix.
//!
//! The files are read for each request, so that a running mount picks up a new password.

use std::env;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use url::Url;

use super::error::Failure;
use crate::sys::{dirs, text};

/// One entry of a netrc file.
#[derive(Default)]
pub(super) struct Login {
    pub(super) user: String,
    pub(super) password: String,
    /// Whether this is the `default` entry, which names no host.
    pub(super) is_default: bool,
    machine: String,
}

/// The login for the host of `url`, and for `user` if the URL names one.
pub(super) fn find(url: &Url, user: Option<&str>) -> Result<Option<Login>, Failure> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let mut logins = Vec::new();
    for path in files() {
        logins.extend(parse(&read(&path)?));
    }
    logins.retain(|login| user.is_none_or(|user| user == login.user));
    logins.retain(|login| login.is_default || login.machine.eq_ignore_ascii_case(host));
    Ok(logins.into_iter().min_by_key(|login| login.is_default))
}

/// The user's own netrc, and then Nix's.
fn files() -> Vec<PathBuf> {
    let own = env::var_os("NETRC").map(PathBuf::from);
    let own = own.or_else(|| Some(env::home_dir()?.join(".netrc")));
    let system = env::var_os("NIX_CONF_DIR").map_or("/etc/nix".into(), PathBuf::from);
    // Later settings win, in the order of nix.conf(5).
    let mut configs = vec![system.join("nix.conf")];
    match env::var_os("NIX_USER_CONF_FILES") {
        Some(list) => configs.extend(
            env::split_paths(&list)
                .collect::<Vec<_>>()
                .into_iter()
                .rev(),
        ),
        None => configs.extend(dirs::config().map(|own| own.with_file_name("nix/nix.conf"))),
    }
    let mut settings: Vec<String> = configs.iter().filter_map(|path| read(path).ok()).collect();
    settings.extend(env::var("NIX_CONFIG"));
    let lines = settings.iter().flat_map(|text| text.lines());
    let of_nix = lines.filter_map(netrc_setting).next_back();
    let of_nix = of_nix.unwrap_or_else(|| system.join("netrc"));
    own.into_iter().chain([of_nix]).collect()
}

fn netrc_setting(line: &str) -> Option<PathBuf> {
    let (key, value) = line.split('#').next()?.split_once('=')?;
    (key.trim() == "netrc-file").then(|| value.trim().into())
}

/// A file that is absent is empty, and so is one that is for root alone, as Nix's often is.
fn read(path: &Path) -> Result<String, Failure> {
    use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    let failure = |cause: &dyn std::fmt::Display| {
        Failure::permanent(format!("cannot read {}: {cause}", path.display()))
            .hint("correct that file, or remove it")
    };
    match std::fs::read(path) {
        // A comment in another encoding is no reason to refuse every download.
        Ok(bytes) => {
            Ok(text::decode(&bytes)
                .unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned()))
        }
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => {
            Ok(String::new())
        }
        Err(error) => Err(failure(&error)),
    }
}

fn parse(mut text: &str) -> Vec<Login> {
    let mut logins: Vec<Login> = Vec::new();
    while let Some(keyword) = take_word(&mut text) {
        match keyword.to_ascii_lowercase().as_str() {
            "machine" => logins.push(Login {
                machine: take_word(&mut text).unwrap_or_default(),
                ..Login::default()
            }),
            "default" => logins.push(Login {
                is_default: true,
                ..Login::default()
            }),
            key @ ("login" | "password" | "account") => {
                let value = take_word(&mut text).unwrap_or_default();
                match (key, logins.last_mut()) {
                    ("login", Some(login)) => login.user = value,
                    ("password", Some(login)) => login.password = value,
                    _ => {}
                }
            }
            // A macro runs to the next empty line.
            "macdef" => text = text.split_once("\n\n").unwrap_or_default().1,
            comment if comment.starts_with('#') => {
                text = text.split_once('\n').unwrap_or_default().1;
            }
            _ => {}
        }
    }
    logins.retain(|login| !login.user.is_empty() || !login.password.is_empty());
    logins
}

/// Takes the next word, which may be in double quotes with `\` as the escape.
fn take_word(text: &mut &str) -> Option<String> {
    *text = text.trim_start();
    let Some(quoted) = text.strip_prefix('"') else {
        let word = text.split_whitespace().next()?;
        *text = &text[word.len()..];
        return Some(word.to_owned());
    };
    let mut word = String::new();
    let mut characters = quoted.chars();
    while let Some(character) = characters.next() {
        match character {
            '"' => break,
            '\\' => word.push(match characters.next()? {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                other => other,
            }),
            _ => word.push(character),
        }
    }
    *text = characters.as_str();
    Some(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_may_span_lines_and_have_quotes_comments_and_macros() {
        let text = "# machine old login x password y\nmachine a\n  LOGIN me\n  password #1\n\
            macdef init\nmachine b login no\n\nmachine c password \"x \\\"y\" default login anyone";
        let logins = parse(text);
        let found: Vec<_> = logins
            .iter()
            .map(|l| (&*l.machine, &*l.user, &*l.password, l.is_default))
            .collect();
        let expected = [
            ("a", "me", "#1", false),
            ("c", "", "x \"y", false),
            ("", "anyone", "", true),
        ];
        assert_eq!(found, expected);
    }
}
