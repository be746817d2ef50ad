//! How large a policy may be.

/// All files together.
pub const BYTES: usize = 64 << 20;
pub const FILES: usize = 4096;
pub const INCLUDE_DEPTH: usize = 8;
pub const ROLES: usize = 65_536;
pub const OBJECTS: usize = 1_000_000;
/// Entries of `tcp`, in all objects.
pub const PORTS: usize = 65_536;
pub const PATH_DEPTH: usize = 512;
/// Paths with a `*` in them.
pub const PATTERNS: usize = 4096;
/// The states of the automata that they become, and the work of finding those.
pub const PATTERN_STATES: usize = 32_768;
pub const PATTERN_STEPS: usize = 20_000_000;
pub const FILE_NAME_BYTES: usize = 255;
pub const NAME_BYTES: usize = 128;
/// Schedules that name other schedules.
pub const SCHEDULE_DEPTH: usize = 16;
/// Patterns, lists and tables in one schedule.
pub const SCHEDULE_PARTS: usize = 2048;
pub const LEVELS: usize = 1024;
/// The labels of one domain, and those with categories that objects have.
pub const LABELS: usize = 4096;
/// The tables in one list of limits.
pub const LIMITS: usize = 16;
pub const DESCRIPTION_BYTES: usize = 512;
pub const SERVICES: usize = 1024;
pub const TRIGGERS: usize = 1024;
/// The highest priority that a policy can give an event or a schedule.
pub const HIGHEST_PRIORITY: i64 = 1_000_000;
pub const REASON_BYTES: usize = 512;
pub const TESTS: usize = 10_000;
/// Of a lock.
pub const SIGNERS: usize = 64;
