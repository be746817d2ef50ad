//! Where things are in etcd. docs/fleet-etcd.md says who may write which.

use rbac_engine::Topic;
use rbac_terms::{Name, SessionId, stem};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug)]
pub struct Keys(String);

impl Keys {
    pub fn under(prefix: &str) -> Self {
        Self(prefix.to_owned())
    }

    fn at(&self, path: impl std::fmt::Display) -> String {
        format!("{}/{path}", self.0)
    }

    /// The signed release in force.
    pub fn head(&self) -> String {
        self.at("policy/head")
    }

    /// Followed by a digest, a slash and the number of a piece.
    pub fn texts(&self) -> String {
        self.at("policy/texts/")
    }

    /// Followed by a host's name. Every write of a host's also replaces its report.
    pub fn reports(&self) -> String {
        self.at("hosts/")
    }

    /// Followed by a host's name, for as long as its lease lasts.
    pub fn clocks(&self) -> String {
        self.at("clocks/")
    }

    pub fn sessions(&self) -> String {
        self.at("sessions/")
    }

    pub fn sessions_of(&self, host: &str) -> String {
        format!("{}{host}/", self.sessions())
    }

    pub fn session(&self, host: &str, id: SessionId) -> String {
        format!("{}{id}", self.sessions_of(host))
    }

    /// All that every host watches lies from [`Self::old`] to the end of this.
    pub fn events(&self) -> String {
        self.at("events/")
    }

    /// Any host writes it with each change under [`Self::events`]. It holds the fleet's time of that.
    pub fn stamp(&self) -> String {
        self.events()
    }

    pub fn post(&self, host: &str, row: &Row) -> serde_json::Result<String> {
        Ok(format!("{}{host}/{}", self.events(), serde_json::to_string(row)?))
    }

    /// Followed by a host's name, a slash, and the rest of [`Self::claims_of`].
    pub fn claims(&self) -> String {
        self.at("claims/of/")
    }

    /// Followed by a user's name as that host spells it, and `/past` or `/now`.
    pub fn claims_of(&self, host: &str, topic: &Topic) -> serde_json::Result<String> {
        Ok(format!("{}{host}/{}/", self.claims(), heading(topic)?))
    }

    /// Any host writes it with each change of a claim on the topic. It holds nothing.
    pub fn turn(&self, topic: &Topic) -> serde_json::Result<String> {
        Ok(self.at(format_args!("turns/{}", heading(topic)?)))
    }

    /// The events and requests of 0.2. Followed by a table, a slash and the key of a row.
    pub fn old(&self) -> String {
        self.at("common/")
    }

    pub fn old_stamp(&self) -> String {
        self.at("common/stamp/")
    }

    /// The claims of 0.2.
    pub fn old_claims(&self) -> String {
        self.at("claims/on/")
    }

    /// Followed by a host's name and `/past` or `/now`.
    pub fn old_claims_on(&self, topic: &Topic) -> serde_json::Result<String> {
        Ok(format!("{}{}/", self.old_claims(), serde_json::to_string(topic)?))
    }
}

/// What a host has under [`Keys::events`]. Its JSON is a stored format.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Row {
    /// Its claims count.
    Member,
    /// There for as long as a host that has a running sighting keeps its lease.
    Present,
    /// There for one lease after it has found etcd restored from a backup.
    Restored,
    /// By its digest.
    Order(Name),
    /// By role and user.
    Sighting(Name, Name),
}

/// The same for all spellings of a user. As JSON, none is the start of another.
fn heading(topic: &Topic) -> serde_json::Result<String> {
    match topic {
        Topic::User(user) => serde_json::to_string(&Topic::User(stem(user).into())),
        Topic::Role(_) => serde_json::to_string(topic),
    }
}
