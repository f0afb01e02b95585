//! `package-lock.json`. The cell has each `node_modules` that `npm ci --ignore-scripts` makes, at
//! the same path from the lockfile.

mod ecosystem;
mod lock;
mod npmrc;
mod plan;
mod platform;

pub(super) use ecosystem::Npm;
