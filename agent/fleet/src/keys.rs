//! Where things are in etcd. docs/fleet-reference.md says who may write which.

use rbac_engine::Topic;
use rbac_terms::SessionId;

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

    /// All that every host watches. Followed by a table, a slash and the key of a row.
    pub fn common(&self) -> String {
        self.at("common/")
    }

    pub fn stamp(&self) -> String {
        self.at("common/stamp/")
    }

    /// There for as long as a host that has activations in the common state keeps its lease.
    pub fn presence(&self, host: &str) -> String {
        self.at(format_args!("common/present/{host}"))
    }

    /// There for one lease after a host has found etcd restored from a backup.
    pub fn restored(&self) -> String {
        self.at("common/restored/")
    }

    pub fn claims(&self) -> String {
        self.at("claims/on/")
    }

    /// Followed by a host's name and `/past` or `/now`. As JSON, no topic is the start of another.
    pub fn claims_on(&self, topic: &Topic) -> serde_json::Result<String> {
        Ok(format!("{}{}/", self.claims(), serde_json::to_string(topic)?))
    }
}
