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

/// Beyond this much in its socket, auditd is not given more. The kernel drops what does not fit.
const UNREAD_BYTES: u64 = 32 << 10;

#[derive(Clone, Copy)]
pub struct Status {
    /// Zero unless auditing is on and a daemon is there to take the records.
    listener: i32,
    pub lost: u32,
    backlog: i32,
}

impl Status {
    pub fn has_listener(self) -> bool {
        self.listener != 0
    }

    pub fn is_behind(self) -> bool {
        let sockets = std::fs::read_to_string("/proc/net/netlink").unwrap_or_default();
        let unread = sockets.lines().find_map(|line| {
            let numbers = line.split_whitespace().map(|it| it.parse::<i64>().ok());
            match numbers.take(5).collect::<Vec<_>>()[..] {
                [_, Some(protocol), Some(port), _, unread]
                    if (protocol, port) == (libc::NETLINK_AUDIT.into(), self.listener.into()) =>
                {
                    unread
                }
                _ => None,
            }
        });
        self.backlog > 16 || unread.is_some_and(|it| it as u64 > UNREAD_BYTES)
    }
}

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
        self.send(record.kind, libc::NLM_F_ACK, record.line().as_bytes())?;
        self.receive(ERROR).map(drop)
    }

    pub fn status(&self) -> nix::Result<Status> {
        self.send(AUDIT_GET, 0, b"")?;
        let [_mask, enabled, _failure, pid, _rate, _limit, lost, backlog] =
            self.receive(AUDIT_GET)?;
        Ok(Status { listener: if enabled == 0 { 0 } else { pid }, lost: lost as u32, backlog })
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

    /// The first eight words of the next reply of this kind.
    fn receive(&self, wanted: u16) -> nix::Result<[i32; 8]> {
        loop {
            let mut reply = [0i32; 12];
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
