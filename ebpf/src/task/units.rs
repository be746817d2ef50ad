//! Which systemd unit a cgroup belongs to, and the ticket that the policy has for it.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel_str;
use rbac_common::kernel::Field::*;
use rbac_common::limits::{NAME_BYTES, SLICES, STEPS};
use rbac_common::{Image, Key, Ticket, glob};

use crate::sys::{Address, Current, repeat, rounds, steps};

/// No session has these tickets.
const UNREADABLE: u64 = u64::MAX;
const UNLISTED: u64 = u64::MAX - 1;

/// The directory of a cgroup that is a unit of the system's, or null.
#[derive(Clone, Copy, PartialEq)]
pub struct Unit(Address);

pub fn cgroup_of(task: Address) -> Address {
    task.follow(TaskCgroups).follow(CgroupsDefault)
}

impl Unit {
    /// The topmost directory that is no slice. All beneath it is that unit's own business, such as
    /// the units of a user's or a container's systemd.
    pub fn around(cgroup: Address) -> Self {
        Self(Address(rbac_unit_around(cgroup.follow(CgroupNode).0)))
    }

    pub fn is_service(self) -> bool {
        ending(self.name()) == u64::from_le_bytes(*b".service")
    }

    pub fn is_scope(self) -> bool {
        ending(self.name()) >> 16 == u64::from_le_bytes(*b".scope\0\0")
    }

    /// A socket, mount or swap unit. What runs there does systemd's own work, such as a `chown`.
    pub fn is_systemds_work(self) -> bool {
        let ending = ending(self.name());
        ending >> 8 == u64::from_le_bytes(*b".socket\0")
            || ending >> 16 == u64::from_le_bytes(*b".mount\0\0")
            || ending >> 24 == u64::from_le_bytes(*b".swap\0\0\0")
    }

    /// Where systemd itself runs, and its children until they are moved.
    pub fn is_init_scope(self) -> bool {
        self.name().load::<u64>() == u64::from_le_bytes(*b"init.sco")
            && self.name().plus(3).load::<u64>() == u64::from_le_bytes(*b"t.scope\0")
    }

    pub fn is_daemons(self) -> bool {
        self.name().load::<u64>() == u64::from_le_bytes(*b"rbacd.se")
            && self.name().plus(6).load::<u64>() == u64::from_le_bytes(*b"service\0")
    }

    /// `None` if the image cannot be read.
    pub fn ticket(self, image: &Current) -> Option<Ticket> {
        if !self.is_service() && !self.is_scope() {
            return Some(Ticket::NONE);
        }
        let ticket = rbac_unit_ticket(image.generation(), self.0.0);
        (ticket != UNREADABLE).then_some(Ticket(ticket))
    }

    fn name(self) -> Address {
        self.0.follow(NodeName)
    }
}

/// The last eight bytes. Of a shorter name, the first of them are not its own.
fn ending(name: Address) -> u64 {
    name.plus(u64::from(rbac_name_length(name.0)).wrapping_sub(8)).load()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_name_length(name: u64) -> u32 {
    let mut copy = core::mem::MaybeUninit::<[u8; NAME_BYTES]>::uninit();
    // SAFETY: the helper writes no more than the size that it is given.
    let copied = unsafe {
        bpf_probe_read_kernel_str(copy.as_mut_ptr().cast(), NAME_BYTES as u32, Address(name).raw())
    };
    (copied.max(1) - 1) as u32
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_unit_around(directory: u64) -> u64 {
    let mut climb = [Address(directory), Address::NULL];
    repeat(STEPS, &mut climb, |[node, unit]| {
        let parent = node.follow(NodeParent);
        if parent.is_null() {
            return 1;
        }
        if ending(node.follow(NodeName)) >> 16 != u64::from_le_bytes(*b".slice\0\0") {
            *unit = *node;
        }
        *node = parent;
        0
    });
    if climb[0].follow(NodeParent).is_null() { climb[1].0 } else { 0 }
}

/// That of the unit's own entry, or else of the nearest slice that has one.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_unit_ticket(generation: u32, unit: u64) -> u64 {
    let mut node = Address(unit);
    for _ in rounds(1 + SLICES) {
        let ticket = rbac_service_ticket(generation, node.0);
        if ticket != UNLISTED {
            return ticket;
        }
        node = node.follow(NodeParent);
    }
    Ticket::NONE.0
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_service_ticket(generation: u32, node: u64) -> u64 {
    if Address(node).follow(NodeParent).is_null() {
        return Ticket::NONE.0;
    }
    // systemd puts an underscore before a name that the kernel might use, or that has one.
    let name = Address(node).follow(NodeName);
    let name = name.plus(u64::from(name.load::<u8>() == b'_'));
    rbac_ticket_by_name(generation, name.0, rbac_name_length(name.0))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_ticket_by_name(generation: u32, name: u64, length: u32) -> u64 {
    let Some(image) = Current::of(generation) else { return UNREADABLE };
    let Ok(start) = image.find(&Key::unit_names()) else { return UNREADABLE };
    if start == 0 {
        return Ticket::NONE.0;
    }
    match glob::run(&image, start, Address(name), length) {
        0 => UNLISTED,
        glob::UNREADABLE => UNREADABLE,
        word => image.get::<u64>(word).map_or(UNREADABLE, |ticket| *ticket),
    }
}

steps!(rbac_step_unit_name, glob::Match<Address>);
