//! Which place a file has, by whatever route it was reached.

use rbac_common::kernel::Field::*;
use rbac_common::{Place, Row};

use crate::cache::directories::{may_be_snapshot, place_within};
use crate::cache::files::{Name, has_own_dentry};
use crate::cache::places::{Places, Table};
use crate::path::children::rbac_child;
use crate::path::links::{rbac_is_searched, with_binding};
use crate::path::walk::place_of_name;
use crate::sys::{Address, Current, Typed};

/// An open file's place, and its dentry.
pub fn locate_file(image: &Current, file: Typed) -> (Place, Address) {
    let (dentry, inode) = (file.follow(FileDentry), file.follow(FileInode));
    if has_own_dentry(file) {
        if let Some(place) =
            Places::of(image.generation()).and_then(|it| it.find(Table::Files, inode.address()))
        {
            return (place, dentry.address());
        }
        let name = Name::begin(dentry);
        if let Some(named) = remembered_place(image, name) {
            let place = with_binding(image, named, dentry.address());
            // Until the search has ended, a file that is just losing this name may have a governed one.
            let is_settled = place.row() != Row::UNKNOWN
                && (!named.has(Place::LINKS)
                    || rbac_is_searched(image.generation(), inode.address().0) != 0);
            if let Some(places) = Places::of(image.generation()).filter(|_| is_settled) {
                name.remember(places, inode, inode.follow(InodeSuper).read(SuperMagic), place);
            }
            return (place, dentry.address());
        }
    }
    walk_to_file(image, file)
}

pub fn walk_to_file(image: &Current, file: Typed) -> (Place, Address) {
    let dentry = real_dentry(file.address());
    (place_of(image, dentry), dentry)
}

/// For a dentry that is a hook's argument.
pub fn place_of_argument(image: &Current, dentry: Typed) -> Place {
    let dentry = dentry.untrusted(DentryParent);
    match remembered_place(image, Name::begin(dentry)) {
        Some(place) => with_binding(image, place, dentry.address()),
        None => place_of(image, dentry.address()),
    }
}

/// Before Linux 6.5, the real file behind an overlay's carries the overlay's dentry. Any name of
/// its inode will do instead, since all of a file's names are in one object.
pub fn real_dentry(file: Address) -> Address {
    let dentry = file.follow(FileDentry);
    let inode = file.follow(FileInode);
    if dentry.follow(DentryInode) == inode {
        return dentry;
    }
    let alias = inode.follow(InodeAliases);
    if alias.is_null() { alias } else { alias.container(DentryAlias) }
}

/// The place of the file that `dentry` names, or of the name if there is no file yet.
pub fn place_of(image: &Current, dentry: Address) -> Place {
    with_binding(image, place_of_name(image, dentry), dentry)
}

/// Of the name, which a file that is bound by inode does not have.
fn remembered_place(image: &Current, name: Name) -> Option<Place> {
    let places = Places::of(image.generation()).filter(|_| !may_be_snapshot(name.dentry))?;
    let parent = name.parent();
    let mut place = place_within(places, parent)?;
    if place.has(Place::ANCESTOR) {
        place = match places.find(Table::Directories, name.dentry.follow(DentryInode).address()) {
            Some(own) => own,
            None => place_by_name(image, name, parent.address(), place)?,
        };
    }
    Some(place)
}

fn place_by_name(image: &Current, name: Name, parent: Address, directory: Place) -> Option<Place> {
    let dentry = name.dentry;
    if dentry.address() == parent {
        return None;
    }
    let (text, length) = (dentry.follow(DentryName).address(), dentry.read(DentryNameLength));
    let place = Place(rbac_child(image.generation(), directory.0, text.0, length));
    // A rename between reading the parent and the name could pair one with another's.
    name.is_unmoved().then_some(place)
}
