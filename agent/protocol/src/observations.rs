//! What `learn` works from: all that audit mode has let through, and what the policy leaves open.

use rbac_terms::{Instant, Name};
use serde::{Deserialize, Serialize};

use crate::reports::ObservedAccess;

/// How the names begin of the objects that `learn` makes for confined sessions.
pub const LEARNED_FILES: &str = "learned-files";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Observations {
    /// Each with the last time that it was seen.
    pub seen: Vec<(Observation, Instant)>,
    /// When a record was last lost or suppressed.
    pub thinned: Option<Instant>,
    /// When one was last lost that may have been the only one of its kind.
    pub missed: Option<Instant>,
    /// When the policy in force was loaded.
    pub loaded: Option<Instant>,
}

/// Something that enforcement would have refused. An [`ObservedAccess`] can be read as one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Observation {
    /// It also has a path if its object is one of [`LEARNED_FILES`].
    #[serde(flatten)]
    pub access: ObservedAccess,
    /// As `[services]` would name it, if the process was a service's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<Name>,
    /// The binary of a person's process.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub change: Option<Change>,
    /// Why no grant would have helped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub obstacle: Option<Obstacle>,
}

/// What became of the name at an access's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    Created,
    /// It is the old or the new name of a rename, or the new one of a link.
    Moved,
}

/// Each `action` is the `op` of the audit record. A path starts with `...` if only its end is known.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Obstacle {
    /// A link or a rename would change a file's object, or move a policy path.
    Crossing { action: String, from: Spot, to: Spot },
    /// One process traced or inspected another.
    Trace { program: String },
    /// No role may do this.
    Forbidden { action: String, path: String },
    /// The kernel could not tell the file's object.
    Unplaced { path: String },
    /// A confined session used a file that no policy can name.
    Unnamed { path: String },
}

/// A name, and where it stood among the policy's paths.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Spot {
    pub path: String,
    pub object: Option<Name>,
    /// Its directory is not in that object.
    pub is_top: bool,
    /// A policy path leads through it, once symlinks are followed.
    #[serde(default)]
    pub leads_on: bool,
}

/// Data that lies open although the policy seems to cover it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Exposure {
    pub kind: ExposureKind,
    pub object: Name,
    /// The file or the symlink that is in the object.
    pub governed: String,
    /// The copy or the target, which is not.
    pub open: String,
    /// A path that would bring it in.
    pub remedy: Option<String>,
    /// The public object that has that very path now.
    pub remedy_is_in: Option<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ExposureKind {
    Copy,
    Symlink,
}

impl Exposure {
    pub fn message(&self) -> String {
        let Self { object, governed, open, .. } = self;
        match self.kind {
            ExposureKind::Copy => {
                format!("{open} looks like a copy of {governed}, but `{object}` leaves it open")
            }
            ExposureKind::Symlink => {
                format!("the symlink {governed} leads to {open}, so `{object}` does not protect it")
            }
        }
    }

    pub fn advice(&self) -> String {
        let object = &self.object;
        match (&self.remedy, &self.remedy_is_in) {
            (Some(path), None) => format!("add \"{path}\" to the paths of `{object}`"),
            (Some(path), Some(other)) => format!("move \"{path}\" from `{other}` to `{object}`"),
            (None, _) => "remove it, or govern its directory".into(),
        }
    }
}
