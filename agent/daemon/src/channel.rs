//! Lines of JSON, to and from the one process that connected.

use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg};
use rbac_protocol::REQUEST_BYTES;
use serde::Serialize;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::UnixStream;
use tokio::time::timeout;
use zeroize::Zeroizing;

/// To send a whole request, and again to take each line.
pub const CLIENT_PATIENCE: Duration = Duration::from_secs(10);

pub struct Channel {
    pub stream: UnixStream,
    pub pid: u32,
}

impl Channel {
    pub async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        Ok(timeout(CLIENT_PATIENCE, self.stream.write_all(&line)).await??)
    }

    /// It may hold a password.
    pub async fn receive(&self) -> Result<Zeroizing<Vec<u8>>> {
        let mut line = Zeroizing::new(Vec::new());
        let mut chunk = Zeroizing::new([0; 4096]);
        while line.last() != Some(&b'\n') {
            let (length, sender) =
                self.stream.async_io(Interest::READABLE, || self.read(&mut *chunk)).await?;
            ensure!(length > 0, "the request is cut short");
            ensure!(
                sender == Some(self.pid),
                "the request must come from the process that connected"
            );
            ensure!(
                line.len() + length <= REQUEST_BYTES,
                "the request is longer than {REQUEST_BYTES} bytes"
            );
            line.extend_from_slice(&chunk[..length]);
        }
        Ok(line)
    }

    /// There is room for the credentials alone, so descriptors sent along are never installed.
    fn read(&self, chunk: &mut [u8]) -> io::Result<(usize, Option<u32>)> {
        let mut control = nix::cmsg_space!(UnixCredentials);
        let mut buffers = [IoSliceMut::new(chunk)];
        let message = recvmsg::<()>(
            self.stream.as_raw_fd(),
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
}

pub fn nonce() -> Result<String> {
    let mut random = [0; 16];
    // Not from /dev, where root can put another device in its place.
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
    Ok(format!("{:032x}", u128::from_ne_bytes(random)))
}
