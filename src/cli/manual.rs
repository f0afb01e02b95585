//! `turnkey man`, and the check that `docs/commands.md` says what `--help` does.

use std::io;

use clap::{Command, CommandFactory};

use super::{Cli, Global, output};
use crate::error::{Context, Result};

/// Print the manual page
#[derive(clap::Args)]
#[command(hide = true)]
pub(super) struct Man {}

impl Man {
    pub(super) fn run(self, _: &Global) -> Result<()> {
        output::write(man_page().context(|| "cannot render the manual page")?)
    }
}

/// One page, with a section for each command.
fn man_page() -> io::Result<String> {
    type Part = fn(&clap_mangen::Man, &mut dyn io::Write) -> io::Result<()>;
    let render = |command: &Command, parts: &[Part]| {
        let (man, mut text) = (clap_mangen::Man::new(command.clone()), Vec::new());
        parts.iter().try_for_each(|part| part(&man, &mut text))?;
        io::Result::Ok(String::from_utf8_lossy(&text).into_owned())
    };
    let body: [Part; 3] = [
        clap_mangen::Man::render_synopsis_section,
        clap_mangen::Man::render_description_section,
        clap_mangen::Man::render_options_section,
    ];
    let top = Cli::command();
    let mut page = render(
        &top,
        &[
            clap_mangen::Man::render_title,
            clap_mangen::Man::render_name_section,
        ],
    )?;
    page += &render(&top, &body)?;
    page += ".SH COMMANDS\n";
    for command in commands(&top, "turnkey") {
        page += &format!(".SS \"{}\"\n", command.get_bin_name().unwrap_or_default());
        for line in render(&command, &body)?.lines() {
            page += if line.starts_with(".SH") { ".PP" } else { line };
            page += "\n";
        }
    }
    let exit_status = top.get_after_help().map(ToString::to_string);
    Ok(format!(
        "{page}.SH NOTES\n{}\n",
        exit_status.unwrap_or_default()
    ))
}

/// The commands below `parent` that users can run, without the options that all of them share.
fn commands(parent: &Command, path: &str) -> Vec<Command> {
    let shown = parent.get_subcommands().filter(|c| !c.is_hide_set());
    let expand = |command: &Command| {
        let path = format!("{path} {}", command.get_name());
        match command.has_subcommands() {
            true => commands(command, &path),
            false => vec![command.clone().bin_name(path).disable_help_flag(true)],
        }
    };
    shown.flat_map(expand).collect()
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;

    use super::*;

    const MARK: &str =
        "<!-- The rest is generated: UPDATE_DOCS=1 cargo test --lib cli::manual -->\n";

    fn options(command: &Command) -> String {
        let mut rows = String::new();
        for argument in command.get_arguments().filter(|a| !a.is_hide_set()) {
            let short = argument.get_short().map(|short| format!("-{short}, "));
            let mut help = argument.get_help().expect("it has help").to_string();
            if argument.get_action().takes_values() {
                for value in argument.get_possible_values() {
                    write!(help, "<br>`{}`", value.get_name()).unwrap();
                    if argument
                        .get_default_values()
                        .iter()
                        .any(|d| d == value.get_name())
                    {
                        help += " (default)";
                    }
                    help.extend(value.get_help().map(|text| format!(": {text}")));
                }
            }
            let row = format!(
                "`{}{argument}` | {}",
                short.unwrap_or_default(),
                help.replace('|', "\\|")
            );
            writeln!(rows, "| {row} |").unwrap();
        }
        match rows.is_empty() {
            true => rows,
            false => format!("\n| Argument | Meaning |\n|---|---|\n{rows}"),
        }
    }

    fn reference() -> String {
        let mut top = Cli::command();
        let commands = commands(&top, "turnkey");
        top.build();
        let mut page = format!("\n## Global options\n{}", options(&top));
        for mut command in commands {
            let usage = command.render_usage().to_string().replace("Usage: ", "");
            let name = command.get_bin_name().unwrap();
            let about = command
                .get_long_about()
                .or(command.get_about())
                .unwrap()
                .to_string();
            let about = about.trim_end_matches('.').replacen("\n\n", ". ", 1);
            write!(
                page,
                "\n## {name}\n\n```\n{usage}\n```\n\n{about}.\n{}",
                options(&command)
            )
            .unwrap();
        }
        page
    }

    #[test]
    fn the_command_reference_is_up_to_date() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
        let page = std::fs::read_to_string(path).unwrap();
        let expected = [page.split_once(MARK).unwrap().0, MARK, &reference()].concat();
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(path, expected).unwrap();
        } else {
            assert!(page == expected, "docs/commands.md is out of date: {MARK}");
        }
    }

    #[test]
    fn the_definitions_are_consistent() {
        Cli::command().debug_assert();
    }
}
