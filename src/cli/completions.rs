//! `turnkey completions`.

use clap::CommandFactory;

use super::{Cli, Global, output};
use crate::error::Result;

/// Print the completion script for a shell
#[derive(clap::Args)]
pub(super) struct Completions {
    /// The shell that will read it
    #[arg(ignore_case = true)]
    shell: clap_complete::Shell,
}

impl Completions {
    pub(super) fn run(self, _: &Global) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "turnkey", &mut script);
        output::write(script)
    }
}
