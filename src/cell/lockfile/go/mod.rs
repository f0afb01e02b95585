//! `go.sum`. The cell is a module cache, as `go mod download` makes it but without the zip files.

mod ecosystem;
mod proxy;
mod sums;

pub(super) use ecosystem::Go;
