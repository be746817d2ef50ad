//! Whose signature makes an order count on this host.

use rbac_policy::keys::{self, Key};
use rbac_policy::signers::keys_for;
use rbac_policy::{Roles, View, Warrant};
use rbac_terms::{Deed, Instant, NAMESPACE, Name, Person, Raising, RequestState, RoleId};

use crate::orders::{Order, Signer};
use crate::overrides::Action;
use crate::world::World;

/// The fingerprint of the key that signed, if the policy trusts it for this order now. `user` is its
/// user as this host spells them.
pub fn signer(world: &World, order: &Order, user: &Name, signature: &str) -> Option<Signer> {
    let claimed = keys::claimed_by(signature)?;
    let keys = keys_for_new(world, order, user, Some(&claimed));
    let key = keys::signer(&keys, NAMESPACE, &order.challenge().to_string(), signature).ok()?;
    Some(Signer { key: key.fingerprint.clone(), user: user.clone() })
}

/// Those that could sign the order, or with `only` the entries of that one among them.
pub fn keys_for_new(world: &World, order: &Order, user: &Name, only: Option<&Name>) -> Vec<Key> {
    let at = order.scope.at.plus(world.lead());
    trusted(world, &Office::of(world, order), user, only, |person| acting_roles(world, person, at))
}

/// Whether the key is still listed, and its owner has not lost the office for good or been suspended.
pub fn is_upheld(world: &World, office: &Office, Signer { key, user }: &Signer) -> bool {
    let held = |person: &Person| {
        let roles = world.view().everywhere().authorized(person).into_iter();
        roles
            .filter(|(_, during)| during.first_from(world.now()).is_some())
            .map(|it| it.0)
            .collect()
    };
    !trusted(world, office, user, Some(key), held).is_empty()
}

pub fn is_warranted(world: &World, Warrant { user, key, delegation }: Warrant) -> bool {
    is_upheld(world, &Office::by(world, delegation.as_ref()), &Signer { key, user })
}

/// Who has signed the order that the action comes of, at first hand or through triggers.
pub fn warrant_of(world: &World, action: &Action) -> Option<Warrant> {
    let Some(digest) = &action.order else { return action.warrant.clone() };
    let Signer { key, user } = world.state.orders.orders.get(digest)?.signer.clone()?;
    Some(Warrant { user, key, delegation: action.delegation.clone() })
}

pub fn is_signers(world: &World, key: &Name) -> bool {
    signers(world).any(|it| it.fingerprint == *key)
}

/// The users of the policy who have this key. `None` if it is no signer's either.
pub fn owners(world: &World, signature: &str) -> Option<Vec<Name>> {
    let key = keys::claimed_by(signature)?;
    let owners: Vec<Name> = with_keys(world, Some(&key)).cloned().collect();
    (!owners.is_empty() || is_signers(world, &key)).then_some(owners)
}

/// In what capacity an order is given.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Office {
    Administrator,
    /// Its user must have one of these roles.
    Holder(Vec<RoleId>),
}

impl Office {
    fn by(world: &World, delegation: Option<&Name>) -> Self {
        let holder = |role: &Name| Self::Holder(Vec::from_iter(world.policy().roles.id(role)));
        delegation.map_or(Self::Administrator, holder)
    }

    pub fn of(world: &World, order: &Order) -> Self {
        let roles = &world.policy().roles;
        match &order.deed {
            Deed::Raise(Raising { delegation, .. }) | Deed::Reset { delegation, .. } => {
                Self::by(world, delegation.as_ref())
            }
            Deed::Approve { role, .. } | Deed::Reject { role, .. } => {
                let approval = roles.id(role).and_then(|id| roles[id].approval.as_ref());
                Self::Holder(approval.map(|it| it.by.clone()).unwrap_or_default())
            }
            Deed::Request(_) | Deed::Activate { .. } | Deed::Confirm { .. } => {
                Self::Holder(Vec::new())
            }
        }
    }
}

fn trusted(
    world: &World,
    office: &Office,
    user: &Name,
    only: Option<&Name>,
    roles_of: impl Fn(&Person) -> Vec<RoleId>,
) -> Vec<Key> {
    let view = world.view().everywhere();
    let keys_of = |user: &Name, needed: &[RoleId]| {
        let person = view.person(user);
        let has_office = !view.suspended(user).contains(world.now())
            && roles_of(&person).iter().any(|role| needed.contains(role));
        if has_office { keys_for(&view, &person, needed) } else { Vec::new() }
    };
    let mut keys: Vec<Key> = match office {
        Office::Holder(roles) => keys_of(user, roles),
        Office::Administrator => (with_keys(world, only))
            .flat_map(|owner| keys_of(owner, &view.policy.admins))
            .chain(signers(world).cloned())
            .collect(),
    };
    keys.retain(|key| only.is_none_or(|only| key.fingerprint == *only));
    keys
}

/// Those that the person could have had in force at that time, and has not been deassigned since.
/// To be off shift by now is no matter.
pub fn acting_roles(world: &World, person: &Person, at: Instant) -> Vec<RoleId> {
    let (view, now, requests) = (world.view().everywhere(), world.now(), &world.state.requests);
    let is_approved = |role: RoleId| {
        let name = view.policy.roles.name(role);
        let mut own = requests.values().filter(|it| it.user == person.name && it.role == *name);
        requests.permitted(&view, person, role).contains(at)
            || own.any(|it| {
                it.state == RequestState::Used
                    && it.approval(&view).is_some_and(|needed| it.approvers.len() >= needed.count)
            })
    };
    let mut activatable: Roles = view.activatable(person);
    activatable.retain(|role, _| is_approved(*role));
    let bare = View { overrides: None, ..view };
    let written = bare.usable(bare.assigned_roles(person));
    let was_held = |during: &rbac_terms::Timeline| {
        during.contains(at) || during.contains(now) || at < view.calendar.range().from
    };
    let in_force = view.in_force(activatable).into_iter().filter(|(role, during)| {
        let is_off_shift = !written.get(role).is_some_and(|it| it.contains(now));
        was_held(during) && during.first_from(now).is_some_and(|next| next == now || is_off_shift)
    });
    in_force.map(|(role, _)| role).collect()
}

fn with_keys<'a>(world: &'a World, only: Option<&'a Name>) -> impl Iterator<Item = &'a Name> {
    let is_meant = move |key: &Key| only.is_none_or(|only| key.fingerprint == *only);
    let users = world.policy().users.iter();
    users.filter(move |(_, user)| user.keys.iter().any(|it| is_meant(&it.key))).map(|it| it.0)
}

fn signers(world: &World) -> impl Iterator<Item = &Key> {
    // One of them is less than the lock's quorum, and root may have listed them before the lock.
    let members = world.member.iter().filter(|_| !world.policy().is_locked());
    members.flat_map(|member| member.signers.iter())
}
