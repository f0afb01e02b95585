//! Short digests, for telling whether two descriptions are the same.

/// A digest of anything that can be written as JSON.
pub(super) fn digest_of(value: &impl serde::Serialize) -> String {
    blake3::hash(serde_json::json!(value).to_string().as_bytes()).to_hex()[..32].to_owned()
}
