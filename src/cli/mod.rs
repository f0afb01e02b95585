//! The command line.
//!
//! A command is a `clap::Args` struct, whose doc comment is its help, with a method
//! `run(self, &Global)` that returns `Result<()>` or `Result<ExitCode>`.

mod auto_mount;
mod check;
mod completions;
mod detach;
mod doctor;
mod edit;
mod env;
mod environment;
mod exec;
mod fileset;
mod global;
mod history;
mod init;
mod links;
mod lock;
mod manual;
mod mount;
mod mounts;
mod output;
mod progress;
mod provenance;
mod status;
mod step;
mod supervise;
mod tool;
mod wait;

use std::process::{ExitCode, Termination};

use clap::Parser;

use crate::error::Result;
use global::Global;

macro_rules! commands {
    ($($name:ident($arguments:ty),)*) => {
        #[derive(clap::Subcommand)]
        enum Command {
            $($name($arguments),)*
        }

        impl Command {
            fn run(self, global: &Global) -> Result<ExitCode> {
                match self {
                    $(Self::$name(command) => command.run(global).map(Termination::report),)*
                }
            }
        }
    };
}

// In the order of `--help`.
commands! {
    Init(init::Init),
    Mount(mount::Mount),
    Unmount(mount::Unmount),
    Mounts(mounts::Mounts),
    Status(status::Status),
    Wait(wait::Wait),
    Refresh(wait::Refresh),
    Events(wait::Events),
    Exec(exec::Exec),
    Env(env::Env),
    Generations(history::Generations),
    Diff(history::Diff),
    Rollback(history::Rollback),
    Gc(history::Gc),
    Check(check::Check),
    Fileset(fileset::Fileset),
    Run(step::Run),
    Why(step::Why),
    Doctor(doctor::Doctor),
    Lock(lock::Lock),
    Provenance(provenance::Provenance),
    Links(links::Links),
    Edit(edit::Edit),
    Patch(edit::Patch),
    Reset(edit::Reset),
    Completions(completions::Completions),
    Man(manual::Man),
    Tool(tool::Tool),
}

/// One view of a monorepo and its Nix-built dependencies, updated atomically under an access policy
#[derive(Parser)]
#[command(name = "turnkey", version, max_term_width = 100)]
#[command(
    after_help = "Exit status: 0 success, 1 failure, 2 bad usage or configuration, 124 timeout."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

/// Runs the command that the process's arguments name.
#[must_use]
pub fn main() -> ExitCode {
    let Cli { command, global } = Cli::parse();
    progress::start_logging(global.verbose);
    command.run(&global).unwrap_or_else(|error| {
        // Nix's own messages start with that word.
        let message = error.to_string();
        progress::note(format_args!(
            "error: {}",
            message.trim_start_matches("error: ")
        ));
        ExitCode::from(error.exit_status())
    })
}
