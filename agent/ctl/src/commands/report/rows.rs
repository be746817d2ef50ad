//! What the formats for people say of an activation, an event and the whole.

use std::collections::BTreeSet;

use rbac_protocol::evidence::{Activation, Grounds, Overview};
use rbac_protocol::reports::LogEntry;

use super::Summary;
use crate::commands::log;
use crate::output::{counted, readable};

#[derive(Default)]
pub struct Row {
    pub id: u64,
    pub time: String,
    pub end: String,
    pub user: String,
    pub role: String,
    /// An activation's basis, or an event's operation.
    pub what: String,
    pub request: String,
    /// The approvers, or whoever acted.
    pub by: String,
    pub reason: String,
    pub proof: String,
    /// Why an activation ended, or an event's other fields.
    pub details: String,
}

impl Row {
    pub fn of_activation(it: &Activation) -> Self {
        let each = |words: fn(&Grounds) -> Vec<String>, separator| {
            let mut all: Vec<String> = Vec::new();
            for word in it.grounds.iter().flat_map(words) {
                if !all.contains(&word) {
                    all.push(word);
                }
            }
            all.join(separator)
        };
        let mut what = each(|it| it.basis.iter().cloned().collect(), ", ");
        if it.grounds.len() > 1 {
            what += if what.is_empty() { "extended" } else { ", extended" };
        }
        let deadline = it.grounds.last().and_then(|it| it.deadline.as_ref());
        let active =
            || deadline.map_or("still active".into(), |at| format!("still active, until {at}"));
        Self {
            id: it.id,
            time: it.start.clone(),
            end: it.end.clone().unwrap_or_default(),
            user: it.user.clone(),
            role: it.role.clone(),
            what,
            request: each(|it| it.request.iter().map(u64::to_string).collect(), ", "),
            by: each(|it| it.approvers.clone(), ", "),
            reason: each(|it| it.reason.iter().chain(&it.note).cloned().collect(), "; "),
            proof: each(|it| it.key.iter().chain(&it.proof).take(1).cloned().collect(), ", "),
            details: if it.end.is_some() { it.why.clone().unwrap_or_default() } else { active() },
        }
    }

    pub fn of_event(it: &LogEntry) -> Self {
        const OWN_COLUMNS: [&str; 7] = ["op", "user", "role", "target_id", "by", "text", "fp"];
        let [what, user, role, request, by, reason, proof] =
            OWN_COLUMNS.map(|key| log::text_of(it, key));
        let details = log::details(it, &OWN_COLUMNS).trim_start().into();
        Self {
            id: it.id,
            time: it.time.clone(),
            end: String::new(),
            user,
            role,
            what,
            request,
            by,
            reason,
            proof,
            details,
        }
    }
}

impl Summary {
    pub fn title(&self) -> String {
        format!("Access report for {}", self.overview.host)
    }

    pub fn sentences(&self) -> Vec<String> {
        let Overview { from, until, begins, zone, activations, lanes, .. } = &self.overview;
        let zone = zone.as_ref().map(|it| format!(" ({it})")).unwrap_or_default();
        let mut all = vec![format!("From {} to {}{zone}.", readable(from), readable(until))];
        let instant = |time: &str| time.parse::<jiff::Timestamp>().ok();
        if instant(begins) > instant(from) {
            all.push(format!("The record begins later: {}.", readable(begins)));
        }
        all.extend(self.filter.user.iter().map(|it| format!("Only the user {it}.")));
        all.extend(self.filter.role.iter().map(|it| format!("Only the role {it}.")));
        let (users, roles): (BTreeSet<_>, BTreeSet<_>) =
            lanes.iter().map(|it| (&it.user, &it.role)).unzip();
        all.push(format!(
            "{} of {} by {}; {} {}.",
            counted(*activations as usize, "activation"),
            counted(roles.len(), "role"),
            counted(users.len(), "user"),
            self.emergencies,
            if self.emergencies == 1 { "emergency" } else { "emergencies" },
        ));
        all
    }
}
