//! Activating roles, planning when each activation ends, and bringing kept roles back.

use rbac_terms::activation::Wanted;
use rbac_terms::event::{Event, Holders};
use rbac_terms::names::{Name, RoleId, SessionId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::Instant;
use rbac_terms::timeline::Interval;

use crate::agenda::Item;
use crate::budgets::Budget;
use crate::standing::Standing;
use crate::state::{Activation, KeptRole, next};
use crate::{Engine, Note, Proof};

/// A role that comes back can fire a trigger that ends it again, so the rounds in one instant are
/// bounded.
const RESUME_ROUNDS: usize = 16;

impl Engine {
    /// Activates all of the roles or, if one is refused, none.
    pub fn activate(&mut self, id: SessionId, wanted: &Wanted) -> Result<(), Refusal> {
        self.activate_proven(id, wanted, &Proof::default())
    }

    /// The same, for a user who has just met the [`Self::demand`].
    pub fn activate_proven(
        &mut self,
        id: SessionId,
        wanted: &Wanted,
        proof: &Proof,
    ) -> Result<(), Refusal> {
        let session = self.session(id)?;
        if session.ended {
            return Err(Refusal::new(
                Reason::SessionEnded,
                format!("session {id} has been ended"),
                "open a new one with `rbacctl shell`",
            ));
        }
        if session.sealed {
            return Err(Self::sealed(id));
        }
        self.atomically(|engine| engine.activate_all(id, wanted, proof))
    }

    pub fn sealed(id: SessionId) -> Refusal {
        let message = format!("session {id} is sealed: no role can be added and no session opened");
        Refusal::new(Reason::Sealed, message, "start from a session that is not sealed")
    }

    /// Unless `by_owner`, this counts as losing the roles, so a role that kills on expiry kills.
    pub fn deactivate(
        &mut self,
        id: SessionId,
        roles: &[Name],
        by_owner: bool,
    ) -> Result<(), Refusal> {
        let session = self.session(id)?;
        for role in roles {
            if session.activation(role).is_none()
                && !session.wishes.iter().any(|kept| kept.role == *role)
            {
                self.role_id(role)?;
                let message = format!("role `{role}` is not active in session {id}");
                return Err(Refusal::new(
                    Reason::NotActive,
                    message,
                    "`rbacctl whoami` shows what is",
                ));
            }
        }
        self.atomically(|engine| {
            for role in roles {
                engine.end_activation(id, role, Reason::Deactivated, !by_owner);
                engine.drop_role(id, role);
            }
            Ok(())
        })
    }

    /// The window that an activation in `session` would have now, approval and proof aside.
    /// With no session, as if in a new one.
    pub fn could_activate(
        &self,
        user: &str,
        session: Option<SessionId>,
        role: RoleId,
    ) -> Result<Interval, Refusal> {
        let standing = Standing::of(self, user);
        let window = standing.window(session.unwrap_or_default(), role)?;
        self.check_periods(&standing.holder, &[role])?;
        self.check_loss(&standing.holder, role)?;
        self.check_limits(&standing.holder.person, role)?;
        self.check_provable(user, role)?;
        Ok(window)
    }

    /// Whether one new session could have all the roles at once, limits and approvals aside.
    pub fn could_hold_together(&self, user: &str, roles: &[RoleId]) -> Result<(), Refusal> {
        self.level_among(roles.iter().copied())?;
        let mut standing = Standing::of(self, user);
        for role in roles {
            let window = standing.window(SessionId::default(), *role)?;
            standing.hold(SessionId::default(), *role, window.until);
        }
        self.check_periods(&standing.holder, roles)?;
        Ok(())
    }

    /// The user's activations in all sessions, oldest first.
    pub(super) fn activations_of(&self, user: &Name) -> Vec<(SessionId, &Activation)> {
        let sessions =
            self.sessions_of(user).filter_map(|id| Some((id, self.state.sessions.get(&id)?)));
        let mut all: Vec<_> = sessions
            .flat_map(|(id, it)| it.activations.iter().map(move |active| (id, active)))
            .collect();
        all.sort_by_key(|(_, activation)| activation.serial);
        all
    }

    pub(super) fn activate_all(
        &mut self,
        id: SessionId,
        wanted: &Wanted,
        proof: &Proof,
    ) -> Result<(), Refusal> {
        let defaults = self.policy.defaults(&self.person(&self.session(id)?.user));
        for name in &self.with_level(id, wanted)? {
            let role = self.role_id(name)?;
            let expires = wanted
                .lasting
                .map_or(Instant::MAX, |it| it.after(self.now(), &self.policy.roles[role].zone));
            let is_active = self.session(id)?.activation(name).is_some();
            if !is_active {
                self.admit(id, role, expires, proof)?;
            } else if wanted.lasting.is_some() {
                let proof = self.check_proof(&self.session(id)?.user, role, proof)?;
                self.set_expiry(id, role, expires, proof);
            }
            let can_be_kept = self.policy.roles[role].authenticate.is_none();
            let Some(session) = self.state.sessions.get_mut(&id).filter(|_| can_be_kept) else {
                continue;
            };
            let was_kept = session.wishes.iter().any(|kept| kept.role == *name);
            if wanted.keep || was_kept || defaults.contains(&role) {
                let known =
                    session.wishes.iter().find(|kept| kept.role == *name).map(|kept| kept.expires);
                let expires =
                    known.filter(|_| wanted.lasting.is_none() && is_active).unwrap_or(expires);
                session.wishes.retain(|kept| kept.role != *name);
                session.wishes.push(KeptRole { role: name.clone(), expires });
            }
        }
        Ok(())
    }

    fn set_expiry(&mut self, id: SessionId, role: RoleId, expires: Instant, proof: Proof) {
        let name = self.policy.roles.name(role);
        let Some(session) = self.state.sessions.get_mut(&id) else { return };
        self.dirty.unplanned.insert(session.user.clone());
        // Planning cuts it to `per_activation` again, counted from the start.
        if let Some(activation) = session.activations.iter_mut().find(|it| it.role == *name) {
            (activation.expires, activation.proof) = (expires, proof);
        }
    }

    fn admit(
        &mut self,
        id: SessionId,
        role: RoleId,
        expires: Instant,
        proof: &Proof,
    ) -> Result<(), Refusal> {
        let (user, uid) = self.session(id).map(|session| (session.user.clone(), session.uid))?;
        let window = self.could_activate(&user, Some(id), role)?;
        self.check_backlog(&user)?;
        let lease = self.grant_lease(id, &user, role)?;
        self.use_approval(&user, role)?;
        let proof = self.check_proof(&user, role, proof)?;

        let name = self.policy.roles.name(role).clone();
        let serial = next(&mut self.state.progress.activations);
        self.record_walls(&user, role, serial);
        let activation = Activation {
            role: name.clone(),
            serial,
            since: self.now(),
            expires,
            drained: Instant::MAX,
            window,
            proof,
            lease,
        };
        if let Some(session) = self.state.sessions.get_mut(&id) {
            session.activations.push(activation);
        }
        self.holders.insert((name.clone(), id));
        self.meter(&user, role, true);
        self.record_holding(&user);
        self.dirty.unplanned.insert(user.clone());
        self.dirty
            .raised
            .push(Event::Activate(Holders { role: name.clone(), user: Some(user.clone()) }));
        self.note(Note::Activated { session: id, user, uid, role: name });
        Ok(())
    }

    /// Ends the activation, and stops keeping the role so that it does not come back.
    pub(super) fn drop_role(&mut self, id: SessionId, role: &Name) {
        if let Some(session) = self.state.sessions.get_mut(&id) {
            session.wishes.retain(|kept| kept.role != *role);
            self.dirty.unplanned.insert(session.user.clone());
        }
        self.end_activation(id, role, Reason::Deactivated, false);
        let partner = self
            .policy
            .roles
            .id(role)
            .and_then(|role| self.policy.partner(role))
            .map(|it| self.policy.roles.name(it).clone());
        if let Some(partner) = partner.filter(|it| self.holders.contains(&(it.clone(), id))) {
            self.drop_role(id, &partner);
        }
    }

    /// `is_loss` is false where the user gave the role up, which never kills.
    pub(super) fn end_activation(
        &mut self,
        id: SessionId,
        name: &Name,
        reason: Reason,
        is_loss: bool,
    ) {
        if self.holders.remove(&(name.clone(), id)).is_none() {
            return;
        }
        let Some(session) = self.state.sessions.get_mut(&id) else { return };
        session.activations.retain(|activation| activation.role != *name);
        let (user, uid) = (session.user.clone(), session.uid);
        self.dirty.unplanned.insert(user.clone());
        self.dirty
            .raised
            .push(Event::Deactivate(Holders { role: name.clone(), user: Some(user.clone()) }));
        self.note(Note::Deactivated {
            session: id,
            user: user.clone(),
            uid,
            role: name.clone(),
            reason: reason.name().to_owned(),
        });

        let Some(role) = self.policy.roles.id(name) else { return };
        self.meter(&user, role, false);
        self.unsettle_role(&user, role);
        if !self.policy.roles[role].shared_limits().is_empty() {
            let waiting = self
                .waiting
                .range((name.clone(), Name::default())..)
                .take_while(|(role, _)| role == name);
            self.dirty.resumable.extend(waiting.map(|(_, user)| user.clone()));
        }
        if is_loss && self.kills(role) {
            self.strip(id, true, true);
        }
    }

    pub(super) fn deactivate_holders(&mut self, holders: &Holders) {
        let is_meant = |session: &crate::Session| {
            holders.user.as_ref().is_none_or(|user| *user == session.user)
                && (session.activation(&holders.role).is_some()
                    || session.wishes.iter().any(|kept| kept.role == holders.role))
        };
        for (id, _) in self.state.sessions.clone().iter().filter(|(_, session)| is_meant(session)) {
            let id = *id;
            self.end_activation(id, &holders.role, Reason::Deactivated, true);
            self.drop_role(id, &holders.role);
        }
    }

    /// Ends those of the user's activations that are over, and works out when the others will end.
    pub(super) fn plan(&mut self, user: &Name) {
        let mut standing = Standing::without_activations(self, user);
        let mut wake = Instant::MAX;
        let (mut changes, mut surplus) = (Vec::new(), Vec::new());
        for (id, activation) in self.activations_of(user) {
            let planned = self.planned(&mut standing, id, activation);
            if let Ok((planned, budget)) = &planned {
                wake = wake.min(planned.end()).min(planned.lease).min(budget.renews);
                let role = self.policy.roles.id(&planned.role).filter(|_| budget.is_surplus);
                surplus.extend(role.map(|role| (planned.serial, id, role)));
            }
            let planned = planned.map(|(planned, _)| planned);
            if planned.as_ref() != Ok(activation) {
                changes.push((id, activation.role.clone(), planned));
            }
        }
        self.dirty.surplus.extend(surplus);
        for (id, role, planned) in changes {
            match (planned, self.state.sessions.get_mut(&id)) {
                (Ok(planned), Some(session)) => {
                    session
                        .activations
                        .iter_mut()
                        .filter(|it| it.role == role)
                        .for_each(|it| *it = planned.clone());
                }
                (Err(reason), _) => self.end_activation(id, &role, reason, true),
                (Ok(_), None) => {}
            }
        }
        if !self.policy.walls.is_empty() {
            // A reload may have put a wall around roles that are active already.
            let active = self
                .activations_of(user)
                .into_iter()
                .filter_map(|(_, it)| Some((self.policy.roles.id(&it.role)?, it.serial)));
            for (role, serial) in active.collect::<Vec<_>>() {
                self.record_walls(user, role, serial);
            }
        }
        self.record_holding(user);
        self.agenda.set(Item::Plan(user.clone()), wake);
        self.dirty.resumable.insert(user.clone());
    }

    /// The activation with its ends brought up to date, and its budget; or why it is over.
    fn planned(
        &self,
        standing: &mut Standing,
        id: SessionId,
        activation: &Activation,
    ) -> Result<(Activation, Budget), Reason> {
        let role = self.role_id(&activation.role).map_err(|refusal| refusal.rule())?;
        standing.hold_elsewhere(activation.serial);
        let mut window = standing.window(id, role).map_err(|refusal| refusal.rule())?;
        self.check_periods(&standing.holder, &[role]).map_err(|refusal| refusal.rule())?;
        if !self.is_still_proven(&standing.holder.person.name, role, activation) {
            return Err(Reason::ProofNeeded);
        }
        let budget = self.budget(&standing.holder.person, role, activation);
        window.until = window.until.min(budget.closes);
        let expires = activation.expires.min(budget.expires);
        let lease = self.lease_of(id, &standing.holder, role, activation.lease);
        for (end, reason) in
            [(expires, Reason::Expired), (budget.drained, budget.reason), (lease, Reason::Offline)]
        {
            if end <= self.now() {
                return Err(reason);
            }
        }
        let planned =
            Activation { expires, drained: budget.drained, window, lease, ..activation.clone() };
        standing.hold(id, role, planned.end());
        Ok((planned, budget))
    }

    pub(super) fn resume(&mut self) {
        for _ in 0..RESUME_ROUNDS {
            for user in std::mem::take(&mut self.dirty.resumable) {
                self.resume_for(&user);
            }
            if self.dirty.unplanned.is_empty() {
                return;
            }
            self.settle(Vec::new());
        }
        self.dirty.resumable.clear();
    }

    fn resume_for(&mut self, user: &Name) {
        let now = self.now();
        let mut wake = Instant::MAX;
        for id in self.sessions_of(user).collect::<Vec<_>>() {
            let wishes =
                self.state.sessions.get(&id).map(|it| it.wishes.clone()).unwrap_or_default();
            for kept in wishes {
                let Some(session) = self.state.sessions.get(&id) else { continue };
                let role = self.policy.roles.id(&kept.role);
                // Nobody is there to give the proof.
                let is_unkeepable =
                    role.is_some_and(|it| self.policy.roles[it].authenticate.is_some());
                if kept.expires <= now || is_unkeepable {
                    if let Some(session) = self.state.sessions.get_mut(&id) {
                        session.wishes.retain(|other| *other != kept);
                    }
                } else if session.activation(&kept.role).is_none()
                    && let Some(role) = role
                    && let Err(refusal) = self.admit(id, role, kept.expires, &Proof::default())
                {
                    wake = wake
                        .min(kept.expires)
                        .min(refusal.retry_at.filter(|at| *at > now).unwrap_or(Instant::MAX));
                    if refusal.is(Reason::Offline) {
                        self.unsettle_role(user, role);
                    }
                    // Entries are never removed. There is at most one for each user and role, and a
                    // stale one only causes a needless retry.
                    self.waiting.insert((kept.role, user.clone()));
                }
            }
        }
        self.agenda.set(Item::Resume(user.clone()), wake);
    }
}
