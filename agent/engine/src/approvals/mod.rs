//! Activations that other people must approve.
//!
//! The JSON of a request is a stored format: add fields only with `#[serde(default)]`.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Deref;

use imbl::OrdMap;
use rbac_policy::View;
use rbac_policy::signers::{keys_for, keys_of_person};
use rbac_terms::{Instant, Name, Reason, Refusal, RequestState, RoleId, Timeline};
use serde::{Deserialize, Serialize};

use crate::notes::Note;
use crate::proofs::{Demand, Proof};
use crate::rows::{next, remove_where, shift, tables, update_all};

const REQUESTS_PER_USER: usize = 64;
const REASON_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ApprovalRequest {
    pub user: Name,
    pub role: Name,
    pub reason: String,
    pub expires: Instant,
    pub approvers: Vec<Name>,
    pub state: RequestState,
    /// For each approver who signed, the key's fingerprint.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub signed: BTreeMap<Name, Name>,
    /// The host of a fleet on which it was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
}

impl ApprovalRequest {
    pub(crate) fn new(
        view: &View,
        now: Instant,
        user: &Name,
        role: RoleId,
        reason: &str,
        host: Option<Name>,
    ) -> Result<Self, Refusal> {
        let (name, role) = (view.policy.roles.name(role), &view.policy.roles[role]);
        let Some(approval) = &role.approval else {
            let message = format!("role `{name}` needs no approval");
            let advice = format!("run `rbacctl activate {name}`");
            return Err(Refusal::new(Reason::Invalid, message, advice));
        };
        if reason.len() > REASON_BYTES {
            let advice = format!("keep it to {REASON_BYTES} bytes");
            return Err(Refusal::new(Reason::Invalid, "the reason is too long", advice));
        }
        Ok(Self {
            user: user.clone(),
            role: name.clone(),
            reason: reason.to_owned(),
            expires: approval.expires.after(now, &role.zone),
            approvers: Vec::new(),
            state: RequestState::Pending,
            signed: BTreeMap::new(),
            host,
        })
    }

    /// Whether someone with these roles in force may decide it.
    pub(crate) fn is_decided_by(&self, view: &View, in_force: &[RoleId]) -> bool {
        self.deciders(view).iter().any(|role| in_force.contains(role))
    }

    fn deciders<'a>(&self, view: &View<'a>) -> &'a [RoleId] {
        let roles = &view.policy.roles;
        let approval = roles.id(&self.role).and_then(|role| roles[role].approval.as_ref());
        approval.map_or(&[], |approval| &approval.by)
    }

    fn is_open(&self) -> bool {
        matches!(self.state, RequestState::Pending | RequestState::Approved)
    }

    /// Its user or an approver of it, if they have or used a key of the person `user`.
    fn same_person_as(&self, view: &View, user: &Name) -> Option<&Name> {
        let keys = keys_of_person(view.policy, user);
        let mut others = self.approvers.iter().chain([&self.user]).filter(|other| *other != user);
        others.find(|other| {
            let listed = view.policy.keys_of(other).iter().map(|listed| &listed.key.fingerprint);
            listed.chain(self.signed.get(*other)).any(|key| keys.contains(key))
        })
    }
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
    /// Asking again for the same role gives the request that is still open.
    pub(crate) fn ask(&mut self, new: ApprovalRequest, last_id: &mut u64) -> Result<u64, Refusal> {
        if let Some((id, _)) = self.open(&new.user, &new.role) {
            return Ok(id);
        }
        if self.values().filter(|old| old.user == new.user).count() >= REQUESTS_PER_USER {
            let message = format!("{} has made too many requests", new.user);
            return Err(Refusal::new(Reason::TooMany, message, "wait for some to expire"));
        }
        self.requests.insert(next(last_id), new);
        Ok(*last_id)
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
        if request.state != RequestState::Pending {
            return refuse(
                format!("request {id} has all its approvals"),
                "its user can activate the role",
            );
        }
        if let Some(other) = request.same_person_as(view, user) {
            return refuse(
                format!("you share a key with {other}, who has a part in request {id} already"),
                "one key is one person; someone else must approve it",
            );
        }
        let demand = self.demand(view, id, user);
        if !demand.is_empty() {
            let key = proof.key.clone().filter(|_| proof.is_by_one_of(&demand.keys));
            request.signed.insert(user.clone(), key.ok_or_else(|| unsigned(id, user))?);
        }
        request.approvers.push(user.clone());
        let role = &view.policy.roles[view.policy.role_id(&request.role)?];
        if let Some(approval) = &role.approval
            && request.approvers.len() >= approval.count
        {
            request.state = RequestState::Approved;
            request.expires = approval.expires.after(now, &role.zone);
        }
        let requester = request.user.clone();
        self.requests.insert(id, request);
        Ok(requester)
    }

    /// An approver refuses it, or its user withdraws it.
    pub(crate) fn reject(
        &mut self,
        view: &View,
        id: u64,
        user: &Name,
        in_force: &[RoleId],
    ) -> Result<(), Refusal> {
        let request =
            self.find_open(id, |open| open.user == *user || open.is_decided_by(view, in_force))?;
        self.requests.insert(id, ApprovalRequest { state: RequestState::Rejected, ..request });
        Ok(())
    }

    /// Uses up the approval for one activation, if the role needs one.
    pub(crate) fn spend(&mut self, view: &View, user: &Name, role: RoleId) -> Result<(), Refusal> {
        let Some(approval) = &view.policy.roles[role].approval else { return Ok(()) };
        let name = view.policy.roles.name(role);
        let advice = match self.open(user, name) {
            Some((id, request)) if request.approvers.len() >= approval.count => {
                let used = ApprovalRequest { state: RequestState::Used, ..request.clone() };
                self.requests.insert(id, used);
                return Ok(());
            }
            Some((id, request)) => format!("request {id} has {} so far", request.approvers.len()),
            None => format!("run `rbacctl request {name} --reason TEXT`"),
        };
        let by = view.policy.role_names(approval.by.iter().copied());
        let message = format!("role `{name}` needs approval by {} of {by}", approval.count);
        Err(Refusal::new(Reason::ApprovalNeeded, message, advice))
    }

    /// While an approval that the user has can be used.
    pub fn approved_during(&self, user: &Name, role: &Name) -> Timeline {
        let approved =
            self.open(user, role).filter(|(_, open)| open.state == RequestState::Approved);
        approved.map_or_else(Timeline::never, |(_, request)| Timeline::before(request.expires))
    }

    /// Takes back the approvals that a new policy would not have accepted, and says which.
    pub(crate) fn review(&mut self, view: &View) -> Vec<Note> {
        let mut notes = Vec::new();
        for (id, old) in self.requests.clone().iter().filter(|(_, request)| request.is_open()) {
            let mut request = ApprovalRequest { approvers: Vec::new(), ..old.clone() };
            for approver in &old.approvers {
                let proof = Proof { key: old.signed.get(approver).cloned(), pam: false };
                let demand = self.demand(view, *id, approver);
                let is_proven =
                    (demand.is_empty() && proof.is_empty()) || proof.is_by_one_of(&demand.keys);
                if is_proven && request.same_person_as(view, approver).is_none() {
                    request.approvers.push(approver.clone());
                } else {
                    let (user, role, by) = (old.user.clone(), old.role.clone(), approver.clone());
                    notes.push(Note::Unapproved { request: *id, user, role, by });
                    request.signed.remove(approver);
                    request.state = RequestState::Pending;
                }
            }
            if request != *old {
                self.requests.insert(*id, request);
            }
        }
        notes
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        remove_where(&mut self.requests, |request| request.expires <= now);
    }

    pub(crate) fn shift(&mut self, step: i64) {
        update_all(&mut self.requests, |request| shift([&mut request.expires], step));
    }

    fn open(&self, user: &Name, role: &Name) -> Option<(u64, &ApprovalRequest)> {
        let mut open = self.iter().filter(|(_, request)| request.is_open());
        let (id, request) = open.find(|(_, open)| open.user == *user && open.role == *role)?;
        Some((*id, request))
    }

    /// A missing request and one that the caller may not decide get the same refusal, so that it
    /// does not reveal which requests exist.
    fn find_open(
        &self,
        id: u64,
        may_decide: impl Fn(&ApprovalRequest) -> bool,
    ) -> Result<ApprovalRequest, Refusal> {
        let request = self.get(&id).filter(|request| request.is_open() && may_decide(request));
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
