//! Showing the agent and the policy that it has loaded.

use rbac_model::policy::Mode;
use rbac_protocol::reports::{Reloaded, Status};

use crate::output::{Output, Tone, counted, readable};

pub fn show_status(out: &Output, status: &Status) {
    for alarm in &status.alarms {
        out.marked(Tone::Bad, "ALARM: ", alarm.lines().next().unwrap_or_default());
        alarm.lines().skip(1).for_each(|line| out.line(&format!("  {line}")));
    }
    let audited = status.audit_objects;
    let agent = format!(" (rbacd {}, pid {})", status.version, status.pid);
    match status.mode {
        Mode::Audit if audited == status.objects => {
            out.marked(Tone::Wary, "audit mode: nothing is denied", &agent)
        }
        _ => out.marked(Tone::Good, "enforcing", &agent),
    }
    let field = |name: &str, value: String| out.line(&format!("  {name:9} {value}"));
    field("policy", format!("{}, loaded {}", status.policy, readable(&status.loaded)));
    if let Some(ends) = &status.trial_ends {
        out.marked(
            Tone::Wary,
            "  on trial ",
            &format!(" goes back {} unless you run `rbacctl confirm`", readable(ends)),
        );
    }
    let audited = if audited == 0 { String::new() } else { format!(" ({audited} in audit mode)") };
    field(
        "governs",
        format!(
            "{}{audited}, {}",
            counted(status.objects, "object"),
            counted(status.roles, "role")
        ),
    );
    if !status.revalidate {
        field("checks", "at open only (revalidate = false)".into());
    }
    field("sessions", status.sessions.to_string());
    field(
        "verdicts",
        format!(
            "{} allowed, {} denied, {} would be denied",
            status.allowed, status.denied, status.would_deny
        ),
    );
    field(
        "records",
        format!("{} lost, {} suppressed", status.lost_events, status.suppressed_events),
    );
    field("horizon", format!("schedules are compiled up to {}", readable(&status.horizon)));
}

pub fn show_loaded(out: &Output, done: &str, loaded: &Reloaded) {
    out.diagnostics(&loaded.warnings);
    out.line(&format!(
        "{done}: {}, {}",
        counted(loaded.objects, "object"),
        counted(loaded.roles, "role")
    ));
    if let Some(ends) = &loaded.trial_ends {
        out.line(&format!(
            "on trial: run `rbacctl confirm` before {}, or it goes back",
            readable(ends)
        ));
    }
}
