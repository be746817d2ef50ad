//! What a user's past bars. One role of a wall bars the others, for good or until the wall lapses.
//! A DSD with a period counts each role that they have had in it.

use std::collections::BTreeSet;

use rbac_policy::{Calendar, Entitlement, Separation, View};
use rbac_terms::{Instant, Interval, Name, Reason, Refusal, RoleId};

use super::{Walls, within};
use crate::claims::{Elsewhere, LastHeld, Side};

/// The past as it stands now, on this host and on the others.
pub struct Past<'a> {
    view: View<'a>,
    now: Instant,
    here: &'a Walls,
    elsewhere: &'a Elsewhere,
}

impl Walls {
    pub fn past<'a>(&'a self, view: &View<'a>, now: Instant, elsewhere: &'a Elsewhere) -> Past<'a> {
        Past { view: *view, now, here: self, elsewhere }
    }
}

/// The serials that stand for an activation which is not on record yet, and for one that is asked for.
const UNRECORDED: u64 = u64::MAX - 1;
const WANTED: u64 = u64::MAX;

impl Past<'_> {
    /// Each user and role whose activation on this host still counts for the wall.
    pub fn sides_taken(&self, wall: &Separation) -> Vec<(Name, Name)> {
        let stands = |(user, role): &&(Name, Name)| {
            let role = self.view.policy.roles.id(role).filter(|role| wall.roles.contains(role));
            role.is_some_and(|role| self.taken(user, role, wall, None).is_some())
        };
        self.here.walls.keys().filter(stands).cloned().collect()
    }

    /// `unrecorded` are walled roles that the user has active but that may not be on record yet. If
    /// a new wall separates two roles that are both on record, the user keeps the earlier.
    pub fn check_walls(
        &self,
        holder: &Entitlement,
        role: RoleId,
        unrecorded: &[RoleId],
    ) -> Result<(), Refusal> {
        let (policy, user) = (self.view.policy, &holder.person.name);
        let own = within(holder, role, policy.walls.iter());
        // No host's word that another side came first may open what one host's own record bars.
        let hosts: BTreeSet<Option<Name>> =
            self.elsewhere.sides_of(user).map(|it| it.host.clone()).chain([None]).collect();
        let words = Vec::from_iter(hosts.iter().map(Some).chain([None]));
        let judged =
            policy.walls.iter().flat_map(|wall| words.iter().map(move |word| (wall, *word)));
        let barring = judged.filter_map(|(wall, word)| {
            let sides = wall.roles.iter().filter_map(|role| {
                let (serial, lapses) = (self.taken(user, *role, wall, word))
                    .or(unrecorded.contains(role).then_some((UNRECORDED, Instant::MAX)))
                    .or(own.contains(role).then_some((WANTED, Instant::MAX)))?;
                Some((serial, *role, lapses))
            });
            let (serial, taken, lapses) = sides.min()?;
            let mut wanted = own.iter().filter(|role| wall.roles.contains(role));
            let lapses = if wanted.clone().count() > 1 { Instant::MAX } else { lapses };
            Some((lapses, wall, serial, [taken, *wanted.find(|role| **role != taken)?]))
        });
        let longest = barring.rev().max_by_key(|(lapses, ..)| *lapses);
        let Some((lapses, wall, serial, roles)) = longest else { return Ok(()) };
        let [taken, barred] = roles.map(|role| policy.roles.name(role));
        let cause = match serial {
            WANTED => format!("the role includes `{taken}`"),
            _ => format!("{user} has activated `{taken}`"),
        };
        let message = format!("{cause}, so {} bars `{barred}`", wall.describe("the wall", policy));
        let advice = lapses.finite().map_or("someone else must take this role".into(), |at| {
            format!("it lapses {}", at.display(&policy.zone))
        });
        Err(Refusal::new(Reason::Wall, message, advice).until(lapses.finite()))
    }

    /// Refuses roles that would be too many of a DSD's within its present period.
    pub fn check_periods(&self, holder: &Entitlement, roles: &[RoleId]) -> Result<(), Refusal> {
        let (policy, user) = (self.view.policy, &holder.person.name);
        let periodic = policy.dsd.iter().filter(|dsd| dsd.per.is_some());
        let own: Vec<RoleId> =
            roles.iter().flat_map(|role| within(holder, *role, periodic.clone())).collect();
        let broken = periodic.filter_map(|dsd| {
            let (wanted, others): (Vec<RoleId>, _) =
                dsd.roles.iter().partition(|role| own.contains(role));
            let dated = |role| Some((self.counts_until(user, role, dsd)?, role));
            let mut had: Vec<(Instant, RoleId)> = others.into_iter().filter_map(dated).collect();
            had.sort();
            let surplus =
                (wanted.len() + had.len()).checked_sub(dsd.n).filter(|_| !wanted.is_empty())?;
            Some((had.get(surplus).map_or(Instant::MAX, |(until, _)| *until), dsd, had))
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
            format!("someone else must take this role before {}", at.display(&policy.zone))
        });
        Err(Refusal::new(Reason::Dsd, message, advice).until(lifts.finite()))
    }

    /// The serial of the user's first activation of the role, and when that stops counting for the
    /// wall. `None` if there has been none that still counts. With a `word`, only by that of one host.
    fn taken(
        &self,
        user: &Name,
        role: RoleId,
        wall: &Separation,
        word: Option<&Option<Name>>,
    ) -> Option<(u64, Instant)> {
        let sides = || self.sides(user, role).filter(|side| word.is_none_or(|it| *it == side.host));
        let first = sides().filter_map(|side| side.walled).min()?;
        let walled = sides().filter(|side| side.walled.is_some());
        let ended = walled.map(|side| side.last.map_or(Instant::MAX, |last| last.ended)).max()?;
        let lapsing = ended.finite().zip(wall.lapses);
        let lapses = lapsing.map_or(Instant::MAX, |(at, after)| after.after(at, &wall.zone));
        (lapses > self.now).then_some((first, lapses))
    }

    /// The end of the last period in which the user had the role, if that is still to come.
    fn counts_until(&self, user: &Name, role: RoleId, dsd: &Separation) -> Option<Instant> {
        let (View { policy, calendar, .. }, now) = (self.view, self.now);
        let last_of = |held: LastHeld| match (held.on_clock.plus(-1), held.ended) {
            (last, Instant::MAX) => Some(last.finite().map_or(now, |last| last.max(now))),
            (Instant::MAX, ended) => Some(ended),
            (last, _) => last.finite(),
        };
        let last = self.sides(user, role).filter_map(|side| last_of(side.last?)).max()?;
        // The engine's calendar does not reach back to every window since then.
        let since_then = (last < calendar.range().from)
            .then(|| Calendar::over(policy, Interval::new(last, calendar.range().until)));
        let view = View::of(policy, since_then.as_ref().unwrap_or(calendar));
        Some(view.period(dsd.per, &dsd.zone, last).until).filter(|until| *until > now)
    }

    fn sides(&self, user: &Name, role: RoleId) -> impl Iterator<Item = Side> {
        let role = self.view.policy.roles.name(role);
        let others = self.elsewhere.sides_of(user).filter(move |side| side.role == *role);
        others.cloned().chain([self.here.side(user, role)])
    }
}
