//! Validated cell names.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::Error;

const MAX_LENGTH: usize = 128;
const TOOLCHAIN: &str = "toolchain-profile";

/// The name of a cell: safe as a file name, a Nix attribute and a command's argument.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct CellName(String);

impl CellName {
    /// The cell that is shown as `bin/` instead of under `external/`.
    pub(crate) fn toolchain() -> Self {
        Self(TOOLCHAIN.to_owned())
    }

    pub(crate) fn is_toolchain(&self) -> bool {
        self.0 == TOOLCHAIN
    }

    /// The flake package that this cell is, unless it is declared to be something else.
    pub(crate) fn package(&self) -> String {
        let suffix = if self.is_toolchain() { "" } else { "-cell" };
        format!("{self}{suffix}")
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for CellName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self, Error> {
        let starts_well = name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_');
        let allowed = |c: char| c.is_ascii_alphanumeric() || "_-.+".contains(c);
        if starts_well && name.len() <= MAX_LENGTH && name.chars().all(allowed) {
            return Ok(Self(name));
        }
        Err(
            Error::usage(format!("{name:?} is not a valid cell name")).hint(format!(
                "use up to {MAX_LENGTH} letters, digits and `_-.+`, starting with a letter, a digit or `_`"
            )),
        )
    }
}

impl FromStr for CellName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        name.to_owned().try_into()
    }
}

impl Borrow<str> for CellName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for CellName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_names_are_accepted() {
        for good in ["godeps", "zlib-1.3", "_x", "c++"] {
            assert_eq!(good.parse::<CellName>().unwrap().as_str(), good);
        }
        let long = "a".repeat(129);
        for bad in ["", ".", "..", "-x", "a/b", "a b", "a\"", "${x}", "é", &long] {
            assert!(bad.parse::<CellName>().is_err(), "{bad:?}");
        }
    }
}
