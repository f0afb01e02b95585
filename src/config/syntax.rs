//! Reads TOML, with errors that show the line and say how to correct it.
//!
//! serde passes errors on only as text, so the parser's messages are taken apart here, and a hint from
//! one of our own validated types is recovered from the text that it travelled in.

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result, nearest};
use crate::policy::parse_timeout;

const SHOWN_CHARACTERS: usize = 160;

pub(crate) fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start));
        let number = before.map(|before| before.split('\n').count());
        let line = number.and_then(|number| text.split('\n').nth(number - 1));
        let (cause, hint) = explain::<T>(error.message().trim_end(), line.unwrap_or_default());
        let message = match number.zip(line) {
            Some((number, line)) => {
                let line: String = line.chars().take(SHOWN_CHARACTERS).collect();
                format!("line {number}: {cause}\n  {number} | {line}")
            }
            None => cause,
        };
        Error::usage(message).hint(hint)
    })
}

/// Turns the parser's message about `line` of a `T` into a cause and a remedy.
fn explain<T: DeserializeOwned>(message: &str, line: &str) -> (String, String) {
    let (cause, hint) = match (message.split_once("\nhint: "), unknown_key(message)) {
        (Some((cause, hint)), _) => (cause.to_owned(), hint.to_owned()),
        (None, Some((key, known))) => (
            format!("unknown key `{key}`"),
            key_hint::<T>(key, &known, line),
        ),
        (None, None) => (message.to_owned(), "correct this line".to_owned()),
    };
    if line.contains('\u{a0}') {
        return (
            cause,
            "the line has a no-break space; type a plain one instead".to_owned(),
        );
    }
    (cause, hint)
}

/// The key and the valid keys, if `message` is serde's complaint about an unknown one.
fn unknown_key(message: &str) -> Option<(&str, Vec<&str>)> {
    let (key, known) = message
        .strip_prefix("unknown field `")?
        .rsplit_once("`, expected ")?;
    Some((key, known.split('`').skip(1).step_by(2).collect()))
}

fn key_hint<T: DeserializeOwned>(key: &str, known: &[&str], line: &str) -> String {
    let near = nearest(key, known.iter().copied());
    if let Some(header) = quoted_header(line).filter(|_| near.is_none()) {
        return format!("a name with a dot needs quotes: {header}");
    }
    if is_top_level_key::<T>(key) {
        return "this key belongs at the top of the file; move it above the first [table]".into();
    }
    match near {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("the keys here are {}", known.join(", ")),
    }
}

/// `[cells."zlib-1.3"]`, for a line such as `[cells.zlib-1.3]`.
fn quoted_header(line: &str) -> Option<String> {
    let (header, _) = line.trim().strip_prefix('[')?.split_once(']')?;
    let (table, name) = header.split_once('.')?;
    let needs_quotes = name.contains('.') && !name.contains(['"', '\'']);
    needs_quotes.then(|| format!("[{table}.\"{}\"]", name.trim()))
}

/// serde lists a struct's keys only in an error, so this provokes one.
fn is_top_level_key<T: DeserializeOwned>(key: &str) -> bool {
    toml::from_str::<T>("'?' = 0").is_err_and(|error| {
        unknown_key(error.message()).is_some_and(|(_, known)| known.contains(&key))
    })
}

/// A positive number of seconds.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "f64")]
pub(super) struct Seconds(pub(super) Duration);

impl TryFrom<f64> for Seconds {
    type Error = Error;

    fn try_from(seconds: f64) -> Result<Self> {
        parse_timeout(&seconds.to_string()).map(Self)
    }
}

/// An enum that is written as one of a few words, in any letter case.
macro_rules! caseless {
    ($(#[$doc:meta])* enum $name:ident { $($variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        #[serde(try_from = "String")]
        pub(crate) enum $name {
            $(#[serde(rename = $word)] $variant),+
        }

        impl std::str::FromStr for $name {
            type Err = crate::error::Error;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $(if text.trim().eq_ignore_ascii_case($word) {
                    return Ok(Self::$variant);
                })+
                Err(crate::error::Error::usage(format!("unknown value {text:?}"))
                    .hint(format!("use one of {}", [$($word),+].join(", "))))
            }
        }

        impl TryFrom<String> for $name {
            type Error = crate::error::Error;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $word),+ })
            }
        }
    };
}
pub(super) use caseless;

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn an_unknown_key_gets_the_hint_that_fits() {
        for (text, hint) in [
            (
                "[cells.zlib-1.3]\npath = 'a'",
                r#"needs quotes: [cells."zlib-1.3"]"#,
            ),
            (
                "[steps.gen.go]\nrun = 'a'",
                r#"needs quotes: [steps."gen.go"]"#,
            ),
            ("[steps.a.envs]\nA = 'b'", "did you mean `env`?"),
            (
                "[cells.a]\npath = 'a'\naccess_policy = 'ci'",
                "move it above",
            ),
            ("[cells.a]\npaht = 'a'", "did you mean `path`?"),
            ("zzz = 1", "the keys here are "),
        ] {
            let error = Config::parse(text).err().unwrap().to_string();
            assert!(error.contains(hint), "{error}");
        }
    }
}
