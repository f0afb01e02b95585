//! `turnkey completions`.
//!
//! `clap_complete` writes the scripts, from a copy of the command line that has no hidden parts
//! and lists the policies. Cell names are known only when the user presses Tab, so the scripts for
//! bash, zsh and fish get them from `turnkey completions --cells`.

use std::collections::BTreeSet;
use std::fmt::Write;

use clap::{Arg, Command};
use clap_complete::Shell;

use super::{Global, output};
use crate::config::Config;
use crate::error::Result;
use crate::policy::PolicyName;

/// Stands for the cell names in the generated script, until shell code takes its place.
const CELLS_PLACEHOLDER: &str = "TURNKEY_CELL_NAMES";
const LIST_CELLS: &str = "turnkey completions --cells 2>/dev/null";

/// Print the completion script for a shell
#[derive(clap::Args)]
pub(super) struct Completions {
    /// The shell that will read it
    #[arg(ignore_case = true, required = true)]
    shell: Option<Shell>,
    /// Print the names of the cells, for the scripts.
    #[arg(long, hide = true, exclusive = true)]
    cells: bool,
}

impl Completions {
    pub(super) fn run(self, global: &Global, definition: &'static Command) -> Result<()> {
        match self.shell {
            Some(shell) => output::write(script(definition, shell)),
            None => cell_names(global)?.iter().try_for_each(output::line),
        }
    }
}

/// Only a running mount knows the cells that come from the flake. Evaluating it here would make
/// Tab too slow.
fn cell_names(global: &Global) -> Result<BTreeSet<String>> {
    let names: Vec<_> = match global.connect() {
        Ok(mut client) => client.status()?.cells.into_keys().collect(),
        Err(_) => Config::load(&global.repo()?)?.cells.into_keys().collect(),
    };
    let cells = names.iter().filter(|name| !name.is_toolchain());
    Ok(cells.map(ToString::to_string).collect())
}

/// `definition` is static because clap takes only static names.
fn script(definition: &'static Command, shell: Shell) -> String {
    let mut command = visible(definition, shell);
    let mut generated = Vec::new();
    clap_complete::generate(shell, &mut command, "turnkey", &mut generated);
    let script = String::from_utf8_lossy(&generated).into_owned();
    match shell {
        Shell::Bash => script.replace(CELLS_PLACEHOLDER, &format!("$({LIST_CELLS})")),
        Shell::Zsh => script.replace(
            &format!("({CELLS_PLACEHOLDER})"),
            &format!("{{compadd -- $({LIST_CELLS})}}"),
        ),
        Shell::Fish => script + &fish_cells(&command),
        _ => script,
    }
}

/// The lines that offer cell names in fish, where `clap_complete` offers nothing for a positional
/// argument.
fn fish_cells(command: &Command) -> String {
    let mut lines = String::new();
    for subcommand in command.get_subcommands() {
        let name = subcommand.get_name();
        for argument in subcommand.get_arguments().filter(|it| takes_a_cell(it)) {
            let option = argument.get_long().map(|long| format!("-l {long} -r "));
            let _ = writeln!(
                lines,
                "complete -c turnkey -n '__fish_seen_subcommand_from {name}' {}-f -a '({LIST_CELLS})'",
                option.unwrap_or_default()
            );
        }
    }
    lines
}

/// A copy of `command` without its hidden flags and subcommands, which `clap_complete` would offer.
fn visible(command: &'static Command, shell: Shell) -> Command {
    let mut copy = Command::new(command.get_name());
    if let Some(about) = command.get_about() {
        copy = copy.about(about.clone());
    }
    if let Some(version) = command.get_version() {
        copy = copy.version(version);
    }
    for argument in command.get_arguments() {
        if !argument.is_hide_set() {
            copy = copy.arg(with_values(argument.clone(), shell));
        }
    }
    for subcommand in command.get_subcommands() {
        if !subcommand.is_hide_set() {
            copy = copy.subcommand(visible(subcommand, shell));
        }
    }
    copy
}

fn with_values(argument: Arg, shell: Shell) -> Arg {
    if takes(&argument, "POLICY") {
        argument.value_parser(PolicyName::ALL.map(PolicyName::as_str))
    } else if takes_a_cell(&argument) && matches!(shell, Shell::Bash | Shell::Zsh) {
        argument.value_parser([CELLS_PLACEHOLDER])
    } else {
        argument
    }
}

/// `NAME` is a cell or a step.
fn takes_a_cell(argument: &Arg) -> bool {
    takes(argument, "CELL") || takes(argument, "NAME")
}

fn takes(argument: &Arg, value_name: &str) -> bool {
    let names = argument.get_value_names().unwrap_or_default();
    argument.get_action().takes_values() && names.iter().any(|name| name == value_name)
}
