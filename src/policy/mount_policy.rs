//! Which policy decides a request to a running mount.
//!
//! Each setting comes from the first of: the caller's variables, the latest running `exec`, and the
//! mount's own configuration.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::access::Access;
use super::types::{
    BoxedPolicy, DEFAULT_TIMEOUT, FileClass, OperationType, PolicyDecision, SystemState,
};

/// The policy of a running mount.
pub(crate) struct MountPolicy {
    /// A policy from a user of the library. It replaces whatever policy `base` names.
    custom: Option<BoxedPolicy>,
    layers: RwLock<Layers>,
}

struct Layers {
    base: Access,
    /// One for each running `exec`, in order of arrival. The latest wins.
    overrides: BTreeMap<u64, Access>,
}

/// Keeps an override in force until it is dropped.
pub(crate) struct Override {
    policy: Arc<MountPolicy>,
    key: u64,
}

impl Drop for Override {
    fn drop(&mut self) {
        self.policy.layers.write().overrides.remove(&self.key);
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
        Override {
            policy: Arc::clone(self),
            key,
        }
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
    use crate::policy::POLICY_VARIABLE;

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
}
