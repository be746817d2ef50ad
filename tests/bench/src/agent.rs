//! A daemon of the benchmark's own, which is unloaded when this is dropped.

use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use rbac_protocol::{Client, Request};
use serde_json::Value;

use crate::stage::{GOVERNED, SETTINGS, Stage, shell, wait_until};
use crate::work::timed;

pub const SOCKET: &str = "/mnt/rbacd.sock";
const STATE: &str = "/mnt/state";
const POLICY: &str = "policy.toml";

pub struct Agent(Child);

impl Agent {
    pub fn start(stage: &Stage, policy: &str) -> Result<Self> {
        let agent = Self::spawn(stage, policy)?;
        // A search in the background would count as the cost of whatever is measured meanwhile.
        wait_until(
            "rbacd has searched its paths",
            || Ok(call(Request::Status)?["searching"] == 0),
        )?;
        Ok(agent)
    }

    /// Returns when the daemon says that it is ready, as it does to systemd.
    pub fn spawn(stage: &Stage, policy: &str) -> Result<Self> {
        let (log, notices) = (format!("{SETTINGS}/rbacd.log"), tempfile::tempdir_in(SETTINGS)?);
        let address = notices.path().join("socket");
        let supervisor = UnixDatagram::bind(&address)?;
        supervisor.set_read_timeout(Some(Duration::from_secs(1)))?;
        let mut daemon = Command::new("rbacd");
        daemon.args(["--socket", SOCKET, "--state", STATE, "--policy"]);
        daemon.arg(stage.setting(POLICY, policy)?).stderr(File::create(&log)?);
        let mut agent =
            Self(daemon.env("NOTIFY_SOCKET", address).spawn().context("cannot run rbacd")?);
        let mut notice = [0; 64];
        while !(supervisor.recv(&mut notice).is_ok() && notice.starts_with(b"READY=1")) {
            ensure!(agent.0.try_wait()?.is_none(), "{}", fs::read_to_string(&log)?);
        }
        Ok(agent)
    }

    /// Returns how long the daemon took.
    pub fn load(&self, stage: &Stage, policy: &str) -> Result<u64> {
        stage.setting(POLICY, policy)?;
        timed(|| call(Request::Reload { trial: None, progress: false }))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// In nanoseconds, of all its threads, those that have ended too.
    pub fn processor_time(&self) -> Result<u64> {
        let clock =
            nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(self.pid().try_into()?))?;
        Ok(Duration::from(clock.now()?).as_nanos().try_into()?)
    }

    /// A number from `/proc/PID/status`.
    pub fn statistic(&self, name: &str) -> Result<u64> {
        number_after(&fs::read_to_string(format!("/proc/{}/status", self.0.id()))?, name)
    }

    /// In bytes, of all the maps that the daemon holds open.
    pub fn map_memory(&self) -> Result<u64> {
        let mut maps = std::collections::BTreeMap::new();
        for descriptor in fs::read_dir(format!("/proc/{}/fdinfo", self.0.id()))? {
            // A client's descriptor may be closed meanwhile.
            let text = fs::read_to_string(descriptor?.path()).unwrap_or_default();
            if let Ok(id) = number_after(&text, "map_id") {
                maps.insert(id, number_after(&text, "memlock")?);
            }
        }
        Ok(maps.values().sum())
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        let ended = self.0.kill().and_then(|()| self.0.wait()).map_err(anyhow::Error::from);
        if let Err(error) = ended.and_then(|_| shell(&format!("rbacd unload; rm -r {STATE}"))) {
            eprintln!("run `rbacd unload`: {error:#}");
        }
    }
}

pub fn call(request: Request) -> Result<Value> {
    Ok(Client { socket: SOCKET.into(), patience: None }.call(request)?)
}

/// One object, and a role with a window that root may activate.
pub fn small_policy() -> String {
    format!(
        "version = 1\ntimezone = 'UTC'\nobjects.data = ['{GOVERNED}']
         roles.worker = {{ when = '{}', allow.data = ['read'] }}
         users.root.roles = ['worker']",
        open_window()
    )
}

/// A daily window that is open for the next eleven hours, in a policy whose zone is UTC.
pub fn open_window() -> String {
    let hour = Timestamp::now().as_second() / 3600;
    format!("{:02}:00-{:02}:00", (hour + 13) % 24, (hour + 12) % 24)
}

pub fn number_after(text: &str, name: &str) -> Result<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let number = value.and_then(|value| value.split_whitespace().next());
    Ok(number.with_context(|| format!("/proc gives no {name}"))?.parse()?)
}
