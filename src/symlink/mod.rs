//! Symlink levels: how far a tree's links reach above it.
