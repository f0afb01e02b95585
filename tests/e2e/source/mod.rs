//! Pinned sources.
