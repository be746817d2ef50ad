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
mod remains;
mod roles;
mod rules;
mod schedules;
mod scope;
mod statements;
mod subjects;
mod syntax;
mod zones;

pub use diagnostic::{Diagnostic, Location, Report, Severity};
use documents::{Documents, Flaws};
pub use files::{Files, Snapshot};
use jiff::tz::TimeZone;
pub use objects::normal_path;
pub use remains::remains;
pub use zones::Zones;

use crate::policy::{Policy, Spellings};
use crate::time::Instant;

pub struct Loaded {
    pub policy: Policy,
    pub snapshot: Snapshot,
    /// Holds the warnings, and can place more.
    pub report: Report,
}

impl Loaded {
    /// Renames users and groups to the host's spelling. Two entries that become one are merged,
    /// which can break a constraint, so the report may gain errors.
    pub fn respell(&mut self, spellings: &Spellings, now: Instant) {
        let renamed = self.policy.respell(spellings, now);
        if renamed.is_empty() {
            return;
        }
        let mut again = self.report.without_findings();
        crate::check::validate(&self.policy, now, &mut again);
        // A finding that differs only in an account's spelling is not a new one.
        self.report.add_new(again, |old, new| {
            old == new || renamed.iter().any(|(written, real)| old.replace(&**written, real) == new)
        });
    }
}

/// `host_zone` applies where the policy names none. Constraints are checked from `now` onwards.
pub fn load(
    path: &str,
    files: &mut dyn Files,
    host_zone: &TimeZone,
    now: Instant,
) -> Result<Loaded, Vec<Diagnostic>> {
    load_with(path, files, host_zone, now)
}

pub fn load_with(
    path: &str,
    files: &mut dyn Files,
    zones: &dyn Zones,
    now: Instant,
) -> Result<Loaded, Vec<Diagnostic>> {
    let mut loaded = read(path, files, zones)?;
    crate::check::validate(&loaded.policy, now, &mut loaded.report);
    if loaded.report.has_errors() { Err(loaded.report.diagnostics()) } else { Ok(loaded) }
}

/// The report may hold errors. This fails only if a file cannot be read.
fn read(path: &str, files: &mut dyn Files, zones: &dyn Zones) -> Result<Loaded, Vec<Diagnostic>> {
    let mut report = Report::default();
    let mut source = Documents::new(path, files, Flaws::Refuse);
    let domains = source.gather_domains(path, &mut report);
    // Names that an unreadable file defines would each be reported as unknown.
    if report.has_errors() {
        return Err(report.diagnostics());
    }
    let mut policy = Policy::empty(zones.local());
    composition::read(&domains, zones, &mut policy, &mut report);
    Ok(Loaded { policy, snapshot: source.snapshot, report })
}

impl Snapshot {
    pub fn load(&self, host_zone: &TimeZone, now: Instant) -> Result<Loaded, Vec<Diagnostic>> {
        load(&self.main, &mut self.clone(), host_zone, now)
    }

    /// For a policy that was accepted once. What it says of time is not held against it: new zone
    /// rules, or the passing of time, can bring windows together that were apart. Those errors are
    /// left in the report, and the engine keeps to the constraints as it does after a rollback.
    pub fn restore(&self, zones: &dyn Zones, now: Instant) -> Result<Loaded, Vec<Diagnostic>> {
        let mut loaded = read(&self.main, &mut self.clone(), zones)?;
        crate::check::validate_structure(&loaded.policy, &mut loaded.report);
        if loaded.report.has_errors() {
            return Err(loaded.report.diagnostics());
        }
        crate::check::validate_over_time(&loaded.policy, now, &mut loaded.report);
        Ok(loaded)
    }
}
