//! A policy with its expanded schedules.

use std::sync::{Arc, OnceLock};

use imbl::OrdMap;
use rbac_policy::{Calendar, Policy, View};
use rbac_terms::{Instant, Mode, Name, RoleId};

use crate::overrides::Overrides;

pub type Groups = OrdMap<Name, Vec<Name>>;

#[derive(Clone)]
pub struct Rules {
    pub policy: Arc<Policy>,
    pub calendar: Arc<Calendar>,
    exhaustive: Arc<OnceLock<Calendar>>,
}

impl Rules {
    pub fn around(policy: Arc<Policy>, now: Instant) -> Self {
        let calendar = Arc::new(Calendar::around(&policy, now));
        Self { policy, calendar, exhaustive: Arc::default() }
    }

    /// Reuses the expanded schedules, unless `now` is too far from when they were made.
    pub fn moved_to(&self, now: Instant) -> Self {
        if self.calendar.serves(now) {
            self.clone()
        } else {
            Self::around(self.policy.clone(), now)
        }
    }

    pub fn view<'a>(&'a self, overrides: &'a Overrides, groups: &'a Groups) -> View<'a> {
        let (overrides, groups) = (Some(overrides.standing()), Some(groups));
        View { overrides, groups, ..View::of(&self.policy, &self.calendar) }
    }

    /// All hosts at all times to come, with no run-time events.
    pub fn exhaustive_view<'a>(&'a self, groups: &'a Groups) -> View<'a> {
        // Copies of the engine that stand at other times share it, so it must not start from now.
        let expand = || Calendar::exhaustive(&self.policy, self.calendar.range().from);
        let view = View::of(&self.policy, self.exhaustive.get_or_init(expand));
        View { groups: Some(groups), ..view.everywhere() }
    }
}

/// Whether losing the role ends the whole session.
pub fn kills(policy: &Policy, role: RoleId) -> bool {
    policy.roles[role].kills_on_expiry && policy.mode == Mode::Enforce
}
