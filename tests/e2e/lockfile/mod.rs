//! Cells made from lockfiles, with the real Cargo, Go, npm and uv against a registry on loopback.

mod bad_input;
mod cargo;
mod go;
mod init;
mod npm;
mod project;
mod python;
mod registry;
mod store;
