//! Root can add to the environment of every unit, and many programs take code or settings from there.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use rbac_host::units::{COMMAND_FLAGS, Service};

const CLEARING: &str = "/usr/bin/env -i ";
const PATH: &str = "PATH=/usr/sbin:/usr/bin:/sbin:/bin";
const LISTENING: &[&str] = &["LISTEN_FDS", "LISTEN_PID", "LISTEN_FDNAMES"];
/// What systemd itself gives a unit that has the key.
const GIVEN: [(&str, &[&str]); 8] = [
    ("Type", &["NOTIFY_SOCKET"]),
    ("Sockets", LISTENING),
    ("WatchdogSec", &["WATCHDOG_PID", "WATCHDOG_USEC"]),
    ("User", &["HOME", "USER", "LOGNAME"]),
    ("RuntimeDirectory", &["RUNTIME_DIRECTORY"]),
    ("StateDirectory", &["STATE_DIRECTORY"]),
    ("LogsDirectory", &["LOGS_DIRECTORY"]),
    ("CacheDirectory", &["CACHE_DIRECTORY"]),
];

/// One that has the unit's programs see only what it defines itself. `None` if they do already.
pub fn drop_in(name: &str, unit: &Service) -> Option<String> {
    let mut defined = defined_by(unit);
    // A socket unit starts the service of its own name without being asked to.
    let socket =
        format!("systemd/system/sockets.target.wants/{}", name.replace(".service", ".socket"));
    if ["/etc", "/usr/lib"].iter().any(|it| Path::new(it).join(&socket).is_symlink()) {
        defined.extend(LISTENING.iter().map(|it| (*it).to_owned()));
    }
    let used = unit.commands().flat_map(|(_, command)| command.split('$').skip(1)).map(|rest| {
        let rest = rest.trim_start_matches('{');
        rest.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').next().unwrap_or_default()
    });
    let loose = BTreeSet::from_iter(
        used.filter(|it| !["", "MAINPID"].contains(it) && !defined.contains(*it)),
    );
    let is_cleared =
        |command: &str| command.trim_start_matches(COMMAND_FLAGS).starts_with(CLEARING);
    if loose.is_empty() && unit.commands().all(|(_, command)| is_cleared(command)) {
        return None;
    }

    let kept: String = defined.iter().map(|it| format!(" {it}=${{{it}}}")).collect();
    let mut lines =
        vec![format!("# /etc/systemd/system/{name}.d/zz-rbacd.conf"), "[Service]".into()];
    lines.extend(loose.iter().map(|it| format!("Environment={it}=")));
    let keys = BTreeSet::from_iter(unit.commands().map(|(key, _)| key));
    lines.extend(keys.iter().map(|key| format!("{key}=")));
    lines.extend(unit.commands().map(|(key, command)| {
        let words = command.trim_start_matches(COMMAND_FLAGS);
        let flags = &command[..command.len() - words.len()];
        // `env` cannot give the program another name.
        let unnamed =
            words.split_once(' ').filter(|_| flags.contains('@')).map(|(program, rest)| {
                format!("{program} {}", rest.split_once(' ').unwrap_or_default().1)
            });
        match is_cleared(command) {
            true => format!("{key}={command}"),
            false => format!(
                "{key}={}{CLEARING}{PATH}{kept} {}",
                flags.replace('@', ""),
                unnamed.as_deref().unwrap_or(words)
            ),
        }
    }));
    Some(lines.join("\n"))
}

fn defined_by(unit: &Service) -> BTreeSet<String> {
    let has =
        |key: &str| unit.values(|it| it == key).any(|it| key != "Type" || it.starts_with("notify"));
    let given = GIVEN.iter().filter(|it| has(it.0)).flat_map(|it| it.1).map(|it| (*it).to_owned());
    let files = unit.values(|key| key == "EnvironmentFile").map(|it| it.trim_start_matches('-'));
    let texts = Vec::from_iter(files.flat_map(fs::read_to_string));
    let assignments = (unit.values(|key| key == "Environment").flat_map(str::split_whitespace))
        .chain(texts.iter().flat_map(|text| text.lines()));
    let names = assignments
        .filter_map(|it| Some(it.split_once('=')?.0.trim().trim_start_matches(['"', '\''])));
    let is_name =
        |it: &&str| !it.is_empty() && it.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
    given.chain(names.filter(is_name).map(str::to_owned)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unit(text: &str) -> Service {
        let settings =
            text.lines().filter_map(|it| it.split_once('=')).filter(|it| !it.1.is_empty());
        Service {
            files: Vec::new(),
            settings: settings.map(|(key, value)| (key.into(), value.into())).collect(),
        }
    }

    #[test]
    fn the_drop_in_closes_the_route() {
        let own = "Type=notify\nEnvironment=\"LEVEL=1\"\n";
        let lines =
            drop_in("a.service", &unit(&format!("{own}ExecStart=-@/bin/a name -x $OPTIONS")))
                .unwrap();
        assert!(
            lines.contains("Environment=OPTIONS=\nExecStart=\nExecStart=-/usr/bin/env -i PATH="),
            "{lines}"
        );
        assert!(
            lines.ends_with(" LEVEL=${LEVEL} NOTIFY_SOCKET=${NOTIFY_SOCKET} /bin/a -x $OPTIONS"),
            "{lines}"
        );
        assert_eq!(drop_in("a.service", &unit(&format!("{own}{lines}"))), None);
        assert!(drop_in("a.service", &unit("ExecStart=/usr/bin/env -i /bin/a $OPTIONS")).is_some());
    }
}
