//! The four built-in policies, as public types. Their decisions are in [`PolicyName::decide`].

use std::time::Duration;

use super::name::PolicyName;
use super::types::{
    AccessPolicy, BoxedPolicy, DEFAULT_TIMEOUT, FileClass, OperationType, PolicyDecision,
    SystemState,
};

/// Implements [`AccessPolicy`] for the type of the built-in policy `$name`.
macro_rules! builtin {
    ($policy:ident, $name:ident, $description:literal, |$this:pat_param| $timeout:expr) => {
        impl AccessPolicy for $policy {
            fn check(
                &self,
                class: &FileClass,
                state: SystemState,
                _: OperationType,
            ) -> PolicyDecision {
                let $this = self;
                PolicyName::$name.decide($timeout, class, state)
            }

            fn name(&self) -> &'static str {
                PolicyName::$name.as_str()
            }

            fn description(&self) -> &'static str {
                $description
            }

            fn needs_every_operation(&self) -> bool {
                false
            }
        }
    };
}

/// Defines the type of a built-in policy that can block, and so has a timeout.
macro_rules! blocking {
    ($policy:ident, $name:ident, $description:literal) => {
        #[doc = concat!($description, ".")]
        #[derive(Debug, Clone, Copy)]
        pub struct $policy {
            timeout: Duration,
        }

        impl $policy {
            /// Blocks for up to five minutes.
            #[must_use]
            pub fn new() -> Self {
                Self::with_timeout(DEFAULT_TIMEOUT)
            }

            /// Blocks for up to `timeout`.
            #[must_use]
            pub fn with_timeout(timeout: Duration) -> Self {
                Self { timeout }
            }
        }

        impl Default for $policy {
            fn default() -> Self {
                Self::new()
            }
        }

        builtin!($policy, $name, $description, |this| this.timeout);
    };
}

blocking!(
    StrictPolicy,
    Strict,
    "Waits through every phase of an update, and never reads stale content"
);
blocking!(
    LenientPolicy,
    Lenient,
    "Reads the old content during an update, and waits only for the switch"
);
blocking!(
    DevelopmentPolicy,
    Development,
    "Reads the old content while Nix evaluates or after a failure, and waits for a build"
);

/// Never waits: fails with `EAGAIN` during an update.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct CIPolicy;

impl CIPolicy {
    /// The policy. It has nothing to configure.
    #[must_use]
    pub fn new() -> Self {
        Self
    }
}

builtin!(
    CIPolicy,
    Ci,
    "Never waits: fails with EAGAIN during an update",
    |_| Duration::ZERO
);

/// The [`DevelopmentPolicy`].
#[must_use]
pub fn default_policy() -> BoxedPolicy {
    Box::new(DevelopmentPolicy::new())
}

#[cfg(test)]
mod tests {
    use super::*;
    use PolicyDecision::{Allow, AllowStale};
    use SystemState::*;

    #[test]
    fn the_table_of_policies_and_states() {
        let (block, again) = (PolicyDecision::block(), PolicyDecision::eagain());
        let eio = PolicyDecision::Deny { errno: 5 };
        let table: [(&dyn AccessPolicy, _); 4] = [
            (&StrictPolicy::new(), [Allow, block, block, block, eio]),
            (
                &LenientPolicy::new(),
                [Allow, AllowStale, AllowStale, block, AllowStale],
            ),
            (&CIPolicy::new(), [Allow, again, again, again, eio]),
            (
                &DevelopmentPolicy::new(),
                [Allow, AllowStale, block, block, AllowStale],
            ),
        ];
        let states = [Settled, Syncing, Building, Transitioning, Error];
        for (policy, expected) in table {
            let row = |class| states.map(|state| policy.check(&class, state, OperationType::Read));
            let cell = FileClass::CellContent { cell: "c".into() };
            assert_eq!(row(cell), expected, "{}", policy.name());
            assert_eq!(row(FileClass::SourcePassthrough), [Allow; 5]);
            assert_eq!(row(FileClass::VirtualGenerated), [Allow; 5]);
            assert_eq!(row(FileClass::VirtualDirectory), [Allow; 5]);
        }
    }
}
