//! Showing the agent and the policy that it has loaded.

use std::io::{IsTerminal, Write, stderr};

use rbac_model::policy::Mode;
use rbac_model::time::Duration;
use rbac_protocol::reports::{Reloaded, Status};
use rbac_protocol::{Progress, Request};

use super::Context;
use crate::failure::{Outcome, YES};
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

pub fn reload(context: &Context, trial: Option<Duration>) -> Outcome {
    const WIDTH: u64 = 30;
    let mut has_bar = false;
    let draw = |Progress { scanned, at_most }| {
        let filled = (scanned * WIDTH).checked_div(at_most).unwrap_or(0).min(WIDTH) as usize;
        let _ = write!(
            stderr(),
            "\rlooking for hard links [{:1$}] {scanned} files",
            "#".repeat(filled),
            WIDTH as usize
        );
        has_bar = true;
    };
    let loaded = context
        .client
        .call_watching(Request::Reload { trial, progress: stderr().is_terminal() }, draw);
    if has_bar {
        let _ = write!(stderr(), "\r\x1b[K");
    }
    context.out.report(&loaded?, |loaded| show_loaded(&context.out, "loaded", loaded));
    Ok(YES)
}

pub fn show_metrics(out: &Output, status: &Status) {
    let metric = |name: &str, help: &str, samples: &[(&str, u64)]| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        out.lines(&format!("# HELP rbacd_{name} {help}\n# TYPE rbacd_{name} {kind}"));
        samples
            .iter()
            .for_each(|(labels, value)| out.line(&format!("rbacd_{name}{labels} {value}")));
    };
    let verdicts = [
        (r#"{verdict="allowed"}"#, status.allowed),
        (r#"{verdict="denied"}"#, status.denied),
        (r#"{verdict="would_deny"}"#, status.would_deny),
    ];
    metric("verdicts_total", "Allowed opens of governed files, and all denials.", &verdicts);
    let plain = [
        ("sessions", "Sessions alive.", status.sessions as u64),
        (
            "sessions_capacity",
            "Sessions that the kernel's table holds.",
            status.session_capacity as u64,
        ),
        ("events_lost_total", "Records lost to a full queue.", status.lost_events),
        (
            "events_suppressed_total",
            "Records left out by the rate limit.",
            status.suppressed_events,
        ),
        (
            "map_used_bytes",
            "The part of the policy's map that is in use.",
            status.image_bytes_used as u64,
        ),
        ("map_bytes", "The size of the policy's map.", status.image_bytes as u64),
        ("horizon_seconds", "Time until the compiled schedules end.", status.horizon_seconds),
        ("alarms", "Alarms that `rbacctl status` shows.", status.alarms.len() as u64),
    ];
    plain.into_iter().for_each(|(name, help, value)| metric(name, help, &[("", value)]));
}
