//! Showing sessions and what is left of limits.

use jiff::tz::TimeZone;
use rbac_protocol::reports::{ActiveRole, Session, Usage, Whoami};
use rbac_terms::{SECOND, Wanted};

use crate::output::{Output, Tone, length, or_dash, readable};

pub fn show(out: &Output, session: &Session) {
    let traits = traits(session);
    let traits = if traits.is_empty() { traits } else { format!(" ({traits})") };
    out.line(&format!("{}, session {}{traits}", session.user, session.id));
    for active in &session.active {
        out.marked(Tone::Good, "  active   ", &format!("{}{}", active.role, time_left(active)));
    }
    for role in &session.waiting {
        out.marked(Tone::Wary, "  waiting  ", &format!("{role}, which comes back when it can"));
    }
    if session.active.is_empty() {
        out.line("  no role is active");
    }
}

/// Says where `--keep` or `--for` has got less than it asked for.
pub fn warn_of_less(out: &Output, session: &Session, wanted: &Wanted) {
    const SLACK: i64 = 60 * SECOND;
    let now = rbac_host::now();
    for active in session.active.iter().filter(|it| wanted.roles.contains(&it.role)) {
        if wanted.keep && !active.keep {
            out.complain(&format!("`{}` needs proof each time, so it is not kept", active.role));
        }
        let asked = wanted.lasting.map(|it| it.after(now, &TimeZone::UTC).since(now) - SLACK);
        if let Some(left) = active
            .seconds_left
            .filter(|left| Some((*left as i64).saturating_mul(SECOND)) < asked && !active.keep)
        {
            out.complain(&format!(
                "`{}` ends sooner than you asked: in {}",
                active.role,
                length(left)
            ));
        }
    }
}

fn time_left(active: &ActiveRole) -> String {
    let end = active.until.as_ref().zip(active.seconds_left);
    let end =
        end.map(|(until, left)| format!(", {} left, until {}", length(left), readable(until)));
    format!("{}{}", end.unwrap_or_default(), if active.keep { " (kept)" } else { "" })
}

fn traits(session: &Session) -> String {
    let all =
        [(session.sealed, "sealed"), (session.confined, "confined"), (session.ended, "ended")];
    let level = session.level.as_ref().map(|level| format!("level {level}"));
    level
        .into_iter()
        .chain(all.into_iter().filter(|(has, _)| *has).map(|(_, word)| word.to_owned()))
        .collect::<Vec<_>>()
        .join(", ")
}

pub fn show_whoami(out: &Output, whoami: &Whoami) {
    match &whoami.session {
        Some(session) => show(out, session),
        None => out.line(&format!(
            "{}, in no session; `rbacctl shell --role ROLE` opens one",
            whoami.user
        )),
    }
    for offer in &whoami.available {
        let until = offer
            .until
            .as_ref()
            .map(|until| format!(", until {}", readable(until)))
            .unwrap_or_default();
        let approval = if offer.needs_approval { ", with approval" } else { "" };
        let proof =
            offer.authenticate.map(|it| format!(", with proof by {it}")).unwrap_or_default();
        let reason = offer.reason.as_ref().map(|it| format!(", with {it}")).unwrap_or_default();
        out.line(&format!("  on offer {}{until}{approval}{proof}{reason}", offer.role));
    }
    for request in &whoami.awaiting {
        out.marked(Tone::Wary, "  decide   ", &request.reminder());
    }
    for (role, delegation) in &whoami.administers {
        out.line(&format!("  as {role}, may {delegation}"));
    }
    for closed in &whoami.unavailable {
        out.marked(Tone::Bad, "  closed   ", &format!("{}: {}", closed.role, closed.refusal));
    }
    for label in &whoami.clearances {
        out.line(&format!("  cleared  {label}"));
    }
    for it in &whoami.descriptions {
        let description =
            it.description.as_ref().map(|text| format!(": {text}")).unwrap_or_default();
        out.line(&format!("role {}{description}", it.role));
        it.objects.iter().for_each(|(object, text)| out.line(&format!("  {object}: {text}")));
    }
}

pub fn show_all(out: &Output, sessions: &[Session]) {
    let rows = sessions.iter().map(|session| {
        let roles = session.active.iter().map(|active| match active.seconds_left {
            Some(left) => format!("{} ({})", active.role, length(left)),
            None => active.role.to_string(),
        });
        let roles = roles.collect::<Vec<_>>().join(", ");
        let [id, tasks] = [session.id, session.tasks].map(|number| number.to_string());
        // Only its own host counts a session's tasks.
        let tasks = if session.tasks == 0 && session.host.is_some() { "-".into() } else { tasks };
        [
            session.host.as_deref().unwrap_or_default().to_owned(),
            id,
            session.user.to_string(),
            readable(&session.opened),
            tasks,
            or_dash(Some(roles)),
            traits(session),
            session.processes.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
        ]
    });
    out.table(["HOST", "ID", "USER", "OPENED", "TASKS", "ROLES", "NOTES", "PROCESSES"], rows);
}

pub fn show_usage(out: &Output, usage: &[Usage]) {
    let used = |count: u32, left: Option<u32>| {
        left.map_or(count.to_string(), |left| format!("{count} ({left} left)"))
    };
    let rows = usage.iter().map(|it| {
        [
            it.role.to_string(),
            it.user.as_deref().unwrap_or("(all)").to_owned(),
            length(it.seconds_used),
            or_dash(it.seconds_left.map(length)),
            used(it.activations, it.activations_left),
            used(it.running, it.concurrent_left),
            or_dash(it.per_activation.as_ref()),
            or_dash(it.renews.as_deref().map(readable)),
            it.when.clone().unwrap_or_default(),
            it.hosts.join(", "),
        ]
    });
    out.table(
        [
            "ROLE",
            "USER",
            "TIME USED",
            "TIME LEFT",
            "ACTIVATIONS",
            "RUNNING",
            "EACH",
            "RENEWS",
            "DURING",
            "HOST",
        ],
        rows,
    );
}
