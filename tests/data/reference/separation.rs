//! Separation of duty, cardinality and walls.

use super::{Activation, NEVER, World};
use crate::scenario::*;

impl World<'_> {
    /// Whether SSD or `max_users` is broken now or later. The schedules that they depend on repeat
    /// weekly, once their bounds have passed.
    pub fn breaks_a_constraint(&self) -> bool {
        let Scenario { roles, ssd, .. } = self.scenario;
        let hours = (1..24 * 19).map(|hour| self.now - self.now % HOUR + hour * HOUR);
        let ends = self.overrides.iter().map(|it| it.until).filter(|it| *it != NEVER);
        let is_crowded = |role: usize, at| {
            let users = || {
                (0..USERS.len()).filter(|user| self.holds(Fact::Assigned { user: *user, role }, at))
            };
            roles[role]
                .max_users
                .iter()
                .any(|(most, when)| self.is_within(when, at) && users().count() > *most)
        };
        [self.now].into_iter().chain(ends).chain(hours).any(|at| {
            (0..ROLES).any(|role| is_crowded(role, at))
                || ssd.iter().any(|it| self.breaks_ssd(it, at))
        })
    }

    fn breaks_ssd(&self, ssd: &Separation, at: i64) -> bool {
        let has_too_many = |has: &dyn Fn(usize) -> bool| match &ssd.form {
            Form::Permissions(all) => {
                let is_had = |(op, object): &&(usize, usize)| {
                    (0..ROLES).any(|role| self.allows(role, *op, *object, at, None) && has(role))
                };
                all.iter().filter(is_had).count() >= ssd.n
            }
            _ => ssd.roles.iter().filter(|role| has(**role)).count() >= ssd.n,
        };
        let is_authorized = |user, role| {
            (0..ROLES).any(|start| {
                self.reaches(start, &|it| self.contains(it, role), &|edge| edge.activates)
                    && self.holds(Fact::Assigned { user, role: start }, at)
            })
        };
        let by_one_user =
            || (0..USERS.len()).any(|user| has_too_many(&|role| is_authorized(user, role)));
        self.is_within(&ssd.when, at)
            && match &ssd.form {
                Form::OnEnabling => has_too_many(&|role| self.holds(Fact::Enabled { role }, at)),
                Form::Users(users) => {
                    by_one_user()
                        || has_too_many(&|role| users.iter().any(|user| is_authorized(*user, role)))
                }
                Form::Permissions(_) => {
                    by_one_user()
                        || (0..ROLES)
                            .any(|senior| has_too_many(&|role| self.contains(senior, role)))
                }
                _ => by_one_user(),
            }
    }

    pub(super) fn breaks_a_dsd(&self, activation: &Activation, earlier: &[Activation]) -> bool {
        self.scenario.dsd.iter().any(|dsd| {
            let in_scope = |it: &&Activation| match dsd.form {
                Form::PerSession => it.session == activation.session,
                _ => self.user(it.session) == self.user(activation.session),
            };
            let is_in_force = |role: &&usize| {
                earlier
                    .iter()
                    .filter(in_scope)
                    .chain([activation])
                    .any(|it| self.contains(it.role, **role))
            };
            self.is_within(&dsd.when, self.now)
                && dsd.roles.iter().filter(is_in_force).count() >= dsd.n
        })
    }

    /// By a wall, or by a DSD's period.
    pub(super) fn is_barred_by_the_past(&self, activation: &Activation) -> bool {
        let user = self.user(activation.session);
        let is_wanted = |role: &usize| self.contains(activation.role, *role);
        let are_too_many = |roles: &[usize], n: usize, was_had: &dyn Fn(usize) -> bool| {
            roles.iter().any(is_wanted)
                && roles.iter().filter(|it| is_wanted(it) || was_had(**it)).count() >= n
        };
        let by_wall = self.scenario.walls.iter().any(|wall| {
            let counts =
                |last: &i64| wall.lapses_hours.is_none_or(|hours| last + hours * HOUR > self.now);
            are_too_many(&wall.roles, 2, &|role| {
                self.last_had.get(&(user, role)).is_some_and(counts)
            })
        });
        let mut per_day = self.scenario.dsd.iter().filter(|dsd| dsd.form == Form::PerDay);
        by_wall
            || per_day.any(|dsd| {
                are_too_many(&dsd.roles, dsd.n, &|role| self.had_today.contains(&(user, role)))
            })
    }

    pub(super) fn remember_roles(&mut self) {
        for activation in self.activations.clone() {
            for role in
                (0..ROLES).filter(|role| self.contains(activation.role, *role)).collect::<Vec<_>>()
            {
                self.last_had.insert((self.user(activation.session), role), self.now);
                self.had_today.insert((self.user(activation.session), role));
            }
        }
    }

    pub(super) fn lapses(&self) -> impl Iterator<Item = i64> {
        let hours = self.scenario.walls.iter().filter_map(|wall| wall.lapses_hours);
        hours.flat_map(|hours| self.last_had.values().map(move |last| last + hours * HOUR))
    }

    fn contains(&self, senior: usize, role: usize) -> bool {
        self.reaches(senior, &|end| end == role, &|edge| edge.inherits)
    }
}
