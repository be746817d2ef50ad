//! Run-time events and approvals.

use rbac_model::engine::{
    ADMINISTRATOR_PRIORITY, Effect, HIGHEST_PRIORITY, Reason, Refusal, Request,
};
use rbac_model::event::{Event, Fact};
use rbac_model::policy::Name;
use rbac_model::time::Duration;
use rbac_protocol::reports;

use super::caller::Caller;
use super::{Agent, Failure};
use crate::audit::notes::{about_event, about_role};
use crate::audit::{Kind, Record};

impl Agent {
    pub(super) fn raise_event(
        &mut self,
        caller: &Caller,
        event: Event,
        lasting: Option<Duration>,
        after: Option<Duration>,
        priority: Option<i64>,
    ) -> Result<reports::Override, Failure> {
        let by = caller.user().to_string();
        let effect = Effect {
            event: event.clone(),
            lasting,
            priority: priority.unwrap_or(ADMINISTRATOR_PRIORITY),
            by: by.clone(),
        };
        let raised = self.try_raise(caller, effect.clone(), after, priority);
        match &raised {
            Err(Failure::Refused(refusal)) if self.audit.admits(caller.uid) => {
                self.audit.write(
                    about_event(&event)
                        .quoted("by", &by)
                        .word("reason", &refusal.reason)
                        .result(false),
                );
            }
            Ok(Some(id)) if after.is_some() => {
                let record = Record::new(Kind::Change, "postpone")
                    .number("id", *id)
                    .quoted("event", event.to_string());
                self.audit.write(record.quoted("by", &by).result(true));
            }
            _ => {}
        }
        let id = raised?;
        let standing = self.overrides(caller)?.into_iter().find(|it| it.id == id);
        // A named event leaves nothing standing, and a trigger may have replaced any other.
        Ok(standing.unwrap_or_else(|| reports::Override {
            id: None,
            in_effect: id.is_none(),
            from: self.time(self.engine.now()),
            until: None,
            pending: false,
            priority: effect.priority,
            event,
            by,
        }))
    }

    fn try_raise(
        &mut self,
        caller: &Caller,
        mut effect: Effect,
        after: Option<Duration>,
        priority: Option<i64>,
    ) -> Result<Option<u64>, Failure> {
        caller.require_admin("raise events")?;
        if priority
            .is_some_and(|priority| !(-HIGHEST_PRIORITY..=HIGHEST_PRIORITY).contains(&priority))
        {
            let advice = format!("choose from -{HIGHEST_PRIORITY} to {HIGHEST_PRIORITY}");
            return Err(
                Refusal::new(Reason::Invalid, "the priority is out of range", advice).into()
            );
        }
        let mut person = None;
        if let Event::Set(Fact::Assigned { user, .. }, _) = &mut effect.event {
            // The policy may name someone whose account is yet to come.
            if !self.engine.policy().users.contains_key(user) {
                caller.accounts.account(user)?;
            }
            let known = caller.accounts.person(user);
            *user = known.name.clone();
            person = Some(known);
        }
        self.change(|engine| {
            person.iter().for_each(|person| engine.meet(person));
            engine.command(effect, after)
        })
    }

    pub(super) fn overrides(&self, caller: &Caller) -> Result<Vec<reports::Override>, Failure> {
        caller.require_admin("list overrides")?;
        let state = self.engine.state();
        let standing = state.overrides.iter().flat_map(|(fact, stack)| {
            stack.iter().map(|it| reports::Override {
                id: Some(it.id),
                event: Event::Set(fact.clone(), it.value),
                by: it.by.clone(),
                priority: it.priority,
                from: self.time(it.since),
                until: self.finite_time(it.until),
                pending: false,
                in_effect: self.engine.is_so(fact) == it.value,
            })
        });
        let pending = state.pending.iter().map(|(id, it)| reports::Override {
            id: Some(*id),
            event: it.effect.event.clone(),
            by: it.effect.by.clone(),
            priority: it.effect.priority,
            from: self.time(it.due),
            until: it
                .effect
                .lasting
                .map(|lasting| self.time(lasting.after(it.due, &self.engine.policy().zone))),
            pending: true,
            in_effect: false,
        });
        let mut all: Vec<_> = standing.chain(pending).collect();
        all.sort_by_key(|it| it.id);
        Ok(all)
    }

    pub(super) fn reset(&mut self, caller: &Caller, id: u64) -> Result<Event, Failure> {
        caller.require_admin("reset an override")?;
        let event = self.change(|engine| engine.reset(id))?;
        let record =
            Record::new(Kind::Change, "reset").number("id", id).quoted("event", event.to_string());
        self.audit.write(record.quoted("by", &**caller.user()).result(true));
        Ok(event)
    }

    pub(super) fn request(
        &mut self,
        caller: &Caller,
        role: &Name,
        reason: &str,
    ) -> Result<reports::Request, Failure> {
        let id = self.change(|engine| {
            engine.meet(&caller.person);
            engine.request(caller.user(), role, reason)
        })?;
        if self.audit.admits(caller.uid) {
            self.audit.write(
                about_role("request", caller.user(), caller.uid, role)
                    .number("id", id)
                    .quoted("text", reason)
                    .result(true),
            );
        }
        self.one_request(id)
    }

    pub(super) fn decide(
        &mut self,
        caller: &Caller,
        id: u64,
        approve: bool,
    ) -> Result<reports::Request, Failure> {
        let (user, session) = (caller.user(), caller.session);
        self.change(|engine| {
            if approve {
                engine.approve(id, user, session)
            } else {
                engine.reject(id, user, session)
            }
        })?;
        let request = self.one_request(id)?;
        let record = Record::new(Kind::Activation, if approve { "approve" } else { "reject" })
            .quoted("role", &*request.role);
        let record =
            record.quoted("acct", &*request.user).number("sauid", caller.uid).number("id", id);
        self.audit.write(record.quoted("by", &**user).result(true));
        Ok(request)
    }

    /// The caller's own, and those that the caller may decide.
    pub(super) fn requests(&self, caller: &Caller) -> Vec<reports::Request> {
        let is_visible = |request: &Request| {
            caller.may_see(&request.user)
                || caller.session.is_some_and(|it| self.engine.may_decide(it, request))
        };
        let requests =
            self.engine.state().requests.iter().filter(|(_, request)| is_visible(request));
        requests.map(|(id, request)| self.request_report(*id, request)).collect()
    }

    fn one_request(&self, id: u64) -> Result<reports::Request, Failure> {
        let request = self
            .engine
            .state()
            .requests
            .get(&id)
            .ok_or_else(|| anyhow::anyhow!("request {id} has expired"))?;
        Ok(self.request_report(id, request))
    }

    fn request_report(&self, id: u64, request: &Request) -> reports::Request {
        let roles = &self.engine.policy().roles;
        let Request { user, role, reason, expires, approvers, state } = request.clone();
        let needed = roles
            .id(&role)
            .and_then(|id| roles[id].approval.as_ref())
            .map_or(0, |approval| approval.count);
        reports::Request {
            id,
            user,
            role,
            reason,
            state,
            approvers,
            needed,
            expires: self.time(expires),
        }
    }
}
