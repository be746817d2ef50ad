//! Which processes have governed data in their memory.

use rbac_common::{Image, Ops, Question, Row, Ticket};

use crate::cache::verdicts::{self, Mark};
use crate::sys::{Current, TASKS, leader};
use crate::task::session::own_ticket;

/// For an access that has just been allowed. Nonzero if it cannot be noted.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_note_reading(question: u64) -> u32 {
    let question = Question(question);
    let Some(image) = Current::of(question.generation()) else { return 1 };
    let Some(row) = image.row(question.row()) else { return 1 };
    if question.wanted().intersects(Ops::READ) && row.needs_role(Ops::READ) {
        let Ok(ticket) = own_ticket() else { return 1 };
        // With no session, only a grant to its program has let it.
        if ticket != Ticket::AGENT {
            let Some(process) = TASKS.get_or_create(leader()) else { return 1 };
            if process.read_as == Ticket::NONE && ticket.session() != 0 {
                process.read_as = ticket;
            }
            if !row.has(Row::CORE_DUMPS) {
                process.undumpable = row.label;
            }
        }
    }
    verdicts::mark(question, Mark::Read);
    0
}
