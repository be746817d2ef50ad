//! Two guests with real kernels, as hosts `db1` and `web1` on three members of etcd.
//!
//! `cargo xtask` boots them. Each connection that one makes ends at a Unix socket in one directory.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use crate::cluster::{Cluster, SEEN_FROM_GUEST};
use crate::keys;
use crate::relay::Relay;

pub const LEASE_SECONDS: u64 = 15;
const PATIENCE: Duration = Duration::from_secs(180);

/// What each script may use. `as` runs a command as a user, and `login` does so through sshd. `hold NAME USER ROLE FILE` leaves a
/// session reading one open file, and notes the boot clock before each read that works.
const HELPERS: &str = r#"
as() { setpriv --reuid "$1" --regid "$1" --init-groups "${@:2}"; }
login() { ssh -nq -i /root/login -o StrictHostKeyChecking=no -o KexAlgorithms=curve25519-sha256 "$1@localhost" "${*:2}"; }
hold() {
  install -m 666 /dev/null "/run/$1"
  as "$2" setsid rbacctl run --role "$3" -- perl -e '
    open my $file, "<", $ARGV[0] or die; $| = 1;
    for (;;) {
      open my $clock, "<", "/proc/uptime"; my ($now) = split " ", <$clock>;
      sysseek $file, 0, 0; sysread $file, my $byte, 1 or last;
      print "$now\n"; select undef, undef, undef, 0.2;
    }
    print "$!\n"' "$4" >> "/run/$1" 2>&1 &
}
"#;

pub struct Guest {
    pub name: &'static str,
    pub wire: Relay,
    listener: UnixListener,
    shell: Option<BufReader<UnixStream>>,
}

pub struct Pair {
    pub cluster: Cluster,
    pub db: Guest,
    pub web: Guest,
}

impl Guest {
    fn new(name: &'static str, cluster: &Cluster) -> Result<Self> {
        let directory = std::env::var_os("RBAC_GUESTS").context("run this with `cargo xtask`")?;
        let socket = |port: u16| PathBuf::from(&directory).join(format!("{name}.{port}"));
        let wire = Relay::default();
        for (port, target) in (1..).zip(cluster.addresses()) {
            wire.listen_at(&socket(port), target)?;
        }
        let listener = UnixListener::bind(socket(7))?;
        listener.set_nonblocking(true)?;
        Ok(Self { name, wire, listener, shell: None })
    }

    fn shell(&mut self) -> Result<&mut BufReader<UnixStream>> {
        let started = Instant::now();
        while self.shell.is_none() {
            ensure!(started.elapsed() < PATIENCE, "{} does not boot", self.name);
            match self.listener.accept() {
                Ok((stream, _)) => {
                    stream.set_read_timeout(Some(PATIENCE))?;
                    self.shell = Some(BufReader::new(stream));
                }
                Err(_) => std::thread::sleep(Duration::from_millis(50)),
            }
        }
        self.shell.as_mut().context("there is no shell")
    }

    /// As root. Returns its exit code and all that it printed.
    pub fn attempt(&mut self, script: &str) -> Result<(u8, String)> {
        let (shell, mut reply) = (self.shell()?, Vec::new());
        write!(shell.get_mut(), "{HELPERS}{script}\0")?;
        shell.read_until(0, &mut reply).with_context(|| format!("`{script}` hangs"))?;
        let reply = String::from_utf8_lossy(&reply);
        let (code, printed) = reply.split_once('\n').context("the guest has gone")?;
        Ok((code.parse()?, printed.trim_end_matches('\0').into()))
    }

    pub fn exits(&mut self, expected: u8, script: &str) -> Result<String> {
        let name = self.name;
        let (code, printed) = self.attempt(script)?;
        ensure!(code == expected, "{name}: `{script}` exited {code}:\n{printed}\n{}", self.log());
        Ok(printed)
    }

    pub fn run(&mut self, script: &str) -> Result<String> {
        self.exits(0, script)
    }

    pub fn wait_for(&mut self, script: &str) -> Result<()> {
        let name = self.name;
        let started = Instant::now();
        while let (1.., printed) = self.attempt(script)? {
            ensure!(
                started.elapsed() < PATIENCE,
                "{name}: waited in vain for `{script}`:\n{printed}\n{}",
                self.log()
            );
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(())
    }

    fn log(&mut self) -> String {
        self.attempt("journalctl -o cat -n 12 -u rbacd").map(|it| it.1).unwrap_or_default()
    }

    pub fn write(&mut self, path: &str, text: &str) -> Result<()> {
        self.run(&format!("cat > {path} <<'END OF TEXT'\n{}\nEND OF TEXT", text.trim_end()))
            .map(drop)
    }

    pub fn restart_daemon(&mut self) -> Result<()> {
        self.run("systemctl reset-failed rbacd; systemctl restart rbacd").map(drop)
    }

    pub fn wait_until_in_touch(&mut self) -> Result<()> {
        self.wait_for("rbacctl status | grep ', in touch'")
    }

    /// As if the power had gone.
    pub fn reboot(&mut self) -> Result<()> {
        self.run("sync; (sleep 0.5; busybox reboot -f) &")?;
        // The guest's shell would end if this were closed before the reboot.
        let _old = self.shell.take();
        self.shell().map(drop)
    }

    pub fn boot_clock(&mut self) -> Result<f64> {
        Ok(self.run("cut -d' ' -f1 /proc/uptime")?.trim().parse()?)
    }

    /// Returns once the session reads.
    pub fn hold(&mut self, name: &str, user: &str, role: &str, file: &str) -> Result<()> {
        self.run(&format!("hold {name} {user} {role} {file}"))?;
        self.wait_for(&format!("test -s /run/{name}"))?;
        self.run(&format!("cat /run/{name}; head -1 /run/{name} | grep -q '^[0-9]'")).map(drop)
    }

    /// When the held file was last read.
    pub fn last_read(&mut self, name: &str) -> Result<f64> {
        Ok(self.run(&format!("grep '^[0-9]' /run/{name} | tail -1"))?.trim().parse()?)
    }

    /// The same, once reading it has been denied.
    pub fn wait_until_denied(&mut self, name: &str) -> Result<f64> {
        self.wait_for(&format!("grep 'Permission denied' /run/{name}"))?;
        self.last_read(name)
    }
}

impl Pair {
    /// Each has the package, the users `ann` and `bob`, and an empty policy of its own. `db1` is also where
    /// the signer works, with `fleet`. Both have the signer's key and [bob's](keys::of), in `/etc/rbac`.
    pub fn join() -> Result<Self> {
        let cluster = Cluster::start(3, true, &["--election-timeout", "3000"])?;
        cluster.admit(&["db1", "web1"])?;
        let (mut db, mut web) = (Guest::new("db1", &cluster)?, Guest::new("web1", &cluster)?);
        let endpoints = [1, 2, 3].map(|port| format!("{SEEN_FROM_GUEST}:{port}"));
        let lease = format!("lease = '{LEASE_SECONDS}s'");
        let copy = |guest: &mut Guest, names: &[&str]| {
            names.iter().try_for_each(|name| {
                let text = std::fs::read_to_string(cluster.path().join(name))?;
                guest.write(&format!("/etc/rbac/{name}"), &text)
            })
        };
        let prepare = |guest: &mut Guest| {
            // The time is read once it has booted.
            guest.run("true")?;
            let (name, now) = (guest.name, jiff::Timestamp::now().as_second());
            // A guest's clock starts from a whole second, and certificates only just now. The rest spares it
            // seconds at each installation and login.
            guest.run(&format!(
                "date -s @{}; useradd -m ann; useradd -m bob; mkdir /etc/rbac; echo 'version = 1' > /etc/rbac/policy.toml
                rm -f /var/lib/man-db/auto-update; echo force-unsafe-io > /etc/dpkg/dpkg.cfg.d/test
                sed -i /pam_systemd/d /usr/share/pam-configs/systemd; sed -i /pam_motd/d /etc/pam.d/sshd
                ssh-keygen -qt ed25519 -N '' -f /root/login; cp /root/login.pub /etc/ssh/
                echo 'AuthorizedKeysFile /etc/ssh/login.pub' > /etc/ssh/sshd_config.d/test.conf; systemctl reload ssh",
                now + 1
            ))?;
            guest.write("/etc/rbac/fleet.toml", &cluster.config(name, &endpoints, &lease)?)?;
            copy(guest, &["ca.pem", "signer", &format!("{name}.pem"), &format!("{name}.key")])?;
            guest.write("/etc/rbac/bob", &keys::of("bob").to_openssh(ssh_key::LineEnding::LF)?)?;
            guest.run("chmod 644 /etc/rbac/bob; dpkg -i /guest/rbacd.deb").map(drop)
        };
        std::thread::scope(|scope| {
            let other = scope.spawn(|| prepare(&mut web));
            prepare(&mut db).and(other.join().map_err(|_| anyhow!("web1 was not prepared"))?)
        })?;
        copy(&mut db, &["admin.pem", "admin.key"])?;
        db.write("/etc/rbac/admin.toml", &cluster.config("admin", &endpoints, "")?)?;
        db.write(
            "/usr/bin/fleet",
            "#!/bin/sh\nexec rbacctl --fleet /etc/rbac/admin.toml fleet \"$@\"",
        )?;
        db.run("chmod +x /usr/bin/fleet")?;
        let mut pair = Self { cluster, db, web };
        pair.each(Guest::wait_until_in_touch)?;
        Ok(pair)
    }

    pub fn each<T>(&mut self, mut act: impl FnMut(&mut Guest) -> Result<T>) -> Result<()> {
        act(&mut self.db).and_then(|_| act(&mut self.web)).map(drop)
    }

    /// Returns what `fleet push` printed.
    pub fn push(&mut self, policy: &str, options: &str) -> Result<String> {
        self.db
            .write("/root/policy.toml", &format!("version = 1\n{}", keys::filled_in(policy)?))?;
        self.db.run(&format!("fleet push /root/policy.toml --key /etc/rbac/signer {options}"))
    }
}
