//! The mounted view and its gate.
