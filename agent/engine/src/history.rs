//! When each user last had a role, for walls that lapse and for DSDs with a period.

use std::collections::BTreeSet;

use rbac_policy::Separation;
use rbac_policy::calendar::Calendar;
use rbac_policy::entitlement::Entitlement;
use rbac_policy::view::{View, only};
use rbac_terms::names::{Name, RoleId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::Instant;
use rbac_terms::timeline::Interval;

use crate::Engine;
use crate::records::LastHeld;
use crate::state::update_all;
use crate::walls::within;

impl Engine {
    /// Brings the user's records in line with the roles that they have in force now.
    pub(super) fn record_holding(&mut self, user: &Name) {
        let (policy, now) = (self.policy.clone(), self.now());
        let of_user = self.state.last_held.range((user.clone(), Name::default())..);
        let mut roles: BTreeSet<Name> =
            of_user.take_while(|(key, _)| key.0 == *user).map(|(key, _)| key.1.clone()).collect();
        let remembering = (policy.walls.iter().chain(&policy.dsd))
            .filter(|it| it.per.is_some() || it.lapses.is_some());
        roles.extend(remembering.flat_map(|it| &it.roles).map(|it| policy.roles.name(*it).clone()));
        if roles.is_empty() {
            return;
        }
        let active =
            self.activations_of(user).into_iter().filter_map(|(_, it)| policy.roles.id(&it.role));
        let held = self.entitlement(user).contained(active.flat_map(only).collect());
        for role in roles {
            let is_held = policy.roles.id(&role).is_some_and(|id| held.contains_key(&id));
            let key = (user.clone(), role);
            let known = self.state.last_held.get(&key).copied();
            if is_held == known.is_some_and(|it| it.ended == Instant::MAX) {
                continue;
            }
            // An activation counts for the instant at which it starts, however short it is.
            let (ended, on_clock) = if is_held { (Instant::MAX, now.plus(1)) } else { (now, now) };
            let on_clock =
                known.and_then(|it| it.on_clock.finite()).map_or(on_clock, |it| it.max(on_clock));
            self.state.last_held.insert(key, LastHeld { ended, on_clock });
        }
    }

    /// A side that was taken before its wall could lapse has no date. It counts from now.
    pub(super) fn date_walls(&mut self) {
        let (policy, now) = (self.policy.clone(), self.now());
        let lapsing = policy.walls.iter().filter(|wall| wall.lapses.is_some());
        let roles: BTreeSet<&Name> =
            lapsing.flat_map(|it| &it.roles).map(|it| policy.roles.name(*it)).collect();
        for key in self.state.walls.clone().keys().filter(|(_, role)| roles.contains(role)) {
            let dated = LastHeld { ended: now, on_clock: Instant::MIN };
            self.state.last_held.entry(key.clone()).or_insert(dated);
        }
    }

    /// A record that lies ahead shows that the clock was wrong, or is now. From here on it goes by
    /// the time that has passed, which is right in both cases.
    pub(super) fn undo_postdating(&mut self) {
        let latest = self.now().plus(1);
        update_all(&mut self.state.last_held, |held| {
            held.on_clock = if held.on_clock > latest { Instant::MAX } else { held.on_clock };
        });
    }

    /// Those roles of DSDs with a period that `role` puts in force.
    pub(super) fn kept_apart_within(&self, holder: &Entitlement, role: RoleId) -> Vec<RoleId> {
        within(holder, role, self.policy.dsd.iter().filter(|dsd| dsd.per.is_some()))
    }

    /// Refuses roles that would be too many of a DSD's within its present period.
    pub(super) fn check_periods(
        &self,
        holder: &Entitlement,
        roles: &[RoleId],
    ) -> Result<(), Refusal> {
        let (policy, user) = (&*self.policy, &holder.person.name);
        let own: Vec<RoleId> =
            roles.iter().flat_map(|it| self.kept_apart_within(holder, *it)).collect();
        let broken = policy.dsd.iter().filter(|it| it.per.is_some()).filter_map(|dsd| {
            let (wanted, others): (Vec<RoleId>, _) =
                dsd.roles.iter().partition(|it| own.contains(it));
            let mut had: Vec<(Instant, RoleId)> = others
                .into_iter()
                .filter_map(|it| Some((self.counts_until(user, it, dsd)?, it)))
                .collect();
            had.sort();
            let surplus =
                (wanted.len() + had.len()).checked_sub(dsd.n).filter(|_| !wanted.is_empty())?;
            Some((had.get(surplus).map_or(Instant::MAX, |it| it.0), dsd, had))
        });
        let Some((lifts, dsd, had)) = broken.max_by_key(|(lifts, ..)| *lifts) else {
            return Ok(());
        };
        let had = policy.role_names(had.into_iter().map(|(_, role)| role));
        let message = format!(
            "{}{} would break {}",
            if had.is_empty() { had } else { format!("{user} has had {had} in this period, so ") },
            policy.role_names(roles.iter().copied()),
            dsd.describe("DSD", policy),
        );
        let advice = lifts.finite().map_or("someone else must take this role".into(), |at| {
            format!("someone else must take this role before {}", self.show(at))
        });
        Err(Refusal::new(Reason::Dsd, message, advice).until(lifts.finite()))
    }

    /// The end of the last period in which the user had the role, if that is still to come.
    fn counts_until(&self, user: &Name, role: RoleId, dsd: &Separation) -> Option<Instant> {
        let last_of = |held: LastHeld| match (held.on_clock.plus(-1), held.ended) {
            (last, Instant::MAX) => Some(last.finite().map_or(self.now(), |it| it.max(self.now()))),
            (Instant::MAX, ended) => Some(ended),
            (last, _) => last.finite(),
        };
        let last = self.pasts(user, role).filter_map(|(_, held)| last_of(held?)).max()?;
        // The engine's calendar does not reach back to every window since then.
        let since_then = (last < self.calendar.range().from)
            .then(|| Calendar::over(&self.policy, Interval::new(last, self.horizon())));
        let calendar = since_then.as_ref().unwrap_or(&self.calendar);
        let until = View::of(&self.policy, calendar).period(dsd.per, &dsd.zone, last).until;
        (until > self.now()).then_some(until)
    }
}
