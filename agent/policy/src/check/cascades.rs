//! Cascades, with their routes and the ratings that would end them.

use rbac_terms::Report;

use crate::Policy;
use crate::cascade::{Step, cascades, describe_domain};

pub(crate) fn are_absent(policy: &Policy, report: &mut Report) {
    for cascade in cascades(policy) {
        let step = |step: &Step| {
            format!(" -> {} ({})", policy.label_name(&step.to), step.describe(policy))
        };
        let [from, to] = [&cascade.from, &cascade.to].map(|label| policy.label_name(label));
        let message = format!(
            "a cascade: keeping `{from}` from `{to}` needs assurance {}, but less guards the route {from}{}",
            cascade.needs,
            cascade.route.iter().map(step).collect::<String>(),
        );
        let (domains, is_any_enough) = cascade.remedy(policy);
        let names: Vec<String> = domains.iter().map(|it| describe_domain(policy, *it)).collect();
        let advice = format!(
            "it ends if {} {} `assurance = {}`",
            names.join(if is_any_enough { " or " } else { " and " }),
            if is_any_enough { "has" } else { "have" },
            cascade.needs,
        );
        report.error(
            domains.first().map(|it| policy.ratings[it.0].at).unwrap_or_default(),
            message,
            advice,
        );
    }
}
