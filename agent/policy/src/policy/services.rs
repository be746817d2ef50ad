//! Which entry of `[services]` speaks of a unit.

use rbac_terms::{INIT, Name, SERVICE_SUFFIX, SLICE_SUFFIX};

use super::Policy;
use crate::glob::{Automaton, Budget, TooIntricate, matches};

/// The name that a policy keeps an entry under: with its suffix, and with `*` for the instances of
/// a template.
pub(crate) fn service_name(written: &str) -> String {
    let stem = written.strip_suffix(SERVICE_SUFFIX).unwrap_or(written);
    match written {
        INIT => INIT.into(),
        _ if written.ends_with(SLICE_SUFFIX) => written.into(),
        _ if stem.ends_with('@') => format!("{stem}*{SERVICE_SUFFIX}"),
        _ => format!("{stem}{SERVICE_SUFFIX}"),
    }
}

/// Of two entries that match a unit, the greater has it: a full name, or else the longer pattern.
pub fn service_rank(entry: &str) -> (bool, usize) {
    (!entry.contains('*'), entry.bytes().filter(|byte| *byte != b'*').count())
}

/// The services that let users in, and how the names of their own programs begin.
const LOGIN_SERVICES: [(&str, &str); 8] = [
    ("ssh", "sshd"),
    ("sshd", "sshd"),
    ("dropbear", "dropbear"),
    ("cron", "cron"),
    ("crond", "crond"),
    ("atd", "atd"),
    ("getty", "agetty"),
    ("serial-getty", "agetty"),
];

/// For a unit that is one of those services, or its instance.
pub fn login_program(unit: &str) -> Option<&'static str> {
    let stem = unit.strip_suffix(SERVICE_SUFFIX)?.split('@').next()?;
    LOGIN_SERVICES.iter().find(|(service, _)| *service == stem).map(|(_, program)| *program)
}

impl Policy {
    /// The entry for `unit`, which is [`INIT`], a unit's full name or an entry's. Its name is the
    /// user of the unit's session.
    pub fn service_of(&self, unit: &str) -> Option<&Name> {
        let by_pattern = || {
            let matching = self.services.keys().filter(|entry| matches(&***entry, unit));
            matching.max_by_key(|entry| service_rank(entry))
        };
        self.services.get_key_value(unit).map(|(name, _)| name).or_else(by_pattern)
    }

    /// Matches a unit's name against all entries, which it numbers in their order. Any higher
    /// number says that the unit has a [`login_program`].
    pub fn service_automaton(&self) -> Result<Automaton, TooIntricate> {
        let logins =
            LOGIN_SERVICES.map(|(stem, _)| [service_name(stem), service_name(&format!("{stem}@"))]);
        let entries = self.services.keys().map(|it| it.as_bytes());
        let patterns = entries.chain(logins.iter().flatten().map(String::as_bytes));
        Automaton::of(&patterns.collect::<Vec<_>>(), &mut Budget::default())
    }
}
