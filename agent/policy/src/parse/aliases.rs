//! `same_levels`: one level under several names.

use rbac_terms::{Name, Report, suggest};

use super::documents::Domain;
use super::keys::setting;
use super::levels::declared_levels;
use super::node::Node;
use crate::Policy;

/// Each name after the first of a list becomes another name of the first.
pub fn read(domains: &[Domain], policy: &mut Policy, report: &mut Report) {
    let main = domains.first().and_then(|top| top.documents.first());
    for list in main.into_iter().flat_map(|main| main.list(&setting::SAME_LEVELS)) {
        if list.items().len() < 2 {
            report.error(
                list.at,
                "each entry of `same_levels` lists two or more names",
                "write same_levels = [[\"ops/secret\", \"lab/geheim\"]]",
            );
            continue;
        }
        let aliases = &mut policy.labelling.aliases;
        let names = list.items().iter().filter_map(|item| declared_name(domains, item, report));
        let names: Vec<Name> = names.map(|it| aliases.get(&it).cloned().unwrap_or(it)).collect();
        let Some((first, others)) = names.split_first() else { continue };
        for other in others.iter().filter(|other| *other != first) {
            aliases.values_mut().filter(|it| *it == other).for_each(|it| *it = first.clone());
            aliases.insert(other.clone(), first.clone());
        }
    }
}

fn declared_name(domains: &[Domain], node: &Node, report: &mut Report) -> Option<Name> {
    let text = node.text(report)?;
    let (domain, level) = text.split_once('/').unwrap_or(("", text));
    // Their faults are reported when the levels are read.
    let names = |domain| {
        let declared = declared_levels(domain, &mut Report::default());
        declared.into_iter().map(|entry| &*entry.key)
    };
    if domains.iter().filter(|it| it.name == domain).flat_map(names).any(|name| name == level) {
        return Some(level.into());
    }
    let known: Vec<String> = (domains.iter())
        .flat_map(|it| names(it).map(|name| format!("{}/{name}", it.name)))
        .collect();
    let advice = suggest(text, known.iter().map(|it| it.trim_start_matches('/')));
    report.error(node.at, format!("unknown level `{text}`"), advice);
    None
}
