//! Limits on activations.

use super::{Activation, World};
use crate::scenario::*;

/// A time budget below this is spent.
const CRUMB: i64 = 100_000;

/// A role, a user or none for all together, and a place in that list of limits.
pub(super) type Meter = (usize, Option<usize>, usize);

impl<'a> World<'a> {
    pub(super) fn has_room(&self, activation: &Activation) -> bool {
        self.binding(activation).all(|(meter, limits)| {
            limits.activations.is_none_or(|most| self.usage(meter).1 < most)
                && limits
                    .concurrent
                    .is_none_or(|most| self.running(meter, &self.activations) < most.into())
        })
    }

    pub(super) fn has_time(&self, activation: &Activation) -> bool {
        self.binding(activation).all(|(meter, limits)| {
            limits.total_hours.is_none_or(|total| total * HOUR - self.usage(meter).0 >= CRUMB)
        })
    }

    /// Whether `earlier` leave it a place under each `concurrent` whose window is open.
    pub(super) fn fits_its_windows(&self, activation: &Activation, earlier: &[Activation]) -> bool {
        self.binding(activation).filter(|(_, it)| it.when.is_some()).all(|(meter, limits)| {
            limits.concurrent.is_none_or(|most| self.running(meter, earlier) < most.into())
        })
    }

    pub(super) fn count(&mut self, activation: &Activation) {
        for (meter, _) in self.binding(activation).collect::<Vec<_>>() {
            self.used.entry(meter).or_default().1 += 1;
        }
    }

    pub(super) fn expiry(&self, activation: &Activation) -> i64 {
        let ends = self.binding(activation).filter_map(|(_, limits)| {
            let longest = limits.hours_each? * HOUR;
            let mut start = self.now - self.now % HOUR;
            while start > activation.since && self.is_within(&limits.when, start - 1) {
                start -= HOUR;
            }
            Some(start.max(activation.since) + longest)
        });
        ends.fold(activation.expires, i64::min)
    }

    pub(super) fn drains(&self) -> impl Iterator<Item = i64> {
        self.activations.iter().flat_map(|it| self.binding(it)).filter_map(|(meter, limits)| {
            let left = limits.total_hours? * HOUR - self.usage(meter).0;
            Some(self.now + left / self.running(meter, &self.activations))
        })
    }

    /// No window opens or closes before `next`.
    pub(super) fn charge_until(&mut self, next: i64, is_new_day: bool) {
        for (meter, limits) in self.meters() {
            let was_open = self.is_within(&limits.when, self.now);
            let running = if was_open { self.running(meter, &self.activations) } else { 0 };
            let renews = if limits.per_day {
                is_new_day
            } else {
                !was_open && self.is_within(&limits.when, next)
            };
            let (time, count) = self.usage(meter);
            self.used.insert(
                meter,
                if renews { (0, 0) } else { (time + (next - self.now) * running, count) },
            );
        }
    }

    /// The activation's limits whose windows are open.
    fn binding(&self, activation: &Activation) -> impl Iterator<Item = (Meter, &'a Limits)> {
        self.meters().filter(|(meter, limits)| {
            self.draws_on(*meter, activation) && self.is_within(&limits.when, self.now)
        })
    }

    fn meters(&self) -> impl Iterator<Item = (Meter, &'a Limits)> + use<'a> {
        self.scenario.roles.iter().enumerate().flat_map(|(index, role)| {
            let pools = (0..USERS.len())
                .map(|user| (Some(user), &role.user_limits))
                .chain([(None, &role.limits)]);
            pools.flat_map(move |(user, all)| {
                all.iter().enumerate().map(move |(place, it)| ((index, user, place), it))
            })
        })
    }

    fn usage(&self, meter: Meter) -> (i64, u32) {
        self.used.get(&meter).copied().unwrap_or_default()
    }

    fn running(&self, meter: Meter, among: &[Activation]) -> i64 {
        among.iter().filter(|it| self.draws_on(meter, it)).count() as i64
    }

    fn draws_on(&self, (role, user, _): Meter, activation: &Activation) -> bool {
        activation.role == role && user.is_none_or(|user| user == self.user(activation.session))
    }
}
