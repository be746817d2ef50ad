//! Why a request, a reload or a start did not succeed.

use std::fmt;

use rbac_engine::{Demand, Order};
use rbac_terms::{Deed, Diagnostic, Name, Refusal};

pub enum Failure {
    Refused(Refusal),
    Invalid(Vec<Diagnostic>),
    Broken(anyhow::Error),
    /// Nothing but proof is lacking, and the client has offered to give it.
    Unproven(Box<Claim>),
    /// Another host of the fleet came first. Nothing has changed.
    Overtaken,
    /// etcd did not say that it has stored the change. Nothing has changed here.
    Unrecorded(anyhow::Error),
}

/// Who a caller would act as, in what, and what they must show for that.
pub struct Claim {
    pub user: Name,
    pub uid: u32,
    pub deed: Deed,
    pub demand: Demand,
    /// In a fleet, what the signature is to be over.
    pub order: Option<Order>,
    /// The deed can be done without one, on this host.
    pub is_optional: bool,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Broken(error)
    }
}

impl From<Vec<Diagnostic>> for Failure {
    fn from(diagnostics: Vec<Diagnostic>) -> Self {
        Self::Invalid(diagnostics)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Refused(refusal) => write!(out, "{refusal}"),
            Self::Invalid(diagnostics) => {
                write!(out, "the policy is invalid")?;
                diagnostics.iter().try_for_each(|diagnostic| write!(out, "\n{diagnostic}"))
            }
            Self::Unproven(claim) => write!(out, "{} has given no proof", claim.user),
            Self::Overtaken => write!(out, "other hosts keep coming first; try again"),
            Self::Broken(error) | Self::Unrecorded(error) => write!(out, "{error:#}"),
        }
    }
}
