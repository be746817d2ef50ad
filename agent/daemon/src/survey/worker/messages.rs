//! What the daemon and its worker say to each other. Both are one build, so it may change freely.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use rbac_common::{Identity, ORIGIN_BITS};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub enum Job {
    Look(Look),
    Search(Search),
    /// Find the files that have all their names in these directories, and more than one.
    Enclose {
        directories: Vec<OsString>,
        on_btrfs: bool,
    },
    Inspect(Inspect),
    /// Say which of these still hold.
    Recall(Vec<Witness>),
    /// Ask the kernel which object a file is in.
    Label {
        path: OsString,
        on_btrfs: bool,
    },
}

/// Follow the symlinks in these paths, and ask the directories on the way if they ignore case.
#[derive(Serialize, Deserialize)]
pub struct Look {
    /// As [keys](rbac_policy::paths).
    pub paths: Vec<OsString>,
    /// Where some of them once led, by their place in the list.
    pub earlier: BTreeMap<usize, Vec<OsString>>,
    pub mounts: Vec<Point>,
    /// A hook has told of a new name, whose call may not have ended yet.
    pub awaits_changes: bool,
    /// The layers that some of them are known to lie in, likewise.
    pub layers: BTreeMap<usize, Vec<OsString>>,
}

/// A mount that paths lead to.
#[derive(Default, Serialize, Deserialize)]
pub struct Point {
    pub path: OsString,
    /// From the root of its filesystem.
    pub root: OsString,
    pub kind: String,
    /// An overlay's, less those that another overlay has too.
    pub layers: Vec<OsString>,
    /// It may be a snapshot, or have one.
    pub is_on_disk: bool,
    pub is_scannable: bool,
    /// A lookup in it would have something mounted.
    pub is_automount: bool,
    /// It has hung a worker already.
    pub is_silent: bool,
}

/// Find the files with several names in these trees, which are on one filesystem.
#[derive(Serialize, Deserialize)]
pub struct Search {
    pub roots: Vec<Root>,
    /// The paths of all the policy's trees, as keys. A root's search keeps to its own.
    pub trees: Vec<OsString>,
    /// They are not entered.
    pub mount_points: Vec<OsString>,
    /// The inode numbers of the files that are bound already. They are wanted even with one name.
    pub bound: Vec<u64>,
    pub on_btrfs: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Root {
    /// The tree, and the part of it to search. Both are keys.
    pub tree: OsString,
    pub path: OsString,
    pub mount: u64,
}

/// Find names that look like copies in `parents`, and symlinks beneath `roots`.
#[derive(Serialize, Deserialize)]
pub struct Inspect {
    pub parents: Vec<OsString>,
    pub roots: Vec<OsString>,
    /// Whether to read the directories within `roots` too.
    pub is_deep: bool,
    /// Those that are known to lie deeper.
    pub symlinks: Vec<OsString>,
    /// Each point, and whether its mount may be entered.
    pub mounts: Vec<(OsString, bool)>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Word {
    /// It is at work, and has seen this many names in this job.
    Alive(u64),
    /// The calls that follow concern this mount of a [`Look`].
    Entering(usize),
    /// Of a path that does not simply lead to itself.
    Led(usize, Lead),
    /// A symlink that a path leads through.
    Through(OsString),
    /// A directory that ignores case, or the errno with which it would not say.
    Folds(OsString, Option<i32>),
    /// The top of a mount, and of a subvolume that a path leads through or a search has passed.
    Mounted(usize, Top),
    Subvolume(OsString, Top),
    Linked(usize, #[serde(with = "crate::survey::identities")] Vec<Identity>),
    /// The tree of this root could not be read whole.
    Unfinished(usize, String),
    /// A file, and all of its names.
    Enclosed(#[serde(with = "crate::survey::identities")] Vec<Identity>, Vec<OsString>),
    /// How many files the filesystem of a search holds in all.
    AtMost(u64),
    /// In the tree of this root.
    Latest(usize, Witness),
    Holds(usize),
    Label(u64),
    /// A symlink that a search has passed.
    Passed(OsString),
    Copy(OsString),
    /// A symlink, and where it leads.
    Symlink(OsString, OsString),
    Failed(String),
    Done,
}

/// The latest change that a search has seen. An older image of the filesystem lacks it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Witness {
    pub changed: (i64, u32),
    pub path: OsString,
}

/// See [`Identity`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Top {
    pub volume: u32,
    pub family: u32,
    pub is_snapshot: bool,
    /// If not, it is more likely a snapshot than what snapshots are taken of.
    pub is_writable: bool,
}

impl Top {
    pub fn of(Identity { volume, family, .. }: Identity, path: &Path) -> Self {
        Self {
            volume,
            family: family % (1 << ORIGIN_BITS),
            is_snapshot: family >> ORIGIN_BITS != 0,
            is_writable: access(path, AccessFlags::W_OK) != Err(Errno::EROFS),
        }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Lead {
    To(OsString),
    /// Through a symlink at a name that its pattern matches.
    Also(OsString),
    /// Such a symlink that is not followed, and where it leads if that is known.
    Unfollowed(OsString, Option<OsString>),
    /// The same files are here too: in a layer of an overlay, or in the snapshots of ZFS.
    Layer(OsString),
    /// A layer whose path cannot be told.
    HiddenLayer(OsString),
    /// An earlier target or layer has gone.
    NoLonger(OsString),
    Fault(String),
    /// Into the silent mount at this point.
    Silent(OsString),
}

pub fn send(mut channel: impl Write, message: &impl Serialize) -> io::Result<()> {
    let body = postcard::to_stdvec(message).map_err(io::Error::other)?;
    channel.write_all(&[&body.len().to_ne_bytes()[..], &body].concat())
}

/// A timeout is `WouldBlock` only between messages, so that the next call can go on.
pub fn receive<T: DeserializeOwned>(channel: &mut impl io::BufRead) -> io::Result<T> {
    while let Err(error) = channel.fill_buf() {
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    let mut length = [0; size_of::<usize>()];
    read_whole(channel, &mut length)?;
    let mut body = vec![0; usize::from_ne_bytes(length)];
    read_whole(channel, &mut body)?;
    postcard::from_bytes(&body).map_err(io::Error::other)
}

fn read_whole(channel: &mut impl Read, bytes: &mut [u8]) -> io::Result<()> {
    channel.read_exact(bytes).map_err(io::Error::other)
}
