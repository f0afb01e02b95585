//! `turnkey man`, and the check that `docs/commands.md` says what `--help` does.
//!
//! The commands come from clap's definition. The sections after them are in `manual.txt`, which is
//! plain text so that both the manual page and `docs/commands.md` can be made from it.

use std::fmt::Write as _;
use std::io;

use clap::Command;
use clap_mangen::roff::{Roff, bold, roman};

use super::output;
use crate::error::{Context, Result};

/// Print the manual page
#[derive(clap::Args)]
#[command(hide = true)]
pub(super) struct Man {}

pub(super) fn print(definition: &Command) -> Result<()> {
    output::write(man_page(definition).context(|| "cannot render the manual page")?)
}

/// A section of `manual.txt`: a heading, and terms with their meanings.
struct Section {
    heading: &'static str,
    entries: Vec<(&'static str, &'static str)>,
}

/// In `manual.txt` a heading starts with `# `, and a term's meaning is on the line after it.
fn appendix() -> Vec<Section> {
    let mut sections = Vec::new();
    for text in include_str!("manual.txt")["# ".len()..].split("\n# ") {
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let heading = lines.next().unwrap_or_default();
        let entries = std::iter::from_fn(|| lines.next().zip(lines.next())).collect();
        sections.push(Section { heading, entries });
    }
    sections
}

type Part = fn(&clap_mangen::Man, &mut dyn io::Write) -> io::Result<()>;

const TITLE: [Part; 2] = [
    clap_mangen::Man::render_title,
    clap_mangen::Man::render_name_section,
];
const BODY: [Part; 3] = [
    clap_mangen::Man::render_synopsis_section,
    clap_mangen::Man::render_description_section,
    clap_mangen::Man::render_options_section,
];

fn render(command: &Command, parts: &[Part]) -> io::Result<String> {
    let man = clap_mangen::Man::new(command.clone());
    let mut text = Vec::new();
    for part in parts {
        part(&man, &mut text)?;
    }
    Ok(String::from_utf8_lossy(&text).into_owned())
}

/// One page, with a subsection for each command.
fn man_page(top: &Command) -> io::Result<String> {
    let mut page = render(top, &TITLE)? + &render(top, &BODY)? + ".SH COMMANDS\n";
    for command in commands(top, "turnkey") {
        let _ = writeln!(
            page,
            ".SS \"{}\"",
            command.get_bin_name().unwrap_or_default()
        );
        for line in render(&command, &BODY)?.lines() {
            page += if line.starts_with(".SH") { ".PP" } else { line };
            page += "\n";
        }
    }
    let mut roff = Roff::new();
    for section in appendix() {
        roff.control("SH", [section.heading.to_uppercase().as_str()]);
        for (term, meaning) in section.entries {
            roff.control("TP", [])
                .text([bold(term)])
                .text([roman(meaning)]);
        }
    }
    Ok(page + &roff.render())
}

/// The commands below `parent` that users can run, without the options that all of them share.
fn commands(parent: &Command, path: &str) -> Vec<Command> {
    let shown = parent.get_subcommands().filter(|c| !c.is_hide_set());
    let expand = |command: &Command| {
        let path = format!("{path} {}", command.get_name());
        if command.has_subcommands() {
            commands(command, &path)
        } else {
            vec![command.clone().bin_name(path).disable_help_flag(true)]
        }
    };
    shown.flat_map(expand).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::DEFINITION;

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
        if rows.is_empty() {
            return rows;
        }
        format!("\n| Argument | Meaning |\n|---|---|\n{rows}")
    }

    fn reference() -> String {
        let mut top = DEFINITION.clone();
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
        for Section { heading, entries } in appendix() {
            write!(page, "\n## {heading}\n\n| | |\n|---|---|\n").unwrap();
            for (term, meaning) in entries {
                writeln!(page, "| `{}` | {meaning} |", term.replace('|', "\\|")).unwrap();
            }
        }
        page
    }

    #[test]
    fn the_manual_page_names_every_variable_of_ours_that_users_set_or_read() {
        let page = man_page(&DEFINITION).unwrap();
        let variables = [
            crate::policy::POLICY_VARIABLE,
            crate::policy::TIMEOUT_VARIABLE,
            crate::sys::dirs::VIEW_VARIABLE,
        ];
        for expected in [".SH ENVIRONMENT", ".SH FILES", ".SH EXAMPLES"]
            .iter()
            .chain(&variables)
        {
            assert!(page.contains(expected), "{expected}");
        }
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
        DEFINITION.clone().debug_assert();
    }
}
