//! The reference model, the engine and the compiled image agree on random policies and histories.
//!
//! `RBAC_DECISIONS=1000000` asks for more than the quick default, and `RBAC_SEED` sets the first seed.

mod answers;
mod deciding;
mod enforcer;

use std::collections::BTreeMap;
use std::sync::Arc;

use enforcer::Enforcer;
use jiff::tz::TimeZone;
use rbac_analysis::explain::{AccessQuery, explain};
use rbac_engine::{ADMINISTRATOR_PRIORITY, Effect, Engine, Opening, Proof, State};
use rbac_policy::Circumstances;
use rbac_policy::load::load_snapshot;
use rbac_terms::{Duration, Instant, Name, ObjectId, Op, Person, Severity, Snapshot, Wanted};
use rbac_tests::reference::World;
use rbac_tests::scenario::*;

struct Run<'a> {
    world: World<'a>,
    engine: Engine,
    enforcer: Enforcer,
    sessions: [Option<u64>; SESSIONS],
    /// The store, and the state that it was last given.
    rows: BTreeMap<(&'static str, String), String>,
    saved: State,
    /// Nothing but windows and plain durations can change a verdict, so a dead daemon is exact.
    is_foreseeable: bool,
    allowed: u64,
    denied: u64,
}

fn hours(hours: i64) -> Duration {
    Duration::hours(hours as u8)
}

fn role(index: usize) -> Vec<Name> {
    vec![format!("r{index}").into()]
}

fn accesses() -> impl Iterator<Item = (usize, usize)> {
    (0..OPS.len()).flat_map(|op| (0..OBJECTS).map(move |object| (op, object)))
}

fn circumstances(Given { program, is_owner }: Given) -> Circumstances {
    Circumstances { program: program.map(|it| ObjectId(OBJECTS + it)), is_owner }
}

impl Run<'_> {
    /// `None` for a step that the reference is to leave out.
    fn take(&mut self, step: &Step) -> Option<bool> {
        let engine = &mut self.engine;
        Some(match *step {
            Step::Decide { user, role: index, decision } => {
                deciding::decide(engine, &USERS[user].into(), &role(index)[0], decision)?
            }
            Step::NextHour | Step::NextSecond => {
                let end = Instant(self.world.end_of(step));
                while engine.now() < end {
                    engine.advance(engine.next_wakeup().min(end));
                }
                true
            }
            Step::Open { session, user } => {
                self.take(&Step::Close { session });
                let opening = Opening {
                    user: USERS[user].into(),
                    slot: session as u32,
                    ..Opening::default()
                };
                self.sessions[session] =
                    Some(self.engine.open_session(opening, &Proof::default()).unwrap());
                true
            }
            Step::Close { session } => self.sessions[session].take().is_some_and(|id| {
                engine.close_session(id);
                engine.advance(engine.now());
                true
            }),
            Step::Activate { session, role: index, hours: lasting, keep } => {
                let wanted = Wanted {
                    roles: role(index),
                    lasting: lasting.map(hours),
                    keep,
                    ..Wanted::default()
                };
                self.sessions[session]
                    .is_some_and(|id| engine.activate(id, &wanted, &Proof::default()).is_ok())
            }
            Step::Deactivate { session, role: index } => self.sessions[session]
                .is_some_and(|id| engine.deactivate(id, &role(index), true).is_ok()),
            Step::Command(it) => {
                let priority = it.priority.unwrap_or(ADMINISTRATOR_PRIORITY);
                let effect = Effect {
                    event: it.event.to_string().parse().unwrap(),
                    lasting: it.lasting.map(hours),
                    priority,
                    by: "test".into(),
                };
                engine
                    .command(
                        effect,
                        it.after.map(hours),
                        it.until_outside.then(|| "outside".into()),
                    )
                    .is_ok()
            }
        })
    }

    fn open_sessions(&self) -> Vec<(usize, u64)> {
        self.sessions.iter().enumerate().filter_map(|(place, id)| Some((place, (*id)?))).collect()
    }

    fn compare(&mut self, turn: usize) -> Result<(), String> {
        self.enforcer.follow(&self.engine);
        for (place, id) in self.open_sessions() {
            let session = self.engine.session(id).unwrap();
            let active: Vec<Name> = session.activations.iter().map(|it| it.role.clone()).collect();
            let expected: Vec<Name> = self.world.active(place).into_iter().flat_map(role).collect();
            if active != expected {
                return Err(format!("session {place} has {active:?}, not {expected:?}"));
            }
            for (op, object) in accesses() {
                let given = Given::nth(turn + place);
                let expected = self.world.permits(place, op, object, given);
                if self.enforcer.allows(
                    id,
                    session,
                    (Op::EVERY[op], ObjectId(object)),
                    circumstances(given),
                    self.engine.now(),
                ) != expected
                {
                    return Err(format!(
                        "session {place}, {} on o{object}, {given:?}: the image does not say {expected}",
                        OPS[op]
                    ));
                }
                let question = AccessQuery {
                    circumstances: circumstances(given),
                    person: &Person::named(&session.user),
                    op: Op::EVERY[op],
                    object: Some(ObjectId(object)),
                    roles: &[],
                    level: None,
                };
                if expected && !explain(&self.engine, &question).unwrap().allowed {
                    return Err(format!(
                        "session {place}, {} on o{object}: explain denies it",
                        OPS[op]
                    ));
                }
                *if expected { &mut self.allowed } else { &mut self.denied } += 1;
            }
        }
        Ok(())
    }

    /// With the daemon killed now, the image never allows what the model does not.
    fn compare_without_daemon(&mut self) -> Result<(), String> {
        let mut world = self.world.clone();
        let is_exact = self.is_foreseeable && self.engine.state().overrides.pending().is_empty();
        for given in (0..30).map(Given::nth) {
            world.run_until(world.now + HOUR * 5 / 6, false);
            for ((place, id), (op, object)) in self
                .open_sessions()
                .into_iter()
                .flat_map(|it| accesses().map(move |access| (it, access)))
            {
                let allows = self.enforcer.allows(
                    id,
                    self.engine.session(id).unwrap(),
                    (Op::EVERY[op], ObjectId(object)),
                    circumstances(given),
                    Instant(world.now),
                );
                if allows != world.permits(place, op, object, given) && (allows || is_exact) {
                    let later = (world.now - self.world.now) / 60_000_000_000;
                    return Err(format!(
                        "session {place}, {} on o{object}: {later} minutes after a kill the image says {allows}",
                        OPS[op]
                    ));
                }
            }
        }
        Ok(())
    }

    fn save(&mut self) {
        for change in self.engine.state().changes_since(&self.saved).unwrap() {
            match change.value {
                Some(value) => self.rows.insert((change.table, change.key), value),
                None => self.rows.remove(&(change.table, change.key)),
            };
        }
        self.saved = self.engine.state().clone();
    }

    fn restart(&mut self) {
        let mut state = State::default();
        self.rows
            .iter()
            .for_each(|((table, key), value)| state.insert_row(table, key, value).unwrap());
        let now = self.engine.now();
        self.saved = state.clone();
        self.engine = Engine::restore(self.engine.policy().clone(), state);
        self.engine.advance(now);
        self.enforcer = Enforcer::new(&self.engine);
    }
}

/// The decisions compared: how many were allowed, and how many denied.
fn check(seed: u64) -> (u64, u64) {
    let mut scenario = Scenario::random(seed, true);
    if seed % 3 == 2 {
        scenario = scenario.with_approvals(seed);
    }
    let (text, world) = (scenario.policy("/srv"), World::new(&scenario));
    let policy = match load_snapshot(
        &Snapshot::of_text("random.toml", &text),
        &TimeZone::UTC,
        Instant(world.now),
    ) {
        Ok(loaded) => Arc::new(loaded.policy),
        Err(errors) => {
            let is_expected = |message: &str| {
                message.contains("triggers")
                    || (world.breaks_a_constraint()
                        && (message.contains("SSD") || message.contains("max_users")))
            };
            assert!(
                errors
                    .iter()
                    .all(|it| it.severity == Severity::Warning || is_expected(&it.message)),
                "seed {seed}: {errors:#?}\n{text}"
            );
            return (0, 0);
        }
    };
    assert!(
        !world.breaks_a_constraint(),
        "seed {seed}: this breaks a constraint, and was loaded:\n{text}"
    );

    let engine = Engine::new(policy, Instant(world.now));
    let mut limits = scenario.roles.iter().flat_map(|it| it.limits.iter().chain(&it.user_limits));
    let has_budgets =
        limits.any(|it| it.total_hours.is_some() || (it.concurrent.is_some() && it.when.is_some()));
    let mut run = Run {
        world,
        enforcer: Enforcer::new(&engine),
        engine,
        sessions: Default::default(),
        rows: BTreeMap::new(),
        saved: State::default(),
        is_foreseeable: scenario.triggers.is_empty() && !has_budgets,
        allowed: 0,
        denied: 0,
    };
    for (index, step) in scenario.steps.iter().enumerate() {
        let Some(accepted) = run.take(step) else { continue };
        let expected = run.world.take(step);
        run.save();
        if index % 17 == 16 {
            run.restart();
        }
        let mut outcome = if accepted == expected {
            run.compare(index)
        } else {
            Err(format!("accepted: {accepted}"))
        };
        if index % 13 == 12 {
            outcome = outcome.and_then(|()| run.compare_without_daemon());
        }
        if index % 11 == 10 && scenario.triggers.is_empty() {
            let compare = if scenario.approvals.is_empty() {
                answers::compare
            } else {
                answers::compare_approvals
            };
            outcome = outcome.and_then(|()| compare(&run.engine, index));
        }
        if let Err(fault) = outcome {
            let steps: String =
                scenario.steps[..=index].iter().map(|step| format!("{step:?}\n")).collect();
            panic!("seed {seed}\n{text}\n{steps}at {}: {fault}", run.engine.now().timestamp());
        }
    }
    (run.allowed, run.denied)
}

#[test]
fn the_reference_the_engine_and_the_image_agree() {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (wanted, mut seed) = (setting("RBAC_DECISIONS", 300_000), setting("RBAC_SEED", 0));
    let (mut allowed, mut denied) = (0, 0);
    while allowed + denied < wanted {
        let (more_allowed, more_denied) = check(seed);
        (allowed, denied, seed) = (allowed + more_allowed, denied + more_denied, seed + 1);
    }
    println!("{allowed} allowed and {denied} denied, up to seed {seed}");
    assert!(allowed > wanted / 50, "too few were allowed for the comparison to mean much");
}

#[test]
fn diff_says_what_the_engines_of_two_random_policies_do() {
    let changes: usize = (0..150).map(answers::compare_diff).sum();
    assert!(changes > 500, "only {changes} accesses differed");
}
