//! What the lock has to say of a start, a load and an unload.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rbac_host::spare;
use rbac_policy::Lock;
use rbac_policy::signatures::digest_of;
use rbac_terms::{Instant, Reason, Refusal};

use crate::audit::{Kind, Record, loads};
use crate::cli::Arguments;
use crate::core::Alarm;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::kernel;
use crate::policies::lock::{SWITCHED_OFF, admit, require_usual_places};
use crate::policies::{Origin, Policies};

/// `read` is what reading the policy has given. After a boot with `rbacd=off`, the file counts as it is.
pub async fn judge(
    daemon: &Daemon,
    read: Result<Origin, Failure>,
    by: &str,
    now: Instant,
) -> Result<Origin, Failure> {
    let mut core = daemon.core.lock().await;
    let (policy, known) = (core.policy().clone(), core.policies().clone());
    let in_force = match daemon.was_switched_off.get() {
        true => (None, None),
        false => (policy.lock.as_ref(), known.current.signed),
    };
    let is_signed = |lock: &Lock, Origin { version, .. }: &Origin| {
        !lock.signers_of(&version.snapshot).is_empty()
            || digest_of(&version.snapshot) == digest_of(&known.current.snapshot)
    };
    // Errors quote the files, and root could have it include any. Even whether it loads tells of their names.
    if let Some(lock) = in_force.0.filter(|it| it.is_enforced())
        && !read.as_ref().is_ok_and(|origin| is_signed(lock, origin))
    {
        let message = "the policy is invalid, or none of the lock's signers has signed it";
        let advice = "run `rbacctl check` on it, and have them run `rbacctl sign`";
        return Err(Refusal::new(Reason::NotPermitted, message, advice).into());
    }
    let mut origin = read?;
    if origin.loaded.policy.lock.is_some() {
        daemon.has_usual_places.clone().map_err(anyhow::Error::msg)?;
    }
    if let Some(refusal) =
        admit(in_force, &known, (&origin.loaded.policy, &mut origin.version), now)?
    {
        let record = loads::load("unsigned", &origin.version.snapshot, by);
        core.log(record.number("permissive", true).text("text", &refusal.message).result(true));
    }
    Ok(origin)
}

/// Before anything is read. Returns when the oldest policy that may be in force was signed.
pub fn check_start(arguments: &Arguments) -> Result<Option<Instant>> {
    let mark = kernel::lock_mark()?;
    if mark.is_some() {
        require_usual_places(arguments).inspect_err(|_| crate::audit::record_refusal("start"))?;
    }
    Ok(mark.map(Instant))
}

/// Root can keep a daemon from reading its state, and the spare may be older. `stored` is the database's.
pub fn check_stored(mark: Option<Instant>, stored: Option<&Policies>) -> Result<()> {
    ensure!(
        mark <= stored.map(|it| it.current.signed.unwrap_or(Instant(0))),
        "this host is locked, and the policy in force cannot be read from its state; the kernel goes on \
         enforcing it. Mend the disk, or boot with rbacd=off"
    );
    Ok(())
}

pub fn check_unload() -> Result<()> {
    if kernel::lock_mark()?.is_some() {
        crate::audit::record_refusal("unload");
        bail!("this host is locked; first load a signed policy that has no `[lock]`");
    }
    Ok(())
}

/// In a boot with `rbacd=off`.
pub fn note_switched_off(state: &Path) -> Result<()> {
    let policies: Option<Policies> = spare::read(state, spare::POLICIES);
    if policies.is_some_and(|it| it.current.signed.is_some()) {
        let line = format!("{}\n", rbac_host::now().timestamp());
        let path = state.join(SWITCHED_OFF);
        rbac_host::files::replace(&path, line.as_bytes(), 0o600)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// At a start. Returns whether there has been such a boot since the last one.
pub async fn report_switched_off(daemon: &Daemon) -> bool {
    let path = daemon.state_directory.join(SWITCHED_OFF);
    // It counts only once.
    let Ok(time) = fs::read_to_string(&path).and_then(|it| fs::remove_file(&path).map(|()| it))
    else {
        return false;
    };
    let record = Record::new(Kind::PolicyLoad, "switched-off").text("text", time.trim());
    daemon.core.lock().await.log(record.result(true));
    let message = format!(
        "this host was booted with rbacd=off at {}, so the LOCK DID NOT HOLD; reload to end this alarm",
        time.trim()
    );
    daemon.alarms.raise(Alarm::Interrupted, message);
    true
}
