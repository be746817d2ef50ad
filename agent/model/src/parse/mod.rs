//! From text to a [`Policy`] that is well formed, but has yet to be checked.

mod composition;
mod documents;
mod files;
mod levels;
mod loaded;
mod node;
mod objects;
mod origin;
mod pieces;
mod remains;
mod roles;
mod rules;
mod schedules;
mod scope;
mod services;
mod statements;
mod subjects;
mod syntax;
mod zones;

use documents::{Documents, Flaws};
pub use files::{Files, Snapshot};
pub use loaded::Loaded;
pub use objects::normal_path;
pub use remains::remains;
pub use zones::Zones;

use crate::diagnostic::{Diagnostic, Report};
use crate::policy::Policy;

/// The report may hold errors. This fails only if a file cannot be read.
pub fn read(
    path: &str,
    files: &mut dyn Files,
    zones: &dyn Zones,
) -> Result<Loaded, Vec<Diagnostic>> {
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
