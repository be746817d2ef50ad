//! A subvolume that is new in an object, or on the way to one. Its snapshots are known only once the
//! daemon has seen it.

use aya_ebpf::helpers::bpf_probe_read_user;
use rbac_common::kernel::Field::*;
use rbac_common::{Image, Key, Place, Row};

use super::moves::ask_for_survey;
use super::symlinks::rbac_ask_to_follow;
use crate::path::links::rbac_is_searched;
use crate::path::snapshots::place_of_next_snapshot;
use crate::path::walk::place_of_name;
use crate::sys::abi::{BTRFS_IOC_SNAP_CREATE, BTRFS_IOC_SUBVOL_CREATE};
use crate::sys::{Address, Current, current};

/// Whether an ioctl on a btrfs directory at `place` would make a snapshot that leaves its object.
/// The walk is made from the hook's own frame, since the stack has no room for one between them.
pub fn loses_snapshot(
    image: &Current,
    request: u32,
    arguments: u64,
    (place, dentry): (Place, Address),
) -> bool {
    match rbac_source_of_snapshot(image.generation(), request, arguments, place.0, dentry.0) {
        0 => false,
        UNREADABLE => true,
        source => {
            let from = place_of_name(image, Address(source));
            rbac_loses_snapshot(image.generation(), source, from.0, place.0, dentry.0) != 0
        }
    }
}

const UNREADABLE: u64 = 1;

/// Zero for any other request.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_source_of_snapshot(
    generation: u32,
    request: u32,
    arguments: u64,
    place: u32,
    dentry: u64,
) -> u64 {
    let Some(image) = Current::of(generation) else { return UNREADABLE };
    let is = |[first, second]: [u16; 2]| request as u16 == first || request as u16 == second;
    if is(BTRFS_IOC_SUBVOL_CREATE) {
        ask_to_look(&image, Place(place), Address(dentry));
    }
    if !is(BTRFS_IOC_SNAP_CREATE) {
        return 0;
    }
    // SAFETY: the helper checks the address. The arguments begin with the source's descriptor.
    let Ok(number) = (unsafe { bpf_probe_read_user(arguments as *const u32) }) else {
        return UNREADABLE;
    };
    let files = current().address().follow(TaskFiles).follow(FilesTable).follow(TableFiles);
    files.plus(8 * u64::from(number)).load::<Address>().follow(FileDentry).0.max(UNREADABLE)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_loses_snapshot(
    generation: u32,
    source: u64,
    from: u32,
    to: u32,
    dentry: u64,
) -> u32 {
    let Some(image) = Current::of(generation) else { return 1 };
    let (from, source) = (Place(from), Address(source));
    let object = enforced_object(&image, from);
    let copy = place_of_next_snapshot(&image, source);
    let keeps_own = object == Row::OUTSIDE
        || object == enforced_object(&image, Place(to))
        || object == enforced_object(&image, copy);
    let is_kept = keeps_own
        && (copy != Place::OUTSIDE
            || !leads_to_object(&image, from)
            || is_surveyed_top(&image, source));
    if !is_kept {
        ask_to_look(&image, from, Address(dentry));
    }
    u32::from(!is_kept)
}

/// The daemon has placed whatever lies in such a subvolume itself, and not in others beneath it.
fn is_surveyed_top(image: &Current, top: Address) -> bool {
    let device = top.follow(DentrySuper).read(SuperDevice);
    top.follow(DentryParent) == top && image.find(&Key::filesystem(device)).is_ok_and(|it| it != 0)
}

/// No search is asked for while one is under way, which that would end.
fn ask_to_look(image: &Current, place: Place, dentry: Address) {
    if leads_to_object(image, place) {
        rbac_ask_to_follow(image.generation());
    }
    if enforced_object(image, place) != Row::OUTSIDE
        && rbac_is_searched(image.generation(), dentry.follow(DentryInode).0) != 0
    {
        ask_for_survey(image, 0);
    }
}

fn leads_to_object(image: &Current, place: Place) -> bool {
    place.has(Place::ANCESTOR)
        && image.row(place.row()).is_none_or(|it| it.has(Row::ENFORCED_WITHIN))
}

fn enforced_object(image: &Current, place: Place) -> u32 {
    match image.row(place.row()) {
        Some(row) if row.has(Row::ENFORCED_WITHIN) => row.object,
        Some(_) => Row::OUTSIDE,
        None => Row::UNKNOWN,
    }
}
