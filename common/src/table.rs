//! The image's hash table. Every key lives in one of two buckets, so a lookup needs no loop.

use bytemuck::{Pod, Zeroable};

use crate::assert_size;
use crate::tie::Tie;

/// Names are looked up in chunks of this size, so that they match exactly with a small key.
pub const CHUNK_BYTES: usize = 16;

/// Set by a hook in a grant that has allowed something.
pub const USED: u16 = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Key([u64; 3]);

impl Key {
    /// Gives the [`Place`](crate::image::Place) of a filesystem's root.
    pub const fn filesystem(device: u32) -> Self {
        Self::new(1, device as u64, [0, 0])
    }

    /// Gives the node for the next chunk, or after the last a [`Place`](crate::image::Place).
    /// The first chunk's `node` is the directory's row. `remaining` counts this chunk's bytes.
    pub const fn name(node: u32, remaining: u32, chunk: [u64; 2]) -> Self {
        Self::new(2, (remaining as u64) << 32 | node as u64, chunk)
    }

    /// Gives the start of the [automaton](crate::glob) for the patterns in a directory.
    pub const fn patterns(directory: u32) -> Self {
        Self::new(16, directory as u64, [0, 0])
    }

    /// Gives a [`Place`](crate::image::Place) that stands for all directories whose contents have
    /// the same objects as this one's. Absent if that is its own.
    pub const fn alike(directory: u32) -> Self {
        Self::new(17, directory as u64, [0, 0])
    }

    /// Gives the [`Place`](crate::image::Place) of the object that has all the policy paths beneath
    /// a directory. Absent if they are of several.
    pub const fn sole_object(directory: u32) -> Self {
        Self::new(18, directory as u64, [0, 0])
    }

    /// Gives the [`Place`](crate::image::Place) of a file with several links, in a copy of its disk too.
    pub const fn link(file: Identity) -> Self {
        let device = if file.volume == 0 { file.device } else { 0 };
        Self::new(
            3,
            device as u64,
            [file.inode, (file.volume as u64) << 32 | file.generation as u64],
        )
    }

    /// Gives the [volume](Identity::volume) of the subvolume that has this origin's place now.
    pub const fn source_volume(origin: u32) -> Self {
        Self::new(8, origin as u64, [0, 0])
    }

    /// For an [origin](ORIGIN_BITS). The low half is the [`Place`](crate::image::Place) of the
    /// filesystem or subvolume that the policy's paths lead to. The high half is the object around it.
    pub const fn origin(origin: u32) -> Self {
        Self::new(7, origin as u64, [0, 0])
    }

    /// Present for a filesystem whose search for links is unfinished or has failed. The low half is
    /// the [`Place`](crate::image::Place) of its other files with several names. The high half is a
    /// Unix time: a file that has not changed since then is known to be where its name says.
    pub const fn other_links(device: u32) -> Self {
        Self::new(5, device as u64, [0, 0])
    }

    /// Present if, on such a filesystem, no search can take a file out of this object.
    pub const fn settled_object(device: u32, object: u32) -> Self {
        Self::new(6, device as u64, [object as u64, 0])
    }

    /// Gives the [`Place`](crate::image::Place) of each object that a filesystem's files may be in,
    /// counted from zero. Absent if there are too many.
    pub const fn possible_object(device: u32, index: u32) -> Self {
        Self::new(32, device as u64, [index as u64, 0])
    }

    /// Gives the start of the automaton for units' names, if the policy has services. Its answer is
    /// the index of the 64-bit word that has the unit's [`Ticket`](crate::task::Ticket).
    pub const fn unit_names() -> Self {
        Self::new(33, 0, [0, 0])
    }

    /// Gives the [`Place`](crate::image::Place) of a tie's object, if that has [`Row::TIES`](crate::Row::TIES).
    pub const fn object_of(tie: Tie) -> Self {
        Self::new(34, 0, [tie.object(), 0])
    }

    /// Gives the [`Place`](crate::image::Place) of this host's own port, if any of that number is in an object.
    pub const fn port(port: u16) -> Self {
        Self::new(35, port as u64, [0, 0])
    }

    /// Gives one more than the length of each prefix that has the port in an object, from the longest.
    pub const fn prefix_length(port: u16, index: u32) -> Self {
        Self::new(36, port as u64, [index as u64, 0])
    }

    /// Gives the [`Place`](crate::image::Place) of a network's port.
    pub const fn network(port: u16, length: u32, prefix: [u64; 2]) -> Self {
        Self::new(37, (length as u64) << 16 | port as u64, prefix)
    }

    /// Gives the [`Place`](crate::image::Place) of a [`BuiltIn`](crate::BuiltIn), if the policy has a lock.
    pub const fn built_in(object: u32) -> Self {
        Self::new(38, object as u64, [0, 0])
    }

    /// Gives [`FREE_DISK`](crate::FREE_DISK) or its opposite, by the number that the kernel gives no other disk.
    pub const fn disk(sequence: u64) -> Self {
        Self::new(39, 0, [sequence, 0])
    }

    /// Present for the device number of a free disk, and of each partition of one.
    pub const fn free_device(device: u32) -> Self {
        Self::new(40, device as u64, [0, 0])
    }

    /// Gives the offset at which a loop device has its file, once that module is loaded.
    pub const fn loop_file() -> Self {
        Self::new(41, 0, [0, 0])
    }

    /// Present for the [words](crate::words_of) of each name that one of rbacd's maps has, under a lock.
    pub const fn own_map(name: [u64; 2]) -> Self {
        Self::new(42, 0, name)
    }

    /// Gives four 16-bit fields, one for each operation of its kind: a timeline's number, and [`USED`].
    /// The grant holds where all of `narrowing` does, and with [`Row::BY_PROGRAM`](crate::Row::BY_PROGRAM) for
    /// the object whose label is `program`.
    pub const fn grant(role: u32, object: u32, kind: u32, narrowing: u8, program: u64) -> Self {
        let which = (narrowing as u64) << 40 | (kind as u64) << 32 | object as u64;
        Self::new(4, role as u64, [which, program])
    }

    /// The kinds of grant: an ordinary role's operations on files, a level's, and `connect`.
    pub const ON_FILES: u32 = 0;
    pub const BY_LEVEL: u32 = 1;
    pub const ON_SOCKETS: u32 = 2;

    /// Of a grant's key.
    pub const fn kind_and_narrowing(&self) -> (u32, u8) {
        ((self.0[1] >> 32) as u8 as u32, (self.0[1] >> 40) as u8)
    }

    /// The role and the object, if this is a grant's key.
    pub const fn as_grant(&self) -> Option<(u32, u32)> {
        if self.0[0] >> 56 == 4 { Some((self.0[0] as u32, self.0[1] as u32)) } else { None }
    }

    const fn new(kind: u64, first: u64, rest: [u64; 2]) -> Self {
        Self([kind << 56 | first, rest[0], rest[1]])
    }

    /// The two buckets, out of `buckets`, in which this key may be.
    pub const fn buckets(&self, seed: u64, buckets: u32) -> [u32; 2] {
        let hash = mix(mix(mix(mix(seed ^ self.0[0]) ^ self.0[1]) ^ self.0[2]));
        let buckets = buckets as u64;
        [(((hash >> 32) * buckets) >> 32) as u32, (((hash & 0xffff_ffff) * buckets) >> 32) as u32]
    }

    /// `==` would become a call that compares byte by byte.
    pub(crate) const fn matches(&self, other: &Self) -> bool {
        (self.0[0] ^ other.0[0]) | (self.0[1] ^ other.0[1]) | (self.0[2] ^ other.0[2]) == 0
    }
}

pub const fn mix(word: u64) -> u64 {
    let product = word.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}

/// An inode, told apart from later ones with the same number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Identity {
    pub inode: u64,
    pub device: u32,
    pub generation: u32,
    /// On btrfs, a hash of when the subvolume's top directory was made. Its snapshots have the same, and so do theirs.
    /// The bit above the [`ORIGIN_BITS`] is set in a snapshot.
    pub family: u32,
    /// A hash of the filesystem's UUID, or of the subvolume's on btrfs, where each numbers its inodes anew. Zero if there is none.
    pub volume: u32,
}

/// A snapshot is known by its *origin*: a family or a volume, of so many bits.
pub const ORIGIN_BITS: u32 = 31;

/// The origin of every subvolume, where the kernel does not describe btrfs.
pub const ANY_SUBVOLUME: u32 = 2;

/// A value of zero is an empty entry.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    pub key: Key,
    pub value: u64,
}

pub type Bucket = [Entry; 2];
assert_size!(Bucket, 64);

/// A bucket lies outside the image, so nothing can be said of the key.
#[derive(Debug, PartialEq)]
pub struct Malformed;
