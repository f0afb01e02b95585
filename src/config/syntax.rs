//! TOML, with errors that show the line.

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result, nearest};
use crate::policy::parse_timeout;

const SHOWN_CHARACTERS: usize = 160;

pub(crate) fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let (cause, mut hint) = explain(error.message().trim_end());
        let message = match error.span().and_then(|span| text.get(..span.start)) {
            Some(before) => {
                let number = before.split('\n').count();
                let line = text.split('\n').nth(number - 1).unwrap_or_default();
                if line.contains('\u{a0}') {
                    hint = "the line has a no-break space; type a plain one instead".to_owned();
                }
                let line: String = line.chars().take(SHOWN_CHARACTERS).collect();
                format!("line {number}: {cause}\n  {number} | {line}")
            }
            None => cause,
        };
        Error::usage(message).hint(hint)
    })
}

/// Splits the parser's message into a cause and a remedy.
fn explain(message: &str) -> (String, String) {
    if let Some((cause, hint)) = message.split_once("\nhint: ") {
        return (cause.to_owned(), hint.to_owned());
    }
    if let Some(rest) = message.strip_prefix("unknown field `")
        && let Some((key, known)) = rest.rsplit_once("`, expected ")
        && let Some(near) = nearest(key, known.split('`').skip(1).step_by(2))
    {
        return (
            format!("unknown key `{key}`"),
            format!("did you mean `{near}`?"),
        );
    }
    (message.to_owned(), "correct this line".to_owned())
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
