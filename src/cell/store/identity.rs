//! The names of store entries.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// Names a store entry: a hash of everything that decides its content.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Identity(pub(super) String);

impl Identity {
    pub(crate) fn of(description: &[u8]) -> Self {
        Self(blake3::hash(description).to_hex().to_string())
    }
}

impl TryFrom<String> for Identity {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        match blake3::Hash::from_hex(&text) {
            Ok(_) => Ok(Self(text)),
            Err(_) => Err(Error::failure(format!("{text:?} is not an identity"))),
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
