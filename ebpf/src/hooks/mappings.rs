//! Mapping files into memory.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::event::Action;
use rbac_common::kernel::Field::*;
use rbac_common::ops::Ops;

use super::content::{is_ungoverned_channel, wanted_to_read};
use crate::abi::*;
use crate::guard::{Outcome, Refusal, enforce, guard, plainly_allowed};
use crate::image::Current;
use crate::locate::{place_of, real_dentry};
use crate::memory::{Address, argument, exists, pointer_argument};
use crate::shortcut::remembered_place;

#[lsm(hook = "mmap_file")]
pub fn mmap_file(context: LsmContext) -> i32 {
    let file = pointer_argument::<0>(&context);
    if file.address().is_null() {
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
    enforce(
        #[inline(always)]
        |image| {
            let magic: u64 = file.follow(FileInode).follow(InodeSuper).read(SuperMagic);
            if magic != OVERLAY_MAGIC
                && remembered_place(image, file)
                    .is_some_and(|place| plainly_allowed(image, place, wanted))
            {
                return Ok(());
            }
            guard_with_real_files(image, file.address(), wanted, Action::Map)
        },
    )
}

/// An overlay maps its real file, and changes its flags, without asking again. It may itself lie
/// over an overlay.
#[inline(always)]
pub fn guard_with_real_files(
    image: &Current,
    top: Address,
    wanted: Ops,
    action: Action,
) -> Outcome {
    let middle = file_beneath(top)?;
    let bottom = file_beneath(middle)?;
    // `array::map` would stay a function of its own, with types that the kernel refuses.
    let layers = [dentry_to_guard(top), dentry_to_guard(middle), dentry_to_guard(bottom)];
    guard_layers(image, layers, top, wanted, action)
}

#[lsm(hook = "file_mprotect")]
pub fn file_mprotect(context: LsmContext) -> i32 {
    let area = pointer_argument::<0>(&context);
    let file = area.follow(AreaFile).address();
    if file.is_null() {
        return 0;
    }
    let present: u64 = area.address().read(AreaFlags);
    let added = argument::<2>(&context) & !present;
    // Any access to a page that had none makes it readable.
    let opened = present & (PROT_READ | PROT_WRITE) == 0 && added != 0;
    let added = if opened { added | PROT_READ } else { added };
    let wanted = wanted_to_map(file.read(FileFlags), added, present & VM_SHARED != 0);
    if wanted.is_empty() {
        return 0;
    }
    // The mapping holds an overlay's real file, and the overlay may be what is governed.
    let dentries = [real_dentry(file), dentry_above(file), Address::NULL];
    enforce(
        #[inline(always)]
        |image| guard_layers(image, dentries, file, wanted, Action::Protect),
    )
}

#[inline(always)]
fn wanted_to_map(file_flags: u32, protection: u64, shared: bool) -> Ops {
    wanted_to_read(file_flags).when(protection & PROT_READ != 0)
        | Ops::WRITE.when(shared && protection & PROT_WRITE != 0)
        | Ops::EXECUTE.when(protection & PROT_EXEC != 0)
}

/// Guards the first dentry, which must be there, and each further one that is.
#[inline(always)]
fn guard_layers(
    image: &Current,
    dentries: [Address; 3],
    file: Address,
    wanted: Ops,
    action: Action,
) -> Outcome {
    let [mut dentry, mut next, mut last] = dentries;
    for _ in 0..dentries.len() {
        let place = place_of(image, dentry);
        if wanted.intersects(Ops::EXECUTE) || !is_ungoverned_channel(file, place) {
            guard(image, place, dentry, wanted, action)?;
        }
        (dentry, next, last) = (next, last, Address::NULL);
        if dentry.is_null() {
            break;
        }
    }
    Ok(())
}

#[inline(always)]
fn dentry_to_guard(file: Address) -> Address {
    if file.is_null() { file } else { real_dentry(file) }
}

/// The real file behind an overlay's, or null if `file` is not an overlay's.
#[inline(always)]
fn file_beneath(file: Address) -> Result<Address, Refusal> {
    let inode = file.follow(FileInode);
    if file.is_null()
        || inode.follow(InodeSuper).read::<u64>(SuperMagic) != OVERLAY_MAGIC
        || inode.read::<u16>(InodeMode) & S_IFMT != S_IFREG
    {
        return Ok(Address::NULL);
    }
    // Until 6.12 the private data is the real file; later it starts with a pointer to it.
    let private = file.follow(FilePrivate);
    let real = if is_file(private) { private } else { private.load() };
    if is_file(real) { Ok(real) } else { Err(Refusal::Denied) }
}

#[inline(always)]
fn is_file(candidate: Address) -> bool {
    let mapping = candidate.follow(FileMapping);
    !mapping.is_null() && candidate.follow(FileInode).follow(InodeMapping) == mapping
}

/// The overlay's dentry for its real `file`, or null if there is no overlay.
#[inline(always)]
fn dentry_above(file: Address) -> Address {
    if file.read::<u32>(FileMode) & FMODE_NOACCOUNT == 0 {
        return Address::NULL;
    }
    let dentry = if exists(BackingUserDentry) {
        file.follow(BackingUserDentry)
    } else {
        file.follow(FileDentry)
    };
    if dentry.follow(DentrySuper).read::<u64>(SuperMagic) == OVERLAY_MAGIC {
        dentry
    } else {
        Address::NULL
    }
}
