//! The kernel's code and memory, and rbacd's own maps.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, BuiltIn, Image, Key, Ops, Verdict};

use super::{Need, demand, is_in, verdict_on};
use crate::path::locate::{place_of, real_dentry};
use crate::sys::abi::PF_WQ_WORKER;
use crate::sys::syscall::{self, CALLS};
use crate::sys::{Address, Current, argument, current, exists, pointer_argument, unknown};

const PROGRAM_LOAD: u32 = 5;
const MAP_BY_ID: u32 = 14;
const LINK_UPDATE: u32 = 29;
const LINK_BY_ID: u32 = 30;
const LINK_DETACH: u32 = 34;
/// The types of program that trace: kprobe, tracepoint, perf event, the two raw tracepoints, tracing,
/// struct ops, extension and LSM. And the one that can change what is written to a sysctl.
const TRACING: u64 = 1 << 2 | 1 << 5 | 1 << 7 | 1 << 17 | 1 << 24 | 0xf << 26 | 1 << 23;

/// What the kernel reads from a file, or is handed.
const MODULE: u32 = 2;
const KEXEC_IMAGE: u32 = 3;
const KEXEC_INITRAMFS: u32 = 4;
const COMPRESSED_MODULE: u32 = 7;

const UNSIGNED_MODULE: u32 = 1;
const NETLINK_KOBJECT_UEVENT: u16 = 15;

/// For want of their capabilities most of these would fail anyway, but with no record.
#[lsm(hook = "bpf")]
pub fn lock_bpf(context: LsmContext) -> i32 {
    let kind = pointer_argument::<1>(&context).address().load::<u32>();
    let reaches_kernel = match argument::<0>(&context) as u32 {
        PROGRAM_LOAD => TRACING.wrapping_shr(kind) & 1 != 0,
        MAP_BY_ID | LINK_BY_ID | LINK_UPDATE | LINK_DETACH => true,
        _ => false,
    };
    demand(Need::write(BuiltIn::Kernel, Action::Bpf).when(reaches_kernel), Address::NULL)
}

/// A descriptor is about to be made. The names are the same in every release, so this covers the maps
/// of a new one before its own hooks run.
#[lsm(hook = "bpf_map")]
pub fn lock_map(context: LsmContext) -> i32 {
    let map = pointer_argument::<0>(&context).address();
    let is_new = map.read::<u64>(MapUsers) == 1;
    let name = map.member(MapName);
    let key = Key::own_map([name.load(), name.plus(8).load()]);
    let is_own = Current::get().is_none_or(|image| image.find(&key) != Ok(0));
    demand(Need::write(BuiltIn::State, Action::Bpf).when(is_own && !is_new), Address::NULL)
}

/// All that the kernel's own lockdown would refuse: its memory, ports and registers, kprobes, tracefs,
/// debugfs, hibernation, and a module with no valid signature.
#[lsm(hook = "locked_down")]
pub fn lock_down(context: LsmContext) -> i32 {
    let call = syscall::number();
    let is_unsigned = argument::<0>(&context) as u32 == UNSIGNED_MODULE;
    // The other hooks have judged the load. Only of a module from memory could they not tell where it is from.
    let need = if call == CALLS.finit_module || call == CALLS.init_module {
        Need::write(BuiltIn::Kernel, Action::Module).when(is_unsigned && call == CALLS.init_module)
    } else {
        Need::write(BuiltIn::Kernel, Action::Probe)
    };
    demand(need, Address::NULL)
}

#[lsm(hook = "perf_event_open")]
pub fn lock_perf(_: LsmContext) -> i32 {
    demand(Need::write(BuiltIn::Kernel, Action::Probe), Address::NULL)
}

/// The kernel passes an event that it is sent on as its own, and udev gives that to its programs as their
/// environment. It ignores what udev itself sends.
#[lsm(hook = "netlink_send")]
pub fn lock_event(context: LsmContext) -> i32 {
    let (socket, packet) =
        (pointer_argument::<0>(&context).address(), pointer_argument::<1>(&context).address());
    let is_event = socket.read::<u16>(SockProtocol) == NETLINK_KOBJECT_UEVENT
        && packet.follow(PacketData).load::<u64>() != u64::from_le_bytes(*b"libudev\0");
    demand(Need::write(BuiltIn::Kernel, Action::Uevent).when(is_event), Address::NULL)
}

#[lsm(hook = "kernel_read_file")]
pub fn lock_read_file(context: LsmContext) -> i32 {
    let dentry = real_dentry(pointer_argument::<0>(&context).address());
    let kind = argument::<1>(&context) as u32;
    let is_installed = unknown(kind) != KEXEC_IMAGE
        && Current::get().is_some_and(|it| is_in(&it, place_of(&it, dentry), BuiltIn::Kernel));
    demand(need_to_load(kind, is_installed), dentry)
}

/// A signature stands in for being installed. Without a valid one, the kernel goes on to [`lock_down`].
#[lsm(hook = "kernel_load_data")]
pub fn lock_load_data(context: LsmContext) -> i32 {
    let is_checked = exists(ModuleSigned) && syscall::number() == CALLS.init_module;
    demand(need_to_load(argument::<0>(&context) as u32, is_checked), Address::NULL)
}

fn need_to_load(kind: u32, is_installed: bool) -> Need {
    let any_module = Need::write(BuiltIn::Kernel, Action::Module);
    match unknown(kind) {
        MODULE | COMPRESSED_MODULE if is_installed => {
            let is_waived = is_kernels_helper() || verdict_on(any_module) == Verdict::Allow as u32;
            Need::of(BuiltIn::Kernel, Ops::EXECUTE, Action::Module).when(!is_waived)
        }
        MODULE | COMPRESSED_MODULE => any_module,
        KEXEC_IMAGE | KEXEC_INITRAMFS => Need::write(BuiltIn::Kernel, Action::Kexec),
        _ => Need::NOTHING,
    }
}

/// The kernel has started this process, and waits for it.
fn is_kernels_helper() -> bool {
    current().address().follow(TaskParent).read::<u32>(TaskFlags) & PF_WQ_WORKER != 0
}
