//! TCP connections to the ports in objects. Only a policy with such ports has these attached.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Cause, Endpoint, Image, Ops, Place, Question, Row, Verdict};

use super::guard::{NO_TRACER, Refusal, enforce, judge, rbac_label};
use crate::cache::connections::Connection;
use crate::cache::verdicts::{self, Mark};
use crate::path::ports::{
    Words, endpoint_named, endpoint_of, has_listened, is_tcp, rbac_place_of_endpoint, words,
};
use crate::report::accesses::record_access;
use crate::report::send::{add, rbac_report_endpoint};
use crate::sys::abi::*;
use crate::sys::syscall::is_among;
use crate::sys::{Address, Current, Typed, argument, fence, pointer_argument, syscall, unknown};
use crate::task::ties::rbac_note_tie;

#[lsm(hook = "socket_connect")]
pub fn socket_connect(context: LsmContext) -> i32 {
    guard_connect(pointer_argument::<0>(&context), pointer_argument::<1>(&context).address())
}

/// With Fast Open, this connects too.
#[lsm(hook = "socket_sendmsg")]
pub fn send_to_port(context: LsmContext) -> i32 {
    let name = pointer_argument::<1>(&context).follow(MessageName).address();
    if !name.is_null() && guard_connect(pointer_argument::<0>(&context), name) != 0 {
        return -EACCES;
    }
    guard_use(pointer_argument::<0>(&context), Action::SendTcp)
}

#[lsm(hook = "socket_recvmsg")]
pub fn receive_from_port(context: LsmContext) -> i32 {
    guard_use(pointer_argument::<0>(&context), Action::ReceiveTcp)
}

/// `splice` and `sendfile` can pass the two hooks above.
#[lsm(hook = "file_permission")]
pub fn splice_with_port(context: LsmContext) -> i32 {
    let file = pointer_argument::<0>(&context);
    if file.follow(FileInode).read::<u16>(InodeMode) & S_IFMT != S_IFSOCK {
        return 0;
    }
    let call = syscall::number();
    if is_among!(call, sequential_reads) | is_among!(call, sequential_writes) {
        return 0;
    }
    let action =
        if argument::<1>(&context) & MAY_WRITE != 0 { Action::SendTcp } else { Action::ReceiveTcp };
    guard_socket(file.address().follow(FilePrivate), Address::NULL, action, Connection::NONE)
}

fn guard_connect(socket: Typed, name: Address) -> i32 {
    if socket.read::<u16>(SocketKind) != SOCK_STREAM {
        return 0;
    }
    guard_socket(socket.address(), name, Action::ConnectTcp, Connection::NONE)
}

fn guard_use(socket: Typed, action: Action) -> i32 {
    let sock = socket.follow(SocketState);
    if sock.is_null()
        || sock.read::<u32>(SockBacklog) != 0
        || !matches!(sock.read::<u16>(SockProtocol), IPPROTO_TCP | IPPROTO_MPTCP)
    {
        return 0;
    }
    let connection = Connection::of(sock.address(), sock.read(SockHash));
    let is_allowed = |place: Place| {
        place.row() == Row::OUTSIDE || verdicts::allow_marked(place, Ops::CONNECT, Mark::Tied)
    };
    if connection.place().is_some_and(is_allowed) {
        return 0;
    }
    fence();
    guard_socket(socket.address(), Address::NULL, action, connection)
}

/// With no `name`, for the use of a connection.
fn guard_socket(socket: Address, name: Address, action: Action, connection: Connection) -> i32 {
    let mut endpoint = Endpoint { address: [0; 2], port: 0 };
    if rbac_find_endpoint(socket.0, name.0, words(&mut endpoint)) == 0 {
        return 0;
    }
    enforce(|image| {
        let sock = socket.follow(SocketState);
        let place = Place(rbac_place_of_endpoint(image.generation(), words(&mut endpoint), sock.0));
        connection.keep(place);
        let is_checked =
            |row: &Row| !name.is_null() || row.has(Row::TIES) || row.object == Row::UNKNOWN;
        if place.row() == Row::OUTSIDE
            || (name.is_null() && verdicts::allow_marked(place, Ops::CONNECT, Mark::Tied))
            || !image.row(place.row()).is_none_or(is_checked)
        {
            return Ok(());
        }
        // No hook could end such a connection, so it counts as one whose object cannot be told.
        let is_unchecked = (!is_tcp(sock) || has_listened(sock)) && is_enforced(image, place);
        let row = unknown(if is_unchecked { Row::UNKNOWN } else { place.row() });
        let question = Question::new(image.generation(), row, Ops::CONNECT).0;
        let dentry = socket.follow(SocketFile).follow(FileDentry);
        if rbac_guard_endpoint(question, words(&mut endpoint), dentry.0, action as u32) != 0
            || rbac_note_tie(question) != 0
        {
            return Err(Refusal::Denied);
        }
        Ok(())
    })
}

fn is_enforced(image: &Current, place: Place) -> bool {
    image.row(place.row()).is_none_or(|row| !row.has(Row::AUDIT_ONLY))
}

/// Zero if the call reaches no TCP port. SMC has a family of its own, and falls back to TCP.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_find_endpoint(socket: u64, name: u64, endpoint: Words) -> u32 {
    let (socket, name) = (Address(socket), Address(name));
    let sock = socket.follow(SocketState);
    let found = if !name.is_null() && sock.read::<u16>(SockProtocol) != IPPROTO_SCTP {
        endpoint_named(name)
    } else if is_tcp(sock) {
        endpoint_of(sock)
    } else {
        return 0;
    };
    // SAFETY: the one caller passes an endpoint on its own stack.
    let Some(endpoint) = (unsafe { endpoint.cast::<Endpoint>().as_mut() }) else { return 0 };
    *endpoint = found;
    // The kernel's own sockets have no file.
    u32::from(found.port != 0 && !socket.follow(SocketFile).is_null())
}

/// Zero to allow. `dentry` is the socket's own, and only tells repeated reports apart.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_guard_endpoint(
    question: u64,
    endpoint: Words,
    dentry: u64,
    action: u32,
) -> u32 {
    let (verdict, tracer) = judge(question);
    if verdict < Verdict::AllowAndLog as u32 {
        return 0;
    }
    let cause = if tracer == NO_TRACER { Cause::Policy } else { Cause::Traced };
    rbac_log_endpoint(question, endpoint, dentry, action, verdict << 16 | cause as u32)
}

/// Zero if the access may go on.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_log_endpoint(
    question: u64,
    endpoint: Words,
    dentry: u64,
    action: u32,
    outcome: u32,
) -> u32 {
    let tell =
        |outcome| rbac_report_endpoint(rbac_label(question), dentry, endpoint, action, outcome);
    if outcome >> 16 != Verdict::AllowAndLog as u32 {
        tell(outcome);
        return u32::from(outcome >> 16 == Verdict::Deny as u32);
    }
    if record_access(dentry, Ops::CONNECT.0, action, || tell(outcome)) {
        return 0;
    }
    let question = Question(question);
    if Current::of(question.generation()).is_some_and(|it| !is_enforced(&it, Place(question.row())))
    {
        add(|counters| &mut counters.lost);
        return 0;
    }
    tell((Verdict::Deny as u32) << 16 | Cause::Unrecorded as u32);
    1
}
