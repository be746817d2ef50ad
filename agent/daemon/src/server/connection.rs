//! One connection: who is there, what they ask, and the reply.

use std::os::fd::AsFd;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};
use rbac_protocol::proof::{Frame, Offering};
use rbac_protocol::{Greeting, Reply, Request, VERSION};
use serde_json::value::RawValue;
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::channel::{self, CLIENT_PATIENCE, Channel};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::fleet::Fleet;
use crate::proof::{self, Proving};
use crate::requests::{self, Peer};
use crate::syscalls::Process;

pub async fn serve(
    stream: UnixStream,
    pid: u32,
    uid: u32,
    daemon: &Rc<Daemon>,
    fleet: Option<&Fleet>,
) {
    let mut channel = Channel { stream, pid };
    let reply = match answer(&mut channel, uid, daemon, fleet).await {
        Ok(value) => Reply::Ok(value),
        Err(Failure::Refused(refusal)) => Reply::Refused(refusal),
        Err(Failure::Invalid(diagnostics)) => Reply::Invalid(diagnostics),
        Err(other) => Reply::Failed(other.to_string()),
    };
    // A client that has gone needs no reply.
    let _ = channel.send(&reply).await;
}

/// A request that needs proof is decided twice: to learn what to ask for, and again with the answer.
/// Nothing is held in between.
async fn answer(
    channel: &mut Channel,
    uid: u32,
    daemon: &Rc<Daemon>,
    fleet: Option<&Fleet>,
) -> Result<Box<RawValue>, Failure> {
    let process = Process::open(channel.pid).context("cannot identify the calling process")?;
    let Offering { proves, envelope } = timeout(CLIENT_PATIENCE, greet(channel))
        .await
        .context("the request did not arrive in time")??;
    let proving = if proves { Proving::Offered } else { Proving::Impossible };
    let mut peer = Peer { process, pid: channel.pid, uid, proving, unsigned: None.into() };
    let reply = match decide(daemon, fleet, &peer, &channel.stream, &envelope.request).await {
        Err(Failure::Unproven(claim)) => {
            peer.proving = proof::obtain(daemon, channel, *claim, uid).await?;
            decide(daemon, fleet, &peer, &channel.stream, &envelope.request).await
        }
        decided => decided,
    }?;
    if let Some(is_shared) = peer.unsigned.get().filter(|_| proves) {
        let extent = if is_shared {
            "what this takes away holds on all hosts, and what it gives"
        } else {
            "this holds"
        };
        let text = format!(
            "{extent} ONLY ON THIS HOST, since no key that the fleet trusts for it has signed it"
        );
        // A client that has gone needs no reply.
        let _ = channel.send(&Frame::Notice { text }).await;
    }
    Ok(reply)
}

async fn decide(
    daemon: &Rc<Daemon>,
    fleet: Option<&Fleet>,
    peer: &Peer,
    stream: &UnixStream,
    request: &Request,
) -> Result<Box<RawValue>, Failure> {
    let wants_progress = matches!(request, Request::Reload { progress: true, .. });
    let watch = |progress| {
        // A line this short is sent whole or not at all, and the client can do without it.
        if let Some(line) = serde_json::to_string(&progress).ok().filter(|_| wants_progress) {
            let _ = stream.try_write(format!("{line}\n").as_bytes());
        }
    };
    requests::answer(daemon, fleet, peer, stream.as_fd(), request, watch).await
}

/// The pid that connected may have been reused before the daemon opened it. A request that has
/// the nonce was written later than that, so if its sender has the same pid and the process
/// is still alive, they are one process.
async fn greet(channel: &mut Channel) -> Result<Offering> {
    let nonce = channel::nonce()?;
    channel.send(&Greeting { protocol: VERSION, nonce: nonce.clone() }).await?;
    let offering: Offering = serde_json::from_slice(&channel.receive().await?)
        .map_err(|error| anyhow!("the request is malformed: {error}"))?;
    ensure!(offering.envelope.nonce == nonce, "the request does not carry the greeting's nonce");
    Ok(offering)
}
