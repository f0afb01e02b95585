//! Which policy and timeout apply, among the places that can name one.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{BoxedPolicy, DEFAULT_TIMEOUT, FileClass, OperationType, PolicyDecision, SystemState};
use crate::error::{Error, Result};

pub(crate) const POLICY_VARIABLE: &str = "TURNKEY_ACCESS_POLICY";
pub(crate) const TIMEOUT_VARIABLE: &str = "TURNKEY_BLOCK_TIMEOUT";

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

/// The policy of a running mount.
pub(crate) struct MountPolicy {
    /// A library user's own. It stands in for whatever policy `base` names.
    custom: Option<BoxedPolicy>,
    layers: RwLock<Layers>,
}

struct Layers {
    base: Access,
    /// One for each running `exec`, in order of arrival. The latest wins.
    overrides: BTreeMap<u64, Access>,
}

/// Keeps an override in force until it is dropped.
pub(crate) struct Override(Arc<MountPolicy>, u64);

impl Drop for Override {
    fn drop(&mut self) {
        self.0.layers.write().overrides.remove(&self.1);
    }
}

impl MountPolicy {
    pub(crate) fn new(base: Access, custom: Option<BoxedPolicy>) -> Arc<Self> {
        let overrides = BTreeMap::new();
        let layers = RwLock::new(Layers { base, overrides });
        Arc::new(Self { custom, layers })
    }

    /// Follows a change in the configuration.
    pub(crate) fn set_base(&self, base: Access) {
        self.layers.write().base = base;
    }

    /// Puts `access` above the mount's own, though still below a caller's variables.
    pub(crate) fn override_with(self: &Arc<Self>, access: Access) -> Override {
        let overrides = &mut self.layers.write().overrides;
        let key = overrides.last_key_value().map_or(0, |(key, _)| key + 1);
        overrides.insert(key, access);
        Override(Arc::clone(self), key)
    }

    pub(crate) fn needs_every_operation(&self) -> bool {
        self.custom
            .as_ref()
            .is_some_and(|custom| custom.needs_every_operation())
    }

    /// The name of the policy that holds for a process whose variables say `caller`.
    pub(crate) fn name(&self, caller: Access) -> &'static str {
        match (self.settings(caller).policy, &self.custom) {
            (None, Some(custom)) => custom.name(),
            (name, _) => name.unwrap_or_default().as_str(),
        }
    }

    /// How long that process waits when the policy itself names no timeout.
    pub(crate) fn timeout(&self, caller: Access) -> Duration {
        self.settings(caller).timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    pub(crate) fn check(
        &self,
        caller: Access,
        class: &FileClass,
        state: SystemState,
        op: OperationType,
    ) -> PolicyDecision {
        let Access { policy, timeout } = self.settings(caller);
        match (policy, &self.custom) {
            (None, Some(custom)) => match (custom.check(class, state, op), timeout) {
                (PolicyDecision::Block { .. }, Some(timeout)) => PolicyDecision::Block { timeout },
                (decision, _) => decision,
            },
            (name, _) => {
                let timeout = timeout.unwrap_or(DEFAULT_TIMEOUT);
                name.unwrap_or_default().decide(timeout, class, state)
            }
        }
    }

    fn settings(&self, caller: Access) -> Access {
        let layers = self.layers.read();
        let overrides = layers.overrides.values().rev().copied();
        let asked = overrides.fold(caller, Access::or);
        match self.custom {
            Some(_) => asked,
            None => asked.or(layers.base),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(policy: &str) -> Access {
        Access::from_variables(|name| (name == POLICY_VARIABLE).then(|| policy.into())).unwrap()
    }

    #[test]
    fn a_caller_beats_an_override_which_beats_the_mount() {
        let mount = MountPolicy::new(named("STRICT"), None);
        let first = mount.override_with(named("ci"));
        let second = mount.override_with(named("lenient"));
        assert_eq!(mount.name(named("development")), "development");
        assert_eq!(mount.name(Access::default()), "lenient");
        drop(second);
        assert_eq!(mount.name(Access::default()), "ci");
        drop(first);
        assert_eq!(mount.name(named("")), "strict");
    }

    #[test]
    fn a_timeout_is_a_positive_number() {
        assert_eq!(parse_timeout("1.5"), Ok(Duration::from_millis(1500)));
        for bad in ["0", "-1", "soon", "nan", "inf", ""] {
            assert!(parse_timeout(bad).is_err(), "{bad}");
        }
    }
}
