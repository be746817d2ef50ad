//! The kernel's audit socket.

use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, setsockopt, socket,
    sockopt,
};
use nix::sys::time::TimeVal;

use super::Record;

const HEADER_BYTES: usize = 16;
const AUDIT_GET: u16 = 1000;
const ERROR: u16 = libc::NLMSG_ERROR as u16;

pub struct Netlink(OwnedFd);

impl Netlink {
    pub fn open() -> nix::Result<Self> {
        let socket = socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkAudit,
        )?;
        setsockopt(&socket, sockopt::ReceiveTimeout, &TimeVal::new(2, 0))?;
        Ok(Self(socket))
    }

    /// May block while auditd is behind.
    pub fn write(&self, record: &Record) -> nix::Result<()> {
        self.send(record.kind as u16, libc::NLM_F_ACK, record.text().as_bytes())?;
        self.receive(ERROR).map(drop)
    }

    /// Whether auditing is on and a daemon is there to take the records.
    pub fn has_listener(&self) -> nix::Result<bool> {
        self.send(AUDIT_GET, 0, b"")?;
        let [_mask, enabled, _failure, pid] = self.receive(AUDIT_GET)?;
        Ok(enabled != 0 && pid != 0)
    }

    fn send(&self, kind: u16, flags: i32, text: &[u8]) -> nix::Result<()> {
        let length = (HEADER_BYTES + text.len() + 1) as u32;
        let flags = (libc::NLM_F_REQUEST | flags) as u16;
        let message = [
            &length.to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &flags.to_ne_bytes(),
            &[0; 8],
            text,
            &[0],
        ]
        .concat();
        send(self.0.as_raw_fd(), &message, MsgFlags::empty()).map(drop)
    }

    /// The first four words of the next reply of this kind.
    fn receive(&self, wanted: u16) -> nix::Result<[i32; 4]> {
        loop {
            let mut reply = [0i32; 8];
            recv(self.0.as_raw_fd(), bytemuck::cast_slice_mut(&mut reply), MsgFlags::empty())?;
            let [_, kind, _, _, body @ ..] = reply;
            if kind as u16 == ERROR && body[0] != 0 {
                return Err(Errno::from_raw(-body[0]));
            }
            if kind as u16 == wanted {
                return Ok(body);
            }
        }
    }
}
