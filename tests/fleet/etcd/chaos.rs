//! Hosts and members of etcd are killed, frozen and cut off at random, while one more host writes whatever
//! its role in etcd allows. What the honest hosts' kernels would have allowed is then played to one engine,
//! which must allow all of it.
//!
//! `RBAC_SEED` chooses the dice, and `RBAC_FAULTS` asks for a longer run.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::Signal;
use rbac_engine::{Basis, Note, Posted, Proof, Topic};
use rbac_rig::simulated::{Span, opening, policy_spelled};
use rbac_terms::{Asked, Deed, Spellings, stem};
use tokio::time::sleep;

use crate::rogue::Rogue;
use crate::support::*;

const USERS: [&str; 4] = ["u0", "u1", "u2", "u3"];
const ROLES: [&str; 13] = [
    "pool", "own", "counted", "rationed", "timed", "payer", "checker", "east", "west", "gated",
    "lead", "aide", "spend",
];
const POLICY: &str = "
dsd = [{ roles = ['payer', 'checker'], scope = 'user' }]
walls = [{ roles = ['east', 'west'] }]
triggers = [{ on = 'activate lead', do = ['enable aide'], for = '1s' },
            { on = 'activate oath for u0', do = ['deassign spend from u0'] },
            { on = 'activate oath for u1', do = ['deassign spend from u1'] }]
[roles]
pool.limits = { concurrent = 2, per_activation = '3s' }
own.user_limits = { concurrent = 1, per_activation = '2s' }
counted.user_limits = { activations = 4, per = 'week' }
rationed.limits = { activations = 12, per = 'week' }
timed = { limits = { total_time = '30s', per = 'week' }, user_limits = { total_time = '9s', per = 'week' } }
payer = {}\nchecker = {}\neast = {}\nwest = {}\nbadge = {}\nscarce.max_users = 5
gated.approval.by = ['boss']\nboss = {}\nlead = {}\naide.enabled = false\noath = {}\nspend = {}
vault.user_limits.concurrent = 99
[users.bob]
roles = ['boss']
keys = [<bob>]
";
/// What the policy on trial lacks.
const VAULT: &str = "vault.user_limits.concurrent = 99";
const LEASE: i64 = 3;
/// How far each host's clock is off.
const LEADS: [i64; 7] = [0, 0, 0, 20 * SECOND, -20 * SECOND, 10 * DAY, -10 * DAY];
const ON_TRIAL: usize = 1;
const SPELLING_OTHERWISE: [usize; 2] = [2, 4];

/// An assignment of `vault` or its revocation, and from when to when it was being made.
struct Change {
    user: &'static str,
    is_gain: bool,
    during: [i64; 2],
}

#[derive(Default)]
struct History {
    acknowledged: RefCell<Vec<String>>,
    /// Every assignment that was tried, and every revocation that was acknowledged.
    changes: RefCell<Vec<Change>>,
    /// The requests that bob has tried to approve.
    approved: RefCell<BTreeSet<u64>>,
    refusals: RefCell<BTreeMap<String, u32>>,
    granted: RefCell<BTreeSet<&'static str>>,
    lies: Cell<u32>,
    is_over: Cell<bool>,
}

async fn change_vault(
    host: &Host,
    user: &'static str,
    is_gain: bool,
    history: &History,
) -> Result<()> {
    let (from, index) = (since_boot()?, history.changes.borrow().len());
    if is_gain {
        history.changes.borrow_mut().push(Change {
            user,
            is_gain,
            during: [from, from + 30 * SECOND],
        });
        host.command(&format!("assign vault to {user}")).await?;
        history.changes.borrow_mut()[index].during[1] = since_boot()?;
    } else {
        host.command(&format!("deassign vault from {user}")).await?;
        history.changes.borrow_mut().push(Change { user, is_gain, during: [from, since_boot()?] });
    }
    Ok(())
}

async fn work(host: &Host, mut dice: Rng, history: &History) {
    let mut sessions: Vec<SessionId> =
        host.current().await.unwrap().state().sessions.keys().copied().collect();
    loop {
        sleep(Duration::from_millis(dice.u64(..120))).await;
        let user = dice.choice(USERS).unwrap();
        let outcome = match dice.u8(..26) {
            0 => {
                let event = format!(
                    "assign {} to n{}",
                    dice.choice(["badge", "scarce"]).unwrap(),
                    dice.u32(..)
                );
                host.command(&event).await.map(|_| history.acknowledged.borrow_mut().push(event))
            }
            1 | 2 => change_vault(host, user, dice.bool(), history).await,
            3 => host.request(user, "gated", &Asked::default()).await.map(drop),
            4 => {
                let waiting = Vec::from_iter(
                    host.current()
                        .await
                        .unwrap()
                        .awaiting(&"bob".into())
                        .into_iter()
                        .map(|it| it.0),
                );
                let Some(id) = dice.choice(waiting) else { continue };
                history.approved.borrow_mut().insert(id);
                host.approve(id, "bob", "boss").await
            }
            ..12 if !sessions.is_empty() => {
                host.close(sessions.swap_remove(dice.usize(..sessions.len()))).await
            }
            _ => {
                let role = match dice.u8(..100) {
                    0 => "oath",
                    1..15 => "vault",
                    _ => dice.choice(ROLES).unwrap(),
                };
                host.open(user, &[role]).await.map(|it| {
                    sessions.push(it);
                    history.granted.borrow_mut().insert(role);
                })
            }
        };
        if let Err(Ok(refusal)) = outcome.map_err(anyhow::Error::downcast::<Refusal>) {
            *history.refusals.borrow_mut().entry(refusal.reason).or_default() += 1;
        }
    }
}

/// It has the key of a user who is nobody special. What only takes access away, it soon takes back.
async fn lie(rogue: &Rogue, dice: &mut Rng, seen: &mut Vec<Posted>) -> Result<()> {
    let (user, signer) = (dice.choice(USERS).unwrap(), dice.choice(["", "u0"]).unwrap());
    seen.extend(
        rogue
            .orders()
            .await?
            .into_iter()
            .filter(|it| &*it.order.host != "rogue" && dice.u8(..20) == 0),
    );
    let Some(copy) = dice.choice(&*seen) else { return Ok(()) };
    let naming = |mut order: rbac_engine::Order| {
        order.scope.names = seen.iter().map(|it| it.order.digest()).take(50).collect();
        order
    };
    let (gain, loss) = (format!("assign vault to {user}"), format!("deassign vault from {user}"));
    match dice.u8(..10) {
        0 => rogue.repost(&Posted { end: None, ..copy.clone() }).await,
        1 => {
            rogue
                .repost(&Posted {
                    order: naming(rogue.event(&gain)).into(),
                    end: None,
                    ..copy.clone()
                })
                .await
        }
        2 => {
            let events = [gain, "enable aide".into(), format!("assign spend to {user}")];
            rogue.post(naming(rogue.event(&dice.choice(events).unwrap())), signer).await
        }
        3 => {
            rogue
                .post(
                    naming(rogue.order("root", Deed::Raise(rogue.raising(&loss, SECOND / 10)))),
                    signer,
                )
                .await
        }
        4 => {
            let reset =
                Deed::Reset { id: 1, event: loss.parse()?, from: rogue.now(), delegation: None };
            rogue.post(naming(rogue.order("root", reset)), signer).await
        }
        5 => {
            let Deed::Request(asking) = &copy.order.deed else { return Ok(()) };
            let (requester, role, reason) =
                (copy.order.user.clone(), asking.role.clone(), asking.reason.clone());
            let deed = Deed::Approve {
                request: 1,
                requester,
                role,
                reason,
                lasting: None,
                from: None,
                emergency: false,
                comment: String::new(),
            };
            let mut order = rogue.order("bob", deed);
            order.scope.names.push(copy.order.digest());
            rogue.post(order, signer).await
        }
        6 => rogue.sights("lead", user, dice.bool()).await,
        7 => {
            let lie = if dice.bool() {
                Rogue::first_side(dice.choice(["east", "west"]).unwrap())
            } else {
                rogue.refunds(user).await?
            };
            rogue.claims(user, lie).await?;
            sleep(Duration::from_millis(200)).await;
            rogue.claims(user, None).await
        }
        8 => {
            rogue
                .delete(if dice.bool() {
                    rogue.keys.stamp()
                } else {
                    rogue.keys.turn(&Topic::User(user.into()))?
                })
                .await
        }
        _ => rogue.put(format!("{}rogue/{}", rogue.keys.events(), dice.u8(..9)), "nonsense").await,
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
        let reasons = [
            "concurrent",
            "activations",
            "total-time",
            "dsd",
            "wall",
            "max-users",
            "approval-needed",
            "assignment-closed",
            "role-disabled",
        ];
        reasons.iter().all(|it| refusals.contains_key(*it))
            && ["gated", "vault", "aide", "spend", "oath"]
                .iter()
                .all(|it| history.granted.borrow().contains(it))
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
    assert!(
        is_telling(),
        "some constraint never bound: {:?} {:?}",
        history.refusals,
        history.granted
    );
    Ok(())
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    End(usize),
    Command(String),
    Start(usize),
}

/// An assignment counts from when it was tried, and a revocation once it was acknowledged, unless an
/// assignment may have followed it.
fn commands(changes: &[Change]) -> impl Iterator<Item = (i64, Step)> {
    changes.iter().filter_map(|Change { user, is_gain, during: [from, until] }| {
        let overlaps = |it: &Change| {
            it.is_gain && it.user == *user && it.during[0] <= *until && it.during[1] >= *from
        };
        match is_gain {
            true => Some((*from, Step::Command(format!("assign vault to {user}")))),
            false if changes.iter().any(overlaps) => None,
            false => Some((*until, Step::Command(format!("deassign vault from {user}")))),
        }
    })
}

fn play_to_one_engine(fleet: &Fleet, spans: &[Span], events: &[String], changes: &[Change]) {
    let edges = spans
        .iter()
        .enumerate()
        .flat_map(|(index, it)| [(it.from, Step::Start(index)), (it.until, Step::End(index))]);
    let mut steps = Vec::from_iter(edges.chain(commands(changes)));
    steps.sort();
    let time = |boot: i64| Instant(boot).plus(fleet.skew);
    let (mut engine, mut sessions) =
        (Engine::new(fleet.policy.clone(), time(steps[0].0)), BTreeMap::new());
    let boss = engine.open_session(opening("bob", &["boss"]), &Proof::default()).ok();
    for (boot, step) in steps {
        engine.advance(time(boot));
        match step {
            Step::Command(event) => {
                engine.command(effect(&event).unwrap(), None, None).unwrap();
            }
            Step::End(index) => engine.close_session(sessions[&index]),
            Step::Start(index) => {
                let (span, user) = (&spans[index], stem(&spans[index].user));
                if &*span.role == "gated" {
                    // That each has had an approval of its own has been checked.
                    let id = engine
                        .request(&user.as_str().into(), &span.role, &Asked::default())
                        .unwrap();
                    let proof = engine.demand_of_approver(id, "bob").if_met();
                    engine.approve(id, &"bob".into(), boss, &proof).unwrap();
                }
                let opened = engine.open_session(opening(&user, &[&span.role]), &Proof::default());
                sessions
                    .insert(index, opened.unwrap_or_else(|refusal| panic!("{span:?}: {refusal}")));
            }
        }
    }
    let spans: BTreeMap<SessionId, &Span> =
        sessions.iter().map(|(index, id)| (*id, &spans[*index])).collect();
    for (at, note) in engine.take_notes() {
        if let Note::Deactivated { session, reason, .. } = note {
            // A host that is cut off misses a revocation for a lease. The engine rounds a budget off a little.
            let span = spans[&session];
            let slack = if ["vault", "spend"].contains(&&*span.role) { LEASE * SECOND } else { 0 }
                + SECOND / 1000;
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
    let users: String = USERS
        .iter()
        .map(|user| format!("[users.{user}]\nroles = {:?}\n", [&ROLES[..], &["oath"]].concat()))
        .collect();
    block_on(async {
        let (cluster, text) = (Cluster::start(3, true, &[])?, format!("{POLICY}{users}"));
        cluster.admit(&["h0", "h1", "h2", "h3", "h4", "h5", "h6", "rogue"])?;
        let mut fleet = Fleet::on(cluster, &text)?;
        fleet.settings = format!("lease = '{LEASE}s'");
        let mut hosts = Vec::new();
        for (number, lead) in LEADS.into_iter().enumerate() {
            let mut host = fleet.machine(&format!("h{number}"), lead)?;
            if SPELLING_OTHERWISE.contains(&number) {
                let real =
                    USERS.map(|it| (it.into(), format!("{}@CORP", it.to_uppercase()).into()));
                let spellings = Spellings { users: real.into(), ..Spellings::default() };
                spellings.users.iter().for_each(|(written, real)| host.spells(written, real));
                host.policy = policy_spelled(&text, &spellings)?;
            } else if number == ON_TRIAL {
                host.policy = policy(&text.replace(VAULT, ""))?;
            }
            host.join().await?;
            hosts.push(host);
        }
        let history = std::rc::Rc::new(history);
        let (rogue, mut rogues_dice, told) =
            (Rogue::of(&fleet).await?, dice.fork(), history.clone());
        let lying = tokio::task::spawn_local(async move {
            let mut seen = Vec::new();
            while !told.is_over.get() {
                sleep(Duration::from_millis(rogues_dice.u64(..200))).await;
                let is_told = lie(&rogue, &mut rogues_dice, &mut seen).await.is_ok();
                told.lies.set(told.lies.get() + u32::from(is_told));
            }
        });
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
        lying.await?;
        for host in &hosts {
            let has_all = host
                .until("it has every event", |engine| events.iter().all(|it| is_so(engine, it)))
                .await;
            let (engine, notes) = (host.current().await?, host.machine.notes.borrow());
            let missing = Vec::from_iter(events.iter().filter(|it| !is_so(&engine, it)));
            let blocked =
                Vec::from_iter(notes.iter().filter(|it| matches!(it, Note::Blocked { .. })));
            assert!(
                has_all.is_ok(),
                "{} lacks {missing:?}, and has blocked {blocked:?}",
                host.config.host()
            );
        }
        // No more is renewed, so every span's end is final.
        hosts.iter_mut().for_each(|host| host.daemon = None);
        hosts.iter().for_each(|host| spans.extend(host.machine.spans.borrow().values().cloned()));
        spans.retain(|it| it.from < it.until);
        let mut unspent = history.approved.take();
        for note in hosts.iter().flat_map(|host| host.machine.notes.take()) {
            if let Note::Activated(rbac_engine::Started {
                basis: Basis::Request(id, request),
                ..
            }) = note
            {
                assert!(
                    unspent.remove(&id),
                    "nobody has approved this, or it is spent twice: {request:?}"
                );
            }
        }
        assert!(history.lies.get() > 20);
        println!(
            "{} activations, {} events, {} lies, refused: {:?}",
            spans.len(),
            events.len(),
            history.lies.get(),
            history.refusals.borrow()
        );
        play_to_one_engine(&fleet, &spans, &events, &history.changes.take());
        Ok(())
    })
}
