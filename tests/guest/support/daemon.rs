//! Starting, killing and resetting the daemon.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rbac_protocol::Request;
use serde_json::Value;

use super::{client, sh, wait_until, write_policy};

pub const LOG: &str = "/var/log/rbacd.log";
pub const STATE: &str = "/var/lib/rbac";
const EMPTY: &str = "version = 1\n";

static CHILD: Mutex<Option<Child>> = Mutex::new(None);

pub fn status() -> Option<Value> {
    client().call(Request::Status).ok()
}

pub fn ensure_running() {
    if status().is_none() {
        write_policy(EMPTY);
        start();
    }
}

pub fn start() {
    start_with("rbacd");
}

pub fn start_with(command: &str) {
    spawn(command);
    wait_until("rbacd answers", || {
        let exited = CHILD.lock().unwrap().as_mut().unwrap().try_wait().unwrap();
        assert_eq!(exited, None, "{}", log_tail());
        status().is_some()
    });
    wait_for_searches();
}

pub fn wait_for_searches() {
    wait_until("no search is running", || {
        status().is_none_or(|it| it["searching"].as_u64().unwrap_or(0) == 0)
    });
}

pub fn spawn(command: &str) {
    stop(Signal::SIGKILL);
    let log = File::options().append(true).create(true).open(LOG).unwrap();
    let script = format!("umask 022; exec {command}");
    let child = Command::new("sh")
        .args(["-c", &script])
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(log)
        .spawn();
    *CHILD.lock().unwrap() = Some(child.unwrap());
}

pub fn pid() -> i32 {
    CHILD.lock().unwrap().as_ref().unwrap().id() as i32
}

pub fn signal(signal: Signal) {
    kill(Pid::from_raw(pid()), signal).unwrap();
}

/// Also from a forked child, which cannot reap it.
pub fn kill_9() {
    let pid = pid();
    signal(Signal::SIGKILL);
    wait_until("rbacd is dead", || {
        fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
    });
}

pub fn stop(signal: Signal) {
    if let Some(mut child) = CHILD.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take() {
        if child.try_wait().unwrap().is_none() {
            kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        }
        child.wait().unwrap();
    }
}

/// Leaves the state and nothing in the kernel, as a reboot does.
pub fn unload() {
    stop(Signal::SIGTERM);
    sh("rbacd unload").succeeds();
}

/// Leaves no daemon and no state, and the programs attached.
pub fn forget() {
    stop(Signal::SIGKILL);
    sh(&format!("umount {STATE} || true; rm -rf {STATE}/*"));
}

/// Returns the time from which all records are this test's. Other tests set the clock, so theirs
/// may be dated after now.
pub fn start_without_history() -> jiff::Timestamp {
    forget();
    start();
    jiff::Timestamp::now()
}

/// Leaves no daemon, no enforcement and no state.
pub fn wipe() {
    forget();
    sh("rbacd unload");
}

/// Leaves an empty policy and no overrides, or else no enforcement at all.
pub fn clear_policy() {
    write_policy(EMPTY);
    if status().is_none() {
        if !fs::exists("/sys/fs/bpf/rbacd").unwrap() {
            return;
        }
        start();
    }
    let overrides: Vec<Value> = client().call(Request::Overrides).unwrap();
    let resets = overrides
        .iter()
        .map(|it| Request::Reset { id: it["id"].as_u64().unwrap(), reason: String::new() });
    [Request::Reload { trial: None, progress: false }]
        .into_iter()
        .chain(resets)
        .for_each(|request| _ = client().call::<Value>(request).unwrap());
}

pub fn log() -> String {
    String::from_utf8_lossy(&fs::read(LOG).unwrap_or_default()).into_owned()
}

pub fn log_tail() -> String {
    let log = log();
    let lines: Vec<String> =
        log.lines().rev().take(12).map(|line| line.chars().take(400).collect()).collect();
    lines.into_iter().rev().collect::<Vec<_>>().join("\n")
}
