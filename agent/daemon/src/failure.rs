//! Why a request, a reload or a start did not succeed.

use std::fmt;

use rbac_model::engine::Refusal;
use rbac_model::load::Diagnostic;

pub enum Failure {
    Refused(Refusal),
    Invalid(Vec<Diagnostic>),
    Broken(anyhow::Error),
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
            Self::Broken(error) => write!(out, "{error:#}"),
        }
    }
}
