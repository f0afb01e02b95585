//! The top-level `--help`, which lists the commands under headings. clap has no such grouping.

use std::fmt::Write;

use clap::Command;

/// A heading, and the names of its commands in any letter case.
pub(super) type Group = (&'static str, &'static [&'static str]);

const FOOTER: &str = "\
A cell is one dependency, shown as a read-only directory. `turnkey help COMMAND` has the details of
a command, and `turnkey man | man -l -` the files, variables and examples.
Exit status: 0 success, 1 failure, 2 bad usage or configuration, 124 timeout.";

/// Makes the help of `top` list its commands in `groups`. One that is in no group joins the last.
pub(super) fn with_groups(top: Command, groups: &[Group]) -> Command {
    let group_of = |command: &Command| {
        let is_named = |name: &&str| name.eq_ignore_ascii_case(command.get_name());
        let found = groups
            .iter()
            .position(|(_, names)| names.iter().any(is_named));
        found.unwrap_or(groups.len() - 1)
    };
    let shown = || {
        top.get_subcommands()
            .filter(|command| !command.is_hide_set())
    };
    let width = shown()
        .map(|command| command.get_name().len())
        .max()
        .unwrap_or(0);
    let header = top.get_styles().get_header();
    let literal = top.get_styles().get_literal();

    let mut template = String::from("{about}\n\n{usage-heading} {usage}\n");
    for (index, (heading, _)) in groups.iter().enumerate() {
        let _ = writeln!(template, "\n{header}{heading}:{header:#}");
        for command in shown().filter(|command| group_of(command) == index) {
            let name = command.get_name();
            let about = command
                .get_about()
                .map(ToString::to_string)
                .unwrap_or_default();
            let _ = writeln!(template, "  {literal}{name:width$}{literal:#}  {about}");
        }
    }
    let _ = write!(
        template,
        "\n{header}Options:{header:#}\n{{options}}{{after-help}}"
    );
    top.help_template(template).after_help(FOOTER)
}

#[cfg(test)]
mod tests {
    use crate::cli::DEFINITION;

    #[test]
    fn every_visible_command_is_listed_once() {
        let help = DEFINITION.clone().render_help().to_string();
        for command in DEFINITION.get_subcommands() {
            let start = format!("  {} ", command.get_name());
            let listed = help.lines().filter(|line| line.starts_with(&start)).count();
            assert_eq!(
                listed,
                usize::from(!command.is_hide_set()),
                "{start}\n{help}"
            );
        }
        assert!(help.contains("\nHistory:\n  generations "), "{help}");
    }
}
