//! What an enforcer needs in order to decide without the engine.

use std::cell::LazyCell;

use imbl::OrdMap;
use rbac_policy::{Circumstances, Entitlement, Roles, View, apply_categories};
use rbac_terms::{Instant, Interval, Name, ObjectId, Op, RoleId, Timeline};

use crate::approvals::Approvals;
use crate::levels;
use crate::losses::{Forecast, Losses};
use crate::rules::kills;
use crate::sessions::{Activation, Session, Sessions};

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

/// The view now, and the losses that are foreseen in it.
pub struct Foresight<'a> {
    pub view: View<'a>,
    pub now: Instant,
    pub forecast: &'a Forecast,
    pub approvals: &'a Approvals,
}

impl<'a> Foresight<'a> {
    pub fn holds(&self, session: &Session) -> Vec<Hold> {
        let spans = self.spans(session);
        // A role that kills on expiry ends the whole session, so its end bounds every other role.
        let fatal: Vec<&Span> =
            spans.iter().filter(|span| kills(self.view.policy, span.role)).collect();
        let holder = |view: View<'a>| Entitlement::of(view, view.person(&session.user));
        let (foreseen, lasting) =
            (holder(self.after(&self.forecast.possible)), self.lasting_view().map(holder));
        let mut holds = Vec::new();
        for span in &spans {
            let bounds = || fatal.iter().copied().chain([span]);
            let window = bounds().fold(Interval::ALL, |window, bound| window.within(bound.window));
            let expires = bounds().map(|bound| bound.expires).fold(Instant::MAX, Instant::min);
            let lasting = lasting.as_ref().map(|plain| self.given_by(session, plain, span.role));
            for (role, inherited) in self.given_by(session, &foreseen, span.role) {
                let elapsing = bounds().any(|bound| bound.elapsing)
                    || lasting.as_ref().is_some_and(|plain| plain.get(&role) != Some(&inherited));
                let timeline = inherited.intersection(&window.into());
                holds.push(Hold { role, during: EnforcedTimeline { timeline, elapsing }, expires });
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
        if self.view.policy.roles[active].level.is_some() {
            let Ok(categories) = levels::categories_of(self.view.policy, session) else {
                return Roles::new();
            };
            apply_categories(self.view.policy, &mut roles, &categories);
        }
        roles
    }

    /// The roles that the session has now, active or inherited.
    pub fn in_force(&self, session: &Session) -> Vec<RoleId> {
        let holds = self.holds(session).into_iter();
        let now = holds.filter(|hold| hold.during.timeline.contains(self.now));
        let mut roles: Vec<RoleId> = now.map(|hold| hold.role).collect();
        roles.dedup();
        roles
    }

    pub fn allows(
        &self,
        role: RoleId,
        op: Op,
        object: ObjectId,
        given: Circumstances,
    ) -> EnforcedTimeline {
        let during = |view: View| view.given(given).allows(role, op, object);
        let timeline = during(self.after(&self.forecast.possible));
        let elapsing = self.lasting_view().is_some_and(|plain| during(plain) != timeline);
        EnforcedTimeline { timeline, elapsing }
    }

    /// Under run-time events or mappings, [`Self::holds`] looks at a user's groups. A change of
    /// groups can then alter the holds and leave the session's record as it was.
    pub fn rests_on_groups_of(&self, sessions: &Sessions, user: &Name) -> bool {
        (self.lasting_view().is_some() || !self.view.policy.mappings.is_empty())
            && !sessions.activations_of(user).is_empty()
    }

    pub fn ends_in<'s>(&self, session: &'s Session) -> Vec<(&'s Activation, Option<Instant>)> {
        let (window_of, horizon) =
            (self.windows(session, &self.forecast.certain), self.view.calendar.range().until);
        let end_of = |it: &Activation| it.end().min(window_of(it).until).finite();
        session
            .activations
            .iter()
            .map(|it| (it, end_of(it).filter(|end| *end != horizon)))
            .collect()
    }

    pub fn role_beyond(&self, session: &Session, other: Option<&Session>) -> Option<RoleId> {
        let theirs = other.map(|other| self.holds(other)).unwrap_or_default();
        let covers = |their: &Hold, hold: &Hold| {
            let lacked = || hold.during.timeline.without(&their.during.timeline);
            their.role == hold.role
                && their.expires >= hold.expires
                && lacked().first_from(self.now).is_none()
        };
        let mut holds = self.holds(session).into_iter();
        holds.find(|hold| !theirs.iter().any(|their| covers(their, hold))).map(|hold| hold.role)
    }

    fn spans(&self, session: &Session) -> Vec<Span> {
        let window_of = self.windows(session, &self.forecast.possible);
        let lasting = self.lasting_view().map(|plain| self.windows_in(plain, &session.user));
        let span = |activation: &Activation| {
            let (role, window) =
                (self.view.policy.roles.id(&activation.role)?, window_of(activation));
            let elapsing = activation.is_permitted
                || lasting.as_ref().is_some_and(|plain| plain(activation) != Some(window));
            let expires = activation.expires.min(activation.drained).min(activation.lease);
            Some(Span { role, window, elapsing, expires })
        };
        session.activations.iter().filter_map(span).collect()
    }

    /// Each activation's window, cut short by these losses.
    fn windows(&self, session: &Session, losses: &'a Losses) -> impl Fn(&Activation) -> Interval {
        let foreseen = self.windows_in(self.after(losses), &session.user);
        move |activation| {
            let mut window = activation.window;
            if !losses.facts.is_empty() {
                let until = foreseen(activation).map_or(self.now, |it| it.until);
                window.until = window.until.min(until);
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
    }

    fn windows_in(&self, view: View<'a>, user: &Name) -> impl Fn(&Activation) -> Option<Interval> {
        let activatable =
            LazyCell::new(move || Entitlement::of(view, view.person(user)).activatable());
        move |activation| {
            let role = view.policy.roles.id(&activation.role)?;
            let window = activatable.get(&role)?.window_at(self.now)?;
            if !activation.is_permitted {
                return Some(window);
            }
            let permitted = self.approvals.permitted(&view, &view.person(user), role);
            Some(window.within(permitted.window_at(self.now)?))
        }
    }

    fn after(&self, losses: &'a Losses) -> View<'a> {
        View { cuts: Some(&losses.facts), ..self.view }
    }

    /// The view without overrides that end and without foreseen losses. A timeline that differs in
    /// it depends on a duration. `None` if there is nothing to leave out.
    fn lasting_view(&self) -> Option<View<'a>> {
        let is_plain =
            self.view.overrides.is_none_or(OrdMap::is_empty) && self.forecast.possible.is_empty();
        (!is_plain).then_some(View { lasting_only: true, ..self.view })
    }
}
