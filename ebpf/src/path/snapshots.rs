//! A snapshot has the objects of its source. Its top directory is known by what the two share, so
//! the daemon need never have seen it.

use rbac_common::kernel::Field::*;
use rbac_common::kernel::{BtrfsLayout, SUBVOLUME_INODE};
use rbac_common::limits::STEPS;
use rbac_common::{ANY_SUBVOLUME, Image, Key, ORIGIN_BITS, Place, mix, names};

use crate::sys::abi::BTRFS_MAGIC;
use crate::sys::{Address, Current, Generation, repeat, rounds};

/// For a btrfs subvolume's top: its origin, if the policy has paths in one with the same. Otherwise zero.
pub fn origin_of_subvolume(image: Generation, dentry: Address) -> u32 {
    let is_top = dentry.follow(DentryInode).read::<u64>(InodeNumber) == SUBVOLUME_INODE;
    if is_top { rbac_origin(image.0, dentry.0, 1) } else { 0 }
}

/// The same for any name on a filesystem of another kind.
pub fn origin_of_filesystem(image: Generation, dentry: Address) -> u32 {
    rbac_origin(image.0, dentry.follow(DentrySuper).follow(SuperRoot).0, 0)
}

/// After a fault it gives an origin all the same, whose place is then unknown.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_origin(generation: u32, dentry: u64, on_btrfs: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return 1 };
    let (inode, btrfs) =
        (Address(dentry).follow(DentryInode), bytemuck::cast(image.header().btrfs));
    if u32::from(inode.follow(InodeSuper).read::<u64>(SuperMagic) == BTRFS_MAGIC) != on_btrfs {
        return 0;
    }
    if on_btrfs != 0 && btrfs == 0 {
        return if image.find(&Key::origin(ANY_SUBVOLUME)) == Ok(0) { 0 } else { ANY_SUBVOLUME };
    }
    for kin in rounds(KIN) {
        let origin = rbac_kin(inode.0, btrfs, kin);
        if origin == 0 || image.find(&Key::origin(origin)) != Ok(0) {
            return origin;
        }
    }
    0
}

/// From the closest: the volume itself; for a btrfs snapshot its source, and then its family.
const KIN: usize = 3;
const ITSELF: u32 = 0;
const FAMILY: u32 = 2;
/// Not only a snapshot's.
const OWN_FAMILY: u32 = 3;

/// The origin that stands for this kin of a top directory, or zero.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_kin(inode: u64, btrfs: u64, kin: u32) -> u32 {
    let (inode, layout): (_, BtrfsLayout) = (Address(inode), bytemuck::cast(btrfs));
    let past = |from: Address, offset: i16| from.plus(i64::from(offset) as u64);
    let filesystem = inode.follow(InodeSuper);
    let is_btrfs = filesystem.read::<u64>(SuperMagic) == BTRFS_MAGIC;
    let uuid = match is_btrfs {
        true if btrfs != 0 => past(past(inode, layout.subvolume).load(), layout.uuid)
            .plus(16 * u64::from(kin != ITSELF)),
        // Those with no disk have no snapshots, and some make a UUID up.
        false if kin == ITSELF && filesystem.read::<u32>(SuperDevice) >> 20 != 0 => {
            filesystem.member(SuperUuid)
        }
        _ => return 0,
    };
    let mut hash = mix(mix(uuid.load()) ^ uuid.plus(8).load::<u64>());
    if (kin == FAMILY && hash != 0) || kin == OWN_FAMILY {
        let (seconds, rest): (u64, u32) =
            (past(inode, layout.seconds).load(), past(inode, layout.nanoseconds).load());
        hash =
            mix(mix(seconds << 32 | u64::from(rest))
                ^ u64::from(inode.read::<u32>(InodeGeneration)));
    }
    (hash >> (u64::BITS - ORIGIN_BITS)) as u32
}

/// On btrfs the top of the dentry's subvolume. Elsewhere any name on a filesystem will do.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_top_of(dentry: u64) -> u64 {
    let mut top = Address(dentry);
    if top.follow(DentrySuper).read::<u64>(SuperMagic) == BTRFS_MAGIC {
        repeat(STEPS, &mut top, |top| {
            let parent = top.follow(DentryParent);
            if parent == *top || top.follow(DentryInode).read::<u64>(InodeNumber) == SUBVOLUME_INODE
            {
                return 1;
            }
            *top = parent;
            0
        });
    }
    top.0
}

/// See [`Identity::volume`](rbac_common::Identity::volume).
pub fn volume_of(top: Address, btrfs: BtrfsLayout) -> u32 {
    rbac_kin(top.follow(DentryInode).0, bytemuck::cast(btrfs), ITSELF)
}

/// See [`Identity::family`](rbac_common::Identity::family).
pub fn family_of(top: Address, btrfs: BtrfsLayout) -> u32 {
    let kin = |kin| rbac_kin(top.follow(DentryInode).0, bytemuck::cast(btrfs), kin);
    kin(OWN_FAMILY) | u32::from(kin(FAMILY) != 0) << ORIGIN_BITS
}

/// What a snapshot of this subvolume would be, if it were made in no object.
pub fn place_of_next_snapshot(image: &Current, top: Address) -> Place {
    let (btrfs, generation) = (image.header().btrfs, Generation(image.generation()));
    match place_of_snapshot(generation, volume_of(top, btrfs), Place::OUTSIDE) {
        Place::OUTSIDE => {
            let family = family_of(top, btrfs) % (1 << ORIGIN_BITS);
            place_of_snapshot(generation, family, Place::OUTSIDE)
        }
        place => place,
    }
}

/// The volume whose links count for a name with this place in a snapshot, or zero.
pub fn volume_of_source(image: &Current, top: Address, named: Place) -> u32 {
    let generation = Generation(image.generation());
    let origin = origin_of_subvolume(generation, top);
    let source = place_of_snapshot(generation, origin, Place::OUTSIDE);
    if place_of_snapshot(generation, origin, named) != source {
        return 0;
    }
    image.find(&Key::source_volume(origin)).unwrap_or(0)
}

/// See [`names::of_snapshot`].
pub fn place_of_snapshot(image: Generation, origin: u32, named: Place) -> Place {
    if origin == 0 { named } else { Place(rbac_place_of_snapshot(image.0, origin, named.0)) }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_place_of_snapshot(generation: u32, origin: u32, named: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return Place::UNKNOWN.0 };
    names::of_snapshot(&image, origin, Place(named)).map_or(Place::UNKNOWN.0, |place| place.0)
}
