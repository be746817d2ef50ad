//! What the tables' tests share.

use jiff::tz::TimeZone;
use rbac_policy::{Calendar, Policy, View};
use rbac_terms::{HOUR, Instant, Interval, RoleId};

use crate::proofs::Proof;
use crate::rows::Rows;
use crate::sessions::{Activation, Session, Sessions};

/// So many hours after the start of a Monday.
pub fn hour(hours: i64) -> Instant {
    Instant::parse("2027-01-04 00:00", &TimeZone::UTC).unwrap().plus(hours * HOUR)
}

pub struct Fixture(Policy, Calendar);

impl Fixture {
    pub fn of(text: &str) -> Self {
        let files = rbac_terms::Snapshot::of_text("policy.toml", &format!("version = 1\n{text}"));
        let policy =
            rbac_policy::load::load_snapshot(&files, &TimeZone::UTC, hour(0)).unwrap().policy;
        let calendar = Calendar::around(&policy, hour(0));
        Self(policy, calendar)
    }

    pub fn view(&self) -> View<'_> {
        View::of(&self.0, &self.1)
    }

    pub fn role(&self, name: &str) -> RoleId {
        self.0.role_id(name).unwrap()
    }
}

/// One session for each user and role, numbered from 1, in which it has been active since `hour(0)`.
pub fn sessions(active: &[(&str, &str)]) -> Sessions {
    let mut sessions = Sessions::default();
    for (id, (user, role)) in (1..).zip(active) {
        let activation = Activation {
            role: (*role).into(),
            serial: id,
            is_permitted: false,
            request: None,
            since: hour(0),
            expires: Instant::MAX,
            drained: Instant::MAX,
            window: Interval::ALL,
            proof: Proof::default(),
            lease: Instant::MAX,
        };
        let session = Session {
            user: (*user).into(),
            uid: 1000,
            slot: 0,
            opened: hour(0),
            sealed: false,
            confined: false,
            ended: false,
            doomed: false,
            level: None,
            activations: [activation].into_iter().collect(),
            wishes: Default::default(),
        };
        sessions.replace(id, Some(session));
    }
    sessions
}

/// Each stored row, as its table, key and value.
pub fn rows<T: Rows + Default>(tables: &T) -> Vec<String> {
    let mut rows = Vec::new();
    tables.add_changes("", &T::default(), &mut rows).unwrap();
    rows.into_iter()
        .map(|row| format!("{} {} {}", row.table, row.key, row.value.unwrap()))
        .collect()
}
