//! What an enforcer needs in order to decide without the engine.

use std::sync::Arc;

use imbl::ordmap::DiffItem;
use rbac_policy::entitlement::{Entitlement, apply_categories};
use rbac_policy::view::{Cuts, Roles, View};
use rbac_terms::names::{Mode, Name, ObjectId, Op, RoleId};
use rbac_terms::time::Instant;
use rbac_terms::timeline::{Interval, Timeline};

use crate::Engine;
use crate::forecast::Losses;
use crate::state::{Activation, Session};

/// A timeline as an enforcer gets it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct EnforcedTimeline {
    pub timeline: Timeline,
    /// A duration set one of its ends, so setting the clock back must not prolong it.
    pub elapsing: bool,
}

/// A role whose grants a session has.
#[derive(Clone, Debug, PartialEq)]
pub struct Hold {
    pub role: RoleId,
    pub during: EnforcedTimeline,
    /// Measured in elapsed time, whatever the wall clock does.
    pub expires: Instant,
}

/// How long an activation lasts.
struct Span {
    role: RoleId,
    window: Interval,
    elapsing: bool,
    expires: Instant,
}

impl Engine {
    pub fn holds(&self, session: &Session) -> Vec<Hold> {
        let possible = &self.forecast().possible;
        let spans: Vec<Span> =
            session.activations.iter().filter_map(|it| self.span(session, it)).collect();
        // A role that kills on expiry ends the whole session, so its end bounds every other role.
        let fatal: Vec<&Span> = spans.iter().filter(|span| self.kills(span.role)).collect();
        let holder = |view| Entitlement::of(view, self.person(&session.user));
        let (foreseen, lasting) =
            (holder(self.foreseeing(possible)), self.lasting_view().map(holder));
        let mut holds = Vec::new();
        for span in &spans {
            let bounds = || fatal.iter().copied().chain([span]);
            let window = bounds().fold(Interval::ALL, |window, bound| window.within(bound.window));
            let expires = bounds().map(|bound| bound.expires).fold(Instant::MAX, Instant::min);
            let lasting = lasting.as_ref().map(|plain| self.given_by(session, plain, span.role));
            for (role, inherited) in self.given_by(session, &foreseen, span.role) {
                let elapsing = bounds().any(|bound| bound.elapsing)
                    || lasting.as_ref().is_some_and(|it| it.get(&role) != Some(&inherited));
                holds.push(Hold {
                    role,
                    during: EnforcedTimeline {
                        timeline: inherited.intersection(&window.into()),
                        elapsing,
                    },
                    expires,
                });
            }
        }
        holds.retain(|hold| !hold.during.timeline.is_never());
        holds.sort_by_key(|hold| hold.role);
        holds.dedup();
        holds
    }

    /// Whose grants the session has through `active`.
    fn given_by(&self, session: &Session, holder: &Entitlement, active: RoleId) -> Roles {
        let mut roles = holder.inherited(active);
        if self.policy.roles[active].level.is_some() {
            let Ok(categories) = self.categories_of(session) else { return Roles::new() };
            apply_categories(&self.policy, &mut roles, &categories);
        }
        roles
    }

    /// When the role's own grants allow the operation.
    pub fn allows(&self, role: RoleId, op: Op, object: ObjectId) -> EnforcedTimeline {
        let timeline = self.foreseeing(&self.forecast().possible).allows(role, op, object);
        let elapsing =
            self.lasting_view().is_some_and(|plain| plain.allows(role, op, object) != timeline);
        EnforcedTimeline { timeline, elapsing }
    }

    /// Whether an image compiled from `other` is right for this engine, once the records of the
    /// sessions that differ are replaced.
    pub fn compiles_like(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.state, &other.state);
        Arc::ptr_eq(&self.policy, &other.policy)
            && Arc::ptr_eq(&self.calendar, &other.calendar)
            && (ours.overrides.ptr_eq(&theirs.overrides) || ours.overrides == theirs.overrides)
            && self.forecast() == other.forecast()
            && theirs.groups.diff(&ours.groups).all(|change| {
                let (DiffItem::Add(user, _)
                | DiffItem::Remove(user, _)
                | DiffItem::Update { new: (user, _), .. }) = change;
                !other.holds_rest_on_groups_of(user)
            })
    }

    /// Under run-time events or mappings, [`Self::holds`] looks at a user's groups. A change of
    /// groups can then alter the holds and leave the session's record as it was.
    pub(super) fn holds_rest_on_groups_of(&self, user: &Name) -> bool {
        (self.lasting_view().is_some() || !self.policy.mappings.is_empty())
            && !self.activations_of(user).is_empty()
    }

    /// When the activation will end, delayed events and triggers included.
    pub fn end_of(&self, session: &Session, activation: &Activation) -> Option<Instant> {
        let end = activation
            .end()
            .min(self.foreseen_window(session, activation, &self.forecast().certain).until);
        (end != self.horizon()).then_some(end)?.finite()
    }

    /// Whether the session has one of `roles` now, active or inherited.
    pub fn has_in_force(&self, session: &Session, roles: &[RoleId]) -> bool {
        let holds = self.holds(session);
        holds
            .iter()
            .any(|hold| roles.contains(&hold.role) && hold.during.timeline.contains(self.now()))
    }

    /// A role of `session` that `other` lacks, or loses sooner.
    pub fn role_beyond(&self, session: &Session, other: Option<&Session>) -> Option<RoleId> {
        let theirs = other.map(|other| self.holds(other)).unwrap_or_default();
        let is_covered = |hold: &Hold| {
            let mut alike =
                theirs.iter().filter(|it| it.role == hold.role && it.expires >= hold.expires);
            alike.any(|it| {
                hold.during.timeline.without(&it.during.timeline).first_from(self.now()).is_none()
            })
        };
        self.holds(session).into_iter().find(|hold| !is_covered(hold)).map(|hold| hold.role)
    }

    fn span(&self, session: &Session, activation: &Activation) -> Option<Span> {
        let role = self.policy.roles.id(&activation.role)?;
        let window = self.foreseen_window(session, activation, &self.forecast().possible);
        let elapsing = self.lasting_view().is_some_and(|plain| {
            let lasting =
                Entitlement::of(plain, self.person(&session.user)).activatable().remove(&role);
            lasting.and_then(|timeline| timeline.window_at(self.now())) != Some(window)
        });
        let expires = activation.expires.min(activation.drained).min(activation.lease);
        Some(Span { role, window, elapsing, expires })
    }

    pub(super) fn kills(&self, role: RoleId) -> bool {
        self.policy.roles[role].kills_on_expiry && self.policy.mode == Mode::Enforce
    }

    fn foreseen_window(
        &self,
        session: &Session,
        activation: &Activation,
        losses: &Losses,
    ) -> Interval {
        let mut window = activation.window;
        if !losses.facts.is_empty() {
            let mut activatable =
                Entitlement::of(self.foreseeing(losses), self.person(&session.user)).activatable();
            let timeline =
                self.policy.roles.id(&activation.role).and_then(|role| activatable.remove(&role));
            let foreseen = timeline.and_then(|timeline| timeline.window_at(self.now()));
            window.until = window.until.min(foreseen.map_or(self.now(), |it| it.until));
        }
        for (holders, at) in &losses.activations {
            if holders.role == activation.role
                && holders.user.as_ref().is_none_or(|user| *user == session.user)
            {
                window.until = window.until.min(*at);
            }
        }
        window
    }

    /// The instant from which each fact will be false, if nobody gives another command.
    pub fn foreseen_cuts(&self) -> &Cuts {
        &self.forecast().certain.facts
    }

    fn foreseeing<'a>(&'a self, losses: &'a Losses) -> View<'a> {
        View { cuts: Some(&losses.facts), ..self.view() }
    }

    /// The view without overrides that end and without foreseen losses. A timeline that differs in
    /// it depends on a duration. `None` if there is nothing to leave out.
    fn lasting_view(&self) -> Option<View<'_>> {
        let is_plain = self.state.overrides.is_empty() && self.forecast().possible.is_empty();
        (!is_plain).then(|| View { lasting_only: true, ..self.view() })
    }
}
