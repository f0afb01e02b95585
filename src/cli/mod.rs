//! The `turnkey` command.
