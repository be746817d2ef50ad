//! One connection: who is there, what they ask, and the reply.

use std::fs::File;
use std::io::{self, IoSliceMut, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg};
use rbac_protocol::{Envelope, Greeting, REQUEST_BYTES, Reply, Request, VERSION};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::requests::{self, Peer};
use crate::syscalls::Process;

/// To send a whole request, and again to take the reply.
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);

pub async fn serve(mut stream: UnixStream, pid: u32, uid: u32, daemon: &Rc<Daemon>) {
    let reply = match answer(&mut stream, pid, uid, daemon).await {
        Ok(value) => Reply::Ok(value),
        Err(Failure::Refused(refusal)) => Reply::Refused(refusal),
        Err(Failure::Invalid(diagnostics)) => Reply::Invalid(diagnostics),
        Err(Failure::Broken(error)) => Reply::Failed(format!("{error:#}")),
    };
    // A client that has gone needs no reply.
    let _ = send(&mut stream, &reply).await;
}

async fn answer(
    stream: &mut UnixStream,
    pid: u32,
    uid: u32,
    daemon: &Rc<Daemon>,
) -> Result<Box<RawValue>, Failure> {
    let process = Process::open(pid).context("cannot identify the calling process")?;
    let peer = Peer { process, pid, uid };
    let request = timeout(CLIENT_PATIENCE, challenge(stream, pid))
        .await
        .context("the request did not arrive in time")??;
    let wants_progress = matches!(request, Request::Reload { progress: true, .. });
    let watch = |progress| {
        // A line this short is sent whole or not at all, and the client can do without it.
        if let Some(line) = serde_json::to_string(&progress).ok().filter(|_| wants_progress) {
            let _ = stream.try_write(format!("{line}\n").as_bytes());
        }
    };
    requests::answer(daemon, &peer, stream.as_fd(), request, watch).await
}

/// The pid that connected may have been reused before the daemon opened it. A request that has
/// the nonce was written later than that, so if its sender has the same pid and the process
/// is still alive, they are one process.
async fn challenge(stream: &mut UnixStream, pid: u32) -> Result<Request> {
    let mut random = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut random)?;
    let nonce = format!("{:032x}", u128::from_ne_bytes(random));
    send(stream, &Greeting { protocol: VERSION, nonce: nonce.clone() }).await?;

    let mut line = Vec::new();
    let mut chunk = [0; 4096];
    while line.last() != Some(&b'\n') {
        let (length, sender) =
            stream.async_io(Interest::READABLE, || receive(stream, &mut chunk)).await?;
        ensure!(length > 0, "the request is cut short");
        ensure!(sender == Some(pid), "the request must come from the process that connected");
        ensure!(
            line.len() + length <= REQUEST_BYTES,
            "the request is longer than {REQUEST_BYTES} bytes"
        );
        line.extend_from_slice(&chunk[..length]);
    }
    let envelope: Envelope = serde_json::from_slice(&line)
        .map_err(|error| anyhow!("the request is malformed: {error}"))?;
    if envelope.nonce != nonce {
        bail!("the request does not carry the greeting's nonce");
    }
    Ok(envelope.request)
}

/// There is room for the credentials alone, so descriptors sent along are never installed.
fn receive(stream: &UnixStream, chunk: &mut [u8]) -> io::Result<(usize, Option<u32>)> {
    let mut control = nix::cmsg_space!(UnixCredentials);
    let mut buffers = [IoSliceMut::new(chunk)];
    let message = recvmsg::<()>(
        stream.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )?;
    let sender = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmCredentials(credentials) => Some(credentials.pid() as u32),
        _ => None,
    });
    Ok((message.bytes, sender))
}

async fn send(stream: &mut UnixStream, message: &impl Serialize) -> Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(timeout(CLIENT_PATIENCE, stream.write_all(&line)).await??)
}
