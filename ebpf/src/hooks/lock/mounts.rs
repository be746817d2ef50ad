//! Mounts that would put other files in the place of those that the daemon and the services trust, and
//! unmounts that would take the pins or those files away. A namespace of one's own is free.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, BuiltIn, Repeat, Row};

use super::processes::init;
use super::{Need, demand};
use crate::hooks::mounts::mount_of;
use crate::path::walk::place_of_name;
use crate::sys::abi::*;
use crate::sys::{Address, Current, Generation, argument, current, pointer_argument, steps};
use crate::task::session::state_of;

const MOUNTING: Need = Need::write(BuiltIn::Disks, Action::Mount);

#[lsm(hook = "sb_mount")]
pub fn lock_mount(context: LsmContext) -> i32 {
    let (target, flags) = (pointer_argument::<1>(&context).address(), argument::<3>(&context));
    if flags & MS_REMOUNT != 0 || (flags & MS_BIND == 0 && flags & MS_PROPAGATION != 0) {
        return 0;
    }
    guard_target(target, flags & (MS_BIND | MS_MOVE) == MS_MOVE)
}

#[lsm(hook = "move_mount")]
pub fn lock_move(context: LsmContext) -> i32 {
    let moved = mount_of(pointer_argument::<0>(&context).address());
    guard_target(pointer_argument::<1>(&context).address(), moved.follow(MountParent) != moved)
}

#[lsm(hook = "sb_pivotroot")]
pub fn lock_pivot(_: LsmContext) -> i32 {
    let need = Need::write(BuiltIn::Disks, Action::Pivot);
    demand(need.when(rbac_is_in_others_namespace() != 0), Address::NULL)
}

/// `leaves` if the mount comes from another place in this namespace.
fn guard_target(target: Address, leaves: bool) -> i32 {
    let (point, is_in_others) = (target.follow(PathDentry), rbac_is_in_others_namespace() != 0);
    let is_governed =
        || Current::get().is_none_or(|it| place_of_name(&it, point).row() != Row::OUTSIDE);
    let is_seen = is_in_others || is_shared(mount_of(target));
    let matters = (leaves && is_in_others) || (is_seen && (describes_host(point) || is_governed()));
    demand(MOUNTING.when(matters), point)
}

fn is_shared(mount: Address) -> bool {
    mount.read::<u32>(MountPeers) != 0
}

/// The host's, or one that the task has entered.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_in_others_namespace() -> u32 {
    let (init, namespace) =
        (init(), |task: Address| task.follow(TaskNamespaces).follow(NamespacesMounts));
    let is_visitor = match state_of(current()) {
        Ok(state) => state.is_some_and(|it| it.is_visitor()),
        Err(_) => true,
    };
    (is_visitor || init.is_null() || namespace(init) == namespace(current().address())).into()
}

/// What the daemon learns of the kernel from, less the directories that are there only to be mounted on.
fn describes_host(point: Address) -> bool {
    let name: u64 = point.follow(DentryName).load();
    match point.follow(DentrySuper).read(SuperMagic) {
        PROC_MAGIC => {
            name != u64::from_le_bytes(*b"binfmt_m")
                && name << 24 != u64::from_le_bytes(*b"\0\0\0nfsd\0")
        }
        SYSFS_MAGIC => point.follow(DentryInode).read::<u16>(InodeMode) != S_IFDIR | 0o555,
        magic => magic == CGROUP2_MAGIC,
    }
}

/// A lazy unmount takes all beneath it along, and each of those from the peers of its parent.
#[lsm(hook = "sb_umount")]
pub fn lock_unmount(context: LsmContext) -> i32 {
    let top = pointer_argument::<0>(&context).address().container(MountVisible);
    let mut search = Subtree {
        top,
        next: top,
        left: Address::NULL,
        root: init().follow(TaskPlaces).follow(PlacesRoot),
        is_in_others: rbac_is_in_others_namespace().into(),
        is_harmless: 0,
    };
    Generation(0).repeat(&mut search);
    let need = Need::write(BuiltIn::Disks, Action::Unmount);
    demand(need.when(search.is_harmless == 0), top.follow(MountPoint))
}

/// Goes through the mounts beneath `top`, each before its children.
#[repr(C)]
pub struct Subtree {
    top: Address,
    /// One to look at. If it is null, all beneath `left` has been.
    next: Address,
    left: Address,
    root: Address,
    is_in_others: u64,
    is_harmless: u64,
}

steps!(rbac_step_subtree, Subtree, |_, search| search.step());

impl Subtree {
    /// True after the last.
    fn step(&mut self) -> bool {
        let (holder, link) = if !self.next.is_null() {
            if self.is_vital(self.next) {
                return true;
            }
            (self.next, self.next.follow(MountChildren))
        } else if self.left == self.top {
            self.is_harmless = 1;
            return true;
        } else {
            (self.left.follow(MountParent), self.left.follow(MountSibling))
        };
        let is_last = link == holder.member(MountChildren);
        self.next = if is_last { Address::NULL } else { link.container(MountSibling) };
        self.left = holder;
        link.is_null()
    }

    fn is_vital(&self, mount: Address) -> bool {
        let (point, magic) = (mount.follow(MountPoint), mount.follow(MountSuper).read(SuperMagic));
        let is_in_its_place = point.follow(DentryParent) == self.root
            || self.root.is_null()
            || point.follow(DentrySuper).read::<u64>(SuperMagic) == SYSFS_MAGIC;
        let describes_host = matches!(magic, PROC_MAGIC | SYSFS_MAGIC | CGROUP2_MAGIC);
        (magic == BPF_MAGIC || (describes_host && is_in_its_place))
            && (self.is_in_others != 0 || is_shared(mount.follow(MountParent)))
    }
}
