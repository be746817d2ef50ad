//! The safeguards that one policy has and another lacks.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::safeguards::Safeguard;
use rbac_policy::{Circumstances, Policy, Roles, Separation, View, only, safeguards};
use rbac_terms::{Name, ObjectId, Person, RoleId, Timeline};

use super::access::{Access, granted_to};
use super::diff::{areas, circumstances_in, everyone_in};
use super::outlook::Outlook;
use super::renaming::renamed;
use super::{authority, evidence};

#[derive(Debug, PartialEq)]
pub struct LostSafeguard {
    /// `None` if it is lost for all who have the role.
    pub who: Option<Person>,
    /// The role that now does without it. `None` for a separation of duty or a wall.
    pub role: Option<Name>,
    pub safeguard: String,
}

/// One role that a person can activate.
struct Route {
    role: Name,
    safeguards: Vec<Safeguard>,
    access: Access,
}

/// One of the two policies, with the names that the new one has for its roles and permissions.
struct Side<'a> {
    view: &'a View<'a>,
    outlook: Outlook<'a>,
    renamed: BTreeMap<Name, Name>,
    separations: Vec<(&'a Separation, Safeguard)>,
}

pub fn lost_safeguards<'a>(old: &'a View<'a>, new: &'a View<'a>) -> Vec<LostSafeguard> {
    let mut formerly: BTreeMap<ObjectId, Vec<ObjectId>> = BTreeMap::new();
    for [before, after] in areas([old, new]).into_keys() {
        after.into_iter().for_each(|after| formerly.entry(after).or_default().extend(before));
    }
    let sides =
        [Side::of(old, renamed(old.policy, new.policy, &formerly)), Side::of(new, BTreeMap::new())];
    let mut all = lost_for_all(&sides);
    let known: BTreeSet<_> = all.iter().map(|it| (it.role.clone(), it.safeguard.clone())).collect();
    let is_known = |role: &Name, text: &String| {
        [Some(role.clone()), None].into_iter().any(|role| known.contains(&(role, text.clone())))
    };
    let circumstances = circumstances_in([old, new]);
    for person in everyone_in([old, new]) {
        let mut told = BTreeSet::new();
        for (_, given) in circumstances.values() {
            let Some(before) = sides[0].routes(&person, given[0], true) else { break };
            let after = sides[1].routes(&person, given[1], false).unwrap_or_default();
            for route in &after {
                let mut skipped = skipped_by(route, [&before, &after], &formerly);
                skipped.retain(|it| {
                    !is_known(&route.role, it) && told.insert((route.role.clone(), it.clone()))
                });
                all.extend(skipped.into_iter().map(|safeguard| LostSafeguard {
                    who: Some(person.clone()),
                    role: Some(route.role.clone()),
                    safeguard,
                }));
            }
        }
    }
    let (policies, now) = ([old.policy, new.policy], new.calendar.range().from);
    all.extend(authority::of_delegations(policies, |role| sides[0].name(role), now));
    all.extend(authority::of_approvers([old, new], |role| sides[0].name(role)));
    all.extend(evidence::lost(policies, &formerly, |role| sides[0].name(role), now));
    all.extend(authority::of_keys(old.policy, new.policy));
    all.extend(of_programs([old, new]));
    all.extend(of_lock(old.policy, new.policy));
    all
}

fn of_lock(old: &Policy, new: &Policy) -> Vec<LostSafeguard> {
    let lost = match (&old.lock, &new.lock) {
        (None, _) => Vec::new(),
        (Some(_), None) => vec!["the lock".to_owned()],
        (Some(old), Some(new)) => {
            let added =
                new.signers.iter().filter(|key| !old.signers.iter().any(|it| it.is_as_lax_as(key)));
            let added = added.map(|key| format!("that {} cannot sign a policy", key.fingerprint));
            let fewer =
                (new.quorum < old.quorum).then(|| format!("a quorum of {} signers", old.quorum));
            let audited = (old.is_enforced() && !new.is_enforced())
                .then(|| "that the lock is enforced".into());
            added.chain(fewer).chain(audited).collect()
        }
    };
    lost.into_iter().map(|safeguard| LostSafeguard { who: None, role: None, safeguard }).collect()
}

/// Files that come into an object which grants have named in `using` all along.
fn of_programs(views: [&View; 2]) -> Vec<LostSafeguard> {
    let [old, new] = views.map(|it| &it.policy.objects);
    let [before, after] = views
        .map(|it| BTreeSet::from_iter(it.policy.narrow_grants().filter_map(|it| it.1.program)));
    let entering = |([was, is], paths): ([Option<ObjectId>; 2], Vec<String>)| {
        let name = new.name(is.filter(|it| after.contains(it))?);
        let same = old.id(name).filter(|it| before.contains(it))?;
        let safeguard = format!("that `using` `{name}` leaves out {}", paths.join(", "));
        (was != Some(same)).then_some(LostSafeguard { who: None, role: None, safeguard })
    };
    if after.is_empty() {
        Vec::new()
    } else {
        areas(views).into_iter().filter_map(entering).collect()
    }
}

/// Separations of duty and walls, and what the roles themselves say.
fn lost_for_all(sides @ [old, new]: &[Side; 2]) -> Vec<LostSafeguard> {
    let lost = |role: Option<&Name>, [had, kept]: [Vec<Safeguard>; 2]| -> Vec<_> {
        let row = |it: &Safeguard| LostSafeguard {
            who: None,
            role: role.cloned(),
            safeguard: it.to_string(),
        };
        safeguards::lost(&had, &kept).into_iter().map(row).collect()
    };
    let mut all = lost(
        None,
        sides.each_ref().map(|side| side.separations.iter().map(|it| it.1.clone()).collect()),
    );
    let administered: Vec<Name> =
        old.view.policy.admins.iter().map(|role| old.name(*role)).collect();
    let admins = new.view.policy.admins.iter().map(|role| new.name(*role));
    all.extend(admins.filter(|it| !administered.contains(it)).map(|role| LostSafeguard {
        who: None,
        role: Some(role),
        safeguard: "not being one of `admins`".into(),
    }));
    for (id, _) in old.view.policy.roles.iter() {
        let name = old.name(id);
        let Some(same) = new.view.policy.roles.id(&name) else { continue };
        let of_role = |(side, id): (&Side, _)| {
            side.in_new_names(safeguards::of_role(side.view, &Person::default(), id))
        };
        all.extend(lost(Some(&name), [(old, id), (new, same)].map(of_role)));
    }
    all
}

impl<'a> Side<'a> {
    fn of(view: &'a View<'a>, renamed: BTreeMap<Name, Name>) -> Self {
        let separations = safeguards::separations(view).into_iter();
        let separations =
            separations.map(|(it, safeguard)| (it, safeguard.renamed(&renamed))).collect();
        Self { view, outlook: Outlook::of_policy(*view), renamed, separations }
    }

    fn name(&self, role: RoleId) -> Name {
        let name = self.view.policy.roles.name(role);
        self.renamed.get(name).unwrap_or(name).clone()
    }

    fn in_new_names(&self, safeguards: Vec<Safeguard>) -> Vec<Safeguard> {
        safeguards.into_iter().map(|it| it.renamed(&self.renamed)).collect()
    }

    /// With `if_guarded`, only what binds the person counts, and there are none unless something does.
    fn routes(
        &self,
        person: &Person,
        given: Circumstances,
        if_guarded: bool,
    ) -> Option<Vec<Route>> {
        let (view, policy, holder) = (self.view, self.view.policy, self.outlook.holder(person));
        let mut open = self.outlook.open_to_holder(&holder);
        open.retain(|role, _| policy.roles[*role].level.is_none());
        let theirs = holder.contained(open.clone());
        // The SSDs come first. They keep a person from having roles, and not from using them.
        let binding: Vec<_> = (self.separations[policy.ssd.len()..].iter())
            .filter(|(it, _)| {
                !if_guarded
                    || it.roles.iter().filter(|role| theirs.contains_key(role)).count() >= it.n
            })
            .collect();
        let guards = |role: &RoleId| {
            let mut all = self.in_new_names(safeguards::on_activation(view, person, *role));
            let contained =
                if binding.is_empty() { Roles::new() } else { holder.contained(only(*role)) };
            for (it, safeguard) in &binding {
                let sides = it.roles.iter().filter(|role| contained.contains_key(role));
                let sides: BTreeSet<Name> = sides.map(|role| self.name(*role)).collect();
                all.extend((!sides.is_empty()).then(|| safeguard.clone().on_sides(sides)));
            }
            all
        };
        let guards: Vec<Vec<Safeguard>> = open.keys().map(guards).collect();
        let route = |((role, during), safeguards)| Route {
            role: self.name(role),
            safeguards,
            access: granted_to(&view.given(given), &holder.in_force(Roles::from([(role, during)]))),
        };
        let is_wanted = !if_guarded || guards.iter().any(|it| !it.is_empty());
        is_wanted.then(|| open.into_iter().zip(guards).map(route).collect())
    }
}

/// What guarded every old route to some access, at a time when `route` gives it without.
fn skipped_by(
    route: &Route,
    [old, new]: [&[Route]; 2],
    formerly: &BTreeMap<ObjectId, Vec<ObjectId>>,
) -> BTreeSet<String> {
    let old = old.iter().map(|former| {
        let lost = safeguards::lost(&former.safeguards, &route.safeguards);
        // A second role's budget comes on top of the first one's.
        let is_second = former.role != route.role && new.iter().any(|it| it.role == former.role);
        let lost = former
            .safeguards
            .iter()
            .filter(|it| lost.contains(it) || (is_second && it.is_budget()));
        (former, lost.collect::<Vec<_>>())
    });
    let mut old: Vec<_> = old.collect();
    old.sort_by_key(|(it, lost)| (lost.len(), it.role != route.role));
    let mut skipped = BTreeSet::new();
    for ((object, op), during) in &route.access {
        for before in formerly.get(object).into_iter().flatten() {
            let mut left: Timeline = during.clone();
            for (gave, lost) in
                old.iter().filter_map(|(it, lost)| Some((it.access.get(&(*before, *op))?, lost)))
            {
                if !left.intersection(gave).is_never() {
                    skipped.extend(lost.iter().map(ToString::to_string));
                    left = left.without(gave);
                }
            }
        }
    }
    skipped
}
