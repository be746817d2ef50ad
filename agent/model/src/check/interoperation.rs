//! The principles of secure interoperation. Autonomy: nothing that a domain allows is lost.
//! Security: nothing that it denies its own users is gained.

use std::collections::BTreeSet;

use super::assignments::starting;
use crate::constraints::{breaches, first_known};
use crate::diagnostic::{Location, Report};
use crate::policy::{DomainId, Edge, Person, Policy, RoleId, Separation};
use crate::time::Instant;
use crate::timeline::Timeline;
use crate::view::{Roles, View, only};

/// Sets of roles tried against one DSD for one holder.
const COMBINATIONS: usize = 10_000;
const FINDINGS: usize = 50;

/// A user or a group; or, for a role that nobody has yet, whoever is given it.
struct Holder {
    who: String,
    assigned: Roles,
    /// The domains whose own user this is.
    homes: BTreeSet<DomainId>,
}

/// What goes wrong, as a question that can be put to a view with some mappings left out.
enum Fault<'a> {
    Gains(RoleId),
    BreaksSsd(&'a Separation),
    /// These roles of one domain can no longer be active together.
    Loses(Vec<RoleId>, &'a Separation),
}

struct Judge<'a> {
    composed: View<'a>,
    alone: View<'a>,
    now: Instant,
}

pub fn is_secure(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    if policy.domains.len() == 1 {
        return;
    }
    let unmapped = vec![true; policy.mappings.len()];
    let judge = Judge { composed: *view, alone: View { unmapped: &unmapped, ..*view }, now };
    let mut reported = BTreeSet::new();
    for holder in judge.holders() {
        for (fault, at) in judge.faults(&holder) {
            let chain = judge.chain(&holder, &fault, at);
            if reported.len() < FINDINGS && reported.insert(chain.clone()) {
                let (place, advice) = judge.mending(&holder, &fault);
                report.error(place, judge.describe(&holder, &fault, at, &chain), advice);
            }
        }
    }
    confinement_takes_nothing(policy, report);
}

/// How the person gains a role that one of their domains denies them, if they do.
pub fn forbidden_gain(view: &View, person: &Person, now: Instant) -> Option<String> {
    let unmapped = vec![true; view.policy.mappings.len()];
    let judge = Judge { composed: *view, alone: View { unmapped: &unmapped, ..*view }, now };
    let holder = judge.holder(person);
    let (fault, at) =
        judge.faults(&holder).into_iter().find(|(fault, _)| matches!(fault, Fault::Gains(_)))?;
    Some(judge.describe(&holder, &fault, at, &judge.chain(&holder, &fault, at)))
}

impl<'a> Judge<'a> {
    fn holders(&self) -> Vec<Holder> {
        let policy = self.composed.policy;
        let mut holders: Vec<Holder> =
            policy.everyone().map(|(person, _)| self.holder(&person)).collect();
        let held: BTreeSet<RoleId> = holders
            .iter()
            .flat_map(|it| self.alone.reachable(it.assigned.clone()).into_keys())
            .collect();
        let unheld =
            policy.roles.iter().filter(|(id, role)| !held.contains(id) && role.level.is_none());
        holders.extend(unheld.map(|(id, role)| Holder {
            who: format!("whoever is assigned `{}`", policy.roles.name(id)),
            assigned: only(id),
            homes: BTreeSet::from([role.domain]),
        }));
        holders
    }

    fn holder(&self, person: &Person) -> Holder {
        let policy = self.composed.policy;
        let mut assigned = self.composed.assigned_roles(person);
        assigned.retain(|role, _| policy.roles[*role].level.is_none());
        let listed = policy.subjects(person).flat_map(|subject| subject.domains.keys().copied());
        let homes = listed.chain(assigned.keys().map(|role| policy.roles[*role].domain)).collect();
        Holder { who: person.describe(), assigned, homes }
    }

    fn faults(&self, holder: &Holder) -> Vec<(Fault<'a>, Instant)> {
        let policy = self.composed.policy;
        let reached = self.composed.reachable(holder.assigned.clone());
        let at_home =
            reached.keys().filter(|role| holder.homes.contains(&policy.roles[**role].domain));
        let own = self.alone.usable(holder.assigned.clone());
        let gains = at_home
            .filter(|role| !own.get(role).is_some_and(Timeline::is_always))
            .map(|role| Fault::Gains(*role));
        let is_touched = |constraint: &&Separation| {
            constraint.roles.iter().filter(|role| reached.contains_key(role)).count()
                >= constraint.n
        };
        let losses =
            policy.dsd.iter().filter(is_touched).filter_map(|dsd| self.first_loss(holder, dsd));
        let candidates =
            gains.chain(policy.ssd.iter().filter(is_touched).map(Fault::BreaksSsd)).chain(losses);
        candidates
            .filter_map(|fault| self.first(&self.composed, holder, &fault).map(|at| (fault, at)))
            .collect()
    }

    /// The smallest set of one domain's roles that `dsd` keeps apart only in the composition.
    fn first_loss(&self, holder: &Holder, dsd: &'a Separation) -> Option<Fault<'a>> {
        let domain = |role: RoleId| self.composed.policy.roles[role].domain;
        let touches = |role: &RoleId| {
            self.composed.contained(only(*role)).keys().any(|it| dsd.roles.contains(it))
        };
        let roles: Vec<RoleId> = self
            .alone
            .activatable_from(holder.assigned.clone())
            .into_keys()
            .filter(touches)
            .collect();
        let mut sets: std::collections::VecDeque<Vec<RoleId>> =
            roles.iter().map(|role| vec![*role]).collect();
        for _ in 0..COMBINATIONS {
            let set = sets.pop_front()?;
            let fault = Fault::Loses(set.clone(), dsd);
            if self.first(&self.composed, holder, &fault).is_some() {
                return Some(fault);
            }
            let later = roles.iter().filter(|role| {
                set.len() < dsd.n && set.last() < Some(role) && domain(**role) == domain(set[0])
            });
            sets.extend(later.map(|role| [&set[..], &[*role]].concat()));
        }
        None
    }

    /// When the fault first shows in `view`.
    fn first(&self, view: &View, holder: &Holder, fault: &Fault) -> Option<Instant> {
        let of = |roles: Roles, role: &RoleId| roles.get(role).cloned().unwrap_or_default();
        let broken =
            |view: &View, constraints: &[Separation], held: &Roles, domain: Option<DomainId>| {
                let found = breaches(view, constraints, held)
                    .into_iter()
                    .filter(|it| domain.is_none_or(|domain| it.constraint.domain == domain));
                found.fold(Timeline::never(), |all, breach| all.union(&breach.during))
            };
        let assigned = || holder.assigned.clone();
        let during = match fault {
            Fault::Gains(role) => {
                of(view.usable(assigned()), role).without(&of(self.alone.usable(assigned()), role))
            }
            Fault::BreaksSsd(ssd) => {
                let [composed, alone] = [view, &self.alone].map(|it| {
                    broken(it, std::slice::from_ref(ssd), &it.reachable(assigned()), None)
                });
                composed.without(&alone)
            }
            Fault::Loses(roles, dsd) => {
                let activatable = self.alone.activatable_from(assigned());
                let together = roles
                    .iter()
                    .fold(Timeline::always(), |all, role| all.intersection(&activatable[role]));
                let active = || roles.iter().map(|role| (*role, together.clone())).collect();
                let domain = view.policy.roles[roles[0]].domain;
                let at_home = broken(
                    &self.alone,
                    &view.policy.dsd,
                    &self.alone.contained(active()),
                    Some(domain),
                );
                broken(view, std::slice::from_ref(dsd), &view.contained(active()), None)
                    .without(&at_home)
            }
        };
        first_known(view, &during, self.now)
    }

    fn chain(&self, holder: &Holder, fault: &Fault, at: Instant) -> String {
        let (view, policy) = (&self.composed, self.composed.policy);
        let assigned: Vec<RoleId> = holder
            .assigned
            .iter()
            .filter(|(_, it)| it.contains(at))
            .map(|(role, _)| *role)
            .collect();
        // Separation of duty counts a role whether or not it is enabled.
        let (starts, goals, needs_enabling) = match fault {
            Fault::Gains(role) => (&assigned, std::slice::from_ref(role), true),
            Fault::BreaksSsd(ssd) => (&assigned, &ssd.roles[..], false),
            Fault::Loses(roles, dsd) => (roles, &dsd.roles[..], false),
        };
        let is_open = |senior, edge: &Edge| {
            if needs_enabling { view.edge_open(senior, edge) } else { view.open(edge.when) }
                .contains(at)
        };
        let may_activate = !matches!(fault, Fault::Loses(..));
        let way_to = |goal: &RoleId| {
            let inheriting = |from| {
                view.path(
                    [from],
                    |senior, edge| edge.inherits && is_open(senior, edge),
                    |end| end == *goal,
                )
            };
            let is_active = |role| {
                (!needs_enabling || view.enabled(role).contains(at)) && inheriting(role).is_some()
            };
            let (first, mut edges) = view.path(
                starts.iter().copied(),
                |senior, edge| may_activate && edge.activates && is_open(senior, edge),
                is_active,
            )?;
            edges.extend(inheriting(edges.last().map_or(first, |(_, edge)| edge.junior))?.1);
            let steps = edges.iter().map(|(_, edge)| {
                format!(
                    " {} {}",
                    if edge.mapping.is_some() { "=>" } else { "->" },
                    policy.roles.name(edge.junior)
                )
            });
            Some(policy.roles.name(first).to_string() + &steps.collect::<String>())
        };
        goals.iter().filter_map(way_to).collect::<Vec<_>>().join(" and ")
    }

    fn describe(&self, holder: &Holder, fault: &Fault, at: Instant, chain: &str) -> String {
        let (policy, who) = (self.composed.policy, &holder.who);
        let from = starting(&self.composed, at, self.now);
        match fault {
            Fault::Gains(role) => {
                let role = policy.roles.name(*role);
                format!(
                    "the principle of security is broken: {who} gains `{role}`{from}, which its own domain denies them, by {chain}"
                )
            }
            Fault::BreaksSsd(ssd) => format!(
                "{} is broken through mappings for {who}{from}, by {chain}",
                ssd.describe("SSD", policy)
            ),
            Fault::Loses(roles, dsd) => {
                let (roles, dsd) =
                    (policy.role_names(roles.iter().copied()), dsd.describe("DSD", policy));
                format!(
                    "the principle of autonomy is broken: {who} can no longer have {roles} active{from}, as that breaks {dsd}, by {chain}"
                )
            }
        }
    }

    /// The place to report the fault at, and a minimal set of mappings whose removal mends it.
    fn mending(&self, holder: &Holder, fault: &Fault) -> (Location, String) {
        let policy = self.composed.policy;
        let is_mended = |unmapped: &[bool]| {
            self.first(&View { unmapped, ..self.composed }, holder, fault).is_none()
        };
        let count = policy.mappings.len();
        let mut singles = (0..count)
            .rev()
            .map(|index| (0..count).map(|other| other == index).collect::<Vec<bool>>());
        let unmapped = singles.find(|it| is_mended(it)).unwrap_or_else(|| {
            let mut unmapped = vec![true; count];
            for index in 0..count {
                unmapped[index] = false;
                unmapped[index] = !is_mended(&unmapped);
            }
            unmapped
        });
        let removed: Vec<_> = policy
            .mappings
            .iter()
            .zip(&unmapped)
            .filter(|(_, is_removed)| **is_removed)
            .map(|(it, _)| it)
            .collect();
        let names: Vec<String> = removed
            .iter()
            .map(|it| format!("{} => {}", policy.roles.name(it.from), policy.roles.name(it.to)))
            .collect();
        match (removed.first(), fault) {
            (_, Fault::Loses(_, dsd)) if !is_mended(&unmapped) => {
                (dsd.at, "move this constraint into the domain, or remove it".into())
            }
            (first, _) => (
                first.map(|it| it.at).unwrap_or_default(),
                format!(
                    "remove the mapping{} {}",
                    if names.len() == 1 { "" } else { "s" },
                    names.join(" and ")
                ),
            ),
        }
    }
}

/// A confined session gets no `public` access, so one domain's confinement of a user would take
/// away what another domain gives them.
fn confinement_takes_nothing(policy: &Policy, report: &mut Report) {
    for (person, subject) in policy.everyone().filter(|(_, subject)| subject.confined) {
        let mut public = policy.objects.iter().filter(|(_, object)| !object.public.is_empty());
        if let Some((id, _)) =
            public.find(|(_, object)| subject.domains.get(&object.domain) == Some(&false))
        {
            let message = format!(
                "the principle of autonomy is broken: one domain confines {}, who so loses what is public in `{}`",
                person.describe(),
                policy.objects.name(id),
            );
            report.error(subject.at, message, "confine them in both domains, or in neither");
        }
    }
}
