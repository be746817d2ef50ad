//! `fleet.toml`.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rbac_engine::Membership;
use rbac_host::policy_files::Writers;
use rbac_policy::is_host_pattern;
use rbac_policy::keys::Key;
use rbac_terms::{Files, Name, SECOND};
use serde::Deserialize;

use crate::keys::Keys;

pub const DEFAULT_FILE: &str = "/etc/rbac/fleet.toml";
pub const DEFAULT_LEASE: i64 = 60 * SECOND;
const LEASES: std::ops::RangeInclusive<i64> = 2 * SECOND..=86_400 * SECOND;
const FILE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Config {
    pub endpoints: Vec<String>,
    pub keys: Keys,
    pub membership: Membership,
    pub tls: Option<Tls>,
    pub signers: Vec<Key>,
}

/// Files in PEM. They are read for each connection, so a renewed certificate needs no restart.
#[derive(Clone, Debug)]
pub struct Tls {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    endpoints: Vec<String>,
    prefix: String,
    host: Option<String>,
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    signers: Vec<String>,
    lease: Option<rbac_terms::Duration>,
    max_offline: Option<rbac_terms::Duration>,
}

impl Config {
    pub fn load(path: &Path, mut writers: Writers) -> Result<Self> {
        let mut load = || {
            let name = path.to_str().context("its name is not UTF-8")?;
            let bytes = writers.read(name, FILE_BYTES)?;
            let directory = std::path::absolute(path)?.with_file_name("");
            Self::parse(std::str::from_utf8(&bytes)?, &directory)
        };
        load().with_context(|| format!("cannot use {}", path.display()))
    }

    /// Files are named from `directory`.
    pub fn parse(text: &str, directory: &Path) -> Result<Self> {
        let written: Written = toml::from_str(text)?;
        let tls = match [written.ca, written.cert, written.key] {
            [None, None, None] => None,
            [Some(ca), Some(cert), Some(key)] => {
                let [ca, cert, key] = [ca, cert, key].map(|file| directory.join(file));
                Some(Tls { ca, cert, key })
            }
            _ => bail!("`ca`, `cert` and `key` go together; give all three"),
        };
        ensure!(!written.endpoints.is_empty(), "`endpoints` is empty; list etcd's members");
        written.endpoints.iter().try_for_each(|it| check_endpoint(it, tls.is_some()))?;

        let signers = written.signers.iter().map(|line| line.parse::<Key>());
        let signers: Vec<Key> =
            signers.collect::<Result<_, _>>().map_err(|error| anyhow!("in `signers`: {error}"))?;
        ensure!(!signers.is_empty(), "`signers` is empty, so no policy could be loaded");

        let fleet = written.prefix.trim_end_matches('/');
        ensure!(
            fleet.starts_with('/') && fleet.bytes().all(|it| it.is_ascii_graphic()),
            "`prefix` must look like \"/rbac/production\""
        );
        let host = written.host.map_or_else(rbac_host::name, |host| Ok(host.into()))?;
        ensure!(
            is_host_pattern(&host) && !host.contains('*'),
            "{host:?} is no host name; set `host` to one of letters, digits, `-`, `.` and `_`"
        );
        let lease = written.lease.map_or(Ok(DEFAULT_LEASE), |it| length(it, "lease"))?;
        ensure!(LEASES.contains(&lease), "`lease` must be from 2s to 24h");
        let max_offline = written.max_offline.map(|it| length(it, "max_offline")).transpose()?;
        ensure!(max_offline.is_none_or(|it| it >= lease), "`max_offline` is shorter than `lease`");
        Ok(Self {
            endpoints: written.endpoints,
            keys: Keys::under(fleet),
            membership: Membership {
                fleet: fleet.into(),
                host,
                lease,
                max_offline,
                signers: written.signers,
            },
            tls,
            signers,
        })
    }

    pub fn host(&self) -> &Name {
        &self.membership.host
    }

    pub fn lease(&self) -> Duration {
        Duration::from_nanos(self.membership.lease.unsigned_abs())
    }
}

fn length(duration: rbac_terms::Duration, key: &str) -> Result<i64> {
    duration.nanoseconds().with_context(|| format!("`{key}` must be in days or less"))
}

fn check_endpoint(endpoint: &str, has_tls: bool) -> Result<()> {
    let uri: tonic::codegen::http::Uri =
        endpoint.parse().with_context(|| format!("the endpoint {endpoint:?} is no URL"))?;
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|it: IpAddr| it.is_loopback());
    match uri.scheme_str() {
        Some("https") => ensure!(has_tls, "{endpoint} needs `ca`, `cert` and `key`"),
        Some("http") => ensure!(is_loopback, "{endpoint} is not on loopback, so it must be https"),
        _ => bail!("the endpoint {endpoint:?} must start with https://"),
    }
    Ok(())
}
