//! Activations that other people must approve.

use std::collections::BTreeMap;

use rbac_policy::signers::{keys_for, keys_of_person};
use rbac_terms::names::{Name, RequestState, RoleId, SessionId};
use rbac_terms::refusal::{Reason, Refusal};

use crate::state::{ApprovalRequest, next};
use crate::{Demand, Engine, Note, Proof};

const REQUESTS_PER_USER: usize = 64;
const REASON_BYTES: usize = 512;

impl Engine {
    /// Asking again for the same role gives the request that is still open.
    pub fn request(&mut self, user: &Name, role: &Name, reason: &str) -> Result<u64, Refusal> {
        let id = self.role_id(role)?;
        let Some(approval) = &self.policy.roles[id].approval else {
            let advice = format!("run `rbacctl activate {role}`");
            return Err(Refusal::new(
                Reason::Invalid,
                format!("role `{role}` needs no approval"),
                advice,
            ));
        };
        if reason.len() > REASON_BYTES {
            return Err(Refusal::new(
                Reason::Invalid,
                "the reason is too long",
                format!("keep it to {REASON_BYTES} bytes"),
            ));
        }
        // A role that is merely closed or busy now may be asked for ahead of time.
        if let Err(refusal) = self.could_activate(user, None, id)
            && (refusal.is(Reason::NotAssigned)
                || (refusal.is(Reason::AssignmentClosed) && refusal.retry_at.is_none()))
        {
            return Err(refusal);
        }
        if let Some(open) = self.open_request(user, role) {
            return Ok(open.0);
        }
        if self.state.requests.values().filter(|request| request.user == *user).count()
            >= REQUESTS_PER_USER
        {
            return Err(Refusal::new(
                Reason::TooMany,
                format!("{user} has made too many requests"),
                "wait for some to expire",
            ));
        }
        let request = ApprovalRequest {
            user: user.clone(),
            role: role.clone(),
            reason: reason.to_owned(),
            expires: approval.expires.after(self.now(), &self.policy.roles[id].zone),
            approvers: Vec::new(),
            state: RequestState::Pending,
            signed: BTreeMap::new(),
            host: self.host(),
        };
        let id = next(&mut self.state.progress.requests);
        self.state.requests.insert(id, request);
        Ok(id)
    }

    /// Whether the session has a role in force that decides this request.
    pub fn may_decide(&self, session: SessionId, request: &ApprovalRequest) -> bool {
        let approval = self
            .policy
            .roles
            .id(&request.role)
            .and_then(|role| self.policy.roles[role].approval.as_ref());
        approval
            .zip(self.state.sessions.get(&session))
            .is_some_and(|(approval, session)| self.has_in_force(session, &approval.by))
    }

    /// What the user must show to approve the request: a signature, if they have keys.
    pub fn demand_of_approver(&self, id: u64, user: &str) -> Demand {
        let role = self.state.requests.get(&id).and_then(|it| self.policy.roles.id(&it.role));
        let by = role.and_then(|role| self.policy.roles[role].approval.as_ref());
        let mut keys = keys_for(&self.view(), &self.person(user), by.map_or(&[], |it| &it.by));
        if keys.is_empty() {
            // Another domain's word on who they are is still better than none.
            keys.extend(self.policy.keys_of(user).iter().map(|it| it.key.clone()));
        }
        Demand { keys, pam: false }
    }

    pub fn approve(
        &mut self,
        id: u64,
        user: &Name,
        session: Option<SessionId>,
    ) -> Result<(), Refusal> {
        self.approve_proven(id, user, session, &Proof::default())
    }

    /// The same, for an approver who has just met the [`Self::demand_of_approver`].
    pub fn approve_proven(
        &mut self,
        id: u64,
        user: &Name,
        session: Option<SessionId>,
        proof: &Proof,
    ) -> Result<(), Refusal> {
        let mut request = self.decidable(id, session)?;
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
        if let Some(other) = self.same_person_in(&request, user) {
            return refuse(
                format!("you share a key with {other}, who has a part in request {id} already"),
                "one key is one person; someone else must approve it",
            );
        }
        let demand = self.demand_of_approver(id, user);
        if !demand.is_empty() {
            let key = proof.key.clone().filter(|_| proof.is_by_one_of(&demand.keys));
            request.signed.insert(user.clone(), key.ok_or_else(|| unsigned(id, user))?);
        }
        request.approvers.push(user.clone());
        let role = &self.policy.roles[self.role_id(&request.role)?];
        if let Some(approval) =
            role.approval.as_ref().filter(|it| request.approvers.len() >= it.count)
        {
            request.state = RequestState::Approved;
            request.expires = approval.expires.after(self.now(), &role.zone);
        }
        self.dirty.resumable.insert(request.user.clone());
        self.state.requests.insert(id, request);
        self.finish();
        Ok(())
    }

    /// The request's user or an approver of it, if they have or used a key of the person `user`.
    fn same_person_in<'a>(&self, request: &'a ApprovalRequest, user: &Name) -> Option<&'a Name> {
        let keys = keys_of_person(&self.policy, user);
        let mut others = request.approvers.iter().chain([&request.user]).filter(|it| *it != user);
        others.find(|other| {
            let listed = self.policy.keys_of(other).iter().map(|it| &it.key.fingerprint);
            listed.chain(request.signed.get(*other)).any(|key| keys.contains(key))
        })
    }

    /// Takes back the approvals that a new policy would not have accepted.
    pub(super) fn review_approvals(&mut self) {
        for (id, old) in self.state.requests.clone().iter().filter(|(_, it)| is_open(it)) {
            let mut request = ApprovalRequest { approvers: Vec::new(), ..old.clone() };
            for user in &old.approvers {
                let proof = Proof { key: old.signed.get(user).cloned(), pam: false };
                let demand = self.demand_of_approver(*id, user);
                let is_proven =
                    (demand.is_empty() && proof.is_empty()) || proof.is_by_one_of(&demand.keys);
                if is_proven && self.same_person_in(&request, user).is_none() {
                    request.approvers.push(user.clone());
                } else {
                    let (requester, role) = (old.user.clone(), old.role.clone());
                    self.note(Note::Unapproved {
                        request: *id,
                        user: requester,
                        role,
                        by: user.clone(),
                    });
                    request.signed.remove(user);
                    request.state = RequestState::Pending;
                }
            }
            if request != *old {
                self.state.requests.insert(*id, request);
            }
        }
    }

    /// An approver refuses it, or its user withdraws it.
    pub fn reject(
        &mut self,
        id: u64,
        user: &Name,
        session: Option<SessionId>,
    ) -> Result<(), Refusal> {
        let own = self
            .state
            .requests
            .get(&id)
            .filter(|request| request.user == *user && is_open(request))
            .cloned();
        let request = own.map_or_else(|| self.decidable(id, session), Ok)?;
        self.state
            .requests
            .insert(id, ApprovalRequest { state: RequestState::Rejected, ..request });
        Ok(())
    }

    /// A missing request and one that the caller may not decide get the same refusal, so that it
    /// does not reveal which requests exist.
    fn decidable(&self, id: u64, session: Option<SessionId>) -> Result<ApprovalRequest, Refusal> {
        let request = self.state.requests.get(&id).filter(|request| is_open(request));
        request
            .filter(|request| session.is_some_and(|session| self.may_decide(session, request)))
            .cloned()
            .ok_or_else(|| {
                let message =
                    format!("there is no open request {id} that your active roles may decide");
                Refusal::new(
                    Reason::NotApprover,
                    message,
                    "activate the approving role, then see `rbacctl requests`",
                )
            })
    }

    pub(super) fn open_request(&self, user: &Name, role: &Name) -> Option<(u64, &ApprovalRequest)> {
        let mut requests = self.state.requests.iter().map(|(id, request)| (*id, request));
        requests
            .find(|(_, request)| request.user == *user && request.role == *role && is_open(request))
    }

    pub(super) fn use_approval(&mut self, user: &Name, role: RoleId) -> Result<(), Refusal> {
        let Some(approval) = &self.policy.roles[role].approval else { return Ok(()) };
        let name = self.policy.roles.name(role);
        let advice = match self.open_request(user, name) {
            Some((id, request)) if request.approvers.len() >= approval.count => {
                let used = ApprovalRequest { state: RequestState::Used, ..request.clone() };
                self.state.requests.insert(id, used);
                return Ok(());
            }
            Some((id, request)) => format!("request {id} has {} so far", request.approvers.len()),
            None => format!("run `rbacctl request {name} --reason TEXT`"),
        };
        let by = self.policy.role_names(approval.by.iter().copied());
        let message = format!("role `{name}` needs approval by {} of {by}", approval.count);
        Err(Refusal::new(Reason::ApprovalNeeded, message, advice))
    }

    pub(super) fn expire_requests(&mut self) {
        let now = self.now();
        for (id, _) in self.state.requests.clone().iter().filter(|(_, it)| it.expires <= now) {
            self.state.requests.remove(id);
        }
    }
}

fn is_open(request: &ApprovalRequest) -> bool {
    matches!(request.state, RequestState::Pending | RequestState::Approved)
}

fn unsigned(id: u64, user: &str) -> Refusal {
    Refusal::new(
        Reason::ProofNeeded,
        format!("{user} has keys, so an approval needs a signature, and this client gave none"),
        format!("run `rbacctl approve {id}`, with an rbacctl as new as rbacd"),
    )
}
