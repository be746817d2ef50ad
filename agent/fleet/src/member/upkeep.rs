//! What a connected host does unasked: its heartbeat, renewals, and telling what has changed.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, bail};
use etcd_client::{GetOptions, KeyValue, Txn, TxnOp};
use rbac_engine::{Engine, Session, State, Topic};
use rbac_host::since_boot;
use rbac_terms::Instant;
use tokio::time::{Instant as Moment, sleep_until};

use super::clocks::{WITNESSES, Witness};
use super::turn::MOST_TOPICS;
use super::{Host, Link, Member, Recorded, back_off};
use crate::etcd::{Etcd, decode, name_under};

const CLOCKS_DIFFER: &str =
    "this host's clock differs from another's, and no third has settled that";
const TRIES: u32 = 8;
/// What every host has worked out alike, one tells. The others hear of it while they wait.
const LONGEST_WAIT_TO_TELL: Duration = Duration::from_secs(2);
/// Logins come in bursts.
const LISTING_PAUSE: Duration = Duration::from_millis(250);
const REST: Duration = Duration::from_millis(250);
const SESSIONS_AT_ONCE: usize = 100;
/// etcd takes 1.5 MiB in one request.
const SESSION_BYTES_AT_ONCE: usize = 512 << 10;
/// So many hosts compare clocks at each heartbeat, however large the fleet.
const COMPARISONS: i64 = 16;

/// When each chore is next due.
struct Chores {
    began: Moment,
    beat: Moment,
    tell: Option<Moment>,
    list: Option<Moment>,
    /// Before this, no turn is tried again.
    rest: Moment,
    beats_to_comparison: i64,
    skew: i64,
    /// Its sessions are those that etcd has.
    listed: State,
}

impl Member {
    pub(super) async fn keep_up(
        self: &Rc<Self>,
        etcd: &Etcd,
        host: &impl Host,
    ) -> Result<Infallible> {
        let (now, listed) = (Moment::now(), State::default());
        let mut chores = Chores {
            began: now,
            beat: now,
            tell: None,
            list: None,
            rest: now,
            beats_to_comparison: 0,
            skew: 0,
            listed,
        };
        loop {
            if let Some(fault) = self.fault.take() {
                bail!(fault);
            }
            let wake = self.do_chores(etcd, host, &mut chores).await?;
            tokio::select! {
                () = self.changed.notified() => {}
                () = self.faulted.notified() => {}
                () = sleep_until(wake) => {}
            }
        }
    }

    async fn do_chores(
        self: &Rc<Self>,
        etcd: &Etcd,
        host: &impl Host,
        chores: &mut Chores,
    ) -> Result<Moment> {
        let (skew, condition) = (host.engine().await.1, host.condition().await);
        if std::mem::replace(&mut chores.skew, skew) != skew {
            (chores.beat, chores.beats_to_comparison) = (Moment::now(), 0);
        }
        let mut line = self.line.lock().await;
        let is_news = line.report.condition != condition;
        line.report.condition = condition;
        drop(line);
        if is_news {
            // Another policy may trust other keys.
            self.agreed.take();
        }
        if is_news || chores.beat <= Moment::now() {
            chores.beat =
                Moment::now() + (self.config.lease() / 3).mul_f64(1.0 - fastrand::f64() / 10.0);
            self.beat(etcd, host, chores).await?;
            if self.clocks.borrow().is_undecided() {
                // Nothing is shared before it is known whose clock is right.
                if chores.began.elapsed() > self.config.lease() {
                    self.link.send_replace(Link::Down(CLOCKS_DIFFER.into()));
                }
                chores.beat = chores.beat.min(Moment::now() + Duration::from_secs(1));
                tokio::time::sleep_until(chores.beat).await;
                return Ok(chores.beat);
            }
            self.link.send_if_modified(|link| {
                !matches!(std::mem::replace(link, Link::Up(etcd.clone())), Link::Up(_))
            });
        }

        let (engine, skew) = host.engine().await;
        let (topics, now) = (self.unsettled(&engine, skew)?, Moment::now());
        chores.tell = match self.urgency(&engine) {
            None => None,
            Some(wait) => Some(chores.tell.map_or(now + wait, |known| known.min(now + wait))),
        };
        let is_due = !topics.is_empty() || chores.tell.is_some_and(|at| at <= now);
        if is_due && chores.rest <= now {
            let is_settled = self.settle(host, &engine, topics, chores.beat).await?;
            let rest = if is_settled { Duration::ZERO } else { REST };
            (chores.tell, chores.rest) = (None, Moment::now() + rest);
            return Ok(now);
        }

        if chores.list.is_some_and(|at| at <= now) {
            self.list_sessions(engine.state(), &chores.listed).await?;
            (chores.list, chores.listed) = (None, engine.state().clone());
        } else if engine.state().sessions_changed_since(&chores.listed).next().is_some() {
            chores.list.get_or_insert(now + LISTING_PAUSE);
        }
        let present = Instant(since_boot()?).plus(skew);
        let lapse = self.lapsing.borrow().values().min().map(|at| at.since(present).max(0));
        let lapse =
            lapse.map(|left| now + Duration::from_nanos(left as u64).min(self.config.lease()));
        let turns = [is_due.then_some(now), chores.tell, lapse].into_iter().flatten();
        Ok(turns.map(|at| at.max(chores.rest)).chain(chores.list).fold(chores.beat, Moment::min))
    }

    async fn beat(&self, etcd: &Etcd, host: &impl Host, chores: &mut Chores) -> Result<()> {
        let (keys, lease) = (&self.config.keys, self.config.membership.lease);
        let mut line = self.line.lock().await;
        // etcd counts from when this arrives, which is later.
        let asked = since_boot()?;
        line.etcd()?.keep_alive(line.lease).await?;
        line.report.last_contact = Instant(asked).plus(chores.skew);
        let time = serde_json::to_vec(&self.clocks.borrow().testify([asked, chores.skew, lease]))?;
        let clock =
            TxnOp::put(format!("{}{}", keys.clocks(), self.config.host()), time, line.leased());
        let operations =
            vec![clock, TxnOp::get(keys.stamp(), Some(GetOptions::new().with_keys_only()))];
        let answer = line.write(&self.config, Vec::new(), operations).await?;
        line.leased_until = asked + lease;

        // No lease is renewed on a host that has missed a revocation.
        let stamp = answer.reads.iter().flatten().next();
        self.catch_up(etcd, stamp.map_or(0, |row| row.mod_revision())).await?;
        chores.beats_to_comparison -= 1;
        if chores.beats_to_comparison < 0 || self.clocks.borrow().is_in_doubt {
            chores.beats_to_comparison =
                self.compare_clocks(etcd, chores.skew, line.connected_at).await? / COMPARISONS;
        }
        self.adopt(host).await?;
        let renewed = host.change(async |engine, skew| {
            engine.unsettle(self.doubtful.take());
            if !self.clocks.borrow().is_undecided() {
                engine.forget_spent_orders();
            }
            engine.renew_leases(Instant(asked).plus(skew), Instant(asked + lease).plus(skew));
            Ok(true)
        });
        renewed.await.map(drop)
    }

    /// Returns how many hosts are in touch.
    pub(super) async fn compare_clocks(
        &self,
        etcd: &Etcd,
        skew: i64,
        connected_at: i64,
    ) -> Result<i64> {
        let (prefix, first) = (self.config.keys.clocks(), GetOptions::new().with_prefix());
        let read = TxnOp::get(&*prefix, Some(first.with_limit(WITNESSES)));
        let (reports, few) =
            (self.config.keys.reports(), GetOptions::new().with_prefix().with_keys_only());
        let hosts = TxnOp::get(&*reports, Some(few.with_limit(3)));
        let mut answer = etcd.transact(Txn::new().and_then([hosts, read])).await?;
        let clocks = answer.reads.pop().unwrap_or_default();
        let reported = answer.reads.iter().flatten().map(|row| name_under(&reports, row));
        let mut names = BTreeSet::from_iter(
            reported.chain(clocks.iter().map(|row| name_under(&prefix, row))).flatten(),
        );
        names.remove(&**self.config.host());
        let others = (clocks.iter())
            .filter(|row| name_under(&prefix, row).is_ok_and(|it| it != &**self.config.host()));
        let witness = |row: &KeyValue| {
            Some(Witness { says: decode(row).ok()?, is_fresh: row.mod_revision() > connected_at })
        };
        let (witnesses, last_change) =
            (Vec::from_iter(others.filter_map(witness)), self.mirror.borrow().last_change);
        self.clocks.borrow_mut().compare(
            (&witnesses, names.len()),
            last_change,
            [since_boot()?, skew, self.config.membership.lease],
        );
        Ok(answer.count)
    }

    fn unsettled(&self, engine: &Engine, skew: i64) -> Result<BTreeSet<Topic>> {
        let (now, lapsing) = (Instant(since_boot()?).plus(skew), self.lapsing.borrow());
        let lapsed = lapsing.iter().filter(|(_, at)| **at <= now).map(|(topic, _)| topic);
        Ok(engine.unsettled().chain(lapsed).cloned().collect())
    }

    /// How long this host may keep to itself the orders that the fleet lacks.
    fn urgency(&self, engine: &Engine) -> Option<Duration> {
        let posts = engine.posts(&self.mirror.borrow().board, &self.agreed.borrow(), false);
        let share = if posts.is_common { fastrand::f64() } else { 0.0 };
        (!posts.is_empty()).then(|| LONGEST_WAIT_TO_TELL.mul_f64(share))
    }

    /// Takes turns until the topics are told or the heartbeat is due. Returns false if other hosts kept
    /// coming first.
    async fn settle(
        self: &Rc<Self>,
        host: &impl Host,
        engine: &Engine,
        topics: BTreeSet<Topic>,
        deadline: Moment,
    ) -> Result<bool> {
        let mut batches = vec![BTreeSet::new()];
        for topic in &topics {
            let mut together = engine.topics_with(topic);
            match batches.last_mut() {
                Some(last) if last.union(&together).count() <= MOST_TOPICS => {
                    last.append(&mut together)
                }
                _ => batches.push(together),
            }
        }
        // One that keeps failing must not always hold up the same others.
        fastrand::shuffle(&mut batches);
        let mut is_settled = true;
        for batch in batches {
            is_settled &= self.settle_batch(host, batch).await?;
            if Moment::now() >= deadline {
                break;
            }
        }
        Ok(is_settled)
    }

    async fn settle_batch(
        self: &Rc<Self>,
        host: &impl Host,
        topics: BTreeSet<Topic>,
    ) -> Result<bool> {
        for tries in 0..TRIES {
            let mut turn = self.take_turn(topics.clone()).await?;
            turn.is_patient = tries < TRIES / 2;
            let recorded = host.change(async |engine, skew| {
                turn.brief(engine, skew);
                Ok(turn.record(engine).await? == Recorded::Stored)
            });
            if recorded.await? {
                turn.settle();
                if let Some(cause) = turn.left_out.as_ref().map(|it| format!("{it:#}"))
                    && self.last_failure.replace(cause.clone()) != cause
                {
                    log::warn!("some roles cannot be renewed: {cause}");
                }
                return Ok(turn.left_out.is_none());
            }
            drop(turn);
            back_off(tries).await;
        }
        Ok(false)
    }

    async fn list_sessions(&self, state: &State, listed: &State) -> Result<()> {
        let shown = |session: &Session| {
            let mut session = session.clone();
            session.activations.iter_mut().for_each(|it| it.lease = Instant::MAX);
            session
        };
        let changes = state.sessions_changed_since(listed);
        let changes = changes.map(|(id, old, new)| (id, old.map(shown), new.map(shown)));
        let (mut batches, mut bytes) = (vec![Vec::new()], 0);
        for (id, _, session) in changes.filter(|(_, old, new)| old != new) {
            // One that is too large for any request is not shown.
            let value = session.as_ref().map(serde_json::to_vec).transpose()?;
            let value = value.filter(|it| it.len() <= SESSION_BYTES_AT_ONCE);
            bytes += value.as_ref().map_or(0, Vec::len);
            match batches.last_mut() {
                Some(last) if last.len() < SESSIONS_AT_ONCE && bytes <= SESSION_BYTES_AT_ONCE => {
                    last.push((id, value))
                }
                _ => {
                    bytes = value.as_ref().map_or(0, Vec::len);
                    batches.push(vec![(id, value)]);
                }
            }
        }
        for batch in batches.into_iter().filter(|it| !it.is_empty()) {
            let mut line = self.line.lock().await;
            let operations = batch.into_iter().map(|(id, value)| {
                let key = self.config.keys.session(self.config.host(), id);
                match value {
                    Some(value) => TxnOp::put(key, value, line.leased()),
                    None => TxnOp::delete(key, None),
                }
            });
            let operations = operations.collect();
            line.write(&self.config, Vec::new(), operations).await?;
        }
        Ok(())
    }
}
