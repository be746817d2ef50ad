//! When to tell each session's terminal that a role is about to end.

use std::collections::{BTreeMap, BTreeSet};

use rbac_engine::Engine;
use rbac_terms::{Instant, SECOND, SessionId};

const AHEAD: i64 = 5 * 60 * SECOND;

#[derive(Default)]
pub struct Reminders {
    next: BTreeMap<SessionId, Instant>,
    in_order: BTreeSet<(Instant, SessionId)>,
}

impl Reminders {
    /// A role with less time left than that gets none, since its user has just been told its end.
    pub fn plan(&mut self, engine: &Engine, id: SessionId, after: Instant) {
        if let Some(at) = self.next.remove(&id) {
            self.in_order.remove(&(at, id));
        }
        let Some(session) = engine.session(id).ok().filter(|it| !it.is_service()) else { return };
        let times =
            engine.ends_in(session).into_iter().filter_map(|(_, end)| Some(end?.plus(-AHEAD)));
        if let Some(at) = times.filter(|at| *at > after).min() {
            self.next.insert(id, at);
            self.in_order.insert((at, id));
        }
    }

    /// For a session that has changed. One that is due by now stays due.
    pub fn review(&mut self, engine: &Engine, id: SessionId) {
        let due = self.next.get(&id).map(|at| at.plus(-1));
        self.plan(engine, id, due.map_or(engine.now(), |due| due.min(engine.now())));
    }

    pub fn next(&self) -> Option<Instant> {
        self.in_order.first().map(|(at, _)| *at)
    }

    /// Each with what to say.
    pub fn take_due(&mut self, engine: &Engine) -> BTreeMap<SessionId, Vec<String>> {
        let (now, mut all) = (engine.now(), BTreeMap::<_, Vec<_>>::new());
        while let Some(&(due, id)) = self.in_order.first().filter(|(at, _)| *at <= now) {
            for (activation, end) in
                engine.session(id).map(|it| engine.ends_in(it)).unwrap_or_default()
            {
                let Some(end) = end.filter(|end| (due..=now).contains(&end.plus(-AHEAD))) else {
                    continue;
                };
                let (role, left) =
                    (&activation.role, rbac_terms::describe_length(end.since(now) + SECOND / 2));
                let mut text =
                    format!("role `{role}` ends in {left}, {}", end.display(&engine.policy().zone));
                if activation.request.is_some() {
                    text += &format!("; `rbacctl extend {role} --for DURATION` asks for more");
                }
                all.entry(id).or_default().push(text);
            }
            self.plan(engine, id, now);
        }
        all
    }
}
