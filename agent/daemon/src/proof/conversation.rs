//! The daemon's part in a PAM conversation: it passes lines between the client and the helper.

use std::os::fd::OwnedFd;
use std::process::Stdio;

use anyhow::{Context, Result};
use rbac_protocol::REQUEST_BYTES;
use rbac_protocol::proof::{Answer, Frame};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep_until};
use zeroize::Zeroizing;

use super::pam::Said;
use super::{ask, failed};
use crate::attempts::Attempt;
use crate::channel::Channel;
use crate::daemon::Daemon;
use crate::failure::{Claim, Failure};
use crate::helper::Helper;

pub async fn hold(
    daemon: &Daemon,
    client: &mut Channel,
    claim: &Claim,
    attempt: &mut Attempt<'_>,
) -> Result<(), Failure> {
    let (_process, mut helper) = start(daemon, claim).context("cannot start the helper for PAM")?;
    loop {
        match hear(&mut helper).await.context("the helper for PAM has gone")? {
            Said::Passed => return Ok(()),
            Said::Failed(why) => return Err(failed(format!("PAM refuses {}: {why}", claim.user))),
            // A client that has gone must not stop a module from counting its failure.
            Said::Frame(notice @ Frame::Notice { .. }) => _ = client.send(&notice).await,
            Said::Frame(prompt) => {
                let answer = ask(client, &prompt).await?;
                sleep_until(attempt.turn(Instant::now())?).await;
                tell(&mut helper, &answer).await.context("the helper for PAM has gone")?;
            }
        }
    }
}

fn start(daemon: &Daemon, claim: &Claim) -> Result<(Helper, BufReader<UnixStream>)> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let process = Helper::start(&daemon.exemption, |it| {
        it.args(["authenticate", "--", &claim.user]).env_clear();
        // With `debug`, some modules print the secret.
        it.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null())
    })?;
    Ok((process, BufReader::new(UnixStream::from_std(ours)?)))
}

async fn hear(helper: &mut BufReader<UnixStream>) -> Result<Said> {
    let mut line = Vec::new();
    helper.take(REQUEST_BYTES as u64).read_until(b'\n', &mut line).await?;
    Ok(serde_json::from_slice(&line)?)
}

async fn tell(helper: &mut BufReader<UnixStream>, answer: &Answer) -> Result<()> {
    let mut line = Zeroizing::new(serde_json::to_vec(answer)?);
    line.push(b'\n');
    Ok(helper.write_all(&line).await?)
}
