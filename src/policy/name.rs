//! The built-in policies by name, and what each decides.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::types::{FileClass, PolicyDecision, SystemState};
use crate::error::{Error, Result};

/// A built-in policy, as users name it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub(crate) enum PolicyName {
    Strict,
    Lenient,
    Ci,
    #[default]
    Development,
}

impl PolicyName {
    pub(crate) const ALL: [Self; 4] = [Self::Strict, Self::Lenient, Self::Ci, Self::Development];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Strict => "strict",
            Self::Lenient => "lenient",
            Self::Ci => "ci",
            Self::Development => "development",
        }
    }

    /// The table of the built-in policies.
    pub(super) fn decide(
        self,
        timeout: Duration,
        class: &FileClass,
        state: SystemState,
    ) -> PolicyDecision {
        use SystemState::{Building, Error, Settled, Syncing};
        match (self, state) {
            _ if class.is_always_accessible() => PolicyDecision::Allow,
            (_, Settled) => PolicyDecision::Allow,
            (Self::Strict | Self::Ci, Error) => PolicyDecision::Deny { errno: libc::EIO },
            (Self::Ci, _) => PolicyDecision::eagain(),
            (Self::Lenient, Syncing | Building | Error) | (Self::Development, Syncing | Error) => {
                PolicyDecision::AllowStale
            }
            _ => PolicyDecision::Block { timeout },
        }
    }
}

impl FromStr for PolicyName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::ALL
            .into_iter()
            .find(|name| name.as_str().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| {
                Error::usage(format!("unknown access policy {text:?}"))
                    .hint("use strict, lenient, ci or development")
            })
    }
}

impl TryFrom<String> for PolicyName {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}
