//! From text to a [`Policy`] that is well formed, but has yet to be checked.

mod aliases;
mod composition;
mod declaration;
mod delegations;
mod documents;
mod files;
mod hosts;
mod keys;
mod labels;
mod levels;
mod limits;
mod loaded;
mod node;
mod objects;
mod origin;
mod pieces;
mod remains;
mod roles;
mod schedules;
mod schema;
mod scope;
mod separations;
mod services;
mod statements;
mod subjects;
mod syntax;
mod triggers;

use documents::{Documents, Flaws};
pub use loaded::Loaded;
pub use objects::normal_path;
use rbac_terms::{Diagnostic, Files, Report, Zones};
pub use remains::remains;
pub use schema::schema;

use crate::Policy;

/// The report may hold errors. This fails only if a file cannot be read. The file `also` is read
/// as if the main one included it.
pub fn read(
    path: &str,
    also: Option<&str>,
    files: &mut dyn Files,
    zones: &dyn Zones,
) -> Result<Loaded, Vec<Diagnostic>> {
    let mut report = Report::default();
    let mut source = Documents::new(path, files, Flaws::Refuse);
    let mut domains = source.gather_domains(path, &mut report);
    if let Some((also, top)) = also.zip(domains.first_mut()) {
        top.documents.extend(source.gather(also, None, &mut report));
    }
    // Names that an unreadable file defines would each be reported as unknown.
    if report.has_errors() {
        return Err(report.diagnostics());
    }
    let mut policy = Policy::empty(zones.local());
    composition::read(&domains, zones, &mut policy, &mut report);
    Ok(Loaded { policy, snapshot: source.snapshot, report })
}
