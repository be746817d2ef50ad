//! From text to a validated [`Policy`], reporting every error at once.

mod composition;
mod diagnostic;
mod documents;
mod files;
mod levels;
pub mod limits;
mod node;
mod objects;
mod pieces;
mod roles;
mod rules;
mod schedules;
mod scope;
mod subjects;
mod syntax;

pub use diagnostic::{Diagnostic, Location, Report, Severity};
use documents::Documents;
pub use files::{Files, Snapshot};
use jiff::tz::TimeZone;
pub use objects::normal_path;

use crate::policy::Policy;
use crate::time::Instant;

pub struct Loaded {
    pub policy: Policy,
    pub snapshot: Snapshot,
    /// Holds the warnings, and can place more.
    pub report: Report,
}

/// `host_zone` applies where the policy names none. Constraints are checked from `now` onwards.
pub fn load(
    path: &str,
    files: &mut dyn Files,
    host_zone: &TimeZone,
    now: Instant,
) -> Result<Loaded, Vec<Diagnostic>> {
    let mut report = Report::default();
    let snapshot = Snapshot { main: path.to_owned(), ..Snapshot::default() };
    let mut source = Documents { files, snapshot, bytes: 0 };
    let domains = source.gather_domains(path, &mut report);
    // Names that an unreadable file defines would each be reported as unknown.
    if report.has_errors() {
        return Err(report.diagnostics());
    }

    let mut policy = Policy::empty(host_zone.clone());
    composition::read(&domains, &mut policy, &mut report);
    drop(domains);
    crate::check::validate(&policy, now, &mut report);
    if report.has_errors() {
        return Err(report.diagnostics());
    }
    Ok(Loaded { policy, snapshot: source.snapshot, report })
}

impl Snapshot {
    pub fn load(&self, host_zone: &TimeZone, now: Instant) -> Result<Loaded, Vec<Diagnostic>> {
        load(&self.main, &mut self.clone(), host_zone, now)
    }
}
