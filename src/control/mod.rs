//! The socket that commands reach a mount through.
