//! Names that change objects although the image in force forbids it or only watches: in audit
//! mode, on a server, or in a call that was allowed before a reload and takes effect after it.

use aya_ebpf::macros::{fentry, fexit};
use aya_ebpf::programs::{FEntryContext, FExitContext};
use rbac_common::kernel::Field::*;
use rbac_common::{Header, Image, Place, Row, SURVEY_NOTICE};

use super::names::{crosses, may_enter, place_after_move};
use crate::cache::filesystems::is_ungoverned;
use crate::cache::places::{self, Table};
use crate::path::locate::place_of;
use crate::path::walk::place_of_name;
use crate::sys::abi::{S_IFDIR, S_IFMT};
use crate::sys::{Address, Current, NOTICES, argument, pointer_argument};

/// Every change of a dentry's name or parent. The kernel holds a spinlock from here to the end of
/// the move, so a swap of images waits for it, and a new image remembers nothing until then.
#[fentry(function = "__d_move")]
pub fn move_dentry(context: FEntryContext) -> i32 {
    let old = pointer_argument::<0>(&context);
    if is_ungoverned(old.follow(DentrySuper)) {
        return 0;
    }
    let (old, new) = (old.address(), pointer_argument::<1>(&context).address());
    // A dentry that had no name had no place to remember.
    let Some(image) = Current::get().filter(|_| old.follow(DentryParent) != old) else { return 0 };
    let (from, to) = (place_of(&image, old), place_after_move(&image, old, new));
    let exchanges = argument::<2>(&context) as u8 != 0;
    let stays = crosses(&image, [old, new], from, to) == Ok(false);
    let is_harmless = if exchanges {
        stays && crosses(&image, [new, old], to, from) == Ok(false)
    } else {
        stays || may_enter(&image, old, from, new, to)
    };
    if is_harmless {
        return 0;
    }
    if is_enforced(&image, from, to) {
        ask_for_survey(&image, 0);
    } else if exchanges || concerns_other_names(old.follow(DentryInode)) {
        places::forget_all(&image, 0);
    }
    0
}

/// A file with names in two objects has, while one is being removed, a count of one and both names.
/// So a hook could remember the place of the name that goes.
fn concerns_other_names(inode: Address) -> bool {
    inode.read::<u16>(InodeMode) & S_IFMT == S_IFDIR || inode.read::<u32>(InodeLinks) > 1
}

/// A file's own place is of its name. It is dropped after the move, when a hook that is about to
/// remember the old one will see the sequence count changed.
#[fexit(function = "__d_move")]
pub fn finish_move(context: FExitContext) -> i32 {
    for dentry in [pointer_argument::<0>(&context), pointer_argument::<1>(&context)] {
        places::forget_moved(dentry.follow(DentryInode).address());
        // An overlay's draft of a directory may have entered an object.
        places::forget(Table::Directories, dentry.follow(DentryInode).address());
    }
    0
}

/// A link can wait for the file's lock after its hook, until the search for links has passed.
#[fexit(function = "vfs_link")]
pub fn finish_link(context: FExitContext) -> i32 {
    let old = pointer_argument::<0>(&context);
    if argument::<5>(&context) as i32 != 0 || is_ungoverned(old.follow(DentrySuper)) {
        return 0;
    }
    places::forget_moved(old.follow(DentryInode).address());
    let Some(image) = Current::get() else { return 0 };
    let (old, new) = (old.address(), pointer_argument::<3>(&context).address());
    let (from, to) = (place_of_name(&image, old), place_of_name(&image, new));
    // A file that is bound by inode is in its object under any name.
    if crosses(&image, [old, new], from, to) == Ok(false)
        || crosses(&image, [old, new], place_of(&image, old), to) == Ok(false)
    {
        return 0;
    }
    if is_enforced(&image, from, to) {
        ask_for_survey(&image, Header::TORN);
    } else {
        // See `concerns_other_names`.
        places::forget_all(&image, 0);
    }
    0
}

fn is_enforced(image: &Current, from: Place, to: Place) -> bool {
    let has = |place: Place| image.row(place.row()).is_none_or(|it| it.has(Row::ENFORCED_WITHIN));
    has(from) | has(to)
}

/// Asks at most once for each image, so that these notices cannot fill the ring and displace those
/// of sessions. `more` are bits for its header.
pub fn ask_for_survey(image: &Current, more: u32) {
    let was_asked = image.staleness() & Header::NOTIFIED != 0;
    places::forget_all(image, Header::NOTIFIED | more);
    if !was_asked {
        // The ring is full only while the daemon is away, and it surveys when it starts.
        let _ = NOTICES.output(u64::from(SURVEY_NOTICE), 0);
    }
}
