//! Real etcd, on an address of loopback that is this cluster's alone.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::sh;

pub const PREFIX: &str = "/rbac/production";
/// Where a guest finds this machine, on the network that its QEMU makes up for it.
pub const SEEN_FROM_GUEST: &str = "10.0.2.100";
/// A name that the members' certificate is good for.
pub const NAME: &str = "etcd.example";
/// Those that get a certificate.
pub const HOSTS: &str = "db1 web1 h0 h1 h2 h3 h4 h5 h6 rogue";
const MANUAL: &str = include_str!("../../../docs/fleet-etcd.md");
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Cluster {
    directory: TempDir,
    programs: PathBuf,
    ip: Ipv4Addr,
    members: Vec<Option<Child>>,
    has_tls: bool,
    pub flags: Vec<String>,
}

impl Cluster {
    /// Also makes the SSH key `signer`.
    pub fn start(members: usize, has_tls: bool, flags: &[&str]) -> Result<Self> {
        let programs = rbac_toolchain::cache()?.join(rbac_toolchain::ETCD).join("usr/bin");
        ensure!(programs.exists(), "there is no etcd; `cargo xtask setup` fetches it");
        let mut cluster = Self {
            directory: tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?,
            programs,
            ip: Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), fastrand::u8(1..255)),
            members: (0..members).map(|_| None).collect(),
            has_tls,
            flags: flags.iter().map(|it| (*it).into()).collect(),
        };
        cluster.sh("ssh-keygen -q -t ed25519 -N '' -f signer")?;
        if has_tls {
            cluster.follow("Certificates", HOSTS)?;
        }
        cluster.start_all()?;
        Ok(cluster)
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn ip(&self) -> Ipv4Addr {
        self.ip
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        (0..self.members.len()).map(|it| (self.ip, 2379 + 100 * it as u16).into()).collect()
    }

    fn url(&self, address: impl std::fmt::Display) -> String {
        format!("{}://{address}", if self.has_tls { "https" } else { "http" })
    }

    fn peer(&self, member: usize) -> String {
        self.url(format_args!("{}:{}", self.ip, 2380 + 100 * member))
    }

    fn naming(&self, member: usize) -> String {
        let all = (0..self.members.len()).map(|it| format!("m{it}={}", self.peer(it)));
        let (all, peer) = (all.collect::<Vec<_>>().join(","), self.peer(member));
        format!(
            "--name m{member} --data-dir m{member} --initial-cluster {all} --initial-advertise-peer-urls {peer}"
        )
    }

    /// In its directory, where `etcdctl` is etcd's root.
    pub fn sh(&self, script: &str) -> Result<String> {
        let endpoints: Vec<String> = self.addresses().iter().map(|it| self.url(it)).collect();
        let tls = "ETCDCTL_CACERT=ca.pem ETCDCTL_CERT=root.pem ETCDCTL_KEY=root.key";
        let settings = format!(
            "export PATH={}:$PATH ETCDCTL_ENDPOINTS={} ETCDCTL_COMMAND_TIMEOUT=30s NO_PROXY='*' {}",
            self.programs.display(),
            endpoints.join(","),
            if self.has_tls { tls } else { "" },
        );
        sh(self.path(), &format!("{settings}\n{script}"))
    }

    /// Runs the commands under a heading of the manual, as they are written, for these hosts.
    pub fn follow(&self, heading: &str, hosts: &str) -> Result<String> {
        self.run_for(&blocks(heading, "bash")?.concat(), PREFIX, hosts)
    }

    pub fn run_for(&self, script: &str, prefix: &str, hosts: &str) -> Result<String> {
        let members = format!("IP:{},IP:127.0.0.1,IP:{SEEN_FROM_GUEST},DNS:{NAME}", self.ip);
        self.sh(&format!(
            "prefix={prefix} hosts='{hosts}' retired='{hosts}' members={members}\n{script}"
        ))
    }

    /// Gives the hosts, which are among [`HOSTS`], and the signer `admin` the roles that the manual gives them.
    pub fn admit(&self, hosts: &[&str]) -> Result<()> {
        ["Users", "Permissions"]
            .iter()
            .try_for_each(|it| self.follow(it, &hosts.join(" ")).map(drop))
    }

    /// A `fleet.toml` for `name`, whose files are beside it.
    pub fn config(
        &self,
        name: &str,
        endpoints: &[impl std::fmt::Display],
        more: &str,
    ) -> Result<String> {
        let endpoints: Vec<String> = endpoints.iter().map(|it| self.url(it)).collect();
        let signer = std::fs::read_to_string(self.path().join("signer.pub"))?;
        let tls = format!("ca = 'ca.pem'\ncert = '{name}.pem'\nkey = '{name}.key'\n");
        Ok(format!(
            "endpoints = {endpoints:?}\nprefix = '{PREFIX}'\nhost = '{name}'\nsigners = ['{}']\n{}{more}\n",
            signer.trim(),
            if self.has_tls { &tls } else { "" },
        ))
    }

    pub fn revive(&mut self, member: usize) -> Result<()> {
        if self.members[member].is_some() {
            return self.signal(member, Signal::SIGCONT);
        }
        let log = File::options().append(true).create(true).open(self.path().join("log"))?;
        let url = self.url(self.addresses()[member]);
        let mut etcd = Command::new("setpriv");
        // It must not outlive a test that is killed.
        etcd.args(["--pdeathsig", "KILL"]).arg(self.programs.join("etcd"));
        etcd.args(self.naming(member).split(' ')).args(&self.flags);
        etcd.args(["--listen-peer-urls", &self.peer(member)]);
        etcd.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        if self.has_tls {
            let settings = blocks("The members", "ini")?.concat().replace("/etc/etcd/", "");
            etcd.envs(settings.lines().filter_map(|line| line.split_once('=')));
        }
        etcd.current_dir(self.path()).env("NO_PROXY", "*").stdout(log.try_clone()?).stderr(log);
        self.members[member] = Some(etcd.spawn()?);
        Ok(())
    }

    pub fn signal(&self, member: usize, signal: Signal) -> Result<()> {
        let pid = self.pid(member).context("it is not running")?;
        Ok(kill(Pid::from_raw(pid as i32), signal)?)
    }

    pub fn pid(&self, member: usize) -> Option<u32> {
        self.members[member].as_ref().map(Child::id)
    }

    pub fn kill(&mut self, member: usize) {
        if let Some(mut child) = self.members[member].take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }

    pub fn kill_all(&mut self) {
        (0..self.members.len()).for_each(|member| self.kill(member));
    }

    pub fn start_all(&mut self) -> Result<()> {
        (0..self.members.len()).try_for_each(|member| self.revive(member))?;
        let started = Instant::now();
        while let Err(error) = self.sh("ETCDCTL_COMMAND_TIMEOUT=2s etcdctl get /") {
            let log = || self.sh("tail log").unwrap_or_default();
            ensure!(started.elapsed() < PATIENCE, "etcd does not start: {error:#}\n{}", log());
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    pub fn back_up(&self) -> Result<()> {
        let first = self.url(self.addresses()[0]);
        self.sh(&format!("ETCDCTL_ENDPOINTS={first} etcdctl snapshot save backup")).map(drop)
    }

    pub fn restore(&mut self) -> Result<()> {
        self.kill_all();
        for member in 0..self.members.len() {
            self.sh(&format!(
                "rm -r m{member}; etcdctl snapshot restore backup {}",
                self.naming(member)
            ))?;
        }
        self.start_all()
    }
}

/// The blocks in this language under a heading of the manual.
pub fn blocks(heading: &str, language: &str) -> Result<Vec<&'static str>> {
    let section = MANUAL.split("\n## ").find(|it| it.starts_with(heading));
    let blocks = section.into_iter().flat_map(|it| it.split("```").skip(1).step_by(2));
    let blocks = Vec::from_iter(blocks.filter_map(|it| it.strip_prefix(language)));
    ensure!(!blocks.is_empty(), "the manual has no {language} under {heading}");
    Ok(blocks)
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill_all();
    }
}
