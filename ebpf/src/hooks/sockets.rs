//! Unix sockets in objects with `sockets = true`. A socket is where the file that it is bound to is,
//! so the path that the caller gave does not matter.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Image, Ops, Row};

use crate::hooks::guard::{Outcome, enforce, guard_tie};
use crate::path::locate::place_of;
use crate::sys::abi::{AF_UNIX, SHUT_BOTH_WAYS, SOCK_DGRAM};
use crate::sys::{Address, Current, Typed, exists, pointer_argument, rounds};

/// How many of a file's cached names are tried.
const ALIASES: usize = 8;

/// Stream and seqpacket sockets.
#[lsm(hook = "unix_stream_connect")]
pub fn unix_stream_connect(context: LsmContext) -> i32 {
    let listener = pointer_argument::<1>(&context).address();
    enforce(|image| guard_socket(image, listener, Action::Connect))
}

/// Connecting a datagram socket, and each datagram.
#[lsm(hook = "unix_may_send")]
pub fn unix_may_send(context: LsmContext) -> i32 {
    let sender = pointer_argument::<0>(&context).address().follow(SocketState);
    let receiver = pointer_argument::<1>(&context).address().follow(SocketState);
    let action = if sender.follow(UnixPeer) == receiver { Action::Send } else { Action::Connect };
    enforce(|image| guard_socket(image, receiver, action))
}

/// Every use of a connection, so that losing a role ends it at once.
#[lsm(hook = "socket_sendmsg")]
pub fn socket_sendmsg(context: LsmContext) -> i32 {
    guard_use(pointer_argument::<0>(&context), Action::Send)
}

#[lsm(hook = "socket_recvmsg")]
pub fn socket_recvmsg(context: LsmContext) -> i32 {
    guard_use(pointer_argument::<0>(&context), Action::Receive)
}

fn guard_use(socket: Typed, action: Action) -> i32 {
    let state = socket.follow(SocketState);
    if state.is_null() || state.read::<u16>(SockFamily) != AF_UNIX {
        return 0;
    }
    guard_connection(socket.address(), action)
}

/// `splice` and `sendfile` can pass the two hooks above, but not `file_permission`.
pub fn guard_socket_file(file: Typed, action: Action) -> i32 {
    guard_connection(file.address().follow(FilePrivate), action)
}

fn guard_connection(socket: Address, action: Action) -> i32 {
    enforce(|image| {
        if !governs_sockets(image, Row::UNKNOWN) {
            return Ok(());
        }
        guard_socket(image, Address(rbac_server_of(socket.0)), action)
    })
}

fn guard_socket(image: &Current, server: Address, action: Action) -> Outcome {
    let dentry = if server.is_null() { server } else { Address(rbac_bound_to(server.0)) };
    if dentry.is_null() {
        return Ok(());
    }
    let place = place_of(image, dentry);
    if !governs_sockets(image, place.row()) {
        return Ok(());
    }
    guard_tie(image, place, dentry, Ops::CONNECT, action)
}

fn governs_sockets(image: &Current, row: u32) -> bool {
    image.row(row).is_none_or(|row| row.has(Row::SOCKETS))
}

/// The other end, if `socket` is the connecting end of a Unix connection. Otherwise zero.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_server_of(socket: u64) -> u64 {
    let own = Address(socket).follow(SocketState);
    if own.read::<u16>(SockFamily) != AF_UNIX
        || Address(socket).read::<u16>(SocketKind) == SOCK_DGRAM
    {
        return 0;
    }
    // One that has been ended has nothing more to give, and its client may learn so.
    if exists(SockShutdown)
        && own.read::<u8>(SockShutdown) == SHUT_BOTH_WAYS
        && own.read::<u32>(SockQueued) == 0
    {
        return 0;
    }
    // A client may be bound to a file too. Only an accepted socket shares its address with another.
    let address = own.follow(UnixAddress);
    if !address.is_null() && address.read::<u32>(UnixAddressUsers) > 1 {
        return 0;
    }
    own.follow(UnixPeer).0
}

/// A name of the file that `socket` is bound to; zero if there is none. An accepted socket has its
/// listener's.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_bound_to(socket: u64) -> u64 {
    let bound = Address(socket).follow(UnixDentry);
    if bound.is_null() || !bound.follow(DentryHashed).is_null() {
        return bound.0;
    }
    // That name has been removed, and the file may live on under a link, as ssh's sockets do.
    let mut alias = bound.follow(DentryInode).follow(InodeAliases);
    for _ in rounds(ALIASES) {
        let dentry = alias.container(DentryAlias);
        if alias.is_null() {
            break;
        }
        if !dentry.follow(DentryHashed).is_null() {
            return dentry.0;
        }
        alias = alias.load();
    }
    bound.0
}
