//! `turnkey completions` and `turnkey man`: what packages install beside the program.

use clap::CommandFactory;

use super::{Cli, Global, output};
use crate::error::{Context, Result};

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

/// Print the manual page
#[derive(clap::Args)]
#[command(hide = true)]
pub(super) struct Man {}

impl Man {
    pub(super) fn run(self, _: &Global) -> Result<()> {
        let mut page = Vec::new();
        clap_mangen::Man::new(Cli::command())
            .render(&mut page)
            .context(|| "cannot render the manual page")?;
        output::write(page)
    }
}
