//! Connecting, watching, and trying the next member of etcd when either fails.

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use etcd_client::{DeleteOptions, EventType, PutOptions, Txn, TxnOp, WatchResponse, WatchStream};
use rbac_engine::Posts;
use rbac_host::since_boot;
use rbac_terms::Instant;

use super::mirror::Mirror;
use super::{Host, Link, Member};
use crate::etcd::{Etcd, decode, explain};
use crate::hosts::Report;
use crate::keys::Row;

const LONGEST_PAUSE: Duration = Duration::from_secs(5);

impl Member {
    /// Never ends.
    pub async fn run(self: Rc<Self>, host: &impl Host) {
        tokio::join!(self.stay_connected(host), self.keep_adopting(host));
    }

    async fn stay_connected(self: &Rc<Self>, host: &impl Host) {
        let endpoints = &self.config.endpoints;
        let mut failures = 0;
        for endpoint in endpoints.iter().cycle().skip(fastrand::usize(..endpoints.len())) {
            let started = std::time::Instant::now();
            let Err(error) = self.serve(endpoint, host).await;
            self.line.lock().await.etcd = None;
            let was_up = matches!(*self.link.borrow(), Link::Up(_));
            failures = if was_up && started.elapsed() > LONGEST_PAUSE { 0 } else { failures + 1 };
            let cause = format!("{error:#}");
            if was_up {
                log::info!("connecting to etcd again: {cause}");
            }
            self.last_failure.replace(cause.clone());
            // One member that is down, or an election, is no reason to refuse anyone.
            let is_down = failures > endpoints.len();
            self.link.send_replace(if is_down { Link::Down(cause) } else { Link::Connecting });
            let pause = Duration::from_millis(50 << failures.min(7));
            let pause = pause.min(LONGEST_PAUSE).min(self.config.lease() / 8);
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        }
    }

    async fn serve(self: &Rc<Self>, endpoint: &str, host: &impl Host) -> Result<Infallible> {
        let trips = self.round_trips.clone();
        let etcd = Etcd::open(&self.config, endpoint, self.patience(), trips).await?;
        let keys = &self.config.keys;
        let read = etcd.transact(Txn::new().and_then([TxnOp::get(keys.head(), None)])).await?;
        self.take_head(read.reads.iter().flatten().next().map(|row| row.value()));
        let heads = etcd.watch([&keys.head(); 2].map(String::as_str), read.revision).await?;
        let mirror = Mirror::read(&etcd, keys).await?;
        let changes = etcd.watch([&keys.old(), &keys.events()], mirror.revision).await?;
        let seen = self.mirror.replace(mirror).revision;
        self.line.lock().await.has_gone_back |= read.revision < seen;
        self.existing.take();
        self.fault.take();
        let upkeep = async {
            self.introduce(&etcd, host).await?;
            self.keep_up(&etcd, host).await
        };
        tokio::select! {
            ended = upkeep => ended,
            never = self.watch_until_fault(heads, changes) => never,
        }
    }

    /// Only notes a fault, since the upkeep must not be dropped in the middle of a commit.
    async fn watch_until_fault(
        &self,
        heads: WatchStream,
        changes: WatchStream,
    ) -> Result<Infallible> {
        let _ = self.checked(self.watch(heads, changes).await);
        std::future::pending().await
    }

    async fn watch(&self, mut heads: WatchStream, mut changes: WatchStream) -> Result<Infallible> {
        let keys = &self.config.keys;
        loop {
            tokio::select! {
                response = next(&mut changes) => {
                    self.mirror.borrow_mut().follow(keys, &response?);
                    self.mirrored.notify_waiters();
                    self.must_adopt.notify_one();
                }
                response = next(&mut heads) => {
                    for event in response?.events() {
                        let row = event.kv().filter(|row| row.key() == keys.head().as_bytes());
                        if let Some(row) = row {
                            self.take_head((event.event_type() == EventType::Put).then(|| row.value()));
                        }
                    }
                }
            }
        }
    }

    fn take_head(&self, head: Option<&[u8]>) {
        self.head.send_if_modified(|known| {
            let is_new = known.as_deref() != head;
            *known = head.map(Vec::from);
            is_new
        });
    }

    /// Takes a new lease, and the host's name from whichever daemon had it before.
    async fn introduce(&self, etcd: &Etcd, host: &impl Host) -> Result<()> {
        let (keys, name) = (&self.config.keys, self.config.host());
        let mut line = self.line.lock().await;
        let (engine, skew) = host.engine().await;
        line.connected_at = self.mirror.borrow().revision;
        self.compare_clocks(etcd, skew, line.connected_at).await?;
        self.adopt(host).await?;
        // Whatever rests on the old lease is told again.
        let unsettled = host.change(async |engine, _| {
            engine.unsettle_all();
            Ok(true)
        });
        unsettled.await?;

        let found = etcd.get(&format!("{}{name}", keys.reports())).await?;
        let found_revision = found.as_ref().map_or(0, |row| row.mod_revision());
        let found: Option<Report> = found.as_ref().and_then(|row| decode(row).ok());
        let instance = found.as_ref().map(|it| it.instance);
        line.report.topics = found.map(|it| it.topics).unwrap_or_default();
        self.doubtful.borrow_mut().extend(line.report.topics.iter().cloned());
        if line.report_revision != 0
            && found_revision > line.report_revision
            && instance != Some(line.report.instance)
            && etcd.get(&format!("{}{name}", keys.clocks())).await?.is_some()
        {
            bail!("another host goes by the name {name}; give each its own `host`");
        }
        let has_gone_back =
            line.has_gone_back || found_revision < line.report_revision.max(engine.last_revision());

        // The margin is for clocks that run at different rates.
        let seconds = (self.config.lease().as_secs_f64() * 1.01).ceil() as i64;
        let asked = since_boot()?;
        line.lease = etcd.grant(seconds).await?;
        (line.leased_until, line.is_present) = (asked + self.config.membership.lease, false);
        let all = Some(DeleteOptions::new().with_prefix());
        let mut operations = vec![TxnOp::delete(keys.sessions_of(name), all)];
        let is_member = self.mirror.borrow().members.contains_key(name);
        if !is_member {
            operations.push(TxnOp::put(keys.post(name, &Row::Member)?, "", None));
        }
        if has_gone_back {
            log::warn!("etcd has lost changes that it had; telling it what this host knows");
            let lease = PutOptions::new().with_lease(etcd.grant(seconds).await?);
            operations.push(TxnOp::put(keys.post(name, &Row::Restored)?, "", Some(lease)));
        }
        if has_gone_back || !is_member {
            operations.push(self.stamp(engine.now().plus(-self.lead(skew))));
        }
        let known = std::mem::replace(&mut line.report_revision, found_revision);
        (line.etcd, line.report.last_contact) = (Some(etcd.clone()), engine.now());
        let written = line.write(&self.config, Vec::new(), operations).await;
        let revision = written.inspect_err(|_| line.report_revision = known)?.revision;
        line.has_gone_back = false;
        let noted = host.change(async |engine, _| {
            engine.note_posted(&Posts::default(), revision);
            Ok(true)
        });
        noted.await.map(drop)
    }

    /// `now` is by the fleet's clock.
    pub(super) fn stamp(&self, now: Instant) -> TxnOp {
        TxnOp::put(self.config.keys.stamp(), now.0.to_string(), None)
    }
}

async fn next(watch: &mut WatchStream) -> Result<WatchResponse> {
    let response = watch.message().await.map_err(explain)?.context("etcd has ended a watch")?;
    ensure!(response.compact_revision() == 0, "etcd has compacted what a watch was to bring");
    ensure!(!response.canceled(), "etcd has cancelled a watch: {}", response.cancel_reason());
    Ok(response)
}
