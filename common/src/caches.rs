//! What the hooks remember. It is one map, which they reach without a lookup and without the image.

use bytemuck::{Pod, Zeroable};

use crate::limits::{
    CACHED_DIRECTORIES, CREATORS, FRESH_LINKS, MEMOS, RECENT_ACCESSES, RECENT_REPORTS,
    UNGOVERNED_FILESYSTEMS, WAITING_KINDS,
};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Caches {
    /// Grows by [`Self::STEP`] whenever a verdict may have changed other than through time. A memo
    /// holds only in the epoch in which its decision began.
    pub epoch: u64,
    /// The generation of the image that `places` are of. While it is zero, none counts.
    pub places_of: u64,
    /// Nonzero only while no task can be confined, so that a file in no object concerns nobody.
    pub is_outside_free: u64,
    /// TAI less UTC, in nanoseconds.
    pub tai_offset: i64,
    /// The address of the daemon's task. While it is zero, the hooks end the processes with ties.
    pub attendant: u64,
    /// Nonzero while the hooks for NFS and SMB are attached.
    pub guards_servers: u64,
    /// The address of the last daemon's.
    pub mount_namespace: u64,
    /// Nonzero while the hooks for narrower grants are attached.
    pub is_narrowed: u64,
    /// A cache line each, which only the hooks read.
    pub memos: [[u64; 8]; MEMOS],
    /// For each memo that holds only for some files, which those are.
    pub memo_files: [u64; MEMOS],
    /// Device numbers of filesystems with no object. Empty once a session has been confined.
    pub ungoverned: [u32; UNGOVERNED_FILESYSTEMS],
    /// For directories and for files. Each word is part of an inode's address, and its place.
    pub places: [[u64; CACHED_DIRECTORIES]; 2],
    /// Hashes of the reads and writes that were reported within about a second.
    pub reported: [u64; RECENT_REPORTS],
    /// Hashes of the allowed accesses that were recorded within about a minute.
    pub recorded: [u64; RECENT_ACCESSES],
    /// Hashes of the kinds of would-be denial that have entered the ring while it was crowded.
    pub waiting: [u64; WAITING_KINDS],
    /// Hashes of the files whose names are known to be in one object, since the hooks saw each made.
    pub linked: [u64; FRESH_LINKS],
    /// The dentry of the file that each process has last made in an object.
    pub created: [u64; CREATORS],
    /// The threads that are making a mount which no daemon will see, and the dentry that each mounts on.
    pub mounters: [u64; CREATORS],
    pub mounting: [u64; CREATORS],
    /// Each word is part of a hash of a TCP connection and the epoch, and the row of its port.
    pub connections: [u64; MEMOS],
    /// The address of the host's own, once a hook has needed it.
    pub network_namespace: u64,
    /// Nonzero while the daemon has yet to take an [`OWNER_NOTICE`](crate::OWNER_NOTICE).
    pub told_of_owners: u64,
    /// The threads that are in a call which only slews the clock.
    pub slewing: [u64; 64],
}

impl Caches {
    /// What the programs are compiled to load where they want its address.
    pub const PLACEHOLDER: u64 = u64::from_le_bytes(*b"rbacache");

    /// In the epoch while the daemon changes sessions, and while it changes images. No memo is kept
    /// then, so a daemon that dies halfway leaves none that holds.
    pub const STORING: u64 = 1;
    pub const SWITCHING: u64 = 2;
    pub const STEP: u64 = 4;
}
