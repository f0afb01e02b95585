//! Checks the values from a configuration that become arguments of other programs.

use crate::error::{Error, Result};

/// Keeps a value from being taken for an option by a program that it is passed to.
pub(super) fn refuse_option(key: &str, value: &str) -> Result<()> {
    // Git would give the host of `ssh://-oProxyCommand=…` to ssh.
    let host = value.split_once("://").map_or("", |(_, rest)| rest);
    let cause = match value {
        "" => "is empty",
        _ if value.contains('\0') => "has a NUL in it",
        _ if value.trim_start().starts_with('-') || host.starts_with('-') => "looks like an option",
        _ => return Ok(()),
    };
    Err(
        Error::failure(format!("`{key}` is {value:?}, which {cause}"))
            .hint("correct it; a path that really starts with a dash is written ./-NAME"),
    )
}
