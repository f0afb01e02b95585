//! Updates and history.
