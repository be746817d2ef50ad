//! From text to a [`Policy`] that is well formed, but has yet to be checked.

mod aliases;
mod composition;
mod declaration;
mod delegations;
mod documents;
mod evidence;
mod files;
mod hosts;
mod keys;
mod labels;
mod levels;
mod limits;
mod loaded;
mod lock;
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

use std::sync::Arc;

use documents::{Documents, Flaws};
pub(crate) use files::{decode_loosely, directory_of};
pub use loaded::Loaded;
pub use objects::normal_path;
use rbac_terms::{Diagnostic, Files, Report, Snapshot, Zones};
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

/// Whether reading the files again would give the same text.
pub fn is_on_disk(snapshot: &Snapshot, files: &mut dyn Files) -> bool {
    let has_text = |(path, text): (&String, &Arc<str>)| {
        files
            .read(path, rbac_terms::limits::BYTES)
            .is_ok_and(|bytes| files::decode(&bytes).is_ok_and(|it| *it == **text))
    };
    snapshot.texts.iter().all(has_text)
        && snapshot
            .matches
            .iter()
            .all(|(pattern, paths)| files.matching("", pattern).is_ok_and(|it| it == *paths))
}
