//! Whether there are enough people to approve a role.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{DAY, Event, Fact, Instant, Name, RoleId};

use crate::Policy;
use crate::calendar::Calendar;
use crate::view::{Roles, View, only};

/// A last window that ends further ahead than this is one that recurs.
const FAR: i64 = 20 * 366 * DAY;

/// For each role that needs approval: who could give it, and until when. The empty name is a group's
/// members.
pub struct Approvers<'a>(&'a Policy, BTreeMap<RoleId, BTreeMap<Name, Instant>>);

impl<'a> Approvers<'a> {
    pub const REMEDY: &'static str = "give more people an approving role, or lower `count`";

    /// `has` says whether a user has a role active or approved already.
    pub fn of(view: &View<'a>, now: Instant, has: impl Fn(&Name, RoleId) -> bool) -> Self {
        let policy = view.policy;
        let mut found = Self(policy, BTreeMap::new());
        let needing: Vec<_> = (policy.roles.iter())
            .filter_map(|(id, role)| Some((id, &role.approval.as_ref()?.by)))
            .collect();
        if needing.is_empty() {
            return found;
        }
        let approved_with = |role| {
            let contained = view.contained(only(role));
            let by_it =
                needing.iter().filter(|(_, by)| by.iter().any(|it| contained.contains_key(it)));
            Some((role, by_it.map(|(id, _)| *id).collect::<Vec<_>>()))
                .filter(|(_, all)| !all.is_empty())
        };
        let approves: BTreeMap<_, _> =
            policy.roles.iter().filter_map(|(id, _)| approved_with(id)).collect();
        let mut candidates = holders(view, now, &approves.keys().copied().collect());
        // An approver's own role may need approval, so this goes on until nobody is added.
        loop {
            let is_able = |(user, role, _): &mut (Name, RoleId, _)| {
                has(user, *role) || found.suffice(*role, user)
            };
            let able: Vec<_> = candidates.extract_if(.., is_able).collect();
            if able.is_empty() {
                return found;
            }
            for (user, role, until) in able {
                for approved in &approves[&role] {
                    let known =
                        found.1.entry(*approved).or_default().entry(user.clone()).or_insert(until);
                    *known = until.max(*known);
                }
            }
        }
    }

    fn suffice(&self, role: RoleId, user: &Name) -> bool {
        self.until(role, user) != Instant::MIN
    }

    /// From when too few are left to approve the user's requests for the role.
    pub fn until(&self, role: RoleId, user: &Name) -> Instant {
        let Some(approval) = &self.0.roles[role].approval else { return Instant::MAX };
        let ends = self.others(role, user).flat_map(|(name, until)| {
            std::iter::repeat_n(
                *until,
                if name.is_empty() { approval.count.min(1 << 10) } else { 1 },
            )
        });
        let mut ends: Vec<Instant> = ends.collect();
        ends.sort();
        ends.into_iter().nth_back(approval.count.saturating_sub(1)).unwrap_or(Instant::MIN)
    }

    /// Why the user can never have the role approved, if that is so.
    pub fn shortage(&self, role: RoleId, user: &Name) -> Option<String> {
        let approval =
            self.0.roles[role].approval.as_ref().filter(|_| !self.suffice(role, user))?;
        Some(format!(
            "role `{}` needs approval by {} of {}, but {} other than {} could give it",
            self.0.roles.name(role),
            approval.count,
            self.0.role_names(approval.by.iter().copied()),
            match self.others(role, user).count() {
                0 => "nobody".to_owned(),
                few => format!("only {few}"),
            },
            if user.is_empty() { "its user" } else { user },
        ))
    }

    fn others(&self, role: RoleId, user: &Name) -> impl Iterator<Item = (&Name, &Instant)> {
        self.1
            .get(&role)
            .into_iter()
            .flatten()
            .filter(move |(name, _)| name.is_empty() || *name != user)
    }
}

/// Each person, each of `wanted` that they can activate from `now` on, and until when.
fn holders(view: &View, now: Instant, wanted: &BTreeSet<RoleId>) -> Vec<(Name, RoleId, Instant)> {
    let policy = view.policy;
    let calendar = Calendar::exhaustive(policy, now);
    let ever = View { calendar: &calendar, ..*view };
    let effects = || policy.triggers.iter().flat_map(|it| &it.effects);
    let by_trigger = effects().filter_map(|event| match event {
        Event::Set(Fact::Assigned { user, role }, true) => {
            Some((user.clone(), only(policy.roles.id(role)?)))
        }
        _ => None,
    });
    let may_be_enabled = effects().any(|it| matches!(it, Event::Set(Fact::Enabled { .. }, true)));
    let open = |assigned: Roles| {
        if may_be_enabled {
            ever.activatable_if_enabled(assigned)
        } else {
            ever.activatable_from(assigned)
        }
    };

    // The long calendar is worked out only for the few who come into question.
    let mut people = view.people();
    people.retain(|it| {
        view.activatable_if_enabled(view.assigned_roles(it)).keys().any(|it| wanted.contains(it))
    });
    let standing = people.iter().map(|it| (it.name.clone(), ever.assigned_roles(it)));
    let mut all = Vec::new();
    for (user, assigned) in standing.chain(by_trigger) {
        for (role, during) in open(assigned).into_iter().filter(|(role, _)| wanted.contains(role)) {
            let end = during.intervals().last().map(|it| it.until).filter(|end| *end > now);
            all.extend(end.map(|end| {
                (user.clone(), role, if end > now.plus(FAR) { Instant::MAX } else { end })
            }));
        }
    }
    all
}
