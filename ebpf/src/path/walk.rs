//! Finds a name's place from its filesystem and the names above it, ignoring mounts.
//!
//! The walk climbs until it meets a place that it knows. If policy paths lie beneath that, it
//! looks up the one name below, and climbs again as far as that name. So it needs no stack, and
//! only the top levels of a deep path are ever read.
//!
//! A name and its parent are read between two readings of the dentry's sequence count, with a fence
//! inside each, as the kernel's own lookups do.

use core::ops::ControlFlow::{self, Break, Continue};

use rbac_common::kernel::Field::*;
use rbac_common::names::{Lookup, Name};
use rbac_common::temporary::Cut;
use rbac_common::{Key, ORIGIN_BITS, Place, Repeat};

use crate::cache::directories::{place_in_directory, rbac_remember_directory};
use crate::path::children::rbac_step_lookup;
use crate::path::snapshots::{origin_of_filesystem, origin_of_subvolume, place_of_snapshot};
use crate::sys::{Address, Current, Generation, exists, fence, opaque, steps};

/// In the unknown row if the walk fails, runs out of steps or ends away from the root.
pub fn place_of_name(image: &Current, dentry: Address) -> Place {
    Place(rbac_walk(image.generation(), dentry.0))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_walk(generation: u32, dentry: u64) -> u32 {
    let (target, null) = (Address(dentry), Address::NULL);
    let mut walk = Walk {
        target,
        home: null,
        cursor: target,
        below: null,
        below_parent: null,
        anchor: null,
        anchor_place: Place::UNKNOWN,
        answer: Place::UNKNOWN,
        lookup: Lookup::new(Place::UNKNOWN, null, 0, Cut(0)),
        sequence: 0,
        origin: 0,
        mount: null,
    };
    Generation(generation).repeat(&mut walk);
    walk.answer.0
}

steps!(rbac_step_walk, Walk, |generation, walk| walk.step(Generation(generation)).is_break());

#[repr(C)]
pub struct Walk {
    target: Address,
    /// The directory that this climb found the target in; null if its place is not to be kept.
    home: Address,
    cursor: Address,
    /// The last name climbed from, and the directory that held it.
    below: Address,
    below_parent: Address,
    /// The deepest name whose place is settled.
    anchor: Address,
    anchor_place: Place,
    answer: Place,
    /// Its name is that of `below` while that is being matched, and otherwise null.
    lookup: Lookup<Address>,
    sequence: u32,
    /// Of the first snapshot that this climb has passed, or [`STOP_AT_SNAPSHOT`].
    origin: u32,
    /// How far the search for an unlisted filesystem's oldest mount has come.
    mount: Address,
}

/// The last climb has shown that the first snapshot on the way has its source's place.
const STOP_AT_SNAPSHOT: u32 = 1 << ORIGIN_BITS;

const _: () = assert!(size_of::<Walk>() == 14 * 8);

impl Walk {
    fn step(&mut self, image: Generation) -> ControlFlow<()> {
        if !self.lookup.name.is_null() {
            return self.match_name(image);
        }
        // Hidden, or the compiler would copy the arrival into each way of finding a place.
        match opaque(self.climb(image)?.map_or(0, |place| place.0.into())) {
            0 => Continue(()),
            place => self.arrive(image, Place(place as u32)),
        }
    }

    /// Gives the cursor's place if that is known, and otherwise moves the cursor up.
    fn climb(&mut self, image: Generation) -> ControlFlow<(), Option<Place>> {
        let cursor = self.cursor;
        if cursor.is_null() {
            return Break(());
        }
        let mut origin = origin_of_subvolume(image, cursor);
        if cursor == self.anchor {
            self.anchor_place = place_of_snapshot(image, origin, self.anchor_place);
            // Remembering this place spares the directories beside this one a walk of their own.
            if !self.below.is_null() && !self.anchor_place.has(Place::ANCESTOR) {
                rbac_remember_directory(image.0, cursor.0, self.anchor_place.beneath().0);
            }
            return Continue(Some(self.anchor_place));
        }
        if !self.below.is_null()
            && let Some(place) = place_in_directory(image, cursor.follow(DentryInode))
        {
            return Continue(Some(place));
        }

        let filesystem = cursor.follow(DentrySuper);
        let parent = cursor.follow(DentryParent);
        let Ok(root) = image.find(&Key::filesystem(filesystem.read(SuperDevice))) else {
            return Break(());
        };
        let root = Place(root);
        let at_top = parent == cursor;
        let mut is_in_copy = false;
        if root.0 == 0 && origin == 0 {
            let of_filesystem = origin_of_filesystem(image, cursor);
            (origin, is_in_copy) =
                if at_top { (of_filesystem, false) } else { (0, of_filesystem != 0) };
        }
        // The daemon has placed the top of a filesystem that it lists.
        if origin != 0 && (root.0 == 0 || !at_top) {
            match self.origin {
                STOP_AT_SNAPSHOT => {
                    return Continue(Some(place_of_snapshot(image, origin, Place::OUTSIDE)));
                }
                0 if root.0 == 0 || root.has(Place::ANCESTOR) => self.origin = origin,
                _ => {}
            }
        }
        let settled = if is_in_copy {
            None
        } else if root.0 == 0 {
            match self.leave_unlisted(filesystem, at_top) {
                Unlisted::Inside => None,
                Unlisted::Left => return Continue(None),
                Unlisted::Nowhere => Some(Place::OUTSIDE),
            }
        } else if !root.has(Place::ANCESTOR) || cursor == filesystem.follow(SuperRoot) {
            Some(root)
        } else if at_top {
            // Disconnected, as after `open_by_handle_at` with cold caches.
            self.answer = Place::ADRIFT;
            return Break(());
        } else {
            None
        };

        if cursor == self.target && !at_top {
            self.home = parent;
        }
        if settled.is_none() {
            self.below = cursor;
            self.below_parent = parent;
            self.cursor = parent;
        }
        Continue(settled)
    }

    /// A filesystem that the daemon has not listed yet stands where it was first mounted, so
    /// mounting one over or beneath a policy path opens no gap.
    fn leave_unlisted(&mut self, filesystem: Address, at_top: bool) -> Unlisted {
        // A filesystem from a user namespace does not take the place of its mount point. Otherwise
        // a user could mount files of their own making into an object.
        if filesystem.follow(SuperUserNamespace).read::<u32>(UserNamespaceLevel) != 0 {
            return Unlisted::Nowhere;
        }
        let mount = match self.oldest_mount(filesystem) {
            Some(mount) if mount.is_null() => return Unlisted::Nowhere,
            Some(mount) => mount,
            None => return Unlisted::Left,
        };
        if !at_top && self.cursor != mount.follow(MountRoot) {
            return Unlisted::Inside;
        }
        if mount.follow(MountParent) == mount {
            // The filesystem is not mounted anywhere, unless it is the initial root. It may be
            // mounted later, so its place is not remembered.
            if filesystem == self.target.follow(DentrySuper) {
                self.home = Address::NULL;
            }
            return Unlisted::Nowhere;
        }
        self.cursor = mount.follow(MountPoint);
        Unlisted::Left
    }

    /// Null if the filesystem has no mount. `None` after one step of the search for it.
    fn oldest_mount(&mut self, filesystem: Address) -> Option<Address> {
        let list = filesystem.member(SuperMounts);
        if exists(MountInstance) {
            // A ring, with the oldest first.
            let first: Address = list.load();
            let is_empty = first == list || first.is_null();
            return Some(if is_empty { Address::NULL } else { first.container(MountInstance) });
        }
        // Since Linux 6.18, a chain with the newest first.
        if self.mount.follow(MountSuper) != filesystem {
            self.mount = list.load();
            return self.mount.is_null().then_some(Address::NULL);
        }
        let older = self.mount.follow(MountOlder);
        if older.is_null() {
            return Some(self.mount);
        }
        self.mount = older;
        None
    }

    fn arrive(&mut self, image: Generation, place: Place) -> ControlFlow<()> {
        let is_target = self.below.is_null();
        if !place.has(Place::ANCESTOR) {
            let origin = self.origin % STOP_AT_SNAPSHOT;
            if place_of_snapshot(image, origin, place.beneath()) != place.beneath() {
                let again = self.restart();
                self.origin = STOP_AT_SNAPSHOT;
                return again;
            }
            self.remember_home(image, place.beneath());
            self.answer = if is_target { place } else { place.beneath() };
            return Break(());
        }
        if is_target {
            self.answer = place;
            return Break(());
        }
        if self.below == self.target {
            self.remember_home(image, place);
        }

        // A rename between reading the parent and the name could pair one with another's.
        self.sequence = self.below.read(DentrySequence);
        fence();
        if self.sequence & 1 != 0 || self.below.follow(DentryParent) != self.below_parent {
            return self.restart();
        }
        let length = self.below.read(DentryNameLength);
        let name = self.below.follow(DentryName);
        self.lookup = Lookup::new(place, name, length, name.cut(length));
        if name.is_null() { Break(()) } else { Continue(()) }
    }

    fn match_name(&mut self, image: Generation) -> ControlFlow<()> {
        if rbac_step_lookup(image.0, (&raw mut self.lookup).cast()) == 0 {
            return Continue(());
        }
        fence();
        if self.below.read::<u32>(DentrySequence) == self.sequence {
            (self.anchor, self.anchor_place) = (self.below, self.lookup.place);
            if self.anchor_place == Place::UNKNOWN {
                return Break(());
            }
        }
        self.restart()
    }

    fn restart(&mut self) -> ControlFlow<()> {
        self.lookup.name = Address::NULL;
        self.cursor = self.target;
        self.home = Address::NULL;
        self.below = Address::NULL;
        self.origin = 0;
        Continue(())
    }

    fn remember_home(&self, image: Generation, place: Place) {
        if !self.home.is_null() {
            rbac_remember_directory(image.0, self.home.0, place.0);
        }
    }
}

enum Unlisted {
    Inside,
    /// The cursor has moved to the mount point, or the search for it goes on.
    Left,
    Nowhere,
}
