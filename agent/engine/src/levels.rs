//! A session has one label: one level's pair of roles, and never another level's.

use std::collections::BTreeSet;

use rbac_policy::{Categories, Entitlement, Label, Policy};
use rbac_terms::{LevelId, Name, Reason, Refusal, RoleId, SessionId, Wanted};

use crate::sessions::Session;

/// The label that `wanted` gives the session `id`, which is at `fixed`, if it gives one.
pub fn of_activation(
    policy: &Policy,
    id: SessionId,
    fixed: Option<&Name>,
    wanted: &Wanted,
) -> Result<Option<Name>, Refusal> {
    let Some(label) = label_in(policy, wanted, fixed)? else { return Ok(None) };
    let name = policy.label_name(&label);
    let Some(fixed) = fixed.filter(|fixed| policy.label(fixed).as_ref() != Ok(&label)) else {
        return Ok(Some(name));
    };
    let message = format!(
        "session {id} is at level `{fixed}` for life, since it could carry data to another in memory"
    );
    let advice = format!("open a new one with `rbacctl shell --level {name}`");
    Err(Refusal::new(Reason::Level, message, advice))
}

/// The label of a new session. The process keeps its arguments, its environment and its pipes, so
/// it may go up but never down.
pub fn of_opening(
    policy: &Policy,
    from: Option<Name>,
    wanted: &Wanted,
) -> Result<Option<Name>, Refusal> {
    let (Some(left), Some(label)) = (&from, label_in(policy, wanted, from.as_ref())?) else {
        return Ok(from);
    };
    let name = policy.label_name(&label);
    if policy.label(left).is_ok_and(|left| policy.dominates(&label, &left)) {
        return Ok(Some(name));
    }
    let message =
        format!("this process is at level `{left}`, and could carry data down to `{name}`");
    Err(Refusal::new(Reason::Level, message, "start from a session that has no level"))
}

/// Refuses a label that the holder is not cleared for.
pub fn check_clearance(
    policy: &Policy,
    holder: &Entitlement,
    label: &Label,
) -> Result<(), Refusal> {
    let user = &holder.person.name;
    if let Some((home, gained)) = holder.gained_at(label) {
        let message = format!(
            "the principle of security would be broken: {user} would reach objects at `{}`, which their domain `{}` denies them",
            policy.label_name(gained),
            policy.domains[home.0],
        );
        let advice = "that domain must clear them too";
        return Err(Refusal::new(Reason::Interoperation, message, advice));
    }
    if policy.clears_categories(&holder.person, label) {
        return Ok(());
    }
    let message = format!("{user} is not cleared for level `{}`", policy.label_name(label));
    let advice = "choose categories of the clearance; `rbacctl whoami` lists them";
    Err(Refusal::new(Reason::Level, message, advice))
}

/// An error if the policy no longer has the session's label.
pub fn categories_of(policy: &Policy, session: &Session) -> Result<Categories, Refusal> {
    let label = session.level.as_ref().map(|level| policy.label(level)).transpose()?;
    Ok(label.map(|label| label.categories).unwrap_or_default())
}

/// The label that is wanted. A level that is named by its two roles keeps the categories of `present`.
fn label_in(
    policy: &Policy,
    wanted: &Wanted,
    present: Option<&Name>,
) -> Result<Option<Label>, Refusal> {
    let named = wanted.level.as_ref().map(|level| policy.label(level)).transpose()?;
    let level = named.iter().map(|label| &policy.levels[label.level]);
    let pair = level.flat_map(|level| [level.read, level.write]);
    let roles = wanted.roles.iter().filter_map(|name| policy.roles.id(name));
    let Some(level) = among(policy, roles.chain(pair))? else { return Ok(None) };
    let kept = || policy.label(present?).ok().filter(|label| label.level == level);
    Ok(Some(named.or_else(kept).unwrap_or(level.into())))
}

/// The level whose pair of roles is among `roles`. Any other role of a level is refused.
pub fn among(
    policy: &Policy,
    roles: impl Iterator<Item = RoleId>,
) -> Result<Option<LevelId>, Refusal> {
    let halves: BTreeSet<RoleId> =
        roles.filter(|role| policy.roles[*role].level.is_some()).collect();
    let Some(level) = halves.first().and_then(|role| policy.roles[*role].level) else {
        return Ok(None);
    };
    if halves == BTreeSet::from([policy.levels[level].read, policy.levels[level].write]) {
        return Ok(Some(level));
    }
    let message = "a session holds exactly one level's read and write roles";
    Err(Refusal::new(Reason::Level, message, "ask for them with `--level LEVEL`"))
}
