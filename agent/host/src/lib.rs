//! The host, as both `rbacd` and `rbacctl` see it.

#![forbid(unsafe_code)]

pub mod accounts;
pub mod confined;
pub mod mounts;
pub mod paths;
pub mod policy_files;
pub mod readiness;
pub mod text;

use jiff::tz::TimeZone;
use rbac_model::time::Instant;

pub const DEFAULT_STATE: &str = "/var/lib/rbac";
pub const DEFAULT_POLICY: &str = "/etc/rbac/policy.toml";

pub fn now() -> Instant {
    jiff::Timestamp::now().into()
}

/// The zone of `/etc/localtime`, whatever `TZ` says. Like the C library, UTC without one.
pub fn zone() -> TimeZone {
    const LOCAL: &str = "/etc/localtime";
    let target = std::fs::read_link(LOCAL).unwrap_or_default();
    let name = target
        .to_str()
        .and_then(|target| target.split_once("zoneinfo/"))
        .map_or("localtime", |(_, name)| name);
    std::fs::read(LOCAL)
        .ok()
        .and_then(|data| TimeZone::tzif(name, &data).ok())
        .unwrap_or(TimeZone::UTC)
}
