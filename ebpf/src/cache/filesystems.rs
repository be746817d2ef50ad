//! Filesystems that neither hold an object nor lead to one.

use core::mem::offset_of;

use rbac_common::Caches;
use rbac_common::kernel::Field::SuperDevice;
use rbac_common::kernel::ungoverned_index;

use crate::sys::{Typed, in_caches};

/// Whether the daemon has found that no policy concerns this filesystem, whoever asks.
pub fn is_ungoverned(filesystem: Typed) -> bool {
    let device: u32 = filesystem.read(SuperDevice);
    // SAFETY: the entry is inside the list.
    let listed = unsafe { ungoverned_entry(device).read_volatile() };
    // A load that faults reads as zero, and so does an empty entry.
    listed == device && device != 0
}

pub fn ungoverned_entry(device: u32) -> *mut u32 {
    in_caches::<{ offset_of!(Caches, ungoverned) }, u32>().wrapping_add(ungoverned_index(device))
}
