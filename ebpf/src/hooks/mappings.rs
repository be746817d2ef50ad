//! Mapping files into memory.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Ops, Place};

use super::files::{filesystem_of, is_shared_copy, is_ungoverned_channel, wanted_to_read};
use super::remains::is_cut_off;
use crate::cache::files::place_of_file;
use crate::cache::filesystems::is_ungoverned;
use crate::cache::verdicts::{self, Mark};
use crate::hooks::guard::{Outcome, Refusal, enforce, guard, guard_tie};
use crate::path::locate::{locate_file, place_of, real_dentry};
use crate::sys::abi::*;
use crate::sys::{Address, Current, Typed, argument, exists, pointer_argument, unknown};

#[lsm(hook = "mmap_file")]
pub fn mmap_file(context: LsmContext) -> i32 {
    if is_cut_off() {
        return -EACCES;
    }
    let file = pointer_argument::<0>(&context);
    if file.is_null() {
        return 0;
    }
    let shared = argument::<3>(&context) & MAP_SHARED != 0;
    // Such a mapping is writable after an `mprotect`, and userfaultfd fills its holes without one.
    let may_write =
        if shared && file.read::<u32>(FileMode) & FMODE_WRITE != 0 { PROT_WRITE } else { 0 };
    let wanted = wanted_to_map(
        file.read(FileFlags),
        argument::<2>(&context) | PROT_READ | may_write,
        shared,
    );
    if place_of_file(file).is_some_and(|place| verdicts::allow_marked(place, wanted, Mark::Tied)) {
        return 0;
    }
    enforce(|image| {
        let (file, wanted) = (file.untrusted(FileInode), Ops(unknown(wanted.0)));
        if filesystem_of(file).read::<u64>(SuperMagic) != OVERLAY_MAGIC {
            if is_ungoverned(filesystem_of(file)) {
                return Ok(());
            }
            let (place, dentry) = locate_file(image, file);
            return guard_layer(image, place, dentry, file, wanted, Action::Map);
        }
        guard_with_real_files(image, file, wanted, Action::Map)
    })
}

/// An overlay maps its real file, and changes its flags, without asking again. It may itself lie
/// over an overlay.
pub fn guard_with_real_files(image: &Current, file: Typed, wanted: Ops, action: Action) -> Outcome {
    let top = file.address();
    let middle = file_beneath(top)?;
    let bottom = file_beneath(middle)?;
    // `array::map` would stay a function of its own, with types that the kernel refuses.
    let layers = [dentry_to_guard(top), dentry_to_guard(middle), dentry_to_guard(bottom)];
    guard_layers(image, layers, file, wanted, action)
}

#[lsm(hook = "file_mprotect")]
pub fn file_mprotect(context: LsmContext) -> i32 {
    let area = pointer_argument::<0>(&context);
    let typed = area.untrusted(AreaFile).follow(AreaFile);
    if typed.is_null() {
        return 0;
    }
    let file = typed.address();
    let present: u64 = area.address().read(AreaFlags);
    let added = argument::<2>(&context) & !present;
    // Any access to a page that had none makes it readable.
    let opened = present & (PROT_READ | PROT_WRITE) == 0 && added != 0;
    let added = if opened { added | PROT_READ } else { added };
    let wanted = wanted_to_map(typed.read(FileFlags), added, present & VM_SHARED != 0);
    if wanted.is_empty() {
        return 0;
    }
    let wanted = Ops(unknown(wanted.0));
    // The mapping holds an overlay's real file, and the overlay may be what is governed.
    let above = dentry_above(file);
    let dentries = if is_shared_copy(typed) && !above.is_null() {
        [above, Address::NULL, Address::NULL]
    } else {
        [real_dentry(file), above, Address::NULL]
    };
    enforce(|image| guard_layers(image, dentries, typed, wanted, Action::Protect))
}

fn wanted_to_map(file_flags: u32, protection: u64, shared: bool) -> Ops {
    wanted_to_read(file_flags).when(protection & PROT_READ != 0)
        | Ops::WRITE.when(shared && protection & PROT_WRITE != 0)
        | Ops::EXECUTE.when(protection & PROT_EXEC != 0)
}

/// Guards the first dentry, which must be there, and each further one that is.
fn guard_layers(
    image: &Current,
    dentries: [Address; 3],
    file: Typed,
    wanted: Ops,
    action: Action,
) -> Outcome {
    let [mut dentry, mut next, mut last] = dentries;
    for _ in 0..dentries.len() {
        guard_layer(image, place_of(image, dentry), dentry, file, wanted, action)?;
        (dentry, next, last) = (next, last, Address::NULL);
        if dentry.is_null() {
            break;
        }
    }
    Ok(())
}

fn guard_layer(
    image: &Current,
    place: Place,
    dentry: Address,
    file: Typed,
    wanted: Ops,
    action: Action,
) -> Outcome {
    if !wanted.intersects(Ops::EXECUTE) && is_ungoverned_channel(file, place) {
        return Ok(());
    }
    match action {
        Action::Map | Action::Protect => guard_tie(image, place, dentry, wanted, action),
        _ => guard(image, place, dentry, wanted, action),
    }
}

fn dentry_to_guard(file: Address) -> Address {
    if file.is_null() { file } else { real_dentry(file) }
}

/// The real file behind an overlay's, or null if `file` is not an overlay's.
fn file_beneath(file: Address) -> Result<Address, Refusal> {
    let inode = file.follow(FileInode);
    if file.is_null()
        || inode.follow(InodeSuper).read::<u64>(SuperMagic) != OVERLAY_MAGIC
        || inode.read::<u16>(InodeMode) & S_IFMT != S_IFREG
    {
        return Ok(Address::NULL);
    }
    // Until 6.12 the private data is the real file, whose first word is a small number. Later it
    // is a pointer to that file and little else, so it must not be read as one.
    let private = file.follow(FilePrivate);
    let real = if is_file(private.load()) { private.load() } else { private };
    if is_file(real) { Ok(real) } else { Err(Refusal::Denied) }
}

fn is_file(candidate: Address) -> bool {
    let mapping = candidate.follow(FileMapping);
    !mapping.is_null() && candidate.follow(FileInode).follow(InodeMapping) == mapping
}

/// The dentry that was opened, if `file` is the real one behind it. Otherwise null.
pub fn dentry_above(file: Address) -> Address {
    if file.read::<u32>(FileMode) & FMODE_NOACCOUNT == 0 {
        return Address::NULL;
    }
    let dentry = if exists(BackingUserDentry) {
        file.follow(BackingUserDentry)
    } else {
        file.follow(FileDentry)
    };
    match dentry.follow(DentrySuper).read::<u64>(SuperMagic) {
        OVERLAY_MAGIC | FUSE_MAGIC | EROFS_MAGIC => dentry,
        _ => Address::NULL,
    }
}
