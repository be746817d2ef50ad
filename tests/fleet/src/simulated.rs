//! A host with the real engine and the real fleet client, and no kernel.
//!
//! Its ledger is the rows that the daemon would store. What a kernel would have enforced by them is
//! kept as [`Span`]s.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use jiff::tz::TimeZone;
use rbac_engine::{ADMINISTRATOR_PRIORITY, Effect, Engine, Note, Opening, Proof, State, Topic};
use rbac_fleet::config::Config;
use rbac_fleet::hosts::Condition;
use rbac_fleet::member::{Host, Member, Recorded, back_off};
use rbac_host::since_boot;
use rbac_policy::Policy;
use rbac_policy::load::load_snapshot;
use rbac_terms::{Instant, Name, Person, Refusal, SessionId, Snapshot, Spellings, Wanted};
use ssh_key::PrivateKey;
use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio::task::{JoinHandle, LocalSet, spawn_local};

use crate::keys;

/// Generous, for a loaded machine. A passing test never waits this long.
const PATIENCE: Duration = Duration::from_secs(90);

/// An activation, on the boot clock.
#[derive(Clone, Debug)]
pub struct Span {
    pub user: Name,
    pub role: Name,
    pub from: i64,
    pub until: i64,
}

/// What outlasts the daemon.
#[derive(Default)]
pub struct Machine {
    rows: RefCell<BTreeMap<(&'static str, String), String>>,
    /// The wall clock less the boot clock.
    pub skew: Cell<i64>,
    /// By serial.
    pub spans: RefCell<BTreeMap<u64, Span>>,
    /// What its audit trail would have.
    pub notes: RefCell<Vec<Note>>,
    /// The keys that whoever works there can sign with.
    pub agent: RefCell<Vec<PrivateKey>>,
    /// What NSS says of each name. It knows any other as it is written, and in no group.
    pub directory: RefCell<BTreeMap<Name, Person>>,
    pub is_directory_hung: Cell<bool>,
}

pub struct Daemon {
    pub machine: Rc<Machine>,
    pub member: Option<Rc<Member>>,
    engine: Mutex<Engine>,
    changed: Notify,
    /// While it is frozen, what waits for that to end.
    frozen: RefCell<Option<Vec<Waker>>>,
    /// The last time that the overrides changed.
    pub overridden_at: Cell<i64>,
}

/// Dropping it kills the daemon.
pub struct Simulated {
    daemon: Rc<Daemon>,
    task: JoinHandle<()>,
}

/// `<ann>` stands for her [key](keys::of).
pub fn policy(text: &str) -> Result<Arc<Policy>> {
    policy_spelled(text, &Spellings::default())
}

pub fn policy_spelled(text: &str, spellings: &Spellings) -> Result<Arc<Policy>> {
    let snapshot =
        Snapshot::of_text("policy.toml", &format!("version = 1\n{}", keys::filled_in(text)?));
    let now = jiff::Timestamp::now().into();
    let mut loaded =
        load_snapshot(&snapshot, &TimeZone::UTC, now).map_err(|errors| anyhow!("{errors:#?}"))?;
    loaded.respell(spellings, now);
    Ok(Arc::new(loaded.policy))
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, work)
}

pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) -> Result<()> {
    let started = std::time::Instant::now();
    while !condition().await {
        if started.elapsed() > PATIENCE {
            bail!("waited in vain until {what}");
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

/// As `rbacctl` would raise it: `deassign nurse from ann`.
pub fn effect(event: &str) -> Result<Effect> {
    let event = event.parse()?;
    Ok(Effect { event, lasting: None, priority: ADMINISTRATOR_PRIORITY, by: "root".into() })
}

pub fn opening(user: &str, roles: &[&str]) -> Opening {
    let wanted =
        Wanted { roles: roles.iter().map(|it| (*it).into()).collect(), ..Wanted::default() };
    Opening { user: user.into(), uid: 1000, wanted, ..Opening::default() }
}

impl Machine {
    pub fn at(now: Instant) -> Result<Rc<Self>> {
        Ok(Rc::new(Self { skew: Cell::new(now.since(Instant(since_boot()?))), ..Self::default() }))
    }

    pub fn now(&self) -> Result<Instant> {
        Ok(Instant(since_boot()?).plus(self.skew.get()))
    }

    pub fn person(&self, name: &str) -> Person {
        self.directory.borrow().get(name).cloned().unwrap_or_else(|| Person::named(name))
    }

    /// Starts a daemon on what the last one left.
    pub fn start(
        self: &Rc<Self>,
        policy: &Arc<Policy>,
        config: Option<Config>,
    ) -> Result<Simulated> {
        let mut state = State::starting(self.now()?);
        for ((table, key), value) in &*self.rows.borrow() {
            state.insert_row(table, key, value).map_err(|error| anyhow!(error))?;
        }
        let membership = config.as_ref().map(|it| it.membership.clone());
        let engine = Engine::restore_in(policy.clone(), state.clone(), membership);
        self.store(&state, &engine)?;
        let daemon = Rc::new(Daemon {
            machine: self.clone(),
            member: config.map(Member::new),
            engine: Mutex::new(engine),
            changed: Notify::new(),
            frozen: RefCell::default(),
            overridden_at: Cell::new(0),
        });
        let running = daemon.clone();
        let task = spawn_local(async move {
            let fleet = async {
                if let Some(member) = running.member.clone() {
                    member.run(&*running).await;
                }
            };
            running.unless_frozen(async { tokio::join!(fleet, running.keep_time()) }).await;
        });
        Ok(Simulated { daemon, task })
    }

    fn store(&self, old: &State, engine: &Engine) -> Result<()> {
        let (mut rows, mut spans) = (self.rows.borrow_mut(), self.spans.borrow_mut());
        for change in engine.state().changes_since(old)? {
            match change.value {
                Some(value) => rows.insert((change.table, change.key), value),
                None => rows.remove(&(change.table, change.key)),
            };
        }
        let on_boot_clock = |instant: Instant| instant.plus(-self.skew.get()).0;
        for (_, old, new) in engine.state().sessions_changed_since(old) {
            for activation in old.iter().flat_map(|it| it.activations.iter()) {
                let end = on_boot_clock(engine.now());
                spans.entry(activation.serial).and_modify(|it| it.until = it.until.min(end));
            }
            for (user, it) in
                new.iter().flat_map(|new| new.activations.iter().map(|it| (&new.user, it)))
            {
                let (from, until) =
                    (on_boot_clock(it.since), on_boot_clock(it.end().min(it.lease)));
                spans.insert(
                    it.serial,
                    Span { user: user.clone(), role: it.role.clone(), from, until },
                );
            }
        }
        Ok(())
    }
}

impl Daemon {
    /// Like SIGSTOP and SIGCONT.
    pub fn freeze(&self, is_frozen: bool) {
        let waiting = self.frozen.replace(is_frozen.then(Vec::new));
        waiting.into_iter().flatten().for_each(Waker::wake);
    }

    pub async fn unless_frozen<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        std::future::poll_fn(|context| {
            if let Some(waiting) = &mut *self.frozen.borrow_mut() {
                waiting.push(context.waker().clone());
                return Poll::Pending;
            }
            work.as_mut().poll(context)
        })
        .await
    }

    async fn keep_time(&self) {
        while let Ok(engine) = self.current().await {
            let left = engine.next_wakeup().since(engine.now());
            drop(engine);
            let _ = tokio::time::timeout(
                Duration::from_nanos(left.max(0) as u64),
                self.changed.notified(),
            )
            .await;
        }
    }

    pub async fn current(&self) -> Result<MutexGuard<'_, Engine>> {
        let mut engine = self.engine.lock().await;
        let mut next = engine.clone();
        next.advance(self.machine.now()?);
        self.commit(&mut engine, next)?;
        Ok(engine)
    }

    fn commit(&self, engine: &mut Engine, mut next: Engine) -> Result<()> {
        self.machine.store(engine.state(), &next)?;
        if next.state().overrides.standing() != engine.state().overrides.standing() {
            self.overridden_at.set(since_boot()?);
        }
        if next.next_wakeup() < engine.next_wakeup() {
            self.changed.notify_one();
        }
        self.machine.notes.borrow_mut().extend(next.take_notes().into_iter().map(|(_, note)| note));
        *engine = next;
        self.member.iter().for_each(|it| it.changed.notify_one());
        Ok(())
    }

    /// Changes the engine without asking the fleet.
    pub async fn locally<T>(
        &self,
        act: impl FnOnce(&mut Engine) -> Result<T, Refusal>,
    ) -> Result<T> {
        let mut engine = self.current().await?;
        let mut next = engine.clone();
        let result = act(&mut next)?;
        self.commit(&mut engine, next).map(|()| result)
    }

    /// Changes the engine on the fleet's word, as the daemon does for a request. It signs if the agent can.
    pub async fn share<T>(
        &self,
        topics: BTreeSet<Topic>,
        mut act: impl FnMut(&mut Engine) -> Result<T, Refusal>,
    ) -> Result<T> {
        let Some(member) = &self.member else { return self.locally(act).await };
        let offline = |cause: String| Refusal::offline(cause);
        let mut seal = None;
        for tries in 0..24 {
            let turn =
                tokio::time::timeout(Duration::from_secs(10), member.consult(topics.clone())).await;
            let turn = turn.map_err(|it| offline(it.to_string()))?;
            let mut turn = turn.map_err(|it| offline(format!("{it:#}")))?;
            member.adopt(self).await?;
            let mut engine = self.current().await?;
            let mut next = engine.clone();
            turn.brief(&mut next, self.machine.skew.get());
            let (result, unsigned) = next.sealed(seal.clone(), &mut act);
            let (result, agent) = (result?, self.machine.agent.borrow().clone());
            if let Some(unsigned) = unsigned.filter(|_| seal.is_none())
                && let Some(key) = agent.iter().find(|key| {
                    unsigned.keys.iter().any(|it| it.fingerprint == keys::fingerprint(key))
                })
            {
                let order =
                    rbac_engine::Order { nonce: fastrand::u64(..).to_string(), ..unsigned.order };
                seal = Some((order.clone(), keys::sign(key, &order)?));
                continue;
            }
            if turn.record(&mut next).await? == Recorded::Stored {
                self.commit(&mut engine, next)?;
                turn.settle();
                return Ok(result);
            }
            drop((turn, engine));
            back_off(tries).await;
        }
        bail!("other hosts keep coming first")
    }

    pub async fn open(&self, user: &str, roles: &[&str]) -> Result<SessionId> {
        let person = self.machine.person(user);
        let opening = opening(&person.name, roles);
        let engine = self.current().await?;
        let topics = engine.topics_for(&person, engine.roles_in(&opening.wanted));
        drop(engine);
        let open = |engine: &mut Engine| {
            engine.update_groups(&person);
            engine.open_session(opening.clone(), &Proof::default())
        };
        if topics.is_empty() { self.locally(open).await } else { self.share(topics, open).await }
    }

    pub async fn close(&self, session: SessionId) -> Result<()> {
        self.locally(|engine| {
            engine.close_session(session);
            Ok(())
        })
        .await
    }

    pub async fn command(&self, event: &str) -> Result<Option<u64>> {
        self.command_timed(event, "", "").await
    }

    /// With `--for` and `--after`, unless they are empty.
    pub async fn command_timed(
        &self,
        event: &str,
        lasting: &str,
        after: &str,
    ) -> Result<Option<u64>> {
        let mut effect = Effect { lasting: lasting.parse().ok(), ..effect(event)? };
        effect.event.user_mut().into_iter().for_each(|user| *user = self.machine.person(user).name);
        self.share(BTreeSet::new(), |engine| {
            engine.command(effect.clone(), after.parse().ok(), None)
        })
        .await
    }

    pub async fn reset(&self, id: u64) -> Result<()> {
        self.share(BTreeSet::new(), |engine| engine.reset(id, &"root".into()).map(drop)).await
    }

    pub async fn request(&self, user: &str, role: &str, asked: &rbac_terms::Asked) -> Result<u64> {
        let user = self.machine.person(user).name;
        self.share(BTreeSet::new(), |engine| engine.request(&user, &role.into(), asked)).await
    }

    /// In a session of the user's with this role. A user who has keys must have one in the agent.
    pub async fn approve(&self, id: u64, user: &str, role: &str) -> Result<()> {
        let (session, user) = (self.open(user, &[role]).await?, self.machine.person(user).name);
        let approve = |engine: &mut Engine| {
            let proof = engine.demand_of_approver(id, &user).if_met();
            engine.approve(id, &user, Some(session), &proof)
        };
        let approved = self.share(BTreeSet::new(), approve).await;
        self.close(session).await.and(approved)
    }

    pub async fn reload(&self, policy: &Arc<Policy>) -> Result<()> {
        self.locally(|engine| engine.reload(policy.clone(), false)).await
    }

    pub async fn set_clock(&self, step: i64) -> Result<()> {
        let mut engine = self.current().await?;
        let mut next = engine.clone();
        next.set_clock(step);
        self.machine.skew.set(self.machine.skew.get() + step);
        self.changed.notify_one();
        self.commit(&mut engine, next)
    }
}

impl Host for Daemon {
    async fn engine(&self) -> (Engine, i64) {
        (self.engine.lock().await.clone(), self.machine.skew.get())
    }

    async fn change(
        &self,
        act: impl AsyncFnOnce(&mut Engine, i64) -> Result<bool>,
    ) -> Result<bool> {
        let mut engine = self.current().await?;
        let mut next = engine.clone();
        let has_changed = act(&mut next, self.machine.skew.get()).await?;
        if has_changed {
            self.commit(&mut engine, next)?;
        }
        Ok(has_changed)
    }

    async fn look_up(&self, name: &Name) -> Result<Option<Person>> {
        if self.machine.is_directory_hung.get() {
            std::future::pending::<()>().await;
        }
        Ok(Some(self.machine.person(name)))
    }

    async fn condition(&self) -> Condition {
        let policy = Some(format!("{:p}", Arc::as_ptr(self.engine.lock().await.policy())));
        Condition { release: "simulated".into(), policy, ..Condition::default() }
    }
}

impl std::ops::Deref for Simulated {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.daemon
    }
}

impl Drop for Simulated {
    fn drop(&mut self) {
        self.task.abort();
    }
}
