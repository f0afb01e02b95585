//! `turnkey env`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use super::auto_mount::AutoMount;
use super::{Global, environment, output};
use crate::daemon::control::BackendKind;
use crate::error::Result;

/// Print the variables that `exec` sets, as shell code, mounting in place if need be
///
/// Put `eval "$(turnkey env)"` in .envrc or in a shell's start-up file. It never waits for a
/// build. The mount stays until `turnkey unmount`.
#[derive(clap::Args)]
pub(super) struct Env {
    /// If there is no mount, run the repository's steps when their inputs change
    #[arg(long)]
    allow_steps: bool,
    /// What shows the cells if there is no mount [default: fuse, or links without /dev/fuse]
    #[arg(long, ignore_case = true)]
    backend: Option<BackendKind>,
}

impl Env {
    pub(super) fn run(self, global: &Global) -> Result<ExitCode> {
        let auto_mount = AutoMount {
            backend: self.backend,
            cache: None,
            allow_steps: self.allow_steps,
        };
        let record = match auto_mount.lasting(global)? {
            Ok(record) => record,
            Err(status) => return Ok(status),
        };
        // Whether there is a toolchain is not known before the first evaluation.
        let variables = environment::variables(&record, true)?;
        if global.json {
            let texts = variables
                .iter()
                .map(|(name, value)| (name, value.to_string_lossy()));
            output::json(&texts.collect::<BTreeMap<_, _>>())?;
        } else {
            for (name, value) in &variables {
                output::write(export(name, value))?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Inside single quotes, a POSIX shell gives a meaning to nothing but the quote itself.
fn export(name: &str, value: &OsStr) -> Vec<u8> {
    let mut line = format!("export {name}='").into_bytes();
    for &byte in value.as_bytes() {
        match byte {
            b'\'' => line.extend(br"'\''"),
            _ => line.push(byte),
        }
    }
    line.extend(b"'\n");
    line
}
