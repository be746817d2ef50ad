//! Hosts and members of etcd are killed, frozen and cut off at random. What the hosts' kernels would
//! have allowed is then played to one engine, which must allow all of it.
//!
//! `RBAC_SEED` chooses the dice, and `RBAC_FAULTS` asks for a longer run.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::Signal;
use rbac_engine::{Note, Proof};
use rbac_rig::simulated::{Span, opening};
use tokio::time::sleep;

use crate::support::*;

const USERS: [&str; 4] = ["u0", "u1", "u2", "u3"];
const ROLES: [&str; 9] =
    ["pool", "own", "counted", "rationed", "timed", "payer", "checker", "east", "west"];
const POLICY: &str = "
dsd = [{ roles = ['payer', 'checker'], scope = 'user' }]
walls = [{ roles = ['east', 'west'] }]
[roles]
pool.limits = { concurrent = 2, per_activation = '3s' }
own.user_limits = { concurrent = 1, per_activation = '2s' }
counted.user_limits = { activations = 4, per = 'week' }
rationed.limits = { activations = 12, per = 'week' }
timed = { limits = { total_time = '30s', per = 'week' }, user_limits = { total_time = '9s', per = 'week' } }
payer = {}\nchecker = {}\neast = {}\nwest = {}\nbadge = {}\nscarce.max_users = 5
";
/// How far each host's clock is off.
const LEADS: [i64; 7] = [0, 0, 0, 20 * SECOND, -20 * SECOND, 10 * DAY, -10 * DAY];

#[derive(Default)]
struct History {
    acknowledged: RefCell<Vec<String>>,
    refusals: RefCell<BTreeMap<String, u32>>,
    is_over: Cell<bool>,
}

async fn work(host: &Host, mut dice: Rng, history: &History) {
    let mut sessions: Vec<SessionId> =
        host.current().await.unwrap().state().sessions.keys().copied().collect();
    loop {
        sleep(Duration::from_millis(dice.u64(..150))).await;
        let outcome = match dice.u8(..20) {
            0 => {
                let event = format!(
                    "assign {} to n{}",
                    dice.choice(["badge", "scarce"]).unwrap(),
                    dice.u32(..)
                );
                host.command(&event).await.map(|_| history.acknowledged.borrow_mut().push(event))
            }
            ..8 if !sessions.is_empty() => {
                host.close(sessions.swap_remove(dice.usize(..sessions.len()))).await
            }
            _ => {
                let (user, role) = (dice.choice(USERS).unwrap(), dice.choice(ROLES).unwrap());
                host.open(user, &[role]).await.map(|it| sessions.push(it))
            }
        };
        if let Err(Ok(refusal)) = outcome.map_err(anyhow::Error::downcast::<Refusal>) {
            *history.refusals.borrow_mut().entry(refusal.reason).or_default() += 1;
        }
    }
}

async fn live(mut host: Host, mut dice: Rng, history: &History) -> Host {
    while !history.is_over.get() {
        let working = host.unless_frozen(work(&host, dice.fork(), history));
        let suffering = async {
            loop {
                sleep(Duration::from_millis(dice.u64(1000..7000))).await;
                let length = Duration::from_millis(dice.u64(..4000));
                match dice.u8(..6) {
                    _ if history.is_over.get() => return,
                    0 | 1 => return,
                    2 => host.freeze(true),
                    _ => host.wire.set(dice.choice([Wire::Cut, Wire::Deaf, Wire::Mute]).unwrap()),
                }
                sleep(length).await;
                host.freeze(false);
                host.wire.set(dice.choice([Wire::Whole, Wire::Rerouted]).unwrap());
            }
        };
        tokio::select! { () = working => {}, () = suffering => {} }
        host.daemon = None;
        sleep(Duration::from_millis(dice.u64(..2000))).await;
        host.start(true).unwrap();
    }
    host.wire.set(Wire::Whole);
    host
}

async fn trouble(
    cluster: &mut Cluster,
    mut dice: Rng,
    history: &History,
    faults: u64,
) -> Result<()> {
    let is_telling = || {
        let refusals = history.refusals.borrow();
        let reasons = ["concurrent", "activations", "total-time", "dsd", "wall", "max-users"];
        reasons.iter().all(|it| refusals.contains_key(*it))
    };
    for _ in (0..faults + 60).take_while(|done| *done < faults || !is_telling()) {
        sleep(Duration::from_millis(dice.u64(1000..4000))).await;
        let struck: BTreeSet<usize> = (0..dice.u8(1..3)).map(|_| dice.usize(..3)).collect();
        for member in &struck {
            if dice.bool() {
                cluster.kill(*member)
            } else {
                cluster.signal(*member, Signal::SIGSTOP)?
            }
        }
        sleep(Duration::from_millis(dice.u64(..3000))).await;
        struck.into_iter().try_for_each(|member| cluster.revive(member))?;
    }
    history.is_over.set(true);
    assert!(is_telling(), "some constraint never bound: {:?}", history.refusals);
    Ok(())
}

fn play_to_one_engine(fleet: &Fleet, spans: &[Span], events: &[String]) {
    let ends = spans.iter().enumerate().map(|(index, it)| (it.until, false, index));
    let mut steps: Vec<_> =
        spans.iter().enumerate().map(|(index, it)| (it.from, true, index)).chain(ends).collect();
    steps.sort();
    let time = |boot: i64| Instant(boot).plus(fleet.skew);
    let (mut engine, mut sessions) =
        (Engine::new(fleet.policy.clone(), time(steps[0].0)), BTreeMap::new());
    for (boot, is_start, index) in steps {
        let span = &spans[index];
        engine.advance(time(boot));
        if is_start {
            let opened = engine.open_session(opening(&span.user, &[&span.role]), &Proof::default());
            sessions.insert(index, opened.unwrap_or_else(|refusal| panic!("{span:?}: {refusal}")));
        } else {
            engine.close_session(sessions[&index]);
        }
    }
    let spans: BTreeMap<SessionId, &Span> =
        sessions.iter().map(|(index, id)| (*id, &spans[*index])).collect();
    for (at, note) in engine.take_notes() {
        if let Note::Deactivated { session, reason, .. } = note {
            // The engine rounds a budget off by a fraction of this.
            let (span, slack) = (spans[&session], SECOND / 1000);
            assert!(time(span.until) <= at.plus(slack), "{span:?} outlasted `{reason}`");
        }
    }
    for event in events {
        engine
            .command(effect(event).unwrap(), None, None)
            .unwrap_or_else(|it| panic!("{event}: {it}"));
    }
}

#[test]
fn no_constraint_is_broken_and_no_acknowledged_change_is_lost() -> Result<()> {
    let setting = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().unwrap());
    let seed = setting("RBAC_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("RBAC_SEED={seed}");
    let (mut dice, history) = (Rng::with_seed(seed), History::default());
    let users: String =
        USERS.iter().map(|user| format!("[users.{user}]\nroles = {ROLES:?}\n")).collect();
    block_on(async {
        let cluster = Cluster::start(3, false, &[])?;
        let mut fleet = Fleet::on(cluster, &format!("{POLICY}{users}"))?;
        fleet.settings = "lease = '3s'".into();
        let mut hosts = Vec::new();
        for (number, lead) in LEADS.into_iter().enumerate() {
            hosts.push(fleet.machine(&format!("h{number}"), lead)?);
            hosts[number].join().await?;
        }
        let history = std::rc::Rc::new(history);
        let lives: Vec<_> = (hosts.into_iter().map(|host| (host, dice.fork(), history.clone())))
            .map(|(host, dice, history)| {
                tokio::task::spawn_local(async move { live(host, dice, &history).await })
            })
            .collect();
        trouble(&mut fleet.cluster, dice.fork(), &history, setting("RBAC_FAULTS").unwrap_or(8))
            .await?;

        let (mut spans, events) = (Vec::new(), history.acknowledged.borrow().clone());
        let mut hosts = Vec::new();
        for life in lives {
            hosts.push(life.await?);
        }
        for host in &hosts {
            host.until("it has every event", |engine| events.iter().all(|it| is_so(engine, it)))
                .await?;
        }
        // No more is renewed, so every span's end is final.
        hosts.iter_mut().for_each(|host| host.daemon = None);
        hosts.iter().for_each(|host| spans.extend(host.machine.spans.borrow().values().cloned()));
        spans.retain(|it| it.from < it.until);
        println!(
            "{} activations, {} events, refused: {:?}",
            spans.len(),
            events.len(),
            history.refusals.borrow()
        );
        play_to_one_engine(&fleet, &spans, &events);
        Ok(())
    })
}
