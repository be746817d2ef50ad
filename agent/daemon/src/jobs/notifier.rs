//! Runs the policy's `notify` for each request, decision, emergency and alarm. Nothing waits for it.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use rbac_host::text::{from_bytes, printable};
use rbac_protocol::reports::Notice;
use tokio::sync::{Semaphore, mpsc};

use crate::background;
use crate::core::Alarm;
use crate::daemon::Daemon;
use crate::policies::HOST;
use crate::syscalls::Process;

const PATIENCE: Duration = Duration::from_secs(30);
const AT_ONCE: usize = 16;
const NOBODY: u32 = 65534;
const COMPLAINT_BYTES: usize = 300;

pub async fn keep_up(daemon: Rc<Daemon>, mut notices: mpsc::Receiver<Notice>) {
    let places = Arc::new(Semaphore::new(AT_ONCE));
    while let Some(notice) = notices.recv().await {
        let core = daemon.core.lock().await;
        let (words, time) = (core.policy().evidence.notify.clone(), core.time(rbac_host::now()));
        drop(core);
        if words.is_empty() {
            continue;
        }
        let Ok(place) = places.clone().acquire_owned().await else { return };
        let host = HOST.get().cloned().unwrap_or_default();
        let notice =
            Notice { text: format!("{host}: {}", printable(&notice.text)), host, time, ..notice };
        let daemon = daemon.clone();
        tokio::task::spawn_local(async move {
            let (program, text) = (words[0].clone(), notice.text.clone());
            if let Err(error) = background::run(move || run(&words, &notice)).await {
                let message = format!(
                    "`notify` has failed, so someone may not have been told; reload to end this alarm\n{program}: {error:#}\n{text}"
                );
                daemon.alarms.raise(Alarm::Notify, message);
            }
            drop(place);
        });
    }
}

/// A child of the daemon is in no session, and bound by the policy.
fn run(words: &[String], notice: &Notice) -> Result<()> {
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .env_clear()
        .env("PATH", "/usr/local/bin:/usr/bin:/bin")
        .current_dir("/");
    command.uid(NOBODY).gid(NOBODY).process_group(0);
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    // SAFETY: it only makes a system call.
    let mut child =
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_no_new_privs()?)) }.spawn()?;
    if let Some(mut input) = child.stdin.take() {
        fcntl(&input, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        // It fits the pipe, and a program may have no use for it.
        let _ = input.write_all(&[serde_json::to_vec(notice)?, b"\n".into()].concat());
    }
    let process = Process::open(child.id());
    process.iter().for_each(|it| it.wait(Instant::now() + PATIENCE));
    let has_ended = process.is_ok_and(|it| !it.is_alive());
    if !has_ended {
        let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
        child.kill()?;
    }
    let (status, mut complaint) = (child.wait()?, [0; COMPLAINT_BYTES]);
    ensure!(has_ended, "it was killed after {} seconds", PATIENCE.as_secs());
    let mut errors = child.stderr.take().context("it has no output")?;
    fcntl(&errors, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    let length = errors.read(&mut complaint).unwrap_or(0);
    ensure!(status.success(), "{status}: {}", from_bytes(complaint[..length].trim_ascii()));
    Ok(())
}
