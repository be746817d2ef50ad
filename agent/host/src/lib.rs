//! The host, as both `rbacd` and `rbacctl` see it.

#![deny(unsafe_code)]

pub mod accounts;
pub mod confined;
pub mod copies;
pub mod directory;
pub mod files;
pub mod mounts;
#[allow(unsafe_code)]
mod nss;
pub mod paths;
pub mod pinned;
pub mod policy_files;
pub mod readiness;
pub mod spare;
pub mod text;
pub mod units;
pub mod zones;

use anyhow::{Context, Result};
use jiff::tz::TimeZone;
use nix::time::{ClockId, clock_gettime};
use rbac_terms::{Instant, Name, SECOND, Zones};

pub const DEFAULT_STATE: &str = "/var/lib/rbac";
pub const DEFAULT_POLICY: &str = "/etc/rbac/policy.toml";

/// Distributions that use rpm keep it elsewhere than Debian.
pub fn c_library() -> &'static str {
    let usual = rbac_common::arch::ARCH.libc;
    if std::path::Path::new(usual).exists() { usual } else { "/usr/lib64/libc.so.6" }
}

/// What `hosts` is matched against, unless `fleet.toml` gives another name.
pub fn name() -> Result<Name> {
    Ok(nix::unistd::gethostname().context("cannot get the host's name")?.to_string_lossy().into())
}

/// Nanoseconds since boot, suspended time included.
pub fn since_boot() -> Result<i64> {
    let time = clock_gettime(ClockId::CLOCK_BOOTTIME).context("cannot read the clock")?;
    Ok(time.tv_sec().saturating_mul(SECOND).saturating_add(time.tv_nsec()))
}

pub fn now() -> Instant {
    jiff::Timestamp::now().into()
}

/// The zone of `/etc/localtime`, whatever `TZ` says. Like the C library, UTC without one.
pub fn zone() -> TimeZone {
    zones::HostZones::default().local()
}
