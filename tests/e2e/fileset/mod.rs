//! File sets.
