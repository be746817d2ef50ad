//! Showing a fleet's hosts.

use std::collections::BTreeMap;

use rbac_fleet::hosts::KnownHost;
use rbac_fleet::release::Release;
use rbac_terms::Name;
use serde::Serialize;

use crate::output::{Output, Tone, readable};

pub const ACCEPTED: &str = "accepted";

/// What a host has made of a release.
#[derive(Serialize)]
pub struct Answer<'a> {
    host: &'a Name,
    /// `accepted`, `refused`, `out-of-touch` or `no-answer`.
    pub result: &'static str,
    policy: Option<&'a str>,
    refusal: Option<&'a str>,
}

#[derive(Serialize)]
struct Row<'a> {
    host: &'a Name,
    in_touch: bool,
    last_contact: String,
    release: &'a str,
    /// Null for the host's own file.
    policy: Option<&'a str>,
    on_trial: bool,
    alarms: &'a [String],
}

fn short(digest: &str) -> String {
    digest.chars().take(12).collect()
}

fn policy(digest: Option<&str>) -> String {
    digest.map_or("its own file".into(), short)
}

pub fn answers<'a>(hosts: &'a BTreeMap<Name, KnownHost>, head: &str) -> Vec<Answer<'a>> {
    let answer = |(host, known): (&'a Name, &'a KnownHost)| {
        let condition = &known.report.condition;
        let has_answered = condition.answered.as_deref() == Some(head);
        let refusal = condition.refusal.as_deref().filter(|_| has_answered);
        let result = match (has_answered, refusal, known.is_in_touch) {
            (true, None, _) => ACCEPTED,
            (true, Some(_), _) => "refused",
            (false, _, true) => "no-answer",
            (false, _, false) => "out-of-touch",
        };
        Answer { host, result, policy: condition.policy.as_deref(), refusal }
    };
    hosts.iter().map(answer).collect()
}

pub fn show_answers(out: &Output, answers: &[Answer]) {
    let rows = answers.iter().map(|it| [it.host.to_string(), it.result.into(), policy(it.policy)]);
    out.table(["HOST", "RESULT", "POLICY"], rows);
    for (host, refusal) in answers.iter().filter_map(|it| Some((it.host, it.refusal?))) {
        out.lines(&format!("{host}: {refusal}"));
    }
}

pub fn status(out: &Output, release: &Release, hosts: &BTreeMap<Name, KnownHost>) {
    let zone = rbac_host::zone();
    let rows = hosts.iter().map(|(host, KnownHost { report, is_in_touch })| Row {
        host,
        in_touch: *is_in_touch,
        last_contact: report.last_contact.rfc3339(&zone),
        release: &report.condition.release,
        policy: report.condition.policy.as_deref(),
        on_trial: report.condition.on_trial,
        alarms: &report.condition.alarms,
    });
    out.report(&rows.collect::<Vec<_>>(), |rows| {
        out.line(&describe(release));
        let cells = rows.iter().map(|it| {
            let notes = [(!it.in_touch, "OUT OF TOUCH"), (it.on_trial, "on trial")];
            let notes: Vec<&str> = notes.iter().filter(|it| it.0).map(|it| it.1).collect();
            let (host, last_contact) = (it.host.to_string(), readable(&it.last_contact));
            [host, policy(it.policy), it.release.into(), last_contact, notes.join(", ")]
        });
        out.table(["HOST", "POLICY", "RELEASE", "LAST CONTACT", "NOTES"], cells);
        for (host, alarm) in
            rows.iter().flat_map(|it| it.alarms.iter().map(|alarm| (it.host, alarm)))
        {
            out.marked(Tone::Bad, "ALARM: ", &format!("{host}: {alarm}"));
        }
    });
}

pub fn describe(release: &Release) -> String {
    let stable = release
        .stable
        .as_ref()
        .map_or("each host's own file".into(), |it| format!("policy {}", short(&it.digest)));
    let Some(trial) = release.trial.as_ref().filter(|it| it.is_running(rbac_host::now())) else {
        return format!("the fleet has {stable}");
    };
    let end = trial.ends.map_or("until `rbacctl fleet confirm` or `rollback`".into(), |at| {
        format!(
            "and goes back {} unless you run `rbacctl fleet confirm`",
            readable(&at.rfc3339(&rbac_host::zone()))
        )
    });
    format!(
        "the fleet has {stable}; policy {} is on trial on `{}` {end}",
        short(&trial.text.digest),
        trial.hosts
    )
}
