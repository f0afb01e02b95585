//! The files that Buck2 and Bazel need.
