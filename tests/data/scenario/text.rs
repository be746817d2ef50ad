//! A scenario as policy text.

use std::fmt::Write;

use super::*;

const DAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

impl Scenario {
    /// Object `oN` is `DIRECTORY/oN`, and `pN` is `DIRECTORY/pN`.
    pub fn policy(&self, directory: &str) -> String {
        let mut text = format!("version = 1\ntimezone = '{}'\n[objects]\n", self.zone);
        text.extend((0..OBJECTS).map(|object| {
            let more = if object == WITH_SOCKETS {
                format!(", sockets = true, tcp = ['{PORT}']")
            } else {
                String::new()
            };
            format!("o{object} = {{ paths = ['{directory}/o{object}']{more} }}\n")
        }));
        text.extend((0..PROGRAMS).map(|it| format!("p{it} = ['{directory}/p{it}']\n")));
        // So that an event may grant it too.
        text += "[roles.unused.allow]\n";
        text.extend((0..OBJECTS).map(|object| format!("o{object} = ['create']\n")));
        for (index, role) in self.roles.iter().enumerate() {
            self.write_role(&mut text, index, role);
        }
        for (index, name) in USERS.iter().enumerate() {
            let roles = self.facts.iter().filter_map(|(fact, when, _)| match fact {
                Fact::Assigned { user, role } if *user == index => {
                    Some(format!("{{ {}role = 'r{role}' }}", when_key(when, ", ")))
                }
                _ => None,
            });
            let defaults = self
                .defaults
                .iter()
                .filter(|(user, _)| *user == index)
                .map(|(_, role)| format!("'r{role}'"));
            let _ = writeln!(
                text,
                "[users.{name}]\nroles = [{}]\ndefault = [{}]",
                joined(roles),
                joined(defaults)
            );
            for (key, day) in ["from", "until"].iter().zip(self.terms[index]) {
                text.extend(day.map(|day| format!("{key} = {day}\n")));
            }
        }
        for (kind, it) in
            self.ssd.iter().map(|it| ("ssd", it)).chain(self.dsd.iter().map(|it| ("dsd", it)))
        {
            let roles = roles_key(&it.roles);
            let keys = match &it.form {
                Form::Plain => roles,
                Form::PerSession => roles + "scope = 'session'",
                Form::PerDay => roles + "per = 'day'",
                Form::OnEnabling => roles + "on = 'enable'",
                Form::Users(users) => format!("{roles}users = {:?}", users.map(|user| USERS[user])),
                Form::Permissions(all) => {
                    let all = all.iter().map(|(op, object)| format!("'{} on o{object}'", OPS[*op]));
                    format!("permissions = [{}]", joined(all))
                }
            };
            let _ = writeln!(text, "[[{kind}]]\nn = {}\n{}{keys}", it.n, when_key(&it.when, "\n"));
        }
        for wall in &self.walls {
            text += &format!("[[walls]]\n{}", roles_key(&wall.roles));
            text.extend(wall.lapses_hours.map(|hours| format!("lapses = '{hours}h'\n")));
        }
        for Trigger { on, if_enabled, effect } in &self.triggers {
            let _ = writeln!(text, "[[triggers]]\non = '{on}'\ndo = '{}'", effect.event);
            text.extend(if_enabled.map(|role| format!("if = ['enabled r{role}']\n")));
            text.extend(effect.after.map(|hours| format!("after = '{hours}h'\n")));
            text.extend(effect.lasting.map(|hours| format!("for = '{hours}h'\n")));
            text.extend(effect.priority.map(|priority| format!("priority = {priority}\n")));
        }
        if !self.approvals.is_empty() {
            let _ = writeln!(text, "[roles.lead]\n[users.{APPROVER}]\nroles = ['lead']");
        }
        // So that there is always something for an outside event to fire.
        text + "[[triggers]]\non = 'event outside'\ndo = []\n"
    }

    fn write_role(&self, text: &mut String, index: usize, role: &Role) {
        let _ = writeln!(
            text,
            "[roles.r{index}]\n{}enabled = {}",
            when_key(&role.when, "\n"),
            role.enabled
        );
        text.extend(role.assigned_for.map(|hours| format!("assigned_for = '{hours}h'\n")));
        if let Some(Approval { unless, emergency_hours, .. }) = self.approval_of(index) {
            let _ =
                writeln!(text, "approval.by = ['lead']\napproval.expires = '{APPROVAL_HOURS}h'");
            text.extend(unless.map(|role| format!("approval.unless = ['r{role}']\n")));
            text.extend(emergency_hours.map(|hours| format!("approval.emergency = '{hours}h'\n")));
        }
        let most = role
            .max_users
            .iter()
            .map(|(most, when)| format!("{{ {}count = {most} }}", when_key(when, ", ")));
        let _ = writeln!(text, "max_users = [{}]", joined(most));
        for (key, all) in [("limits", &role.limits), ("user_limits", &role.user_limits)] {
            let table = |limits: &Limits| {
                let keys = [
                    limits.total_hours.map(|it| format!("total_time = '{it}h'")),
                    limits.hours_each.map(|it| format!("per_activation = '{it}h'")),
                    limits.activations.map(|it| format!("activations = {it}")),
                    limits.concurrent.map(|it| format!("concurrent = {it}")),
                    limits.per_day.then(|| "per = 'day'".into()),
                    limits.when.is_some().then(|| when_key(&limits.when, "")),
                ];
                format!("{{ {} }}", joined(keys.into_iter().flatten()))
            };
            let _ = match &all[..] {
                [only] => writeln!(text, "{key} = {}", table(only)),
                _ => writeln!(text, "{key} = [{}]", joined(all.iter().map(table))),
            };
        }
        let juniors = self.edges.iter().filter(|edge| edge.senior == index).map(|edge| {
            let kind = ["", "inherit", "activate", "both"]
                [usize::from(edge.inherits) + 2 * usize::from(edge.activates)];
            format!(
                "{{ role = 'r{}', kind = '{kind}', restriction = '{}' }}",
                edge.junior,
                if edge.strong { "strong" } else { "weak" }
            )
        });
        let _ = writeln!(text, "juniors = [{}]", joined(juniors));
        for wanted in 0..OBJECTS {
            let grants = self.facts.iter().filter_map(|(fact, when, only)| match *fact {
                Fact::Granted { role, object, op } if (role, object) == (index, wanted) => {
                    let using =
                        only.program.map_or(String::new(), |it| format!("using = ['p{it}'], "));
                    let (when, owner) = (when_key(when, ", "), only.is_owner);
                    Some(format!("{{ {when}{using}owner = {owner}, ops = ['{}'] }}", OPS[op]))
                }
                _ => None,
            });
            let _ = writeln!(text, "allow.o{wanted} = [{}]", joined(grants));
        }
    }
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

fn roles_key(roles: &[usize]) -> String {
    format!("roles = [{}]\n", joined(roles.iter().map(|role| format!("'r{role}'"))))
}

fn when_key(when: &When, separator: &str) -> String {
    let Some(schedule) = when else { return String::new() };
    let every = schedule.every.iter().map(|recurrence| match recurrence {
        Recurrence::Weekly { days, from, until } => {
            let names = DAYS.iter().zip(days).filter(|(_, is_in)| **is_in);
            let names = joined(names.map(|(name, _)| name.to_string()));
            // The 24-hour clock has no way to show that these end on the next morning.
            match (from, until % 24) {
                (from @ 11..=12, until @ 10..=11) if until < *from => {
                    format!("'{names} {from}{}-{until}am'", if *from == 12 { "pm" } else { "am" })
                }
                (_, until) => format!("'{names} {from:02}:00-{until:02}:00'"),
            }
        }
        Recurrence::Span { from, until } => {
            let [from, until] = [from, until]
                .map(|it| format!("{} {:02}:00", DAYS[(it / 24 % 7) as usize], it % 24));
            format!("'{from} - {until}'")
        }
        Recurrence::Monthly { days, hour, length } => {
            format!(
                "'all.Months + {{{}}}.Days + {hour}.Hours ▷ {length}.Hours'",
                joined(days.iter().map(i8::to_string))
            )
        }
    });
    let keys = [
        Some(format!("every = [{}]", joined(every))),
        schedule.from.map(|day| format!("from = {day}")),
        schedule.until.map(|day| format!("until = '{day}'")),
        schedule.priority.map(|priority| format!("priority = {priority}")),
    ];
    format!("when = {{ {} }}{separator}", joined(keys.into_iter().flatten()))
}

impl std::fmt::Display for Event {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let pick = |value: bool, yes: &'static str, no: &'static str| if value { yes } else { no };
        match *self {
            Self::Set(Fact::Enabled { role }, value) => {
                write!(out, "{} r{role}", pick(value, "enable", "disable"))
            }
            Self::Set(Fact::Assigned { user, role }, value) => {
                write!(
                    out,
                    "{} r{role} {} {}",
                    pick(value, "assign", "deassign"),
                    pick(value, "to", "from"),
                    USERS[user]
                )
            }
            Self::Set(Fact::Granted { role, object, op }, value) => {
                write!(
                    out,
                    "{} {} on o{object} {} r{role}",
                    pick(value, "grant", "revoke"),
                    OPS[op],
                    pick(value, "to", "from")
                )
            }
            Self::Activate(role) => write!(out, "activate r{role}"),
            Self::Deactivate(role) => write!(out, "deactivate r{role}"),
            Self::Outside => write!(out, "event outside"),
        }
    }
}
