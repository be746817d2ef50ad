//! One host's part in a fleet.
//!
//! A change that concerns the others is a [`Turn`]: one round trip reads what they claim, and a
//! second stores this host's claims unless any of theirs has changed. [`Member::run`] does the rest.

mod claims;
mod clocks;
mod connection;
mod hearing;
mod line;
mod mirror;
mod posts;
mod reading;
mod turn;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow};
use clocks::Clocks;
use line::Line;
use mirror::Mirror;
use rbac_engine::{Agreed, Engine, Topic};
use rbac_terms::{Instant, Name, Person};
use tokio::sync::{Mutex, Notify, watch};
pub use turn::{Recorded, Turn};

use crate::config::Config;
use crate::etcd::Etcd;
use crate::hosts::Condition;

/// What has the engine. `skew` is always the engine's time less the boot clock.
pub trait Host {
    /// A copy, and the skew. It may be behind the present, but by nothing that has fallen due.
    fn engine(&self) -> impl Future<Output = (Engine, i64)>;

    /// Brings the engine up to the present, and has `act` change a copy while nothing else can.
    /// If that returns true, stores the copy and puts it in force.
    fn change(
        &self,
        act: impl AsyncFnOnce(&mut Engine, i64) -> Result<bool>,
    ) -> impl Future<Output = Result<bool>>;

    /// The same for what the fleet has decided already, which holds even if it cannot be stored yet.
    fn adopt(
        &self,
        act: impl AsyncFnOnce(&mut Engine, i64) -> Result<bool>,
    ) -> impl Future<Output = Result<bool>> {
        self.change(act)
    }

    /// What this host's directory says of the account.
    fn look_up(&self, name: &Name) -> impl Future<Output = Result<Option<Person>>>;

    fn condition(&self) -> impl Future<Output = Condition>;
}

#[derive(Clone)]
pub enum Link {
    /// Nothing has failed for long. A caller may wait.
    Connecting,
    Up(Etcd),
    Down(String),
}

pub struct Member {
    pub config: Config,
    /// The host's engine or condition may have changed.
    pub changed: Rc<Notify>,
    pub link: watch::Sender<Link>,
    /// The head of the fleet's policy, as etcd last had it.
    pub head: watch::Sender<Option<Vec<u8>>>,
    /// Why the last connection ended, or a topic was left out of a turn.
    pub last_failure: RefCell<String>,
    /// Held from a read until the write that rests on it.
    line: Arc<Mutex<Line>>,
    mirror: RefCell<Mirror>,
    /// The watch has brought something.
    mirrored: Notify,
    must_adopt: Notify,
    agreed: RefCell<Agreed>,
    /// The skew and the lead by which that was so.
    agreed_by: Cell<[i64; 2]>,
    /// The keys for taking turns that etcd is known to have.
    existing: RefCell<BTreeSet<String>>,
    clocks: RefCell<Clocks>,
    /// Topics whose claims in etcd may say more than has happened.
    doubtful: RefCell<BTreeSet<Topic>>,
    /// When a period ends that a claim of this host's is for.
    lapsing: RefCell<BTreeMap<Topic, Instant>>,
    /// Why the connection must be given up.
    fault: RefCell<Option<String>>,
    faulted: Notify,
    round_trips: Arc<AtomicU64>,
}

impl Member {
    pub fn new(config: Config) -> Rc<Self> {
        Rc::new(Self {
            config,
            changed: Rc::default(),
            link: watch::Sender::new(Link::Connecting),
            head: watch::Sender::new(None),
            last_failure: RefCell::default(),
            line: Arc::new(Mutex::new(Line::new())),
            mirror: RefCell::default(),
            mirrored: Notify::new(),
            must_adopt: Notify::new(),
            agreed: RefCell::default(),
            agreed_by: Cell::default(),
            existing: RefCell::default(),
            clocks: RefCell::default(),
            doubtful: RefCell::default(),
            lapsing: RefCell::default(),
            fault: RefCell::default(),
            faulted: Notify::new(),
            round_trips: Arc::default(),
        })
    }

    /// Fails at once if etcd is known to be out of reach.
    pub async fn etcd(&self) -> Result<Etcd> {
        let mut link = self.link.subscribe();
        match &*link.wait_for(|it| !matches!(it, Link::Connecting)).await? {
            Link::Up(etcd) => Ok(etcd.clone()),
            Link::Down(cause) => Err(anyhow!("{cause}")),
            Link::Connecting => Err(anyhow!("it is still connecting")),
        }
    }

    /// This host's clock less the fleet's; zero unless it is far off.
    pub fn lead(&self, skew: i64) -> i64 {
        self.clocks.borrow().lead(skew, self.config.membership.lease)
    }

    pub fn round_trips(&self) -> u64 {
        self.round_trips.load(Ordering::Relaxed)
    }

    /// A member of etcd that does not answer must leave time to try another within the lease.
    pub fn patience(&self) -> Duration {
        (self.config.lease() / 4).clamp(Duration::from_secs(1), Duration::from_secs(5))
    }

    /// After any failure of etcd's, all is read and told again on a new connection.
    fn checked<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome {
            self.fault.borrow_mut().get_or_insert_with(|| format!("{error:#}"));
            self.faulted.notify_one();
        }
        outcome
    }
}

/// Longer with each try, and never the same on two hosts.
pub async fn back_off(tries: u32) {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(..=4 << tries.min(7)))).await;
}
