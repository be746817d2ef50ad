//! What a policy asks for the record: reasons, who may read it, and tests of the policy itself.

use std::fmt;

use rbac_terms::{Duration, Instant, Location, Name, Op, RoleId};
use regex_lite::Regex;

#[derive(Debug)]
pub struct Evidence {
    pub auditors: Vec<RoleId>,
    /// How long changes are kept in the record.
    pub history: Duration,
    /// A program and its arguments. Empty for none.
    pub notify: Vec<String>,
    pub tests: Vec<Test>,
}

impl Default for Evidence {
    fn default() -> Self {
        let (auditors, notify, tests) = Default::default();
        Self { auditors, history: Duration::days(400), notify, tests }
    }
}

#[derive(Clone, Debug)]
pub enum ReasonRule {
    Any,
    Matching(Regex),
}

impl ReasonRule {
    pub fn accepts(&self, reason: &str) -> bool {
        !reason.trim().is_empty() && self.pattern().is_none_or(|it| it.is_match(reason))
    }

    pub fn pattern(&self) -> Option<&Regex> {
        if let Self::Matching(pattern) = self { Some(pattern) } else { None }
    }
}

impl fmt::Display for ReasonRule {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Any => write!(out, "a reason"),
            Self::Matching(pattern) => write!(out, "a reason with `{pattern}` in it"),
        }
    }
}

#[derive(Debug)]
pub struct Test {
    pub at: Location,
    pub user: Name,
    /// `None` for those that the host gives the user.
    pub groups: Option<Vec<Name>>,
    pub op: Op,
    /// Or a port, as it was written.
    pub path: String,
    pub circumstances: super::Circumstances,
    /// `None` for every time.
    pub time: Option<Instant>,
    pub expected: Expectation,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expectation {
    Allow,
    Approval,
    Deny,
}
