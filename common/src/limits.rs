//! Every bound of the kernel side.

/// Sessions alive at once.
pub const SESSIONS: usize = 1 << 15;
/// Objects, plus directories that lead to a policy path.
pub const ROWS: u32 = 1 << 21;
/// Distinct time windows on grants.
pub const GRANT_TIMELINES: usize = 1 << 15;
/// Directories whose place is remembered, and as many files.
pub const CACHED_DIRECTORIES: usize = 1 << 13;
/// Verdicts that are remembered in all, and for one task.
pub const MEMOS: usize = 1 << 12;
pub const MEMOS_PER_TASK: usize = 16;
/// Filesystems that can be listed as having no object.
pub const UNGOVERNED_FILESYSTEMS: usize = 1 << 10;
/// Steps in one search; running out is a denial.
pub const STEPS: u32 = 1 << 20;
/// The image grows by pages of this size.
pub const PAGE_BYTES: usize = 1 << 18;
/// The largest image.
pub const IMAGE_BYTES: usize = 1 << 31;
/// Decisions waiting for the daemon; about a thousand fit.
pub const EVENT_RING_BYTES: usize = 1 << 21;
/// One notice for each session fits, so none is lost.
pub const ACCESS_RING_BYTES: usize = 1 << 22;
pub const RECENT_ACCESSES: usize = 4096;
pub const NOTICE_RING_BYTES: usize = SESSIONS * 16;
/// How much of a path, from its end, a decision record keeps.
pub const LOGGED_PATH_BYTES: usize = 512;
/// The longest file name, with its terminator.
pub const NAME_BYTES: usize = 256;

/// Files that have been given a second name during a search for links. A later one may take the place.
pub const FRESH_LINKS: usize = 65_536;
/// How many of them may fall on one place. dpkg links each file of a package before it moves any.
pub const LINKS_ALIKE: usize = 16;
/// Reads and writes that are remembered as just reported.
pub const RECENT_REPORTS: usize = 256;
/// Kinds of would-be denial that are remembered as waiting in a crowded ring.
pub const WAITING_KINDS: usize = 4096;
/// Processes whose latest new file is remembered. Another may take the place.
pub const CREATORS: usize = 4096;

/// Debuggers from other sessions that one session can have at once.
pub const TRACERS: usize = 8;
/// Objects on one filesystem that are tried for a file with no known name.
pub const OBJECTS_TRIED: usize = 128;
/// Different ties that are noted for one process.
pub const TIES: usize = 32;
/// Files that living sessions have made in objects with a grant of `create`.
pub const MADE_FILES: usize = 1 << 22;
/// Slices above a unit that are looked up in `[services]`.
pub const SLICES: usize = 16;
/// Processes with ties, plus their sessions.
pub const TIED_PROCESSES: usize = 1 << 22;
