//! One daemon serves all the tests, which run in turn. Each gets a directory and loads a policy.

mod accounts;
mod checks;
mod clock;
mod commands;
mod connection;
pub mod daemon;
mod keys;
mod pam;
mod session;
mod system_calls;
mod webhook;

use std::cell::RefCell;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub use accounts::*;
pub use checks::*;
pub use clock::*;
pub use commands::*;
pub use connection::*;
pub use keys::*;
pub use nix::errno::Errno;
pub use pam::*;
pub use session::*;
pub use system_calls::*;
pub use webhook::*;

pub const POLICY: &str = "/etc/rbac/policy.toml";
pub const CONTENT: &str = "the content\n";

/// One object, `secret`, and a role for each kind of access to it.
pub const STANDARD: &str = r#"
[objects.secret]
paths = ["$D/secret"]

[roles]
reader   = { allow = { secret = ["read"] } }
writer   = { allow = { secret = ["read", "write"] } }
appender = { allow = { secret = ["read", "append"] } }
runner   = { allow = { secret = ["execute"] } }
loader   = { allow = { secret = ["read", "execute"] } }

[groups.testers]
roles = ["reader", "writer", "appender", "runner", "loader"]
"#;

/// [`STANDARD`], with other paths for its object. Those that are relative begin at `$D`.
pub fn governing(paths: &[&str]) -> String {
    let paths: Vec<PathBuf> = paths.iter().map(|path| Path::new("$D").join(path)).collect();
    STANDARD.replace(r#"["$D/secret"]"#, &format!("{paths:?}"))
}

/// The test's directory is the working directory, and `$D` in a policy. Unix permissions let
/// everyone do everything in it.
pub struct Test {
    pub directory: PathBuf,
    cleanup: RefCell<Vec<String>>,
}

impl Test {
    pub fn new() -> Self {
        let test = Self::without_daemon();
        daemon::ensure_running();
        test
    }

    pub fn without_daemon() -> Self {
        assert!(
            std::env::var_os("RBAC_GUEST").is_some(),
            "these tests change the machine; run them with `cargo xtask test`"
        );
        create_accounts();
        nix::sys::stat::umask(nix::sys::stat::Mode::empty());
        let directory = (0..)
            .map(|number| PathBuf::from(format!("/t/{number}")))
            .find(|it| !it.exists())
            .unwrap();
        fs::create_dir_all(&directory).unwrap();
        std::env::set_current_dir(&directory).unwrap();
        Self { directory, cleanup: RefCell::default() }
    }

    /// With [`STANDARD`] in force, and the files `secret/file` and `open/file`.
    pub fn standard() -> Self {
        let test = Self::with_files();
        test.load(STANDARD);
        test
    }

    pub fn with_files() -> Self {
        let test = Self::new();
        put("secret/file");
        put("open/file");
        test
    }

    /// Settings such as `mode` may come first in `policy`.
    pub fn write_policy(&self, policy: &str) {
        write_policy(&format!(
            "version = 1\n{}",
            policy.replace("$D", self.directory.to_str().unwrap())
        ));
    }

    #[track_caller]
    pub fn load(&self, policy: &str) -> Ran {
        self.write_policy(policy);
        ctl("reload").succeeds()
    }

    /// Runs a script when the test ends, with no policy in force.
    pub fn afterwards(&self, script: &str) {
        self.cleanup.borrow_mut().push(format!("cd {}; {script}", self.directory.display()));
    }

    /// A new filesystem at `point`. `kind` is tmpfs, overlay, or one that has a mkfs.
    pub fn mount(&self, kind: &str, point: &str) {
        fs::create_dir_all(point).unwrap();
        self.afterwards(&format!("umount -Rl {point}"));
        let name = point.replace('/', "-");
        sh(&match kind {
            "tmpfs" => format!("mount -t tmpfs none {point}"),
            "overlay" => format!("mkdir -p {name}.l {name}.u {name}.w; mount -t overlay none -o lowerdir={name}.l,upperdir={name}.u,workdir={name}.w {point}"),
            _ => format!("truncate -s 320M {name}.img; mkfs.{kind} -q {name}.img >/dev/null; mount -o loop {name}.img {point}"),
        })
        .succeeds();
        fs::set_permissions(point, fs::Permissions::from_mode(0o777)).unwrap();
    }

    /// Serves the directory `served` as `127.0.0.1:/`.
    pub fn serve_nfs(&self) {
        self.afterwards("rpc.nfsd 0; exportfs -ua; kill $(cat mountd.pid); exportfs -f");
        sh("ip link set lo up; modprobe nfsd; mountpoint -q /proc/fs/nfsd || mount -t nfsd none /proc/fs/nfsd
            exportfs -o rw,fsid=0,no_root_squash,no_subtree_check 127.0.0.1:$PWD/served
            rpc.mountd -F -N 2 -N 3 > /dev/null 2>&1 & echo $! > mountd.pid
            rpc.nfsd -N 3 -G 10 -L 10 2; echo Y > /proc/fs/nfsd/v4_end_grace || true")
        .succeeds();
    }

    pub fn bind(&self, source: &str, point: &str) {
        fs::create_dir_all(point).unwrap();
        self.afterwards(&format!("umount -l {point}"));
        sh(&format!("mount --bind {source} {point}")).succeeds();
    }
}

impl Drop for Test {
    fn drop(&mut self) {
        std::env::set_current_dir("/").unwrap();
        if std::thread::panicking() {
            println!("--- the end of rbacd's log ---\n{}", daemon::log_tail());
        }
        if std::thread::panicking() {
            daemon::wipe();
        } else {
            daemon::clear_policy();
        }
        for script in self.cleanup.borrow().iter().rev() {
            sh(script);
        }
    }
}

pub fn write_policy(text: &str) {
    fs::create_dir_all("/etc/rbac").unwrap();
    fs::set_permissions("/etc/rbac", fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(POLICY, text).unwrap();
    fs::set_permissions(POLICY, fs::Permissions::from_mode(0o644)).unwrap();
}

/// Writes [`CONTENT`], making the directories on the way.
#[track_caller]
pub fn put(path: impl AsRef<Path>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, CONTENT).unwrap();
}

pub fn libraries() -> String {
    format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH)
}

pub fn loader() -> String {
    let name = if cfg!(target_arch = "x86_64") { "x86-64.so.2" } else { "aarch64.so.1" };
    format!("{}/ld-linux-{name}", libraries())
}

pub fn drop_caches() {
    nix::unistd::sync();
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}
