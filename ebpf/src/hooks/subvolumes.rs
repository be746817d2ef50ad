//! A subvolume that is new within an object. Its snapshots are known only once a search has passed it.

use aya_ebpf::helpers::bpf_probe_read_user;
use rbac_common::kernel::Field::*;
use rbac_common::{Image, Place, Row};

use super::moves::ask_for_survey;
use crate::path::links::rbac_is_searched;
use crate::path::snapshots::place_of_next_snapshot;
use crate::path::walk::place_of_name;
use crate::sys::abi::{BTRFS_IOC_SNAP_CREATE, BTRFS_IOC_SUBVOL_CREATE};
use crate::sys::{Address, Current, current};

/// For an ioctl on a btrfs directory at `place`. Nonzero if it would make a snapshot that leaves its object.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_loses_snapshot(
    generation: u32,
    request: u32,
    arguments: u64,
    place: u32,
    inode: u64,
) -> u32 {
    let Some(image) = Current::of(generation) else { return 1 };
    let is = |[first, second]: [u16; 2]| request as u16 == first || request as u16 == second;
    let target = enforced_object(&image, Place(place));
    if is(BTRFS_IOC_SUBVOL_CREATE) && target != Row::OUTSIDE {
        ask_for_search(&image, inode);
    }
    if !is(BTRFS_IOC_SNAP_CREATE) {
        return 0;
    }
    // SAFETY: the helper checks the address. The arguments begin with the source's descriptor.
    let Ok(number) = (unsafe { bpf_probe_read_user(arguments as *const u32) }) else { return 1 };
    let files = current().address().follow(TaskFiles).follow(FilesTable).follow(TableFiles);
    let source = files.plus(8 * u64::from(number)).load::<Address>().follow(FileDentry);
    let object = enforced_object(&image, place_of_name(&image, source));
    if object == Row::OUTSIDE || object == target {
        return 0;
    }
    let copy = place_of_next_snapshot(&image, source);
    if enforced_object(&image, copy) == object {
        return 0;
    }
    ask_for_search(&image, inode);
    1
}

/// Not while one is under way, which that would end.
fn ask_for_search(image: &Current, inode: u64) {
    if rbac_is_searched(image.generation(), inode) != 0 {
        ask_for_survey(image, 0);
    }
}

fn enforced_object(image: &Current, place: Place) -> u32 {
    match image.row(place.row()) {
        Some(row) if row.has(Row::ENFORCED_WITHIN) => row.object,
        Some(_) => Row::OUTSIDE,
        None => Row::UNKNOWN,
    }
}
