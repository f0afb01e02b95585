//! The former names in [`super::fingerprint`], until their last user is converted.

pub(crate) use super::fingerprint::{Fingerprint as Signature, is_recent};

impl Signature {
    pub(crate) fn is_settled(self) -> bool {
        self.is_stable_at(std::time::SystemTime::now())
    }
}
