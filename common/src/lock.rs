//! What a lock keeps from root.

/// The objects that a policy with a lock has without defining them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum BuiltIn {
    Kernel,
    Disks,
    Clock,
    Programs,
    /// No role can have a grant on it.
    State,
}

impl BuiltIn {
    pub const ALL: [Self; 5] =
        [Self::Kernel, Self::Disks, Self::Clock, Self::Programs, Self::State];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Kernel => "@kernel",
            Self::Disks => "@disks",
            Self::Clock => "@clock",
            Self::Programs => "@rbacd",
            Self::State => "@rbacd-state",
        }
    }
}

/// The [`Program::label`](crate::Program::label) of a daemon that nobody can have tampered with.
pub const DAEMON_LABEL: u64 = u64::from_le_bytes(*b"@daemon\0");

/// The values of [`Key::disk`](crate::Key::disk).
pub const FREE_DISK: u32 = 1;
pub const GUARDED_DISK: u32 = 2;

/// The maps that belong to one set of programs, and those that all sets share.
pub const OWN_MAPS: [&str; 4] = ["IMAGE", "CACHES", "FLAGS_DISTANCE", "REAPER"];
pub const SHARED_MAPS: [&str; 12] = [
    "TASKS", "CENSUS", "NOTICES", "EVENTS", "COUNTERS", "MISSED", "TRACED", "MEMORIES", "TIED",
    "ACCESSES", "PROGRAMS", "MAKERS",
];
/// As the kernel has the name that aya gives the images and the caches.
pub const UNNAMED_MAP: &str = "standalone_arra";

/// The first 16 bytes, as the kernel keeps a map's name.
pub const fn words_of(name: &str) -> [u64; 2] {
    let (mut words, mut at) = ([0; 2], 0);
    while at < name.len() && at < 16 {
        words[at / 8] |= (name.as_bytes()[at] as u64) << (at % 8 * 8);
        at += 1;
    }
    words
}
