//! A host's place in its fleet.

use std::sync::Arc;

use imbl::{OrdMap, OrdSet, Vector};
use rbac_policy::keys::Key;
use rbac_terms::{DAY, Instant, Name, Refusal};
use serde::{Deserialize, Serialize};

use crate::approvals::Approvals;
use crate::claims::Topic;
use crate::orders::Order;
use crate::overrides::Action;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    pub fleet: Name,
    pub host: Name,
    /// How long a shared activation outlives its last renewal, in nanoseconds.
    pub lease: i64,
    /// `None` if it is not set.
    pub max_offline: Option<i64>,
    /// Their public keys.
    #[serde(default)]
    pub signers: Vec<String>,
}

impl Membership {
    /// How long roles outlast the last contact with the fleet.
    pub fn longest_offline(&self) -> i64 {
        self.max_offline.unwrap_or(DAY)
    }
}

/// What is stored of a host's dealings with its fleet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Contact {
    /// This host's clock less the fleet's, as last known.
    pub lead: Option<i64>,
    pub last: Instant,
    /// Since when it has taken in orders. `None` before its first start as a member, and from 0.2.
    #[serde(default)]
    pub joined: Option<Instant>,
    /// How many it has given.
    #[serde(default)]
    pub issued: u64,
    /// etcd has had this revision of its report, so one that has less has been restored.
    #[serde(default)]
    pub revision: i64,
}

/// An order that would do more with a signature.
#[derive(Clone)]
pub struct Unsigned {
    pub order: Order,
    /// Those that this host's policy trusts for it.
    pub keys: Vec<Key>,
    /// What it takes away holds on the other hosts all the same.
    pub is_shared: bool,
}

/// What a host knows of its fleet only while it runs.
#[derive(Clone)]
pub struct Member {
    pub terms: Membership,
    /// The topics that have just been read, and until when what rests on them may last.
    pass: Option<(OrdSet<Topic>, Instant)>,
    admits: bool,
    /// The fleet has yet to hear of a change in these, or a kept role waits for its word on them.
    unsettled: OrdSet<Topic>,
    pub signers: Arc<[Key]>,
    /// The order that the present command is to give, and its signature.
    pub seal: Option<(Order, String)>,
    pub unsigned: Option<Unsigned>,
    /// Something has been given in this pass, which counts only if no other host has given an order meanwhile.
    pub has_given: bool,
    /// Losses that activations here have fired, of which hosts of 0.2 have yet to be told.
    pub for_old_hosts: Vector<Action>,
    /// The revision, the pending events and the requests when ends were last looked for.
    pub reviewed: Option<(u64, OrdMap<u64, Action>, Approvals)>,
}

impl Member {
    pub fn new(terms: Membership) -> Self {
        let signers = terms.signers.iter().filter_map(|line| line.parse().ok()).collect();
        let (pass, admits, unsettled, seal, unsigned, has_given, for_old_hosts, reviewed) =
            Default::default();
        Self {
            terms,
            pass,
            admits,
            unsettled,
            signers,
            seal,
            unsigned,
            has_given,
            for_old_hosts,
            reviewed,
        }
    }

    pub fn is_in_touch(&self) -> bool {
        self.pass.is_some() && self.admits
    }

    /// For what gives access.
    pub fn agree(&mut self) -> Result<(), Refusal> {
        self.has_given = self.is_in_touch();
        let message = "this host cannot ask its fleet now, so it can only take access away";
        self.has_given.then_some(()).ok_or_else(|| Refusal::offline(message.into()))
    }

    pub fn open_pass(&mut self, topics: OrdSet<Topic>, until: Instant, admits: bool) {
        (self.pass, self.admits, self.has_given) = (Some((topics, until)), admits, false);
    }

    /// Settles the topics of the pass, and returns them.
    pub fn close_pass(&mut self) -> Option<OrdSet<Topic>> {
        let (topics, _) = self.pass.take()?;
        self.unsettled = self.unsettled.clone().relative_complement(topics.clone());
        Some(topics)
    }

    pub fn has_read(&self, topic: &Topic) -> bool {
        self.pass.as_ref().is_some_and(|(topics, _)| topics.contains(topic))
    }

    /// Until when a new activation of the role, which rests on these topics, may last. A host that
    /// has lost its own past cannot weigh it.
    pub fn admit(
        &self,
        now: Instant,
        role: &Name,
        topics: &[Topic],
        has_past: bool,
    ) -> Result<Instant, Refusal> {
        let is_read = topics.iter().all(|topic| self.has_read(topic));
        let obstacle = match self.pass {
            _ if topics.is_empty() => return Ok(Instant::MAX),
            Some(_) if !self.admits => "whose etcd is being brought up to date",
            Some((_, until)) if until > now && has_past && is_read => return Ok(until),
            _ => "which this host cannot ask now",
        };
        Err(Refusal::offline(format!("role `{role}` is constrained across the fleet, {obstacle}")))
    }

    pub fn unsettled(&self) -> &OrdSet<Topic> {
        &self.unsettled
    }

    pub fn unsettle(&mut self, topics: impl IntoIterator<Item = Topic>) {
        self.unsettled.extend(topics);
    }
}
