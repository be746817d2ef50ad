//! From text to a validated [`Policy`](crate::Policy), reporting every error at once.

use rbac_terms::{Diagnostic, Files, Instant, Snapshot, Spellings, Zones};

pub use crate::parse::{Loaded, is_on_disk, normal_path, remains, schema};
use crate::{check, parse};

impl Loaded {
    /// Renames users and groups to the host's spelling. Two entries that become one are merged,
    /// which can break a constraint, so the report may gain errors.
    pub fn respell(&mut self, spellings: &Spellings, now: Instant) {
        let renamed = self.policy.respell(spellings, now);
        if renamed.is_empty() {
            return;
        }
        let mut again = self.report.without_findings();
        check::validate(&self.policy, now, &mut again);
        // A finding that differs only in an account's spelling is not a new one.
        self.report.add_new(again, |old, new| {
            old == new || renamed.iter().any(|(written, real)| old.replace(&**written, real) == new)
        });
    }
}

/// Constraints are checked from `now` onwards.
pub fn load(
    path: &str,
    files: &mut dyn Files,
    zones: &dyn Zones,
    now: Instant,
) -> Result<Loaded, Vec<Diagnostic>> {
    let mut loaded = parse::read(path, None, files, zones)?;
    check::validate(&loaded.policy, now, &mut loaded.report);
    if loaded.report.has_errors() { Err(loaded.report.diagnostics()) } else { Ok(loaded) }
}

/// For looking at a policy: its cascades stay in the report, so that they can be drawn.
pub fn load_despite_cascades(
    path: &str,
    files: &mut dyn Files,
    zones: &dyn Zones,
    now: Instant,
) -> Result<Loaded, Vec<Diagnostic>> {
    let mut loaded = parse::read(path, None, files, zones)?;
    check::validate_structure(&loaded.policy, &mut loaded.report);
    check::validate_over_time(&loaded.policy, now, &mut loaded.report);
    let is_valid = !loaded.report.has_errors();
    check::cascades::are_absent(&loaded.policy, &mut loaded.report);
    if is_valid { Ok(loaded) } else { Err(loaded.report.diagnostics()) }
}

/// Loads a policy that was accepted before. New zone rules, or the passing of time, can make
/// windows overlap that did not then, and a later release may refuse more. Refusing the policy for
/// that would leave the host without one. Such errors stay in the report, and the engine enforces the constraints on
/// activation. The snapshot's file `also` is read as if the main one included it.
pub fn restore(
    snapshot: &Snapshot,
    also: Option<&str>,
    zones: &dyn Zones,
    now: Instant,
) -> Result<Loaded, Vec<Diagnostic>> {
    let mut loaded = parse::read(&snapshot.main, also, &mut snapshot.clone(), zones)?;
    check::validate_structure(&loaded.policy, &mut loaded.report);
    if loaded.report.is_broken() {
        return Err(loaded.report.diagnostics());
    }
    check::validate_over_time(&loaded.policy, now, &mut loaded.report);
    Ok(loaded)
}

/// Loads a policy that is given as text, with every check of a new one.
pub fn load_snapshot(
    snapshot: &Snapshot,
    zones: &dyn Zones,
    now: Instant,
) -> Result<Loaded, Vec<Diagnostic>> {
    load(&snapshot.main, &mut snapshot.clone(), zones, now)
}

/// The same for a policy that an earlier release may have checked and signed. What this one finds
/// misleading stays in the report.
pub fn load_signed(
    snapshot: &Snapshot,
    zones: &dyn Zones,
    now: Instant,
) -> Result<Loaded, Vec<Diagnostic>> {
    let mut loaded = parse::read(&snapshot.main, None, &mut snapshot.clone(), zones)?;
    check::validate(&loaded.policy, now, &mut loaded.report);
    if loaded.report.is_broken() { Err(loaded.report.diagnostics()) } else { Ok(loaded) }
}
