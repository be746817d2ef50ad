//! Activations that other people must approve.

mod elsewhere;
mod request;
#[cfg(test)]
mod tests;

use std::ops::Deref;

use imbl::OrdMap;
use rbac_policy::View;
use rbac_policy::signers::keys_for;
use rbac_terms::{Asked, Instant, Name, Person, Reason, Refusal, RequestState, RoleId, Timeline};
pub use request::ApprovalRequest;
use request::invalid;

use crate::proofs::{Demand, Proof};
use crate::rows::{remove_where, tables, update_all};

const REQUESTS_PER_USER: usize = 64;

/// What lets an activation begin, as far as approval goes.
#[derive(Clone, Debug, PartialEq)]
pub enum Basis {
    /// The role needs none.
    Free,
    /// The user is assigned this role of its `unless`.
    Spared(Name),
    Request(u64, Box<ApprovalRequest>),
}

impl Basis {
    /// The request's id, if it is one for a span.
    pub(crate) fn span(&self) -> Option<u64> {
        if let Self::Request(id, request) = self { request.span.map(|_| *id) } else { None }
    }

    /// Whether the activation lasts only while the user is [permitted](Approvals::permitted).
    pub(crate) fn is_timed(&self) -> bool {
        matches!(self, Self::Spared(_)) || self.span().is_some()
    }
}

pub enum Room {
    /// It has been asked already.
    Same(u64),
    /// With the order of the request that has gone for it.
    Made(Option<Name>),
}

/// Reads as a map from the requests' ids.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Approvals {
    requests: OrdMap<u64, ApprovalRequest>,
}

tables!(Approvals: requests);

impl Deref for Approvals {
    type Target = OrdMap<u64, ApprovalRequest>;

    fn deref(&self) -> &Self::Target {
        &self.requests
    }
}

impl Approvals {
    pub(crate) fn draft(
        &self,
        view: &View,
        now: Instant,
        (user, role): (&Name, RoleId),
        asked: &Asked,
    ) -> Result<ApprovalRequest, Refusal> {
        let name = view.policy.roles.name(role);
        let joined = self.joinable(user, name, now);
        if let Some((id, _)) = self
            .of(user, name)
            .find(|(id, it)| asked.emergency && it.is_unreviewed() && Some(*id) != joined)
        {
            let message = format!(
                "your last emergency of role `{name}`, request {id}, has not been reviewed"
            );
            return Err(Refusal::new(Reason::ApprovalNeeded, message, "ask an approver"));
        }
        let end = self.spans(user, name).window_at(now).map(|it| it.until).filter(|_| asked.extend);
        let running = self
            .of(user, name)
            .find(|(_, it)| it.granted().is_some_and(|it| Some(it.until) == end));
        if asked.extend && running.is_none() {
            let advice = format!("run `rbacctl request {name} --for DURATION`");
            return Err(invalid(format!("no span of role `{name}` is running for {user}"), advice));
        }
        ApprovalRequest::new(view, now, (user, role), asked, running)
    }

    /// Asking the same again gives the request that is still open. Asking something else for the same
    /// time takes its place, under a new id, so that nobody approves what they have not seen.
    pub(crate) fn make_room(&mut self, new: &ApprovalRequest) -> Result<Room, Refusal> {
        let terms =
            |it: &ApprovalRequest| (it.span.is_some(), it.fixed_start(), it.emergency.is_some());
        let is_rival = |old: &ApprovalRequest| {
            old.is_open() && new.emergency.is_none() && terms(old) == terms(new)
        };
        let rivals = || self.of(&new.user, &new.role).filter(|(_, old)| is_rival(old));
        let length = |it: &ApprovalRequest| it.span.map(|it| it.lasting);
        let is_same = |old: &ApprovalRequest| {
            length(old) == length(new) && (new.reason.is_empty() || old.reason == new.reason)
        };
        if let Some((id, _)) = rivals().find(|(_, old)| is_same(old)) {
            return Ok(Room::Same(id));
        }
        let replaced = rivals().find(|(_, old)| old.granted().is_none()).map(|(id, _)| id);
        let count = self.values().filter(|old| old.user == new.user).count();
        if count >= REQUESTS_PER_USER && replaced.is_none() && new.emergency.is_none() {
            let message = format!("{} has made too many requests", new.user);
            return Err(Refusal::new(Reason::TooMany, message, "wait for some to expire"));
        }
        Ok(Room::Made(replaced.and_then(|id| self.requests.remove(&id)?.order)))
    }

    pub(crate) fn insert(&mut self, id: u64, request: ApprovalRequest) {
        self.requests.insert(id, request);
    }

    /// What the user must show to approve the request: a signature, if they have keys.
    pub(crate) fn demand(&self, view: &View, id: u64, user: &Name) -> Demand {
        let deciders = self.get(&id).map_or(&[][..], |request| request.deciders(view));
        let mut keys = keys_for(view, &view.person(user), deciders);
        if keys.is_empty() {
            // Another domain's word on who they are is still better than none.
            keys.extend(view.policy.keys_of(user).iter().map(|listed| listed.key.clone()));
        }
        Demand { keys, pam: false }
    }

    /// `user` approves, with the roles `in_force`. Returns whose request it is.
    pub(crate) fn approve(
        &mut self,
        view: &View,
        now: Instant,
        id: u64,
        user: &Name,
        in_force: &[RoleId],
        proof: &Proof,
    ) -> Result<Name, Refusal> {
        let mut request = self.find_open(id, |request| request.is_decided_by(view, in_force))?;
        let refuse =
            |message: String, advice| Err(Refusal::new(Reason::NotApprover, message, advice));
        if request.user == *user {
            return refuse(format!("request {id} is your own"), "someone else must approve it");
        }
        if request.approvers.contains(user) {
            return refuse(
                format!("you have already approved request {id}"),
                "a different person must approve it too",
            );
        }
        if !request.is_waiting() {
            return refuse(
                format!("request {id} has all its approvals"),
                "its user can activate the role",
            );
        }
        if let Some(other) = request.same_person_as(view, user) {
            let shared = if view.policy.may_be_one(other, user) { "name" } else { "key" };
            return refuse(
                format!(
                    "you share a {shared} with {other}, who has a part in request {id} already"
                ),
                "that makes you one person; someone else must approve it",
            );
        }
        let demand = self.demand(view, id, user);
        if !demand.is_empty() {
            let key = proof.key.clone().filter(|_| proof.is_by_one_of(&demand.keys));
            request.signed.insert(user.clone(), key.ok_or_else(|| unsigned(id, user))?);
        }
        request.approvers.push(user.clone());
        if request.is_unreviewed() {
            request.end_review(now);
        } else if request.approval(view).is_some_and(|it| request.approvers.len() >= it.count) {
            request.grant(view, now, view.policy.role_id(&request.role)?);
        }
        let requester = request.user.clone();
        self.requests.insert(id, request);
        Ok(requester)
    }

    /// An approver refuses it, or its user withdraws it. Returns whose request it is.
    pub(crate) fn reject(
        &mut self,
        view: &View,
        now: Instant,
        id: u64,
        user: &Name,
        in_force: &[RoleId],
    ) -> Result<Name, Refusal> {
        let mut request = self.find_open(id, |open| match open.user == *user {
            true => open.is_open(),
            false => open.is_decided_by(view, in_force),
        })?;
        if request.is_unreviewed()
            && request.user != *user
            && request.same_person_as(view, user).is_none()
        {
            request.end_review(now);
        }
        request.withdraw(now);
        let requester = request.user.clone();
        self.requests.insert(id, request);
        // Its extensions go with it.
        let mut gone = vec![id];
        while let Some(id) = gone.pop() {
            let extends = |it: &ApprovalRequest| {
                it.is_open() && it.span.is_some_and(|it| it.extends == Some(id))
            };
            for (later, _) in self.requests.clone().iter().filter(|(_, it)| extends(it)) {
                gone.push(*later);
                self.requests.get_mut(later).into_iter().for_each(|it| it.withdraw(now));
            }
        }
        Ok(requester)
    }

    pub(crate) fn withdraw_all_of(
        &mut self,
        user: &Name,
        now: Instant,
        goes: impl Fn(Option<&Name>) -> bool,
    ) {
        update_all(&mut self.requests, |request| {
            if request.user == *user && request.is_open() && goes(request.order.as_ref()) {
                request.withdraw(now);
            }
        });
    }

    /// Uses up the approval for one activation, if nothing else allows it.
    pub(crate) fn spend(
        &mut self,
        view: &View,
        now: Instant,
        person: &Person,
        role: RoleId,
    ) -> Result<Basis, Refusal> {
        let Some(approval) = &view.policy.roles[role].approval else { return Ok(Basis::Free) };
        let (user, name) = (&person.name, view.policy.roles.name(role));
        if let Some((basis, _)) = self.carrier(view, now, person, role) {
            return Ok(basis);
        }
        if let Some((id, request)) = self.single(user, name) {
            let used = ApprovalRequest { state: RequestState::Used, ..request.clone() };
            self.requests.insert(id, used.clone());
            return Ok(Basis::Request(id, used.into()));
        }
        let opens = self.permitted(view, person, role).first_from(now);
        let pending = self.of(user, name).find(|(_, it)| it.state == RequestState::Pending);
        let advice = match (pending, self.spans(user, name).first_from(now)) {
            (Some((id, request)), _) => {
                format!("request {id} has {} so far", request.approvers.len())
            }
            (_, Some(at)) => format!("your approved span begins {}", at.display(&view.policy.zone)),
            _ => format!("run `rbacctl request {name} --reason TEXT`"),
        };
        let message = format!("role `{name}` needs {}", approval.describe(view.policy));
        Err(Refusal::new(Reason::ApprovalNeeded, message, advice).until(opens))
    }

    /// When the person may have the role in any session: in their spans, and while `unless` spares them.
    pub fn permitted(&self, view: &View, person: &Person, role: RoleId) -> Timeline {
        view.spared(person, role).union(&self.spans(&person.name, view.policy.roles.name(role)))
    }

    /// While an approval that the user has can be used.
    pub fn approved_during(&self, user: &Name, role: &Name) -> Timeline {
        let single = self.single(user, role).map(|(_, request)| Timeline::before(request.expires));
        self.spans(user, role).union(&single.unwrap_or_default())
    }

    /// The roles that the user has a running span of.
    pub(crate) fn running_for<'a>(
        &'a self,
        user: &'a Name,
        now: Instant,
    ) -> impl Iterator<Item = &'a Name> {
        let own = self.values().filter(move |it| it.user == *user);
        own.filter(move |it| it.granted().is_some_and(|it| it.contains(now))).map(|it| &it.role)
    }

    /// What [permits](Self::permitted) the role just now, and until when.
    pub(crate) fn carrier(
        &self,
        view: &View,
        now: Instant,
        person: &Person,
        role: RoleId,
    ) -> Option<(Basis, Instant)> {
        let own = self.of(&person.name, view.policy.roles.name(role));
        let running =
            own.filter_map(|(id, it)| Some((id, it, it.granted().filter(|it| it.contains(now))?)));
        if let Some((id, request, span)) = running.min_by_key(|(_, it, _)| it.emergency.is_some()) {
            return Some((Basis::Request(id, request.clone().into()), span.until));
        }
        view.policy.roles[role].approval.as_ref()?.unless.iter().find_map(|it| {
            let window = view.assigned(person, *it).window_at(now)?;
            Some((Basis::Spared(view.policy.roles.name(*it).clone()), window.until))
        })
    }

    fn spans(&self, user: &Name, role: &Name) -> Timeline {
        let granted = self.of(user, role).filter_map(|(_, it)| it.granted());
        granted.fold(Timeline::never(), |all, span| all.union(&span.into()))
    }

    /// The approval that is good for one activation.
    fn single(&self, user: &Name, role: &Name) -> Option<(u64, &ApprovalRequest)> {
        self.of(user, role).find(|(_, it)| it.span.is_none() && it.state == RequestState::Approved)
    }

    /// Takes back the approvals that a new policy would not have accepted, and says whose of which request.
    pub(crate) fn review(&mut self, view: &View, now: Instant) -> Vec<(u64, Name)> {
        let mut taken = Vec::new();
        // Nobody could review an emergency of a role that needs approval no more.
        update_all(&mut self.requests, |it| {
            if it.is_unreviewed() && it.approval(view).is_none() {
                it.end_review(now);
            }
        });
        for (id, old) in self.requests.clone().iter().filter(|(_, request)| request.is_open()) {
            if old.emergency.is_some() {
                if old.approval(view).is_some_and(|it| it.emergency.is_none()) {
                    self.requests.get_mut(id).into_iter().for_each(|it| it.withdraw(now));
                }
                continue;
            }
            let mut request = ApprovalRequest { approvers: Vec::new(), ..old.clone() };
            for approver in &old.approvers {
                let proof = Proof { key: old.signed.get(approver).cloned(), pam: false };
                let demand = self.demand(view, *id, approver);
                let is_proven =
                    (demand.is_empty() && proof.is_empty()) || proof.is_by_one_of(&demand.keys);
                if is_proven && request.same_person_as(view, approver).is_none() {
                    request.approvers.push(approver.clone());
                } else {
                    taken.push((*id, approver.clone()));
                    request.signed.remove(approver);
                    request.state = RequestState::Pending;
                }
            }
            let needed = request.approval(view).map(|it| it.count);
            match (needed, view.policy.roles.id(&request.role)) {
                (Some(count), _) if request.approvers.len() < count => {
                    request.state = RequestState::Pending
                }
                (Some(_), Some(role)) if request.state == RequestState::Pending => {
                    request.grant(view, now, role)
                }
                _ => {}
            }
            if request != *old {
                self.requests.insert(*id, request);
            }
        }
        taken
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        remove_where(&mut self.requests, |request| request.expires <= now);
    }

    pub(crate) fn shift(&mut self, step: i64) {
        update_all(&mut self.requests, |request| request.shift(step));
    }

    fn of(
        &self,
        user: &Name,
        role: &Name,
    ) -> impl Iterator<Item = (u64, &ApprovalRequest)> + use<'_> {
        let (user, role) = (user.clone(), role.clone());
        self.iter()
            .filter(move |(_, it)| it.user == user && it.role == role)
            .map(|(id, it)| (*id, it))
    }

    /// A missing request and one that the caller may not decide get the same refusal, so that it
    /// does not reveal which requests exist.
    fn find_open(
        &self,
        id: u64,
        may_decide: impl Fn(&ApprovalRequest) -> bool,
    ) -> Result<ApprovalRequest, Refusal> {
        let request = self.get(&id).filter(|request| {
            (request.is_open() || request.is_unreviewed()) && may_decide(request)
        });
        request.cloned().ok_or_else(|| {
            let message =
                format!("there is no open request {id} that your active roles may decide");
            let advice = "activate the approving role, then see `rbacctl requests`";
            Refusal::new(Reason::NotApprover, message, advice)
        })
    }
}

fn unsigned(id: u64, user: &str) -> Refusal {
    Refusal::new(
        Reason::ProofNeeded,
        format!("{user} has keys, so an approval needs a signature, and this client gave none"),
        format!("run `rbacctl approve {id}`, with an rbacctl as new as rbacd"),
    )
}
