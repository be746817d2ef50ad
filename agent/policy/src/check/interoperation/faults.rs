//! What the composition does to one holder of roles that the domains alone would not.

use std::collections::VecDeque;

use rbac_terms::{Instant, RoleId, Timeline};

use crate::Separation;
use crate::constraints::{breaches, first_known, ssd_breaches_by};
use crate::entitlement::Entitlement;
use crate::view::{Roles, View, only};

/// Sets of roles tried against one DSD or wall for one holder.
const COMBINATIONS: usize = 10_000;

/// What goes wrong, as a question that can be put to a view with some mappings left out.
pub enum Fault<'a> {
    Gains(RoleId),
    BreaksSsd(&'a Separation),
    /// A DSD or a wall keeps apart these roles of one domain, which that domain does not.
    Loses(Vec<RoleId>, &'a Separation),
}

pub struct Judge<'a> {
    pub view: View<'a>,
    pub holder: Entitlement<'a>,
    pub now: Instant,
}

impl<'a> Judge<'a> {
    pub(crate) fn faults(&self) -> Vec<(Fault<'a>, Instant)> {
        let policy = self.view.policy;
        let known = |during: &Timeline| first_known(&self.view, during, self.now);
        let gains = self.holder.gains().into_iter().filter_map(|(role, through)| {
            Some((Fault::Gains(role), through.values().filter_map(known).min()?))
        });
        let mut faults: Vec<_> = gains.collect();
        if policy.ssd.is_empty() && policy.dsd.is_empty() && policy.walls.is_empty() {
            return faults;
        }
        let ssd = ssd_breaches_by(&self.view, &self.holder.person, self.holder.assigned().clone());
        let reached = self.view.reachable(self.holder.assigned().clone());
        let is_touched = |it: &&Separation| {
            it.roles.iter().filter(|role| reached.contains_key(role)).count() >= it.n
        };
        let dynamic = policy.dsd.iter().chain(&policy.walls).filter(is_touched);
        let others = (ssd.iter().map(|it| Fault::BreaksSsd(it.constraint)))
            .chain(dynamic.filter_map(|constraint| self.first_loss(constraint)));
        faults.extend(others.filter_map(|fault| self.first(&fault).map(|at| (fault, at))));
        faults
    }

    /// The smallest set of one domain's roles that `constraint` keeps apart only in the composition.
    fn first_loss(&self, constraint: &'a Separation) -> Option<Fault<'a>> {
        let domain = |role: RoleId| self.view.policy.roles[role].domain;
        let touches = |role: &RoleId| {
            self.holder.led_to(only(*role)).keys().any(|it| constraint.roles.contains(it))
        };
        let roles: Vec<RoleId> = self.own().into_keys().filter(touches).collect();
        let mut sets: VecDeque<Vec<RoleId>> = roles.iter().map(|role| vec![*role]).collect();
        for _ in 0..COMBINATIONS {
            let set = sets.pop_front()?;
            let fault = Fault::Loses(set.clone(), constraint);
            if self.first(&fault).is_some() {
                return Some(fault);
            }
            let later = roles.iter().filter(|role| {
                set.len() < constraint.n
                    && set.last() < Some(role)
                    && domain(**role) == domain(set[0])
            });
            sets.extend(later.map(|role| [&set[..], &[*role]].concat()));
        }
        None
    }

    pub fn without<'b>(&'b self, unmapped: &'b [bool]) -> Judge<'b> {
        let view = View { unmapped, ..self.view };
        Judge { view, holder: self.holder.under(view), now: self.now }
    }

    /// When the fault first shows.
    pub fn first(&self, fault: &Fault) -> Option<Instant> {
        let during = match fault {
            Fault::Gains(role) => {
                let through = self.holder.gains().remove(role).unwrap_or_default();
                through.values().fold(Timeline::never(), |all, one| all.union(one))
            }
            Fault::BreaksSsd(ssd) => {
                let [composed, alone] = [self.view, self.view.alone()].map(|view| {
                    let found =
                        ssd_breaches_by(&view, &self.holder.person, self.holder.assigned().clone());
                    let own = found.into_iter().find(|it| std::ptr::eq(it.constraint, *ssd));
                    own.map(|breach| breach.during).unwrap_or_default()
                });
                composed.without(&alone)
            }
            Fault::Loses(roles, constraint) => self.lost(roles, constraint),
        };
        first_known(&self.view, &during, self.now)
    }

    pub(crate) fn is_wall(&self, constraint: &Separation) -> bool {
        self.view.policy.walls.iter().any(|wall| std::ptr::eq(wall, constraint))
    }

    fn own(&self) -> Roles {
        self.view.alone().activatable_from(self.holder.assigned().clone())
    }

    /// When the domain alone lets the holder have `roles` in a way that `constraint` now does not.
    fn lost(&self, roles: &[RoleId], constraint: &Separation) -> Timeline {
        let (policy, alone, own) = (self.view.policy, self.view.alone(), self.own());
        let ahead = Timeline::starting(self.now);
        let counts_in = |role: &RoleId| {
            let open = own.get(role).map(|it| it.intersection(&ahead)).unwrap_or_default();
            match constraint.per {
                Some(per) => self.view.periods_of(&open, per, &constraint.zone),
                None if self.is_wall(constraint) && !open.is_never() => Timeline::always(),
                None => open,
            }
        };
        let together =
            roles.iter().fold(Timeline::always(), |all, role| all.intersection(&counts_in(role)));
        let active = || -> Roles { roles.iter().map(|role| (*role, together.clone())).collect() };
        let broken = |it: &Separation, mut held: Roles| {
            // What is on record counts whenever the edge that led to it was open.
            if it.per.is_some() || self.is_wall(it) {
                held.values_mut().for_each(|during| *during = together.clone());
            }
            let found = breaches(&self.view, std::slice::from_ref(it), &held).pop();
            found.map(|breach| breach.during).unwrap_or_default()
        };
        let domain = policy.roles[roles[0]].domain;
        let lasts_as_long = |dsd: &&Separation| {
            !self.is_wall(constraint) && constraint.per.is_none_or(|per| dsd.per == Some(per))
        };
        let at_home = (policy.dsd.iter().filter(lasts_as_long).filter(|it| it.domain == domain))
            // A wall between a domain's roles is as deliberate in the file that composes them.
            .chain(&policy.walls)
            .fold(Timeline::never(), |all, it| all.union(&broken(it, alone.contained(active()))));
        broken(constraint, self.holder.led_to(active())).without(&at_home)
    }
}
