//! The list of commands in `rbacctl --help`, grouped by who uses them.

use std::fmt::Write;

use clap::{Command, CommandFactory};

use crate::cli::Arguments;

const GROUPS: [(&str, &[&str]); 6] = [
    (
        "For everyone",
        &[
            "whoami",
            "run",
            "shell",
            "activate",
            "deactivate",
            "request",
            "extend",
            "sessions",
            "usage",
            "help",
        ],
    ),
    ("For approvers", &["requests", "approve", "reject"]),
    (
        "For delegates and administrators",
        &["assign", "deassign", "enable", "disable", "event", "overrides", "reset"],
    ),
    ("For writers of a policy", &["init", "schema", "check", "diff", "learn", "sign"]),
    ("For auditors", &["report", "explain", "review", "log", "timeline", "graph"]),
    (
        "For administrators of a host or fleet",
        &[
            "status",
            "doctor",
            "reload",
            "confirm",
            "rollback",
            "grant",
            "revoke",
            "suspend",
            "resume",
            "end-session",
            "fleet",
        ],
    ),
];

/// The same command line, with the groups in its help.
pub fn grouped() -> Command {
    let command = Arguments::command();
    let heading = *command.get_styles().get_header();
    command.help_template(format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{}\
         {heading}Options:{heading:#}\n{{options}}{{after-help}}",
        groups()
    ))
}

/// clap has one heading for all subcommands, so each group is laid out as a command of its own.
fn groups() -> String {
    let all = built();
    let width = all.get_subcommands().map(|it| it.get_name().len()).max().unwrap_or(0);
    let mut text = String::new();
    for (heading, names) in GROUPS {
        let lines = names.iter().filter_map(|name| {
            // Padded, so that all groups share a column. clap takes only static names.
            let padded: &str = format!("{name:width$}").leak();
            Some(Command::new(padded).about(all.find_subcommand(name)?.get_about()?.clone()))
        });
        let mut group = Command::new("group")
            .subcommands(lines)
            .subcommand_help_heading(heading)
            .disable_help_flag(true)
            .disable_help_subcommand(true)
            .help_template("{all-args}");
        let _ = writeln!(text, "{}", group.render_help().ansi());
    }
    text
}

/// With the `help` command that clap adds.
fn built() -> Command {
    let mut command = Arguments::command();
    command.build();
    command
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_visible_command_is_in_exactly_one_group() {
        let all = built();
        let visible = all.get_subcommands().filter(|it| !it.is_hide_set());
        let mut visible: Vec<_> = visible.map(Command::get_name).collect();
        let mut listed = GROUPS.map(|(_, names)| names).concat();
        visible.sort_unstable();
        listed.sort_unstable();
        assert_eq!(listed, visible);
        assert!(all.get_subcommands().all(|it| it.get_about().is_some()));
    }
}
