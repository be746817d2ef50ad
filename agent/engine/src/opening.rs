//! Opening and closing sessions.

use std::collections::BTreeSet;

use rbac_terms::{Name, Reason, Refusal, RoleId, SessionId, Wanted};

use crate::by_role::ByRole;
use crate::overrides::end_of;
use crate::proofs::Proof;
use crate::rows::next;
use crate::sessions::{KeptRole, Session};
use crate::standing::Standing;
use crate::world::World;
use crate::{activation, levels, reasons};

#[derive(Clone, Debug, Default)]
pub struct Opening {
    pub user: Name,
    pub uid: u32,
    pub slot: u32,
    /// If it names no roles, the session gets the user's default roles.
    pub wanted: Wanted,
    /// Leaves out the default roles.
    pub bare: bool,
    pub sealed: bool,
    /// Set if the caller is confined. The policy may confine the user even if it is not.
    pub confined: bool,
    /// The session that the caller leaves, if it is that session's last process.
    pub replaces: Option<SessionId>,
    /// The level of the session that the caller is in.
    pub from_level: Option<Name>,
}

pub fn open(world: &mut World, opening: Opening, proof: &Proof) -> Result<SessionId, Refusal> {
    let Opening { user, uid, slot, wanted, bare, sealed, confined, replaces, from_level } = opening;
    if uid != Session::SERVICE_UID && world.policy().services.contains_key(&user) {
        let message = format!("the account `{user}` has the name of a service");
        return Err(Refusal::new(Reason::NotPermitted, message, "rename the account"));
    }
    if let Some(left) = replaces {
        close(world, left, Reason::SessionEnded);
    }
    let (policy, person) = (world.policy(), world.view().person(&user));
    let expires = end_of(wanted.lasting, world.now(), &policy.zone);
    let keep = |role| KeptRole {
        role: policy.roles.name(role).clone(),
        expires,
        reason: wanted.reason.clone(),
    };
    let has_defaults = wanted.roles.is_empty() && !bare;
    let defaults = has_defaults.then(|| policy.defaults(&person));
    reasons::check_length(&wanted.reason)?;
    let session = Session {
        user: user.clone(),
        uid,
        slot,
        opened: world.now(),
        sealed,
        confined: confined || policy.confines(&person),
        ended: false,
        doomed: false,
        level: levels::of_opening(policy, from_level, &wanted)?,
        activations: ByRole::default(),
        wishes: defaults.into_iter().flatten().map(keep).collect(),
    };
    let id = next(&mut world.state.progress.sessions);
    world.state.sessions.replace(id, Some(session));
    world.dirty.unplanned.insert(user.clone());
    activation::activate(world, id, &wanted, proof)?;
    let spanned = if has_defaults { spanned_roles(world, &user) } else { Vec::new() };
    if !spanned.is_empty() {
        let before = world.snapshot();
        let mut standing = Standing::of(&before, &user);
        for role in spanned {
            // The session opens without a role that a limit, a separation or a proof keeps from it.
            let _ = activation::admit(
                world,
                &mut standing,
                (id, role),
                expires,
                &wanted.reason,
                &Proof::default(),
            );
        }
    }
    Ok(id)
}

/// A login has these without asking, since scp and its kind cannot.
pub fn spanned_roles(world: &World, user: &Name) -> Vec<RoleId> {
    let running = world.state.requests.running_for(user, world.now());
    let roles: BTreeSet<RoleId> = running.filter_map(|it| world.policy().roles.id(it)).collect();
    roles.into_iter().collect()
}

pub fn close(world: &mut World, id: SessionId, reason: Reason) {
    activation::strip(world, id, reason, false, false);
    world.state.sessions.replace(id, None);
}
