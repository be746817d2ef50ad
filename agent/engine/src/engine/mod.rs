//! The engine's outside. Each method hands its work to the tables, or to the steps that join them.

mod commands;
mod fleet;
mod questions;

use std::sync::Arc;

use rbac_policy::Policy;
use rbac_terms::{Instant, Person, Refusal, RoleId, SessionId};

use crate::holds::Foresight;
use crate::member::{Member, Membership};
use crate::notes::Note;
use crate::rules::Rules;
use crate::sharing::{obeying, upgrade};
use crate::state::State;
use crate::world::World;
use crate::{adapting, forecast, settling};

#[derive(Clone)]
pub struct Engine(World);

/// Makes the change and all that follows from it or, if it is refused, nothing.
fn atomically<T>(
    world: &mut World,
    change: impl FnOnce(&mut World) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let mut next = world.clone();
    let result = change(&mut next)?;
    finish(&mut next);
    *world = next;
    Ok(result)
}

fn finish(world: &mut World) {
    settling::settle(world, Vec::new());
    settling::resume(world);
    world.dirty.is_commanded = false;
    // Worked out now, it is shared by the clones that are made later.
    forecast::of(world);
}

fn foresight(world: &World) -> Foresight<'_> {
    let (forecast, approvals) = (forecast::of(world).0, &world.state.requests);
    Foresight { view: world.view(), now: world.now(), forecast, approvals }
}

/// The roles that the session has now, active or inherited.
fn in_force(world: &World, session: Option<SessionId>) -> Vec<RoleId> {
    let session = session.and_then(|id| world.state.sessions.get(&id));
    session.map(|session| foresight(world).in_force(session)).unwrap_or_default()
}

impl Engine {
    pub fn new(policy: Arc<Policy>, now: Instant) -> Self {
        Self::restore(policy, State::starting(now))
    }

    /// The engine as it was at the time of `state`, whose events may since have fallen due.
    pub fn restore(policy: Arc<Policy>, state: State) -> Self {
        Self::started(World::new(Rules::around(policy, state.now()), state, None))
    }

    /// [`Self::restore`] on a host that is in this fleet now, or in none.
    pub fn restore_in(
        policy: Arc<Policy>,
        mut state: State,
        membership: Option<Membership>,
    ) -> Self {
        let is_joining = state.move_to(membership.as_ref().map(|terms| &terms.fleet));
        let rules = Rules::around(policy, state.now());
        let mut world = World::new(rules, state, membership.map(Member::new));
        if world.member.is_some() && world.state.contact().joined.is_none() {
            upgrade::begin(&mut world, is_joining);
        }
        Self::started(world)
    }

    fn started(mut world: World) -> Self {
        adapting::start(&mut world);
        forecast::of(&world);
        Self(world)
    }

    /// From now on, refuses the roles that a lost state may have closed.
    pub fn stand_in(&mut self) {
        self.0.is_stand_in = true;
    }

    /// Puts another policy in force. Sessions, overrides and usage carry over by name.
    ///
    /// If `strict`, a standing event that breaks a new constraint refuses the change.
    /// Otherwise it stays, and SSD keeps its roles from being activated.
    pub fn reload(&mut self, policy: Arc<Policy>, strict: bool) -> Result<(), Refusal> {
        let rules = Rules::around(policy, self.0.now());
        atomically(&mut self.0, |world| adapting::reload(world, rules, strict))
    }

    /// [`Self::reload`] with the policy of `draft`, whose expanded schedules it reuses. They are
    /// expanded anew only if the clock has moved too far since the draft was made.
    pub fn reload_as(&mut self, draft: &Self, strict: bool) -> Result<(), Refusal> {
        let rules = draft.0.rules.moved_to(self.0.now());
        atomically(&mut self.0, |world| adapting::reload(world, rules, strict))
    }

    /// Learns a user's groups. Roles that came from a group they have left end now.
    pub fn update_groups(&mut self, person: &Person) {
        let world = &mut self.0;
        if world.view().person(&person.name) != *person {
            adapting::regroup(world, person);
            obeying::meet(world, &person.name);
            finish(world);
            if foresight(world).rests_on_groups_of(&world.state.sessions, &person.name) {
                world.revise();
            }
        }
    }

    /// When [`Self::advance`] next has something to do.
    pub fn next_wakeup(&self) -> Instant {
        self.0.next_due().min(self.0.rules.calendar.renew_at())
    }

    /// Applies, in order, all that falls due up to `to`, then brings back the kept roles.
    pub fn advance(&mut self, to: Instant) {
        self.catch_up(to);
        settling::resume(&mut self.0);
        forecast::of(&self.0);
    }

    /// Like [`Self::advance`], but brings no kept role back. It replays time that has passed, in
    /// which the kernel never had those roles, so they must not be charged for it.
    pub fn catch_up(&mut self, to: Instant) {
        while let Some(due) = self.next_wakeup().finite().filter(|due| *due <= to) {
            settling::run_instant(&mut self.0, due);
        }
        self.0.state.progress.now = self.0.now().max(to);
    }

    /// The wall clock jumped by `step` nanoseconds while no time passed. Windows follow the
    /// clock; durations keep what was left of them.
    pub fn set_clock(&mut self, step: i64) {
        adapting::set_clock(&mut self.0, step);
    }

    /// A copy for questions about another time. It has no sessions; and for a time in the past
    /// or beyond the horizon, no run-time events either.
    #[must_use]
    pub fn as_of(&self, at: Instant) -> Self {
        if at < self.0.now() || at > self.0.horizon() {
            return Self::new(self.0.rules.policy.clone(), at);
        }
        let mut copy = self.clone();
        copy.close_all_sessions();
        copy.advance(at);
        copy
    }

    pub fn count_notes(&self) -> usize {
        self.0.notes.len()
    }

    pub fn take_notes(&mut self) -> Vec<(Instant, Note)> {
        std::mem::take(&mut self.0.notes)
    }
}
