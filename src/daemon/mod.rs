//! A mount's life, from start to unmount.
