//! Why a command did not succeed, and its exit code.

use rbac_protocol::Error;
use rbac_terms::{Diagnostic, Refusal, Severity};
use serde_json::json;

use crate::output::Output;

pub const YES: u8 = 0;
pub const NO: u8 = 1;
const BROKEN: u8 = 2;

/// An exit code, or a failure that is yet to be shown.
pub type Outcome = Result<u8, Failure>;

pub enum Failure {
    Refused(Refusal),
    Invalid(Vec<Diagnostic>),
    Broken(anyhow::Error),
}

impl Failure {
    pub fn exit_code(&self) -> u8 {
        if matches!(self, Self::Broken(_)) { BROKEN } else { NO }
    }

    pub fn show(&self, out: &Output) {
        match self {
            Self::Refused(refusal) => {
                out.complain(&format!(
                    "{} [{}]\n  {}",
                    refusal.message, refusal.reason, refusal.advice
                ));
                out.json_only(&json!({ "refused": refusal }));
            }
            Self::Invalid(diagnostics) => {
                out.diagnostics(diagnostics);
                let errors = diagnostics.iter().filter(|it| it.severity == Severity::Error).count();
                out.complain(&format!(
                    "the policy is invalid: {}",
                    crate::output::counted(errors, "error")
                ));
                out.json_only(&json!({ "valid": false, "diagnostics": diagnostics }));
            }
            Self::Broken(error) => {
                out.complain(&format!("{error:#}"));
                out.json_only(&json!({ "failed": format!("{error:#}") }));
            }
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(refusal) => Self::Refused(refusal),
            Error::Invalid(diagnostics) => Self::Invalid(diagnostics),
            other => Self::Broken(anyhow::anyhow!(other.to_string())),
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Vec<Diagnostic>> for Failure {
    fn from(diagnostics: Vec<Diagnostic>) -> Self {
        Self::Invalid(diagnostics)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Broken(error)
    }
}
