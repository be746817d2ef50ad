//! What can be asked of the engine.

use std::sync::Arc;

use rbac_policy::{Circumstances, Cuts, Delegation, Entitlement, Policy, Separation, View};
use rbac_terms::{
    Event, Fact, Instant, Interval, Name, ObjectId, Op, Person, Refusal, RoleId, SessionId,
    Timeline, Wanted,
};

use super::{Engine, foresight, in_force};
use crate::approvals::ApprovalRequest;
use crate::holds::{EnforcedTimeline, Hold};
use crate::proofs::Demand;
use crate::rows::differences;
use crate::sessions::{Activation, Session};
use crate::state::State;
use crate::usage::Remaining;
use crate::{delegates, forecast, standing};

impl Engine {
    pub fn policy(&self) -> &Arc<Policy> {
        &self.0.rules.policy
    }

    pub fn state(&self) -> &State {
        &self.0.state
    }

    pub fn now(&self) -> Instant {
        self.0.now()
    }

    /// Recurring windows are compiled up to here; past it they deny.
    pub fn horizon(&self) -> Instant {
        self.0.horizon()
    }

    /// The policy under the run-time events that stand now.
    pub fn view(&self) -> View<'_> {
        self.0.view()
    }

    /// With the groups last learned from [`Self::update_groups`].
    pub fn person(&self, user: &str) -> Person {
        self.0.view().person(&user.into())
    }

    /// What the user gets from their roles, with the groups last learned.
    pub fn entitlement(&self, user: &str) -> Entitlement<'_> {
        self.0.entitlement(&user.into())
    }

    pub fn session(&self, id: SessionId) -> Result<&Session, Refusal> {
        self.0.state.sessions.find(id)
    }

    /// The entries of `[services]` that are new, or whose session has been ended.
    pub fn services_without_session(&self) -> Vec<Name> {
        let entries = self.0.policy().services.keys();
        entries.filter(|entry| self.0.state.sessions.standing(entry).is_none()).cloned().collect()
    }

    pub fn is_so(&self, fact: &Fact) -> bool {
        self.0.is_so(fact)
    }

    /// Whether a budget or a duration is running. If so, the stored time decides how much of it is
    /// left after a crash, and should be kept fresh.
    pub fn is_timing(&self) -> bool {
        let State { usage, walls, overrides, .. } = &self.0.state;
        usage.is_running()
            || walls.is_any_held()
            || !overrides.pending().is_empty()
            || overrides.first_end() != Instant::MAX
    }

    /// For each role, the window that an activation in `session` would have now, approval and proof
    /// aside. With no session, as if in a new one.
    pub fn could_activate(
        &self,
        user: &str,
        session: Option<SessionId>,
    ) -> impl Fn(RoleId) -> Result<Interval, Refusal> + use<'_> {
        let standing = standing::Standing::of(&self.0, &user.into());
        move |role| standing.admits(&self.0, session.unwrap_or_default(), role)
    }

    /// Whether one new session could have all the roles at once, limits and approvals aside.
    pub fn could_hold_together(&self, user: &Name, roles: &[RoleId]) -> Result<(), Refusal> {
        standing::could_hold_together(&self.0, user, roles)
    }

    /// When the holder cannot start the role because of what they or others have done: a side of a
    /// wall, a DSD's period, or a limit that is used up.
    pub fn barred_during(&self, holder: &Entitlement, role: RoleId) -> Timeline {
        let (past, mut barred) = (self.0.past(), Timeline::never());
        let checks = [past.check_walls(holder, role, &[]), past.check_periods(holder, &[role])];
        for refusal in checks.into_iter().filter_map(Result::err) {
            barred = barred.union(&Timeline::before(refusal.retry_at.unwrap_or(Instant::MAX)));
        }
        for left in self.0.remaining(&holder.person, role) {
            barred = barred.union(&left.spent_during(&self.0.view()));
        }
        barred.without(&Timeline::before(self.0.now()))
    }

    /// The shared limits and then the user's own, where there are any.
    pub fn remaining(&self, person: &Person, role: RoleId) -> Vec<Remaining> {
        self.0.remaining(person, role)
    }

    /// The users who have used some limited role.
    pub fn metered_users(&self) -> impl Iterator<Item = &Name> {
        let here = self.0.state.usage.pools().filter_map(|(_, user)| user.as_ref());
        here.chain(self.0.state.elsewhere.users())
    }

    /// Each user and role whose activation on this host still counts for the wall.
    pub fn sides_taken(&self, wall: &Separation) -> Vec<(Name, Name)> {
        self.0.past().sides_taken(wall)
    }

    /// What the user must show to have `wanted` in `session`, or with none in a new one.
    pub fn demand(&self, user: &str, session: Option<SessionId>, wanted: &Wanted) -> Demand {
        let session = session.and_then(|id| self.0.state.sessions.get(&id));
        let is_news = |role: &&Name| {
            wanted.lasting.is_some()
                || session.is_none_or(|session| session.activation(role).is_none())
        };
        let roles =
            wanted.roles.iter().filter(is_news).filter_map(|role| self.0.policy().roles.id(role));
        Demand::of(&self.0.view(), &self.person(user), &Vec::from_iter(roles))
    }

    /// What the user must show to approve the request: a signature, if they have keys.
    pub fn demand_of_approver(&self, id: u64, user: &str) -> Demand {
        self.0.state.requests.demand(&self.0.view(), id, &user.into())
    }

    /// Whether the session has a role in force that decides this request.
    pub fn may_decide(&self, session: SessionId, request: &ApprovalRequest) -> bool {
        request.is_decided_by(&self.0.view(), &in_force(&self.0, Some(session)))
    }

    /// The requests and emergencies that wait for the user, who may have to activate a role first.
    pub fn awaiting(&self, user: &Name) -> Vec<(u64, &ApprovalRequest)> {
        let others = self.0.state.requests.iter().filter(|(_, it)| it.user != *user);
        let mut waiting: Vec<_> = others
            .filter(|(_, it)| it.is_waiting() && !it.approvers.contains(user))
            .map(|(id, it)| (*id, it))
            .collect();
        if !waiting.is_empty() {
            let holder = self.0.entitlement(user);
            let usable = holder.in_force(holder.activatable()).into_iter();
            let roles: Vec<RoleId> =
                usable.filter(|(_, it)| it.contains(self.now())).map(|it| it.0).collect();
            waiting.retain(|(_, request)| request.is_decided_by(&self.0.view(), &roles));
        }
        waiting
    }

    /// What a session that names no role starts with.
    pub fn first_roles(&self, person: &Person) -> Vec<RoleId> {
        [self.0.policy().defaults(person), crate::opening::spanned_roles(&self.0, &person.name)]
            .concat()
    }

    /// Those of the roles that the session has in force.
    pub fn delegations_in(&self, session: SessionId) -> Vec<&Delegation> {
        let roles = in_force(&self.0, Some(session)).into_iter();
        roles.flat_map(|role| &self.0.policy().roles[role].administers).collect()
    }

    /// Whether one of the delegations lists the event, and the user that it names.
    pub fn is_within(&self, delegations: &[&Delegation], event: &Event) -> bool {
        delegates::is_within(&self.0.view(), delegations, event)
    }

    pub fn holds(&self, session: &Session) -> Vec<Hold> {
        foresight(&self.0).holds(session)
    }

    /// When the role's own grants allow the operation.
    pub fn allows(
        &self,
        role: RoleId,
        op: Op,
        object: ObjectId,
        given: Circumstances,
    ) -> EnforcedTimeline {
        foresight(&self.0).allows(role, op, object, given)
    }

    /// Each activation, and when it will end, delayed events and triggers included.
    pub fn ends_in<'s>(&self, session: &'s Session) -> Vec<(&'s Activation, Option<Instant>)> {
        foresight(&self.0).ends_in(session)
    }

    /// Whether the session has one of `roles` now, active or inherited.
    pub fn has_in_force(&self, session: &Session, roles: &[RoleId]) -> bool {
        foresight(&self.0).in_force(session).iter().any(|role| roles.contains(role))
    }

    /// A role of `session` that `other` lacks, or loses sooner.
    pub fn role_beyond(&self, session: &Session, other: Option<&Session>) -> Option<RoleId> {
        foresight(&self.0).role_beyond(session, other)
    }

    /// The instant from which each fact will be false, if nobody gives another command.
    pub fn foreseen_cuts(&self) -> &Cuts {
        &forecast::of(&self.0).0.certain.facts
    }

    /// Grows whenever something that an enforcer needs changes outside the sessions' own records.
    pub fn revision(&self) -> u64 {
        self.0.revision.max(forecast::of(&self.0).1)
    }

    /// Whether an image compiled from `other` is right for this engine, once the records of the
    /// sessions that differ are replaced.
    pub fn compiles_like(&self, Self(other): &Self) -> bool {
        let [ours, theirs] = [&self.0, other].map(|world| world.state.overrides.standing());
        Arc::ptr_eq(&self.0.rules.policy, &other.rules.policy)
            && Arc::ptr_eq(&self.0.rules.calendar, &other.rules.calendar)
            && (ours.ptr_eq(theirs) || ours == theirs)
            && forecast::of(&self.0).0 == forecast::of(other).0
            && differences(&other.state.groups, &self.0.state.groups)
                .all(|(user, ..)| !foresight(other).rests_on_groups_of(&other.state.sessions, user))
    }
}
