//! What the kernel keeps for each task and each session.
//!
//! These maps outlive the daemon and are shared across upgrades. A change to their layout needs
//! new pin names and a way to carry sessions over.

use bytemuck::{Pod, Zeroable};

use crate::assert_size;
use crate::kernel::BtrfsLayout;
use crate::limits::{SESSIONS, TIES};
use crate::table::Identity;
use crate::tie::Tie;

/// A task's session, in one word so that it changes at once. Zero is no session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Ticket(pub u64);

impl Ticket {
    pub const NONE: Self = Self(0);
    /// The daemon itself, which no policy restricts. Only its threads inherit this.
    pub const AGENT: Self = Self(4);
    // These flags are in the ticket itself, so that a task stays confined or sealed even if its
    // session's record is lost.
    const CONFINED: u64 = 1;
    const SEALED: u64 = 2;
    const SERVICE: u64 = 8;
    const ADMITS_LOGINS: u64 = 16;
    const STARTING: u64 = 32;

    pub const fn new(session: u64, slot: u32, confined: bool, sealed: bool) -> Self {
        let flags = (Self::CONFINED * confined as u64) | (Self::SEALED * sealed as u64);
        Self(session << 24 | (slot as u64) << 8 | flags)
    }

    pub const fn session(self) -> u64 {
        self.0 >> 24
    }

    pub const fn slot(self) -> u32 {
        (self.0 >> 8) as u32 & (SESSIONS as u32 - 1)
    }

    pub const fn is_confined(self) -> bool {
        self.0 & Self::CONFINED != 0
    }

    #[must_use]
    pub const fn unsealed(self) -> Self {
        Self(self.0 & !Self::SEALED)
    }

    pub const fn is_sealed(self) -> bool {
        self.0 & Self::SEALED != 0
    }

    #[must_use]
    pub const fn of_service(self, admits_logins: bool) -> Self {
        Self(self.0 | Self::SERVICE | (Self::ADMITS_LOGINS * admits_logins as u64))
    }

    pub const fn is_service(self) -> bool {
        self.0 & Self::SERVICE != 0
    }

    /// The service is one such as sshd, which takes on a user's ids only for that user's login.
    pub const fn admits_logins(self) -> bool {
        self.0 & Self::ADMITS_LOGINS != 0
    }

    /// Only a service's ticket can be.
    #[must_use]
    pub const fn starting(self, is_starting: bool) -> Self {
        Self(self.0 & !Self::STARTING | (Self::STARTING * (is_starting & self.is_service()) as u64))
    }

    /// The task is still systemd's own code, which prepares to run the unit's program. It has the
    /// service's roles, and is not confined yet.
    pub const fn is_starting(self) -> bool {
        self.0 & Self::STARTING != 0
    }

    #[must_use]
    pub const fn unconfined(self) -> Self {
        Self(self.0 & !Self::CONFINED)
    }

    /// In no session, but as sealed and confined as before.
    #[must_use]
    pub const fn without_session(self) -> Self {
        Self(self.0 & (Self::CONFINED | Self::SEALED))
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Task {
    pub ticket: Ticket,
    /// The ticket under which the [`TaskCount`] counts this task, until it exits.
    pub counted: Ticket,
    pub command: Command,
    /// The answer to [`Command::FIND_TIE`]. A file of an overlay is in two places.
    pub found: [Tie; 2],
    /// From here to `undumpable`, only a process's first thread has them for all. No hook sees a
    /// mapping or a connection end, so these may be no more.
    pub ties: [Tie; TIES],
    /// Nonzero if `ties` had no room for one.
    pub has_more_ties: u64,
    /// Whose part of the [list](crate::listing) has the process.
    pub listed_in: Ticket,
    /// The ticket under which it first read what needs a role, or its parent did, or systemd for it.
    pub read_as: Ticket,
    /// The label of an object that it has read so, and that allows no core dump.
    pub undumpable: u64,
    /// See [`Self::is_apart`].
    pub apart: u64,
    /// Nonzero while the task runs the very program that its unit names.
    pub first_program: u64,
}
assert_size!(Task, 400);

impl Task {
    /// The task is a login, or has entered a unit's cgroup without systemd. Neither it nor its
    /// children ever join a service.
    pub const fn is_apart(&self) -> bool {
        self.apart != 0
    }

    pub const fn has_ties(&self) -> bool {
        self.ties[0].0 != Tie::NONE.0
    }

    pub const fn set_apart(&mut self) {
        self.apart |= 1;
    }

    /// Under a lock, it or an ancestor has entered a mount namespace that others have made.
    pub const fn is_visitor(&self) -> bool {
        self.apart & 2 != 0
    }

    pub const fn set_visitor(&mut self) {
        self.apart |= 2;
    }
}

/// A task that queues signal 0 with this value says that it is a login, and leaves its service.
pub const LOGIN_SIGNAL_VALUE: u64 = u64::from_le_bytes(*b"rbaclogn");

/// How the daemon has a hook act for it: it stores this, makes a system call, and reads it back.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Command {
    pub verb: u32,
    pub outcome: u32,
    pub ticket: Ticket,
    pub refuse_traced: u64,
    /// The daemon passes the layout here because the btrfs module may have been loaded after the
    /// image in force was built.
    pub btrfs: BtrfsLayout,
    pub identity: Identity,
    pub label: u64,
}

impl Command {
    /// The next signal sent moves its target to the session of `ticket`.
    pub const JOIN: u32 = 1;
    /// The next open with [`Self::IDENTIFY_FLAG`] is denied, and fills in `identity` and the
    /// object's `label`.
    pub const IDENTIFY: u32 = 2;
    /// Each thread that is signalled gets the service's `ticket`, or none, if it is in the cgroup
    /// whose id is `label` by systemd's doing. Zero stands for systemd itself. `outcome` counts those
    /// that had another.
    pub const ADOPT: u32 = 3;
    /// The same, for threads in no session only.
    pub const ADOPT_IDLE: u32 = 4;
    /// The same for a cgroup that gives no ticket: a thread loses one only if its service has gone.
    pub const RELEASE: u32 = 5;
    /// [`Self::ADOPT`] under a lock, where root can have a process born in any cgroup. It changes the
    /// session only of a thread whose service has gone.
    pub const FOLLOW: u32 = 6;
    /// `O_ASYNC`, which means nothing to `open`. Other opens need not look for a command.
    pub const IDENTIFY_FLAG: u32 = crate::kernel::O_ASYNC;

    /// The next signal sent looks for a debugger from another session in the session of `ticket`,
    /// from the position in `label` on. If there is one, the outcome is [`Self::TRACED`], `ticket`
    /// is its own, and `label` has its pid in the high half and the next position in the low.
    pub const FIND_TRACER: u32 = 16;
    /// From the next signal on, and for as long as it lives, the sender ends the ties that have lost their role.
    pub const ATTEND: u32 = 17;
    /// The next signal replaces the address of a task in `label` with its pid.
    pub const FIND_PID: u32 = 18;
    /// The next signal looks at what its target has mapped and connected to, from the position in `label` on.
    /// It stops at a tie other than the one in `ticket`, or sooner, and leaves the next position there.
    pub const FIND_TIE: u32 = 19;
    /// The next signal adds the tie in `label` to its target's, or takes it out.
    pub const TIE: u32 = 20;
    pub const UNTIE: u32 = 21;
    /// The next signal puts its target's [`Program::label`] in `label`. If the binary has left that object, it
    /// has none from then on.
    pub const FIND_PROGRAM: u32 = 22;

    /// A position below this is an address. From here on it counts descriptors, until [`Self::END`].
    pub const DESCRIPTORS: u64 = 1 << 63;
    pub const END: u64 = u64::MAX;

    pub const DONE: u32 = 1;
    /// A debugger holds the target, and would gain its roles.
    pub const TRACED: u32 = 2;
}

/// The living tasks of one session slot.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct TaskCount {
    pub tasks: u64,
    /// The boot clock when a task last left.
    pub left_at: u64,
}

/// What a process runs, if grants hold for that. Only its first thread has one.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Program {
    /// Of the object that its binary was in.
    pub label: u64,
    /// It holds while the kernel's count of the task's execs is this.
    pub execs: u64,
}

/// A file in the list of those that sessions have made.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct MadeFile {
    pub device: u32,
    pub generation: u32,
    pub inode: u64,
    /// An address that tells it from others with these numbers, where there can be any.
    pub within: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Maker {
    pub session: u64,
    /// For a service, whose session outlasts each run, the id of its cgroup. Otherwise zero.
    pub run: u64,
}
