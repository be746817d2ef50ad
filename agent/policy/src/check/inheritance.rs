//! Seniors that have a junior's permissions without its approval or its limits.

use rbac_terms::{Person, Report};

use crate::safeguards::{lost, on_activation};
use crate::view::View;

/// It is an error unless the edge says that it inherits.
pub(crate) fn keeps_safeguards(view: &View, report: &mut Report) {
    let policy = view.policy;
    let of = |role| on_activation(view, &Person::default(), role);
    for (id, senior) in policy.roles.iter() {
        for edge in senior.juniors.iter().filter(|edge| edge.inherits) {
            let wanted = of(edge.junior);
            let skipped = if wanted.is_empty() { continue } else { lost(&wanted, &of(id)) };
            let Some(first) = skipped.first() else { continue };
            let message = format!(
                "`{}` inherits the permissions of `{}` without its {}: {}",
                policy.roles.name(id),
                policy.roles.name(edge.junior),
                first.noun(),
                skipped.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "),
            );
            let advice = "make the edge `kind = \"activate\"`";
            if policy.stated_kind.contains(&edge.at) {
                report.warn(edge.at, message, advice);
            } else {
                report.misleading(
                    edge.at,
                    message,
                    format!("{advice}, or \"both\" if that is meant"),
                );
            }
        }
    }
}
