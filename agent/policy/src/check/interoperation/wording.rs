//! A fault in words: its chain of roles, and the mappings whose removal mends it.

use rbac_terms::{Instant, Interval, Location, RoleId, Timeline};

use super::faults::{Fault, Judge};
use crate::Edge;
use crate::check::assignments::starting;
use crate::constraints::ssd_breaches_by;
use crate::view::View;

impl Judge<'_> {
    /// The active roles that bring the holder `role` at `at`, against its domain's will.
    fn bringing(&self, role: RoleId, at: Instant) -> Vec<RoleId> {
        let through = self.holder.gains().remove(&role).unwrap_or_default();
        through
            .into_iter()
            .filter(|(_, during)| during.contains(at))
            .map(|(role, _)| role)
            .collect()
    }

    pub fn chain(&self, fault: &Fault, at: Instant) -> String {
        let (view, policy) = (&self.view, self.view.policy);
        let assigned = self.holder.assigned().iter().filter(|(_, it)| it.contains(at));
        let assigned: Vec<RoleId> = assigned.map(|(role, _)| *role).collect();
        let (starts, goals, through) = match fault {
            Fault::Gains(role) => (&assigned, vec![*role], Some(self.bringing(*role, at))),
            Fault::BreaksSsd(ssd) => {
                let found =
                    ssd_breaches_by(view, &self.holder.person, self.holder.assigned().clone());
                let own = found.into_iter().find(|it| std::ptr::eq(it.constraint, *ssd));
                (&assigned, own.map(|breach| breach.roles).unwrap_or_default(), None)
            }
            Fault::Loses(roles, constraint) => (roles, constraint.roles.clone(), None),
        };
        let is_open = |senior, edge: &Edge| match fault {
            Fault::Gains(_) => view.edge_open(senior, edge).contains(at),
            Fault::Loses(_, it) if it.per.is_some() || self.is_wall(it) => true,
            // Separation of duty counts a role whether or not it is enabled.
            _ => view.open(edge.when).contains(at),
        };
        let may_activate = !matches!(fault, Fault::Loses(..));
        let natives = view.alone().activatable_if_enabled(self.holder.assigned().clone());
        let way_to = |goal: &RoleId| {
            let inheriting = |from| {
                let passes = |senior, edge: &Edge| edge.inherits && is_open(senior, edge);
                View { natives: Some(&natives), ..*view }.path([from], passes, |end| end == *goal)
            };
            let is_active = |role| {
                through.as_ref().is_none_or(|it| it.contains(&role)) && inheriting(role).is_some()
            };
            let (first, mut edges) = view.path(
                starts.iter().copied(),
                |senior, edge| may_activate && edge.activates && is_open(senior, edge),
                is_active,
            )?;
            edges.extend(inheriting(edges.last().map_or(first, |(_, edge)| edge.junior))?.1);
            let steps = edges.iter().map(|(_, edge)| {
                let arrow = if edge.mapping.is_some() { "=>" } else { "->" };
                format!(" {arrow} {}", policy.roles.name(edge.junior))
            });
            Some(policy.roles.name(first).to_string() + &steps.collect::<String>())
        };
        goals.iter().filter_map(way_to).collect::<Vec<_>>().join(" and ")
    }

    pub fn describe(&self, who: &str, fault: &Fault, at: Instant) -> String {
        let (policy, chain) = (self.view.policy, self.chain(fault, at));
        let from = starting(&self.view, at, self.now);
        match fault {
            Fault::Gains(role) => {
                let then = Timeline::from(Interval::new(at, at.plus(1)));
                let mut through = self.bringing(*role, at).into_iter();
                let skipped = through.find_map(|it| self.holder.skipped_by(it, *role, &then));
                let without = skipped.map(|it| format!(" without {it}")).unwrap_or_default();
                let role = policy.roles.name(*role);
                format!(
                    "the principle of security is broken: {who} gains `{role}`{without}{from}, which its own domain denies them, by {chain}"
                )
            }
            Fault::BreaksSsd(ssd) => format!(
                "{} is broken through mappings for {who}{from}, by {chain}",
                ssd.describe("SSD", policy)
            ),
            Fault::Loses(roles, constraint) => {
                let roles = policy.role_names(roles.iter().copied());
                let rule = constraint
                    .describe(if self.is_wall(constraint) { "the wall" } else { "DSD" }, policy);
                format!(
                    "the principle of autonomy is broken: {who} can no longer have {roles} active{from}, as that breaks {rule}, by {chain}"
                )
            }
        }
    }

    /// The place to report the fault at, and a minimal set of mappings whose removal mends it.
    pub(crate) fn mending(&self, fault: &Fault) -> (Location, String) {
        let policy = self.view.policy;
        let is_mended = |unmapped: &[bool]| self.without(unmapped).first(fault).is_none();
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
