//! What requesters, the approver and an administrator do to the engine.

use rbac_engine::{ADMINISTRATOR_PRIORITY, Effect, Engine, Opening, Proof};
use rbac_terms::{Asked, Event, Fact, Name, Reason, RequestState, Wanted};
use rbac_tests::scenario::{APPROVER, Decision, HOUR, SESSIONS};

use super::hours;

/// Returns whether it was accepted. `None` for a request by someone who will never have the role,
/// which the reference cannot foresee.
pub fn decide(engine: &mut Engine, user: &Name, role: &Name, decision: Decision) -> Option<bool> {
    let (approver, proof) = (Name::from(APPROVER), Proof::default());
    let open = engine.state().sessions.ids_of(&approver).next();
    let session = open.or_else(|| {
        let wanted = Wanted { roles: vec!["lead".into()], ..Wanted::default() };
        let opening =
            Opening { user: approver.clone(), slot: SESSIONS as u32, wanted, ..Opening::default() };
        Some(engine.open_session(opening, &proof).unwrap())
    });
    let requests = engine.state().requests.clone();
    let mut own = requests.iter().filter(|(_, it)| (&it.user, &it.role) == (user, role));
    // With a reason of its own, so that it is not taken for an earlier one.
    let plain = Asked { reason: format!("after {:?}", requests.keys().max()), ..Asked::default() };
    let asked = match decision {
        Decision::Suspend | Decision::Resume => {
            let event =
                Event::Set(Fact::in_good_standing(user.clone()), decision == Decision::Resume);
            let effect = Effect {
                event,
                lasting: None,
                priority: ADMINISTRATOR_PRIORITY,
                by: "test".into(),
            };
            return Some(engine.command(effect, None, None).is_ok());
        }
        Decision::Review => {
            let emergency = own.find(|(_, it)| it.is_unreviewed());
            return Some(
                emergency
                    .is_some_and(|(id, _)| engine.approve(*id, &approver, session, &proof).is_ok()),
            );
        }
        Decision::Reject => {
            let open =
                own.filter(|(_, it)| it.state == RequestState::Approved || it.is_unreviewed());
            // An extension has gone with what it extends.
            open.for_each(|(id, _)| _ = engine.reject(*id, &approver, session));
            return Some(true);
        }
        Decision::Emergency => {
            return Some(engine.request(user, role, &Asked { emergency: true, ..plain }).is_ok());
        }
        Decision::Once => plain,
        Decision::Extend { hours: length } => {
            Asked { lasting: Some(hours(length)), extend: true, ..plain }
        }
        Decision::Span { ahead, hours: length } => {
            let at = (ahead > 0).then(|| engine.now().plus(ahead * HOUR).timestamp().to_string());
            Asked { lasting: Some(hours(length)), at, ..plain }
        }
    };
    match engine.request(user, role, &asked) {
        Ok(id) => Some(engine.approve(id, &approver, session, &proof).is_ok()),
        Err(it) if it.is(Reason::NotAssigned) || it.is(Reason::AssignmentClosed) => None,
        Err(_) => Some(false),
    }
}
