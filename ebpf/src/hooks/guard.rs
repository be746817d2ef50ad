//! From a place and the wanted operations to a hook's return value.

use rbac_common::arch::ARCH;
use rbac_common::kernel::Field::{DentrySuper, SuperDevice};
use rbac_common::limits::{OBJECTS_TRIED, ROWS};
use rbac_common::{
    Action, Actor, Cause, Image, Key, Ops, Place, Question, Row, Search, Ticket, Validity, Verdict,
    Windows,
};

use crate::cache::verdicts;
use crate::cache::verdicts::{Mark, rbac_keep_file, rbac_keep_verdict};
use crate::path::locate::{place_of, place_of_argument};
use crate::report::accesses::record_access;
use crate::report::send::{add, rbac_report, rbac_report_move, report, with_other_pid};
use crate::sys::abi::{EACCES, ENOMEM, EXDEV};
use crate::sys::{
    Address, Current, Generation, KernelClock, Typed, fence, is_narrowed, opaque, rounds, steps,
    unknown,
};
use crate::task::programs::own_program;
use crate::task::secrets::rbac_note_reading;
use crate::task::session::{UNREADABLE, rbac_own_ticket};
use crate::task::standing::rbac_with_standing;
use crate::task::ties::rbac_note_tie;
use crate::task::tracers::{HOLDERS, rbac_pid_of_tracer, rbac_ticket_of_tracer, rbac_tracers};

#[derive(Clone, Copy, PartialEq)]
pub enum Refusal {
    Denied,
    CrossesObjects,
    OutOfMemory,
}

pub type Outcome = Result<(), Refusal>;

/// Runs a hook's body against the image in force.
pub fn enforce(body: impl FnOnce(&Current) -> Outcome) -> i32 {
    let image = Current::get();
    // A row of a new image must not meet a memo from the epoch before the switch.
    if !ARCH.keeps_order {
        fence();
    }
    match image.map_or(Err(Refusal::Denied), |image| body(&image)) {
        Ok(()) => 0,
        Err(Refusal::Denied) => -EACCES,
        Err(Refusal::CrossesObjects) => -EXDEV,
        Err(Refusal::OutOfMemory) => -ENOMEM,
    }
}

/// For a dentry that is a hook's argument.
pub fn guard_argument(image: &Current, dentry: Typed, wanted: Ops, action: Action) -> Outcome {
    guard(image, place_of_argument(image, dentry), dentry.address(), wanted, action)
}

pub fn guard_dentry(image: &Current, dentry: Address, wanted: Ops, action: Action) -> Outcome {
    guard(image, place_of(image, dentry), dentry, wanted, action)
}

pub fn guard(image: &Current, place: Place, dentry: Address, ops: Ops, action: Action) -> Outcome {
    if verdicts::allow(place, ops) {
        return Ok(());
    }
    ask(question(image, place, ops), dentry, action).map(drop)
}

/// The same for an access that gives the process a file's content.
pub fn guard_content(
    image: &Current,
    place: Place,
    dentry: Address,
    ops: Ops,
    action: Action,
) -> Outcome {
    refused_by(rbac_note_reading(ask(question(image, place, ops), dentry, action)?))
}

/// For a mapping or a connection, which must end with the role.
pub fn guard_tie(
    image: &Current,
    place: Place,
    dentry: Address,
    ops: Ops,
    action: Action,
) -> Outcome {
    if verdicts::allow_marked(place, ops, Mark::Tied) {
        return Ok(());
    }
    let mut question = question(image, place, ops);
    if !verdicts::allow(place, ops) {
        question = ask(question, dentry, action)?;
    }
    refused_by(rbac_note_tie(question))
}

/// Packed, since the callers' frames lie under the deepest chain of calls.
fn question(image: &Current, place: Place, ops: Ops) -> u64 {
    opaque(Question::new(image.generation(), place.row(), ops).0)
}

fn refused_by(answer: u32) -> Outcome {
    if answer == 0 { Ok(()) } else { Err(Refusal::Denied) }
}

/// Gives the question as it was allowed, with what the file is to the session.
fn ask(question: u64, dentry: Address, action: Action) -> Result<u64, Refusal> {
    Some(rbac_guard(question, dentry.0, action as u32)).filter(|it| *it != 0).ok_or(Refusal::Denied)
}

/// Zero to deny.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_guard(question: u64, dentry: u64, action: u32) -> u64 {
    if is_narrowed() && verdicts::rbac_allow_owner(question, dentry) != 0 {
        return question | u64::from(Ops::OWNED.0);
    }
    let question = if is_narrowed() { rbac_with_standing(question, dentry) } else { question };
    let (verdict, tracer) = judge(question);
    if verdict == Verdict::AllowAndLog as u32 {
        return if rbac_log_access(question, dentry, action) == 0 { question } else { 0 };
    }
    if verdict > Verdict::AllowAndLog as u32 {
        rbac_log(question, dentry, action, verdict, tracer);
    } else if Question(question).wanted().intersects(Ops::STANDING) {
        rbac_keep_file(question, dentry);
    }
    if verdict == Verdict::Deny as u32 { 0 } else { question }
}

/// The current task's [`Verdict`], and which of its session's debuggers that is because of.
pub fn judge(question: u64) -> (u32, u32) {
    let mut verdict = rbac_decide(question, OWN, 0);
    let mut tracer = NO_TRACER;
    if (verdict == Verdict::Allow as u32 || verdict == Verdict::AllowAndLog as u32)
        && rbac_tracers() != 0
    {
        // A debugger can make the session's processes do anything, so it must be allowed too.
        for index in rounds(HOLDERS as usize) {
            let theirs = rbac_decide(
                Question(question).without_standing().0,
                rbac_ticket_of_tracer(index),
                0,
            );
            if theirs >= Verdict::WouldDeny as u32 {
                (verdict, tracer) = (theirs, index);
                break;
            }
        }
    }
    (verdict, tracer)
}

/// Stands for the current task's own ticket and program.
const OWN: u64 = u64::MAX;
pub const NO_TRACER: u32 = u32::MAX;

/// A [`Verdict`], as a number that grows with its severity.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_decide(question: u64, whose: u64, program: u64) -> u32 {
    let epoch = verdicts::begin();
    let mut search = Search::denying();
    rbac_begin_search(question, whose, program, (&raw mut search).cast());
    let question = Question(question);
    search.complete(&Generation(question.generation()));
    if whose == OWN && search.may_be_remembered() {
        let Validity { wall_from, wall_until, boot_until } = search.validity;
        rbac_keep_verdict(epoch, question.memo_key().0, wall_from, wall_until, boot_until);
    }
    search.severity()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_begin_search(
    question: u64,
    whose: u64,
    program: u64,
    search: *mut [u64; size_of::<Search>() / 8],
) -> u32 {
    let (ticket, program) =
        if whose == OWN { (rbac_own_ticket(), own_program()) } else { (whose, program) };
    let question = Question(question);
    // SAFETY: the one caller passes a search, which nothing else uses meanwhile.
    if let Some(search) = unsafe { search.cast::<Search>().as_mut() }
        && let Some(image) = Current::of(question.generation())
        && ticket != UNREADABLE
    {
        search.begin(
            &image,
            &KernelClock,
            Actor { ticket: Ticket(ticket), program },
            question.row(),
            question.wanted(),
        );
    }
    0
}

steps!(rbac_step_grants, Search);
steps!(rbac_step_windows, Windows);

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_log(
    question: u64,
    dentry: u64,
    action: u32,
    verdict: u32,
    tracer: u32,
) -> u32 {
    let question = Question(question);
    let (ops, cause) = match tracer {
        NO_TRACER => (question.wanted(), Cause::Policy),
        _ => (with_other_pid(question.wanted(), rbac_pid_of_tracer(tracer)), Cause::Traced),
    };
    rbac_report(rbac_label(question.0), dentry, ops.0, action, verdict << 16 | cause as u32)
}

/// Apart, since its caller's frame lies in the deepest chain of calls.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_label(question: u64) -> u64 {
    let question = Question(question);
    Current::of(question.generation()).map_or(0, |image| label(&image, question.row()))
}

/// Nonzero to deny, since it cannot be recorded.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_log_access(question: u64, dentry: u64, action: u32) -> u32 {
    let question = Question(question);
    let Some(image) = Current::of(question.generation()) else { return 1 };
    let Some(row) = image.row(question.row()) else { return 1 };
    let (ops, outcome) = (question.wanted().plain().0, (Verdict::AllowAndLog as u32) << 16);
    if record_access(dentry, ops, action, || rbac_report(row.label, dentry, ops, action, outcome)) {
        return 0;
    }
    if row.has(Row::AUDIT_ONLY) {
        add(|counters| &mut counters.lost);
        return 0;
    }
    report(row.label, Address(dentry), question.wanted(), action, Verdict::Deny, Cause::Unrecorded);
    1
}

/// A file with no known name may be in any object of its filesystem. So it counts as being in the
/// one that is least open to the current task.
pub fn strictest_if_adrift(
    image: &Current,
    place: Place,
    dentry: Address,
    wanted: Ops,
) -> (Place, Ops) {
    if place != Place::ADRIFT {
        return (place, wanted);
    }
    let row = rbac_strictest_row(image.generation(), dentry.0, wanted.0) % ROWS;
    (Place::new(row, 0), Ops(unknown((wanted | Ops::BEYOND_FILE).0)))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_strictest_row(generation: u32, dentry: u64, ops: u32) -> u32 {
    let mut strictest = 0;
    // The verifier goes through each round, so the rounds have no branch but their end.
    for index in 0..OBJECTS_TRIED as u32 {
        let question = rbac_possible_question(generation, dentry, ops, index);
        if question == 0 {
            break;
        }
        strictest = rbac_stricter(strictest, rbac_decide(question, OWN, 0), question);
    }
    // A debugger would be asked about that one object only.
    if strictest == 0 || rbac_tracers() != 0 { Row::UNKNOWN } else { strictest as u32 }
}

/// Both `strictest` and the result have a row in the low half, and its verdict in the high.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_stricter(strictest: u64, verdict: u32, question: u64) -> u64 {
    strictest.max(u64::from(verdict) << 32 | u64::from(Question(question).row()))
}

/// About one of the objects of the dentry's filesystem. Zero after the last.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_possible_question(
    generation: u32,
    dentry: u64,
    ops: u32,
    index: u32,
) -> u64 {
    let device = Address(dentry).follow(DentrySuper).read(SuperDevice);
    match Generation(generation)
        .find(&Key::possible_object(device, index))
        .unwrap_or(Place::UNKNOWN.0)
    {
        0 => 0,
        place => Question::new(generation, Place(place).row(), Ops(ops)).0,
    }
}

/// Refuses something that no role may do, unless nothing that it involves is enforced. It is
/// logged against the first of `places` that is in an object.
pub fn forbid(
    image: &Current,
    dentry: Address,
    places: [Place; 2],
    action: Action,
    cause: Cause,
) -> Outcome {
    let (label, verdict) = judge_forbidden(image, places);
    report(label, dentry, Ops::WRITE, action as u32, verdict, cause);
    if verdict == Verdict::Deny { Err(Refusal::Denied) } else { Ok(()) }
}

/// The same for a link or a rename that would change a file's object. Both pairs have the old first.
pub fn forbid_move(
    image: &Current,
    [old, new]: [Address; 2],
    places: [Place; 2],
    action: Action,
) -> Outcome {
    let (label, verdict) = judge_forbidden(image, places);
    rbac_report_move(label, old.0, new.0, action as u32, verdict as u32);
    if verdict == Verdict::Deny { Err(Refusal::CrossesObjects) } else { Ok(()) }
}

fn judge_forbidden(image: &Current, places: [Place; 2]) -> (u64, Verdict) {
    let [first, second] = [places[0].row(), places[1].row()];
    let is_enforced = |row| image.row(row).is_none_or(|row| row.has(Row::ENFORCED_WITHIN));
    let verdict =
        if is_enforced(first) | is_enforced(second) { Verdict::Deny } else { Verdict::WouldDeny };
    (label(image, if first == Row::OUTSIDE { second } else { first }), verdict)
}

pub fn label(image: &Current, row: u32) -> u64 {
    image.row(row).map_or(0, |row| row.label)
}
