//! Sends decisions to the daemon.

use aya_ebpf::helpers::generated::{bpf_get_current_comm, bpf_probe_read_kernel_str};
use bytemuck::Pod;
use rbac_common::kernel::Field::*;
use rbac_common::limits::{LOGGED_PATH_BYTES, NAME_BYTES};
use rbac_common::{
    Action, Cause, Clock, Counters, Endpoint, MoveReport, Names, Ops, Report, Verdict,
};

use crate::path::ports::{Words, endpoint_in};
use crate::report::{flood, origin};
use crate::sys::{
    ACCESSES, Address, COUNTERS, EVENTS, KernelClock, current, fetch_add, opaque, repeat, table,
};
use crate::task::session::own_ticket;

pub fn add(counter: impl FnOnce(&mut Counters) -> &mut u64) {
    if let Some(counters) = COUNTERS.get_ptr_mut(0) {
        // SAFETY: the pointer is a live map value, and the counts change only atomically.
        fetch_add(counter(unsafe { &mut *counters }), 1);
    }
}

const OPS_BITS: u32 = 8;

/// Has a report name a second process. A function takes only five arguments, and a pid has 22 bits.
pub fn with_other_pid(ops: Ops, pid: u32) -> Ops {
    Ops(ops.0 | pid << OPS_BITS)
}

/// A full ring buffer loses the record and changes nothing else.
pub fn report(label: u64, dentry: Address, ops: Ops, action: u32, verdict: Verdict, cause: Cause) {
    rbac_report(label, dentry.0, ops.0, action, (verdict as u32) << 16 | cause as u32);
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_report(label: u64, dentry: u64, ops: u32, action: u32, outcome: u32) -> u32 {
    let (dentry, verdict, cause) = (Address(dentry), outcome >> 16, outcome & 0xffff);
    record(Decision { label, dentry, ops, action, verdict, cause }, own_session)
}

/// For a link or a rename from `old` to `new` that would change the file's object.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_report_move(
    label: u64,
    old: u64,
    new: u64,
    action: u32,
    verdict: u32,
) -> u32 {
    let (ops, cause) = (Ops::WRITE.0, Cause::CrossesObjects as u32);
    send(
        Decision { label, dentry: Address(old), ops, action, verdict, cause },
        Address(new),
        own_session,
        |entry: &mut MoveReport| {
            fill(&mut entry.new_name, Address(new));
            &mut entry.report
        },
    )
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_report_endpoint(
    label: u64,
    dentry: u64,
    endpoint: Words,
    action: u32,
    outcome: u32,
) -> u32 {
    let (dentry, verdict, cause) = (Address(dentry), outcome >> 16, outcome & 0xffff);
    let decision = Decision { label, dentry, ops: Ops::CONNECT.0, action, verdict, cause };
    send(decision, Address::NULL, own_session, |entry: &mut Report| {
        // A socket's dentry has no names to overwrite it.
        if let Some(endpoint) = endpoint_in(endpoint) {
            // SAFETY: the bytes follow a word, and have room for it.
            unsafe { entry.event.file.bytes.as_mut_ptr().cast::<Endpoint>().write(endpoint) };
        }
        entry
    })
}

/// For a task other than the current one, so with less about it.
pub fn report_killed(task: Address, session: u64, label: u64, ops: Ops, action: Action) {
    let Some(mut entry) = EVENTS.reserve_untyped::<Report>(0) else {
        return add(|counters| &mut counters.lost);
    };
    // SAFETY: the ring's memory starts out zeroed, and any bytes suit a report.
    let Report { event, origin } = unsafe { &mut *entry.as_mut_ptr() };
    (event.wall, event.boot) = (KernelClock.wall(), KernelClock.boot());
    (event.label, event.session, event.ops, event.action) = (label, session, ops.0, action as u32);
    (event.verdict, event.cause) = (Verdict::Deny as u32, Cause::Policy as u32);
    event.pid = task.read(TaskProcess);
    event.uid = task.follow(TaskCredentials).read(CredentialsUid);
    (event.mode, event.other_pid, event.comm[0], event.terminal[0]) = (0, 0, 0, 0);
    (event.file.length, event.file.complete, origin.is_login, origin.unit[0]) = (0, 0, 0, 0);
    fill(&mut event.exe, task.follow(TaskMemory).follow(MemoryExe).follow(FileDentry));
    entry.submit(0);
}

/// Zero if it cannot be read.
fn own_session() -> u64 {
    own_ticket().map_or(0, |ticket| ticket.session())
}

pub struct Decision {
    pub label: u64,
    pub dentry: Address,
    pub ops: u32,
    pub action: u32,
    pub verdict: u32,
    pub cause: u32,
}

pub fn record(decision: Decision, session: impl FnOnce() -> u64) -> u32 {
    send(decision, Address::NULL, session, |entry: &mut Report| entry)
}

/// `begin` fills what an entry has beyond its report.
fn send<T: Pod>(
    decision: Decision,
    second: Address,
    session: impl FnOnce() -> u64,
    begin: impl FnOnce(&mut T) -> &mut Report,
) -> u32 {
    let Decision { label, dentry, ops, action, verdict, cause } = decision;
    let session = session();
    let what =
        u64::from(ops) << 32 | u64::from(action << 16 | (verdict & 0xff) << 8 | cause & 0xff);
    if rbac_is_left_out(label, session, what, dentry.0, second.0) != 0 {
        return 0;
    }
    // One word on the stack, instead of four.
    let [ops, action, verdict, cause] = parts_of(opaque(what));
    let is_access = verdict == Verdict::AllowAndLog as u32;
    let entry =
        if is_access { ACCESSES.reserve_untyped::<T>(0) } else { EVENTS.reserve_untyped::<T>(0) };
    let Some(mut entry) = entry else {
        if is_access {
            return 1;
        }
        // In this order, since the daemon looks for the one when the other has changed.
        if verdict == Verdict::WouldDeny as u32 {
            flood::note_missed();
        }
        add(|counters| &mut counters.lost);
        return 1;
    };
    // SAFETY: the ring's memory starts out zeroed, and any bytes suit a `T`.
    let Report { event, origin } = begin(unsafe { &mut *entry.as_mut_ptr() });
    event.wall = KernelClock.wall();
    event.boot = KernelClock.boot();
    event.label = label;
    event.session = session;
    event.ops = ops & ((1 << OPS_BITS) - 1);
    event.other_pid = ops >> OPS_BITS;
    event.action = action;
    event.verdict = verdict;
    event.cause = cause;
    event.mode = dentry.follow(DentryInode).read::<u16>(InodeMode).into();

    let task = current().address();
    let name = task.follow(TaskSignal).follow(SignalTerminal).member(TerminalName);
    event.terminal = bytemuck::cast([name.load::<u64>(), name.plus(8).load()]);
    event.pid = current().read(TaskProcess);
    event.uid = task.follow(TaskCredentials).read(CredentialsUid);
    // SAFETY: the pointer is to `comm`, with its own size.
    unsafe { bpf_get_current_comm(event.comm.as_mut_ptr().cast(), event.comm.len() as u32) };
    fill(&mut event.file, dentry);
    fill(&mut event.exe, task.follow(TaskMemory).follow(MemoryExe).follow(FileDentry));
    origin::fill(origin);
    entry.submit(0);
    0
}

/// The operations, the action, the verdict and the cause.
fn parts_of(what: u64) -> [u32; 4] {
    [(what >> 32) as u32, what as u32 >> 16, u32::from((what >> 8) as u8), u32::from(what as u8)]
}

/// Counts a decision, and gives nonzero if it needs no record. Inlined, each of its branches would
/// have the verifier go through the filling of the record again.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_left_out(
    label: u64,
    session: u64,
    what: u64,
    dentry: u64,
    second: u64,
) -> u32 {
    let [ops, action, verdict, cause] = parts_of(what);
    let is_watched = verdict == Verdict::WouldDeny as u32;
    if is_watched || verdict == Verdict::Deny as u32 {
        add(|counters| if is_watched { &mut counters.would_deny } else { &mut counters.denied });
    }
    if is_transfer(action)
        && verdict != Verdict::AllowAndLog as u32
        && is_repeat(Address(dentry), ops, verdict)
    {
        return 1;
    }
    // Within an object, one file stands for all. Otherwise `learn` needs the name.
    let named = if label == 0 || cause != Cause::Policy as u32 { dentry } else { 0 };
    if !is_watched || flood::rbac_is_waiting(label, session, what, named, second) == 0 {
        return 0;
    }
    add(|counters| &mut counters.lost);
    1
}

pub fn is_transfer(action: u32) -> bool {
    const TRANSFERS: u64 = 1 << Action::Read as u32
        | 1 << Action::Write as u32
        | 1 << Action::Send as u32
        | 1 << Action::Receive as u32
        | 1 << Action::SendTcp as u32
        | 1 << Action::ReceiveTcp as u32;
    TRANSFERS.wrapping_shr(action) & 1 != 0
}

/// In audit mode a process reads a large file to its end, and one record of that is enough.
fn is_repeat(dentry: Address, ops: u32, verdict: u32) -> bool {
    let process = u64::from(current().read::<u32>(TaskProcess));
    let what = (dentry.0 ^ process << 40 ^ u64::from(ops << 3 | verdict))
        .wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mark = what.wrapping_add(KernelClock.boot() as u64 >> 30);
    // SAFETY: the pointer is a live map value. A race only reports once more.
    unsafe { table!(reported, what >> 56).replace(mark) == mark }
}

fn fill(names: &mut Names, dentry: Address) {
    names.device = dentry.follow(DentrySuper).read(SuperDevice);
    names.length = 0;
    names.complete = 0;
    let names = core::ptr::from_mut(names);
    repeat(LOGGED_PATH_BYTES as u32, &mut (names, dentry), |(names, dentry)| {
        // SAFETY: the record is reserved for this program until it is submitted.
        let names = unsafe { &mut **names };
        let parent = dentry.follow(DentryParent);
        if parent == *dentry || parent.is_null() {
            names.complete = u64::from(*dentry == dentry.follow(DentrySuper).follow(SuperRoot));
            return 1;
        }
        if names.length as usize >= LOGGED_PATH_BYTES {
            return 1;
        }
        let at = opaque(names.length.into()) as usize % LOGGED_PATH_BYTES;
        // SAFETY: `bytes` has room for a whole name after any such offset.
        let written = unsafe {
            bpf_probe_read_kernel_str(
                names.bytes.as_mut_ptr().add(at).cast(),
                NAME_BYTES as u32,
                dentry.follow(DentryName).raw(),
            )
        };
        if written <= 0 {
            return 1;
        }
        names.length = names.length.wrapping_add(written as u32);
        *dentry = parent;
        0
    });
}
