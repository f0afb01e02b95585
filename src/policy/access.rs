//! The two access settings, a policy and a timeout, as a flag, a variable or a file gives them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::name::PolicyName;
use crate::error::{Error, Result};

pub(crate) const POLICY_VARIABLE: &str = "TURNKEY_ACCESS_POLICY";
pub(crate) const TIMEOUT_VARIABLE: &str = "TURNKEY_BLOCK_TIMEOUT";

/// Reads a positive number of seconds.
pub(crate) fn parse_timeout(text: &str) -> Result<Duration> {
    let seconds = text.trim().parse::<f64>().ok();
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|timeout| !timeout.is_zero())
        .ok_or_else(|| {
            Error::usage(format!("{text:?} is not a valid block timeout"))
                .hint("give a positive number of seconds; the ci policy never waits")
        })
}

/// What one place, such as a flag or a file, says about access. It may leave either part open.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Access {
    pub(crate) policy: Option<PolicyName>,
    pub(crate) timeout: Option<Duration>,
}

impl Access {
    /// Fills what this leaves open from `weaker`.
    #[must_use]
    pub(crate) fn or(self, weaker: Self) -> Self {
        Self {
            policy: self.policy.or(weaker.policy),
            timeout: self.timeout.or(weaker.timeout),
        }
    }

    /// Reads the two variables through `get`. An empty one counts as unset.
    pub(crate) fn from_variables(get: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let get = |name: &str| get(name).filter(|value| !value.is_empty());
        Ok(Self {
            policy: get(POLICY_VARIABLE)
                .map(|text| text.parse().map_err(|e: Error| e.about(POLICY_VARIABLE)))
                .transpose()?,
            timeout: get(TIMEOUT_VARIABLE)
                .map(|text| parse_timeout(&text).map_err(|e| e.about(TIMEOUT_VARIABLE)))
                .transpose()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_a_positive_number() {
        assert_eq!(parse_timeout("1.5"), Ok(Duration::from_millis(1500)));
        for bad in ["0", "-1", "soon", "nan", "inf", ""] {
            assert!(parse_timeout(bad).is_err(), "{bad}");
        }
    }
}
