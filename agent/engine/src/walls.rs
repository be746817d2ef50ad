//! Chinese walls: activating one role of a conflict class bars its user from the others, for good
//! or until the wall lapses.

use rbac_policy::Separation;
use rbac_policy::entitlement::Entitlement;
use rbac_policy::view::only;
use rbac_terms::names::{Name, RoleId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::Instant;

use crate::Engine;

/// Where the user stands against one wall.
struct Side {
    /// The serial of the first activation, or for one that is not on record a number above all.
    since: u64,
    role: RoleId,
    lapses: Instant,
}

impl Engine {
    /// The role and those that it inherits, as far as they are in some wall.
    pub(super) fn walled_within(&self, holder: &Entitlement, role: RoleId) -> Vec<RoleId> {
        within(holder, role, self.policy.walls.iter())
    }

    pub(super) fn record_walls(&mut self, user: &Name, role: RoleId, serial: u64) {
        for walled in self.walled_within(&self.entitlement(user), role) {
            let key = (user.clone(), self.policy.roles.name(walled).clone());
            if !self.state.walls.contains_key(&key) {
                self.state.walls.insert(key, serial);
            }
        }
    }

    /// When the user's activation of the role stops counting for the wall. `None` if there has been
    /// none that still counts.
    pub fn side_lapses(&self, user: &Name, role: RoleId, wall: &Separation) -> Option<Instant> {
        let walled = self.pasts(user, role).filter(|(first, _)| first.is_some());
        let ended =
            walled.map(|(_, last)| last.map_or(Instant::MAX, |it| it.ended)).max()?.finite();
        let lapses =
            ended.zip(wall.lapses).map_or(Instant::MAX, |(at, after)| after.after(at, &wall.zone));
        (lapses > self.now()).then_some(lapses)
    }

    /// `unrecorded` are walled roles that the user has active but that may not be on record yet. If
    /// a new wall separates two roles that are both on record, the user keeps the earlier.
    pub(super) fn check_walls(
        &self,
        holder: &Entitlement,
        role: RoleId,
        unrecorded: &[RoleId],
    ) -> Result<(), Refusal> {
        let (user, own) = (&holder.person.name, self.walled_within(holder, role));
        let barring = self.policy.walls.iter().filter_map(|wall| {
            let sides = wall.roles.iter().filter_map(|role| {
                let first = self.pasts(user, *role).filter_map(|(first, _)| first).min();
                let recorded = self.side_lapses(user, *role, wall).zip(first);
                let (lapses, since) = recorded
                    .or(unrecorded.contains(role).then_some((Instant::MAX, u64::MAX - 1)))
                    .or(own.contains(role).then_some((Instant::MAX, u64::MAX)))?;
                Some(Side { since, role: *role, lapses })
            });
            let mut sides: Vec<Side> = sides.collect();
            sides.sort_by_key(|it| (it.since, it.role));
            let barred = *own.iter().find(|it| wall.roles.contains(it) && **it != sides[0].role)?;
            let mut side = sides.remove(0);
            if own.iter().filter(|it| wall.roles.contains(it)).count() > 1 {
                side.lapses = Instant::MAX;
            }
            Some((wall, side, barred))
        });
        let Some((wall, side, barred)) = barring.rev().max_by_key(|(_, side, _)| side.lapses)
        else {
            return Ok(());
        };
        let [taken, barred] = [side.role, barred].map(|role| self.policy.roles.name(role));
        let cause = match side.since {
            u64::MAX => format!("the role includes `{taken}`"),
            _ => format!("{user} has activated `{taken}`"),
        };
        let message =
            format!("{cause}, so {} bars `{barred}`", wall.describe("the wall", &self.policy));
        let lapses = side.lapses.finite();
        let advice = lapses.map_or("someone else must take this role".into(), |at| {
            format!("it lapses {}", self.show(at))
        });
        Err(Refusal::new(Reason::Wall, message, advice).until(lapses))
    }
}

/// The role and those that it inherits, as far as one of `constraints` names them.
pub(super) fn within<'a>(
    holder: &Entitlement,
    role: RoleId,
    constraints: impl Iterator<Item = &'a Separation> + Clone,
) -> Vec<RoleId> {
    if constraints.clone().next().is_none() {
        return Vec::new();
    }
    let contained = holder.contained(only(role)).into_keys();
    contained.filter(|role| constraints.clone().any(|it| it.roles.contains(role))).collect()
}
