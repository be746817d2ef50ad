//! The links from an assignment to a grant.

use rbac_policy::{Edge, Roles, View, only};
use rbac_terms::{ObjectId, RoleId, Timeline, describe_length};

use super::Link;
use super::routes::Asker;
use crate::prospects;

impl Asker<'_> {
    pub(super) fn chain(&self, role: RoleId, object: ObjectId) -> Vec<Link> {
        let (view, policy) = (self.view(), self.engine.policy());
        let name = |role| policy.roles.name(role);
        let mut chain = Vec::new();
        let mut link = |timeline: Timeline, text: String| chain.push(self.link(&timeline, text));

        let assigned = view.assigned_roles(self.person);
        let (first, edges) = self.path(
            view,
            &assigned,
            |edge| edge.activates,
            |end| (end == role).then(Timeline::always),
        );
        let first = first.unwrap_or(role);
        let is_assigned =
            |subject: &rbac_policy::Subject| subject.assignments.iter().any(|it| it.role == first);
        let group = self
            .person
            .groups
            .iter()
            .find(|group| policy.groups.get(*group).is_some_and(is_assigned));
        let through = group.map_or_else(String::new, |group| format!(" through group {group}"));
        link(
            view.assigned(self.person, first),
            format!("{} is assigned `{}`{through}", self.person.name, name(first)),
        );
        let describe = |verb: &str, senior: RoleId, edge: &Edge| {
            let restriction =
                if edge.strong { "while both are enabled" } else { "weakly restricted" };
            let by = if edge.mapping.is_some() { "by a mapping, " } else { "" };
            format!("`{}` {verb} `{}` ({by}{restriction})", name(senior), name(edge.junior))
        };
        for (senior, edge) in edges {
            link(view.edge_open(senior, &edge), describe("may activate", senior, &edge));
        }
        link(view.enabled(role), format!("`{}` is enabled", name(role)));

        let granted = |end| {
            let carrier = policy.carrier(end, object);
            self.has_grant(carrier, object).then(|| view.allows(carrier, self.op, object))
        };
        let (_, edges) =
            self.path(self.holder.mapped(), &only(role), |edge| edge.inherits, granted);
        for (senior, edge) in &edges {
            link(view.edge_open(*senior, edge), describe("inherits from", *senior, edge));
        }
        let end = edges.last().map_or(role, |(_, edge)| edge.junior);
        let last = policy.carrier(end, object);
        if last != end {
            link(
                Timeline::always(),
                format!("the session's categories let `{}` act as `{}`", name(end), name(last)),
            );
        }
        link(
            view.allows(last, self.op, object),
            format!("`{}` is granted {} on `{}`", name(last), self.op, policy.objects.name(object)),
        );
        chain.extend(self.limit_links(role));
        chain
    }

    fn limit_links(&self, role: RoleId) -> Vec<Link> {
        let policy = self.engine.policy();
        let mut links = Vec::new();
        for left in self.engine.remaining(self.person, role) {
            let whose = left.user.as_ref().map_or("all users", |user| user);
            let binds = self.engine.view().open(left.when).contains(self.engine.now());
            let during = left.when.map(|_| format!(" during {}", policy.schedule_label(left.when)));
            let mut add = |holds: bool, text: String| {
                let text =
                    format!("limit for {whose}{}: {text}", during.as_deref().unwrap_or_default());
                links.push(Link { holds: holds || !binds, text })
            };
            if let Some(total) = left.limits.total_time {
                add(
                    left.time_used < total,
                    format!(
                        "{} of {} left",
                        describe_length(total - left.time_used),
                        describe_length(total)
                    ),
                );
            }
            if let Some(most) = left.limits.activations {
                add(
                    left.activations < most,
                    format!("{} of {most} activations used", left.activations),
                );
            }
            if let Some(most) = left.limits.concurrent {
                add(
                    left.running < most,
                    format!("{} of {most} concurrent activations running", left.running),
                );
            }
            if let Some(longest) = left.limits.per_activation {
                add(true, format!("{longest} for each activation"));
            }
        }
        links.extend(policy.roles[role].approval.as_ref().map(|approval| Link {
            holds: self.approvers.is_none_or(|it| {
                prospects::check_approvers(self.engine, it, &self.person.name, role).is_ok()
            }),
            text: format!("each activation needs {}", approval.describe(policy)),
        }));
        let cleared = prospects::cleared_during(self.engine, self.person, role);
        if policy.roles[role].approval.is_some() && cleared.first_from(self.engine.now()).is_some()
        {
            links.push(Link {
                holds: true,
                ..self.link(&cleared, format!("{} needs no further approval", self.person.name))
            });
        }
        links.extend(
            policy.roles[role]
                .reason
                .as_ref()
                .map(|rule| Link { holds: true, text: format!("each activation needs {rule}") }),
        );
        links.extend(policy.roles[role].authenticate.map(|method| Link {
            holds: rbac_engine::check_provable(&self.engine.view(), self.person, role).is_ok(),
            text: format!("each activation needs proof by {method}"),
        }));
        links
    }

    fn link(&self, timeline: &Timeline, text: String) -> Link {
        let (now, zone) = (self.engine.now(), &self.engine.policy().zone);
        let holds = timeline.contains(now);
        let edge = timeline.next_edge(now).filter(|edge| *edge != self.engine.horizon());
        let text = match (holds, edge) {
            (true, None) => text,
            (true, Some(edge)) => format!("{text}, until {}", edge.display(zone)),
            (false, Some(edge)) => format!("{text}, but not before {}", edge.display(zone)),
            (false, None) => format!("{text}: not now, nor in the next year"),
        };
        Link { holds, text }
    }

    /// A way that is open now if there is any, and otherwise the shortest.
    fn path(
        &self,
        view: View,
        starts: &Roles,
        usable: impl Fn(&Edge) -> bool,
        goal: impl Fn(RoleId) -> Option<Timeline>,
    ) -> (Option<RoleId>, Vec<(RoleId, Edge)>) {
        let now = self.engine.now();
        let search = |must_be_open: bool| {
            let passes = |timeline: &Timeline| !must_be_open || timeline.contains(now);
            let starts = starts.iter().filter(|(_, it)| passes(it)).map(|(role, _)| *role);
            view.path(
                starts,
                |senior, edge| usable(edge) && passes(&view.edge_open(senior, edge)),
                |role| goal(role).as_ref().is_some_and(passes),
            )
        };
        search(true)
            .or_else(|| search(false))
            .map_or((None, Vec::new()), |(first, edges)| (Some(first), edges))
    }
}
