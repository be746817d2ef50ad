//! A host's place in its fleet.

use imbl::OrdSet;
use rbac_terms::{Instant, Name, Refusal};
use serde::{Deserialize, Serialize};

use crate::claims::Topic;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    pub fleet: Name,
    pub host: Name,
    /// How long a shared activation outlives its last renewal, in nanoseconds.
    pub lease: i64,
    pub max_offline: Option<i64>,
}

/// What is stored of a host's dealings with its fleet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Contact {
    /// The [version](crate::Stamp::version) that this host's events and requests follow from.
    pub version: i64,
    /// The fleet has fired its triggers up to here.
    pub fired_until: Instant,
    /// This host's clock less the fleet's, when it took that version. `None` once it has been set.
    pub lead: Option<i64>,
    /// It had other triggers before this, or was in no fleet.
    pub reloaded: Instant,
    pub last: Instant,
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
}

impl Member {
    pub fn new(terms: Membership) -> Self {
        Self { terms, pass: None, admits: false, unsettled: OrdSet::new() }
    }

    pub fn open_pass(&mut self, topics: OrdSet<Topic>, until: Instant, admits: bool) {
        (self.pass, self.admits) = (Some((topics, until)), admits);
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
