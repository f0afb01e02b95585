//! The view as a tree of symbolic links.
