//! Opening, executing, reading and writing.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::kernel::{TRIAL_ANSWER, TRIAL_FLAGS};
use rbac_common::{Action, Command, Image, Ops, Place, Row, is_confined};

use super::files::{
    filesystem_of, is_shared_copy, is_ungoverned_channel, is_unnamed, wanted_to_read,
};
use super::mappings::guard_with_real_files;
use super::narrowing::asks_about;
use super::remains::is_cut_off;
use super::sockets::guard_socket_file;
use super::tracing::may_use_memory;
use crate::cache::files::{place_by_directory, place_of_file};
use crate::cache::filesystems::is_ungoverned;
use crate::cache::verdicts::{self, Mark};
use crate::hooks::guard::{
    Outcome, Refusal, enforce, guard, guard_content, label, strictest_if_adrift,
};
use crate::path::links::identity;
use crate::path::locate::{locate_file, place_of, real_dentry};
use crate::report::send::add;
use crate::sys::abi::*;
use crate::sys::syscall::{CALLS, is_among};
use crate::sys::{
    Address, Current, Typed, argument, current, is_capable, is_narrowed, opaque, pointer_argument,
    syscall, unknown,
};
use crate::task::session::{own_ticket, state_of};
use crate::task::standing::rbac_note_maker;

#[lsm(hook = "file_open")]
pub fn file_open(context: LsmContext) -> i32 {
    if is_cut_off() {
        return -EACCES;
    }
    let file = pointer_argument::<0>(&context);
    let flags: u32 = file.read(FileFlags);
    if flags & Command::IDENTIFY_FLAG != 0 {
        if flags & TRIAL_FLAGS == TRIAL_FLAGS {
            return -TRIAL_ANSWER;
        }
        let answer = enforce(|image| identify_for_agent(image, file.address()));
        if answer != 0 {
            return answer;
        }
    }
    let found = match place_of_file(file) {
        None => {
            let filesystem = filesystem_of(file);
            if is_ungoverned(filesystem) {
                return 0;
            }
            place_by_directory(file, filesystem.read(SuperMagic))
        }
        found => found,
    };
    let wanted = wanted_to_open(flags, file.read(FileMode));
    let is_remembered = |place: &Place| {
        verdicts::allow_marked(*place, wanted, Mark::Read)
            || verdicts::allow_file(
                *place,
                wanted,
                pointer_argument::<0>(&context),
                Some(Mark::Read),
            )
    };
    if let Some(place) = found.filter(is_remembered) {
        count_open(place);
        return 0;
    }
    enforce(|image| {
        let (file, wanted) = (file.untrusted(FileInode), Ops(unknown(wanted.0)));
        let (place, dentry) = locate_file(image, file);
        if !verdicts::allow_marked(place, wanted, Mark::Read)
            && !verdicts::allow_file(place, wanted, file, Some(Mark::Read))
        {
            let executes = wanted == Ops::EXECUTE;
            if (place.row() == Row::OUTSIDE
                && is_unnamed(file)
                && (!executes || is_shared_copy(file)))
                || is_reconnecting(file, place)
                || (wanted == Ops::READ && is_for_maintenance(image, file))
            {
                return Ok(());
            }
            // Only local filesystems tell of a new file sooner.
            if is_narrowed() && is_new(file) && asks_about(image, place, Ops::MADE) {
                rbac_note_maker(image.generation(), file.follow(FileInode).address().0);
            }
            let (place, wanted) = strictest_if_adrift(image, place, dentry, wanted);
            let action = if executes { Action::Exec } else { action_of_open(file) };
            guard_content(image, place, dentry, wanted, action)?;
        }
        count_open(place);
        Ok(())
    })
}

fn count_open(place: Place) {
    if place.row() != Row::OUTSIDE {
        add(|counters| &mut counters.allowed);
    }
}

fn wanted_to_open(flags: u32, mode: u32) -> Ops {
    if flags & OPENED_TO_EXECUTE != 0 {
        return Ops::EXECUTE;
    }
    let created = mode & FMODE_CREATED != 0;
    let writes = mode & FMODE_WRITE != 0;
    let only_adds = created || flags & O_APPEND != 0;
    let truncates = !created && flags & O_TRUNC != 0;
    // Access mode 3 neither reads nor writes, yet allows ioctls.
    Ops::READ.when(mode & FMODE_READ != 0 || !writes)
        | Ops::APPEND.when(writes && only_adds)
        | Ops::WRITE.when(truncates || (writes && !only_adds))
}

/// Tells `learn` of an open that needs more the next time, when its file is there.
fn action_of_open(file: Typed) -> Action {
    let again = wanted_to_open(file.read(FileFlags), file.read::<u32>(FileMode) & !FMODE_CREATED);
    if is_new(file) && again.intersects(Ops::WRITE) { Action::OpenAnew } else { Action::Open }
}

/// If the daemon opens the file only to identify it, fills in the answer and refuses the open.
fn identify_for_agent(image: &Current, file: Address) -> Outcome {
    let task = state_of(current()).map_err(|_| Refusal::Denied)?;
    let Some(task) = task.filter(|task| task.command.verb == Command::IDENTIFY) else {
        return Ok(());
    };
    task.command.identity = identity(real_dentry(file), task.command.btrfs);
    task.command.label = label(image, place_of(image, real_dentry(file)).row());
    task.command.outcome = Command::DONE;
    Err(Refusal::Denied)
}

/// To open a directory by handle, the kernel first finds its name by reading the directories
/// above it. User space only ever gets a directory that is connected.
fn is_reconnecting(file: Typed, place: Place) -> bool {
    place == Place::ADRIFT && file.follow(FileInode).read::<u16>(InodeMode) & S_IFMT == S_IFDIR
}

/// `fsfreeze`, `fstrim` and their like open the top of a mount only to name its filesystem. Whatever
/// else the descriptor is used for is checked then. `opendir` is still refused at once, because
/// some programs take a directory that they fail to read for an empty one.
fn is_for_maintenance(image: &Current, file: Typed) -> bool {
    const OPENDIR: u32 = O_DIRECTORY | O_NONBLOCK;
    is_top_of_mount(file)
        && file.read::<u32>(FileFlags) & OPENDIR != OPENDIR
        && image.row(Row::OUTSIDE).is_some_and(|row| row.has(Row::CHECKS_LISTING))
        && is_capable(CAP_SYS_ADMIN)
        && own_ticket().is_ok_and(|ticket| !is_confined(image, ticket))
}

fn is_top_of_mount(file: Typed) -> bool {
    file.follow(FileInode).read::<u16>(InodeMode) & S_IFMT == S_IFDIR
        && file.follow(FileMount).follow(VisibleMountRoot).address()
            == file.follow(FileDentry).address()
}

/// Stands in for the next hook, for the directories that may have been opened without a role.
#[lsm(hook = "file_permission")]
pub fn guard_listing(context: LsmContext) -> i32 {
    let file = pointer_argument::<0>(&context);
    if !is_top_of_mount(file) {
        return 0;
    }
    enforce(|image| {
        let file = file.untrusted(FileInode);
        let (place, dentry) = locate_file(image, file);
        if is_reconnecting(file, place) {
            return Ok(());
        }
        guard(image, place, dentry, Ops::READ, Action::Read)
    })
}

/// Some kernels read and write a loop device's file through this hook, from a worker in no session.
/// Whoever set the device up was checked when they opened the file.
fn is_loop_worker() -> bool {
    current().read::<u32>(TaskFlags) & PF_LOOP_WORKER == PF_LOOP_WORKER
}

/// Every read and write of an open file, so that losing a role ends its use at once.
#[lsm(hook = "file_permission")]
pub fn file_permission(context: LsmContext) -> i32 {
    if is_cut_off() {
        return -EACCES;
    }
    let (file, mask) = (pointer_argument::<0>(&context), argument::<1>(&context));
    let transfer = Ops(Ops::READ.0 + (mask & MAY_WRITE) as u32 / MAY_WRITE as u32);
    let is_remembered = |place| {
        verdicts::allow(place, transfer)
            || verdicts::allow_file(place, transfer, pointer_argument::<0>(&context), None)
    };
    if place_of_file(file).is_some_and(is_remembered) {
        return 0;
    }
    // Read again, so that the lines above need not keep them.
    let (file, mask) = (pointer_argument::<0>(&context), argument::<1>(&context));
    let filesystem = filesystem_of(file);
    let magic: u64 = filesystem.read(SuperMagic);
    // Hidden, or the compiler would sort this test among those below.
    if opaque(magic) == PIPEFS_MAGIC {
        return 0;
    }
    if magic == SOCKFS_MAGIC {
        let sends = mask & MAY_WRITE != 0;
        return guard_socket_file(file, if sends { Action::Send } else { Action::Receive });
    }
    if magic == OVERLAY_MAGIC && mask & MAY_WRITE != 0 && may_be_splice(file) {
        let file = file.untrusted(FileInode);
        return enforce(|image| guard_with_real_files(image, file, Ops::WRITE, Action::Write));
    }
    if magic == PROC_MAGIC && !may_use_memory(file) {
        return -EACCES;
    }
    if is_ungoverned(filesystem) || filesystem.read::<u64>(SuperFlags) & SB_NOUSER != 0 {
        return 0;
    }
    enforce(|image| {
        let file = file.untrusted(FileInode);
        let wanted = if mask & MAY_WRITE != 0 {
            Ops::WRITE
        } else if mask & MAY_READ != 0 {
            wanted_to_read(file.read(FileFlags))
        } else {
            return Ok(());
        };
        let wanted = Ops(unknown(wanted.0));
        let (place, dentry) = locate_file(image, file);
        if verdicts::allow(place, wanted)
            || is_ungoverned_channel(file, place)
            || is_reconnecting(file, place)
            || is_loop_worker()
        {
            return Ok(());
        }
        let (wanted, action) = match wanted {
            Ops::WRITE if only_appends(file) => (Ops::APPEND, Action::Write),
            Ops::WRITE => (Ops::WRITE, Action::Write),
            _ => (wanted, Action::Read),
        };
        let (place, wanted) = strictest_if_adrift(image, place, dentry, wanted);
        if verdicts::allow(place, wanted) || verdicts::allow_file(place, wanted, file, None) {
            return Ok(());
        }
        guard_content(image, place, dentry, wanted, action).map_err(|refusal| {
            // On this error `cp` and `cat` go back to plain writes, which `append` allows.
            if is_new(file) && is_among!(syscall::number(), copy_file_range) {
                Refusal::CrossesObjects
            } else {
                refusal
            }
        })
    })
}

/// For a splice into an overlay, the kernel runs no hook for the real file, so this one must check both.
fn may_be_splice(file: Typed) -> bool {
    let call = syscall::number();
    let is_plain = is_among!(call, sequential_writes)
        | is_among!(call, placed_writes)
        | is_among!(call, copy_file_range)
        | (call == CALLS.pwritev2);
    !is_plain && file.follow(FileInode).read::<u16>(InodeMode) & S_IFMT == S_IFREG
}

/// The hook is not told what kind of write this is: `fallocate` and `RWF_NOAPPEND` look like any
/// other. So only system calls that are known to add at the end count as appending.
fn only_appends(file: Typed) -> bool {
    let call = syscall::number();
    let sequential = is_among!(call, sequential_writes);
    if file.read::<u32>(FileFlags) & O_APPEND == 0 {
        // `cmd > new-file` writes without O_APPEND.
        return sequential
            && is_new(file)
            && file.read::<i64>(FilePosition) >= file.follow(FileInode).read::<i64>(InodeSize);
    }
    sequential
        || is_among!(call, placed_writes)
        || (call == CALLS.pwritev2 && syscall::sixth_argument() & RWF_NOAPPEND == 0)
}

fn is_new(file: Typed) -> bool {
    file.read::<u32>(FileMode) & FMODE_CREATED != 0
}

/// Clearing `O_APPEND` would turn `append` into `write`.
#[lsm(hook = "file_fcntl")]
pub fn file_fcntl(context: LsmContext) -> i32 {
    let file = pointer_argument::<0>(&context).untrusted(FileInode);
    if argument::<1>(&context) as u32 != F_SETFL
        || argument::<2>(&context) as u32 & O_APPEND != 0
        || file.read::<u32>(FileMode) & FMODE_WRITE == 0
        || file.follow(FileInode).read::<u16>(InodeMode) & S_IFMT != S_IFREG
    {
        return 0;
    }
    enforce(|image| guard_with_real_files(image, file, Ops::WRITE, Action::Fcntl))
}
