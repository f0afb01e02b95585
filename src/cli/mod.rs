//! The command line.
//!
//! A command is a `clap::Args` struct, whose doc comment is its help, with a method
//! `run(self, &Global)` that returns `Result<()>` or `Result<ExitCode>`. To add one, write that struct
//! and name it in a group of `commands!` below. `--help`, the manual page, the completion scripts and
//! `docs/commands.md` all follow from that.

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
mod help;
mod history;
mod init;
mod links;
mod lock;
mod log_file;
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
use std::sync::LazyLock;

use clap::{CommandFactory, FromArgMatches};

use crate::error::Result;
use global::Global;

macro_rules! commands {
    ($($heading:literal { $($name:ident($arguments:ty),)* })*) => {
        #[derive(clap::Subcommand)]
        enum Command {
            $($($name($arguments),)*)*
            Completions(completions::Completions),
            Man(manual::Man),
        }

        /// The headings of `--help`, each with its commands.
        const GROUPS: &[help::Group] = &[$(($heading, &[$(stringify!($name),)*]),)*];

        impl Command {
            fn run(self, global: &Global) -> Result<ExitCode> {
                match self {
                    $($(Self::$name(command) => command.run(global).map(Termination::report),)*)*
                    // These two describe the command line, so they need its definition.
                    Self::Completions(command) => {
                        command.run(global, &DEFINITION).map(Termination::report)
                    }
                    Self::Man(_) => manual::print(&DEFINITION).map(Termination::report),
                }
            }
        }
    };
}

commands! {
    "Get started" {
        Init(init::Init),
        Exec(exec::Exec),
        Env(env::Env),
        Doctor(doctor::Doctor),
    }
    "Mounts" {
        Mount(mount::Mount),
        Unmount(mount::Unmount),
        Mounts(mounts::Mounts),
        Status(status::Status),
    }
    "Updates" {
        Wait(wait::Wait),
        Refresh(wait::Refresh),
        Events(wait::Events),
        Check(check::Check),
        Run(step::Run),
        Why(step::Why),
    }
    "History" {
        Generations(history::Generations),
        Diff(history::Diff),
        Rollback(history::Rollback),
        Gc(history::Gc),
    }
    "Dependencies" {
        Lock(lock::Lock),
        Provenance(provenance::Provenance),
        Edit(edit::Edit),
        Patch(edit::Patch),
        Reset(edit::Reset),
    }
    "Tools" {
        Fileset(fileset::Fileset),
        Links(links::Links),
        Tool(tool::Tool),
    }
}

static DEFINITION: LazyLock<clap::Command> =
    LazyLock::new(|| help::with_groups(Cli::command(), GROUPS));

/// Mounts dependencies from lockfiles or Nix as read-only directories that follow the repository
#[derive(clap::Parser)]
#[command(name = "turnkey", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

/// Runs the command that the process's arguments name.
#[must_use]
pub fn main() -> ExitCode {
    let matches = DEFINITION.clone().get_matches();
    let Cli { command, global } =
        Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    // Not for a command that passes its environment on to the user's program.
    if !matches!(command, Command::Exec(_) | Command::Tool(_)) {
        // SAFETY: no thread has been started yet.
        unsafe { crate::sys::programs::export_fusermount() };
    }
    progress::start_logging(global.verbose);
    command.run(&global).unwrap_or_else(|error| {
        // Nix's own messages already start with "error: ".
        let message = error.to_string();
        progress::note(format_args!(
            "error: {}",
            message.trim_start_matches("error: ")
        ));
        ExitCode::from(error.exit_status())
    })
}
