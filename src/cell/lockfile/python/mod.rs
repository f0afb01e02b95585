//! `uv.lock` and `pylock.toml`. The cell has the wheels unpacked into its top, and in `.venv` a
//! virtual environment that imports from there.

mod ecosystem;
mod indexes;
mod interpreter;
mod plan;
mod pylock;
mod selection;
mod uv_lock;
mod venv;

pub(super) use ecosystem::Python;
