//! Run-time events, by administrators and by delegates.

use rbac_engine::{ADMINISTRATOR_PRIORITY, DELEGATE_PRIORITY, Demand, Effect, Engine, Proof};
use rbac_fleet::member::Turn;
use rbac_protocol::reports;
use rbac_terms::limits::HIGHEST_PRIORITY;
use rbac_terms::{Duration, Event, Fact, Name, Reason, Refusal};

use super::caller::Caller;
use super::proofs::Intent;
use crate::audit::notes::{about_event, about_role};
use crate::audit::{Kind, Record};
use crate::core::{Core, Trail};
use crate::failure::Failure;

/// When an event applies, for how long, and at which rank.
pub struct Terms {
    pub lasting: Option<Duration>,
    pub after: Option<Duration>,
    pub priority: Option<i64>,
    pub until_event: Option<Name>,
    pub reason: String,
}

pub async fn raise_event(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    event: Event,
    terms: Terms,
) -> Result<reports::Override, Failure> {
    let Terms { lasting, priority, .. } = terms;
    let by = caller.user().to_string();
    let effect = Effect {
        event: event.clone(),
        lasting,
        priority: priority.unwrap_or(ADMINISTRATOR_PRIORITY),
        by: by.clone(),
    };
    let raised = try_raise(core, turn, caller, effect.clone(), &terms).await;
    if let Err(Failure::Refused(refusal)) = &raised {
        let record = about_event(&event).quoted("by", &by).word("reason", &refusal.reason);
        core.log_throttled(caller.uid, record.result(false));
    }
    let (id, delegation) = raised?;
    let standing = all_overrides(core).into_iter().find(|it| it.id == id);
    // A named event leaves nothing standing, and a trigger may have replaced any other.
    Ok(standing.unwrap_or_else(|| reports::Override {
        id: None,
        in_effect: id.is_none(),
        from: core.time(core.engine().now()),
        until: None,
        pending: false,
        priority: if delegation.is_some() { DELEGATE_PRIORITY } else { effect.priority },
        event,
        by,
        until_event: None,
        delegation,
        host: core.engine().membership().map(|it| it.host.clone()),
        unsent: false,
        unsigned: caller.peer.unsigned.get().is_some(),
    }))
}

/// Returns the id that `reset` takes, and for a delegate the role that allowed it.
async fn try_raise(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    mut effect: Effect,
    terms: &Terms,
) -> Result<(Option<u64>, Option<Name>), Failure> {
    let Terms { lasting, after, priority, .. } = *terms;
    let is_roots_loss = !caller.is_admin && caller.is_root_or_admin() && effect.event.is_loss();
    let delegate = if is_roots_loss {
        None
    } else {
        caller.require_admin_or_delegate(core, "raise events")?
    };
    if priority.is_some() && !is_roots_loss {
        caller.require_admin("choose a priority")?;
    }
    if priority.is_some_and(|priority| !(-HIGHEST_PRIORITY..=HIGHEST_PRIORITY).contains(&priority))
    {
        let advice = format!("choose from -{HIGHEST_PRIORITY} to {HIGHEST_PRIORITY}");
        return Err(Refusal::new(Reason::Invalid, "the priority is out of range", advice).into());
    }
    rbac_engine::check_reason(&terms.reason)?;
    let mut person = None;
    if let Event::Set(Fact::Assigned { user, .. }, _) = &mut effect.event {
        caller.accounts.require_lookup()?;
        // The policy may name someone whose account is yet to come.
        let policy = core.policy();
        if let Some(entry) = policy.service_of(user).filter(|entry| *entry != user) {
            let message = format!("{user} shares its session with every unit of `{entry}`");
            let advice = format!("name `{entry}`, or give the unit an entry of its own");
            return Err(Refusal::new(Reason::Invalid, message, advice).into());
        }
        if !policy.users.contains_key(user) && !policy.services.contains_key(user) {
            caller.accounts.account(user)?;
        }
        let known = caller.accounts.person(user);
        *user = known.name.clone();
        person = Some(known);
    }
    let act = |engine: &mut Engine, _: &Proof, trail: &mut Trail| {
        if let Some(person) = &person {
            engine.update_groups(person);
        }
        let (event, until_event) = (effect.event.clone(), terms.until_event.clone());
        trail.is_loss = event.is_loss();
        // What takes something away is never refused.
        let takes_away =
            matches!(&event, Event::Set(fact, false) if after.is_none() && engine.is_so(fact));
        trail.payer = delegate.filter(|_| !takes_away).map(|_| caller.uid);
        let text = event.to_string();
        let (id, delegation) = match delegate {
            Some(session) => {
                (engine.command_as_delegate(session, event, [lasting, after], until_event))
                    .map(|(id, role)| (id, Some(role)))
            }
            None if is_roots_loss => {
                Ok((engine.take_away(effect.clone(), after, until_event)?, None))
            }
            None => Ok((engine.command(effect.clone(), after, until_event)?, None)),
        }?;
        let about =
            |op, id| Record::new(Kind::Change, op).number("rbac_id", id).quoted("event", &text);
        let by = &**caller.user();
        if let Some((id, after)) = id.zip(after) {
            let due = after.after(engine.now(), &engine.policy().zone);
            let record = about("postpone", id).instant("from", Some(due)).quoted("by", by);
            trail.records.push(record.text("text", &terms.reason).result(true));
        } else {
            trail.comment.clone_from(&terms.reason);
        }
        trail.records.extend(of_delegate(caller, delegation.as_ref(), &text, id));
        trail.records.extend(of_tolerance(caller, &text).filter(|_| !trail.is_loss));
        let awaited = id.zip(terms.until_event.as_deref());
        trail.records.extend(awaited.map(|(id, name)| {
            about("await", id).quoted("until_event", name).quoted("by", by).result(true)
        }));
        Ok((id, delegation))
    };
    order(core, turn, caller, act).await
}

async fn order<T>(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    act: impl Fn(&mut Engine, &Proof, &mut Trail) -> Result<T, Refusal>,
) -> Result<T, Failure> {
    let intent = Intent { person: &caller.person, uid: caller.uid, deed: None };
    intent.carry_out(core, turn, caller.peer, |_| Demand::default(), act).await
}

pub fn overrides(core: &Core, caller: &Caller) -> Result<Vec<reports::Override>, Failure> {
    let delegate = if caller.is_auditor {
        None
    } else {
        caller.require_admin_or_delegate(core, "list overrides")?
    };
    let mut all = all_overrides(core);
    if let Some(delegations) = delegate.map(|id| core.engine().delegations_in(id)) {
        all.retain(|it| core.engine().is_within(&delegations, &it.event));
    }
    Ok(all)
}

fn all_overrides(core: &Core) -> Vec<reports::Override> {
    let (engine, state) = (core.engine(), core.engine().state());
    let is_unsent = |order: &Option<Name>| order.as_ref().is_some_and(|it| engine.is_unsent(it));
    // A trigger's event names no host, nor does one from before this host joined.
    let is_own = |host: &Option<Name>| {
        host.is_some() && host.as_ref() == engine.membership().map(|it| &it.host)
    };
    let standing = state.overrides.standing().iter().flat_map(|(fact, stack)| {
        stack.iter().map(|it| reports::Override {
            id: Some(it.id),
            event: Event::Set(fact.clone(), it.value),
            by: it.by.clone(),
            priority: it.priority,
            from: core.time(it.since),
            until: core.finite_time(it.until),
            pending: false,
            in_effect: core.engine().is_so(fact) == it.value,
            until_event: it.until_event.clone(),
            delegation: it.delegation.clone(),
            host: it.host.clone(),
            unsent: is_unsent(&it.order),
            unsigned: it.order.is_none() && is_own(&it.host),
        })
    });
    let pending = state.overrides.pending().iter().map(|(id, it)| reports::Override {
        id: Some(*id),
        event: it.effect.event.clone(),
        by: it.effect.by.clone(),
        priority: it.effect.priority,
        from: core.time(it.due),
        until: it
            .effect
            .lasting
            .map(|lasting| core.time(lasting.after(it.due, &core.policy().zone))),
        pending: true,
        in_effect: false,
        until_event: it.until_event.clone(),
        delegation: it.delegation.clone(),
        host: it.host.clone(),
        unsent: is_unsent(&it.order),
        unsigned: it.order.is_none() && is_own(&it.host),
    });
    let mut all: Vec<_> = standing.chain(pending).collect();
    all.sort_by_key(|it| it.id);
    all
}

pub async fn reset(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    id: u64,
    reason: &str,
) -> Result<Event, Failure> {
    let (record, by) = (Record::new(Kind::Change, "reset").number("rbac_id", id), &**caller.user());
    let delegate = caller.require_admin_or_delegate(core, "reset an override");
    let act = |engine: &mut Engine, _: &Proof, trail: &mut Trail| {
        rbac_engine::check_reason(reason)?;
        let is_roots_loss = caller.is_root_or_admin() && engine.is_reset_a_loss(id);
        let (event, role) = match if is_roots_loss { None } else { delegate.clone()? } {
            Some(session) => {
                engine.reset_as_delegate(session, id).map(|(it, role)| (it, Some(role)))?
            }
            None => (engine.reset(id, caller.user())?, None),
        };
        trail.is_loss = matches!(event, Event::Set(_, true));
        trail.payer = (role.is_some() && !trail.is_loss).then_some(caller.uid);
        let record = record.clone().quoted("event", event.to_string()).quoted("by", by);
        trail.records.push(record.text("text", reason).result(true));
        trail.records.extend(of_delegate(caller, role.as_ref(), "reset", Some(id)));
        trail.records.extend(of_tolerance(caller, "reset").filter(|_| !trail.is_loss));
        Ok(event)
    };
    let dropped = order(core, turn, caller, act).await;
    if let Err(Failure::Refused(refusal)) = &dropped {
        core.log_throttled(
            caller.uid,
            record.quoted("by", by).word("reason", &refusal.reason).result(false),
        );
    }
    dropped
}

/// Beside the act's own record: in which role and session a delegate did it.
fn of_delegate(caller: &Caller, role: Option<&Name>, act: &str, id: Option<u64>) -> Option<Record> {
    let record = about_role("administer", caller.user(), caller.uid, role?)
        .number("rbac_sid", caller.session?);
    let record = id.into_iter().fold(record, |record, id| record.number("rbac_id", id));
    Some(record.quoted("event", act).quoted("by", &**caller.user()).result(true))
}

/// Beside the act's own record: that only audit mode has let root do it.
fn of_tolerance(caller: &Caller, act: &str) -> Option<Record> {
    let record = || {
        Record::new(Kind::Change, "unsigned").quoted("event", act).quoted("by", &**caller.user())
    };
    caller.is_tolerated.then(|| record().number("permissive", true).result(true))
}
