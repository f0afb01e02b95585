//! What users do, with the real program, real mounts and real Nix.

mod harness;

mod cli;
mod clients;
mod fileset;
mod lockfile;
mod packaging;
mod source;
mod step;
mod update;
mod view;
