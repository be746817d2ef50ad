//! Showing the agent and the policy that it has loaded.

use std::io::{IsTerminal, Write, stderr};
use std::path::Path;

use anyhow::anyhow;
use rbac_host::readiness;
use rbac_protocol::reports::{Reloaded, Status};
use rbac_protocol::{Client, Error, Progress, Request};
use rbac_terms::{Duration, Mode};

use super::Context;
use crate::failure::{NO, Outcome, YES};
use crate::output::{Output, Tone, counted, readable};

const BOOT_PATIENCE: std::time::Duration = std::time::Duration::from_secs(30);

/// The metrics hold the answer themselves, and a job that keeps them only after an exit code of 0
/// would go on serving the last good ones.
pub fn status(context: &Context, as_metrics: bool) -> Outcome {
    let status: Status = match context.client.call(Request::Status) {
        Ok(status) => status,
        Err(error @ Error::Refused(_)) => return Err(error.into()),
        Err(error) => {
            if as_metrics {
                show_liveness(&context.out, false, readiness::is_enforced());
            }
            return Err(anyhow!("{error}\n  meanwhile {}", readiness::without_daemon()).into());
        }
    };
    let show = if as_metrics { show_metrics } else { show_status };
    context.out.report(&status, |status| show(&context.out, status));
    Ok(if status.enforcing || as_metrics { YES } else { NO })
}

/// Fails only if the policy is required and is not enforced, which does not take the daemon.
pub fn boot_check(context: &Context, policy: &str, state: &Path) -> Outcome {
    let client = Client { socket: context.client.socket.clone(), patience: Some(BOOT_PATIENCE) };
    let status = client.call::<Status>(Request::Status);
    if status.map_or_else(|_| readiness::is_enforced(), |status| status.enforcing)
        || readiness::is_switched_off_at_boot()
        || !super::required::is_required(policy, state)
    {
        return Ok(YES);
    }
    context.out.complain(
        "the policy has `required = true` and is not enforced; `rbacctl doctor` says why, and \
         `rbacd=off` on the kernel command line boots without it",
    );
    Ok(NO)
}

fn show_status(out: &Output, status: &Status) {
    for alarm in &status.alarms {
        out.marked(Tone::Bad, "ALARM: ", alarm.lines().next().unwrap_or_default());
        alarm.lines().skip(1).for_each(|line| out.line(&format!("  {line}")));
    }
    let audited = status.audit_objects;
    let agent = format!(" (rbacd {}, pid {})", status.version, status.pid);
    match status.mode {
        _ if !status.enforcing => out.marked(Tone::Bad, "NOT ENFORCING", &agent),
        Mode::Audit if audited == status.objects => {
            out.marked(Tone::Wary, "audit mode: nothing is denied", &agent)
        }
        _ => out.marked(Tone::Good, "enforcing", &agent),
    }
    let field = |name: &str, value: String| out.line(&format!("  {name:9} {value}"));
    field("policy", format!("{}, loaded {}", status.policy, readable(&status.loaded)));
    if !status.policy_sha256.is_empty() {
        field("sha256", status.policy_sha256.clone());
    }
    if status.policy_differs == Some(true) {
        out.marked(
            Tone::Wary,
            "  on disk  ",
            " is not the policy in force; `rbacctl reload` loads it",
        );
    }
    match status.lock {
        Some(Mode::Enforce) => field("lock", "binds root".into()),
        Some(Mode::Audit) => field("lock", "in audit mode: root is not bound".into()),
        None => {}
    }
    if let Some(fleet) = &status.fleet {
        let touch = if fleet.in_touch { "in touch" } else { "OUT OF TOUCH" };
        let policy = if fleet.policy.is_some() { "the fleet's policy" } else { "its own policy" };
        field("fleet", format!("{} as {}, {touch}, with {policy}", fleet.prefix, fleet.host));
    }
    if let Some(ends) = &status.trial_ends {
        let is_fleets = status.fleet.as_ref().is_some_and(|it| it.policy.is_some());
        let command = if is_fleets { "fleet confirm" } else { "confirm" };
        out.marked(
            Tone::Wary,
            "  on trial ",
            &format!(" goes back {} unless you run `rbacctl {command}`", readable(ends)),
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
    if status.searching > 0 {
        field("links", format!("searching {} for hard links", counted(status.searching, "tree")));
    }
    field("sessions", status.sessions.to_string());
    if status.waiting_requests > 0 {
        field("requests", format!("{} waiting", status.waiting_requests));
    }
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
    if loaded.from_fleet {
        out.complain(
            "this is the fleet's policy, and NO FILE WAS READ; `rbacctl fleet push` changes it",
        );
    }
    if let Some(ends) = &loaded.trial_ends {
        let command = if loaded.from_fleet { "fleet confirm" } else { "confirm" };
        let who = loaded.unconfirmed.map(|it| format!("{} must ", counted(it, "more signer")));
        let who = who.unwrap_or_default();
        out.line(&format!(
            "on trial: {who}run `rbacctl {command}` before {}, or it goes back",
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

fn metric(out: &Output, name: &str, help: &str, samples: &[(&str, u64)]) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    out.lines(&format!("# HELP rbacd_{name} {help}\n# TYPE rbacd_{name} {kind}"));
    samples.iter().for_each(|(labels, value)| out.line(&format!("rbacd_{name}{labels} {value}")));
}

fn show_liveness(out: &Output, is_up: bool, is_enforcing: bool) {
    metric(out, "up", "Whether the daemon answers.", &[("", is_up.into())]);
    metric(out, "enforcing", "Whether the hooks really run.", &[("", is_enforcing.into())]);
}

fn show_metrics(out: &Output, status: &Status) {
    show_liveness(out, true, status.enforcing);
    let verdicts = [
        (r#"{verdict="allowed"}"#, status.allowed),
        (r#"{verdict="denied"}"#, status.denied),
        (r#"{verdict="would_deny"}"#, status.would_deny),
    ];
    metric(out, "verdicts_total", "Allowed opens of governed files, and all denials.", &verdicts);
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
        ("requests_waiting", "Requests that lack an approval.", status.waiting_requests as u64),
        (
            "emergencies_unreviewed",
            "Emergencies that no approver has reviewed.",
            status.unreviewed_emergencies as u64,
        ),
        ("alarms", "Alarms that `rbacctl status` shows.", status.alarms.len() as u64),
    ];
    plain.into_iter().for_each(|(name, help, value)| metric(out, name, help, &[("", value)]));
}
