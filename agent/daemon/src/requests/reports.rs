//! Requests that only look.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rbac_analysis::explain::{AccessQuery, Explanation, circumstances_of, explain};
use rbac_engine::{Engine, Remaining};
use rbac_policy::{Entitlement, only};
use rbac_protocol::Explain;
use rbac_protocol::reports::{
    ActiveRole, Closed, Description, Export, Offer, Session, Usage, Whoami,
};
use rbac_terms::{Instant, Name, Person, Reason, Refusal, RoleId, SECOND, SessionId};

use super::caller::Caller;
use crate::core::Core;
use crate::failure::Failure;
use crate::fleet::{self, Consultation};
use crate::survey::owner_of;

pub fn session_report(core: &Core, id: SessionId) -> Result<Session, Failure> {
    let session = core.engine().session(id)?;
    // A change that has been made must not be reported as failed for want of this.
    let tasks = core.count_tasks(session.slot).unwrap_or(0);
    let host = core.engine().membership().map(|it| it.host.clone());
    Ok(Session { tasks, host, ..describe_session(core, id, session) })
}

/// It may be another host's.
fn describe_session(core: &Core, id: SessionId, session: &rbac_engine::Session) -> Session {
    let active = core.engine().ends_in(session).into_iter().map(|(activation, end)| ActiveRole {
        role: activation.role.clone(),
        since: core.time(activation.since),
        until: end.map(|end| core.time(end)),
        seconds_left: end.map(|end| seconds(end.since(core.engine().now()))),
        keep: session.wishes.get(&activation.role).is_some(),
    });
    Session {
        id,
        user: session.user.clone(),
        uid: session.uid,
        opened: core.time(session.opened),
        sealed: session.sealed,
        confined: session.confined,
        ended: session.ended,
        level: session.level.clone(),
        tasks: 0,
        processes: Vec::new(),
        host: None,
        active: active.collect(),
        waiting: session
            .wishes
            .iter()
            .map(|kept| kept.role.clone())
            .filter(|role| session.activation(role).is_none())
            .collect(),
    }
}

pub fn sessions(core: &Core, caller: &Caller) -> Result<Vec<Session>, Failure> {
    visible_sessions(core, caller, |_| true)
}

pub fn sessions_with(
    core: &Core,
    caller: &Caller,
    roles: &[Name],
) -> Result<Vec<Session>, Failure> {
    visible_sessions(core, caller, |it| roles.iter().any(|role| it.activation(role).is_some()))
}

fn visible_sessions(
    core: &Core,
    caller: &Caller,
    is_wanted: impl Fn(&rbac_engine::Session) -> bool,
) -> Result<Vec<Session>, Failure> {
    let all = core.engine().state().sessions.iter();
    let visible = all.filter(|(_, session)| caller.may_see(&session.user) && is_wanted(session));
    visible.map(|(id, _)| session_report(core, *id)).collect()
}

/// This host's own are fresher than what it has told the fleet.
pub fn all_sessions(
    core: &Core,
    caller: &Caller,
    consultation: Consultation,
) -> Result<Vec<Session>, Failure> {
    let mut all = sessions(core, caller)?;
    let here = core.engine().membership().map(|it| &it.host);
    for (host, id, session) in consultation.into_sessions()? {
        if Some(&host) != here && caller.may_see(&session.user) {
            all.push(Session { host: Some(host), ..describe_session(core, id, &session) });
        }
    }
    all.sort_by(|a, b| (&a.host, a.id).cmp(&(&b.host, b.id)));
    Ok(all)
}

pub fn whoami(core: &Core, caller: &Caller, consultation: Consultation) -> Result<Whoami, Failure> {
    let is_cut_off = consultation.cause().is_some();
    let engine = knowing(core, &caller.person)
        .knowing_claims(consultation.into_claims().unwrap_or_default());
    let session = caller.session.map(|id| session_report(core, id)).transpose()?;
    let (policy, holder) = (engine.policy(), engine.entitlement(caller.user()));
    let clearances = policy
        .subjects(&caller.person)
        .flat_map(|subject| &subject.clearances)
        .map(|(_, label)| label);
    let mut whoami = Whoami {
        user: caller.user().clone(),
        session,
        available: Vec::new(),
        unavailable: Vec::new(),
        descriptions: Vec::new(),
        awaiting: super::approvals::awaiting(core, &engine, caller.user()),
        administers: (caller.session.into_iter().flat_map(|id| engine.delegations_in(id)))
            .map(|it| (policy.roles.name(it.role).clone(), it.describe(policy)))
            .collect(),
        clearances: clearances
            .filter(|it| !it.categories.is_empty())
            .map(|it| policy.label_name(it))
            .collect(),
    };
    let could_activate = engine.could_activate(caller.user(), caller.session);
    let active: BTreeSet<&Name> =
        whoami.session.iter().flat_map(|it| &it.active).map(|it| &it.role).collect();
    for (id, _) in holder.activatable() {
        whoami.descriptions.extend(describe(&engine, &holder, id));
        let role = engine.policy().roles.name(id).clone();
        if active.contains(&role) {
            continue;
        }
        let offer = could_activate(id).and_then(|window| {
            let is_shared = is_cut_off && !engine.topics_for(&caller.person, [id]).is_empty();
            if is_shared { Err(fleet::unreachable()) } else { Ok(window) }
        });
        match offer {
            Ok(window) => {
                let needs_approval = engine.policy().roles[id].approval.is_some()
                    && !engine
                        .state()
                        .requests
                        .permitted(&engine.view(), &caller.person, id)
                        .contains(engine.now());
                whoami.available.push(Offer {
                    role,
                    until: core.finite_time(window.until),
                    needs_approval,
                    authenticate: policy.roles[id].authenticate,
                    reason: policy.roles[id].reason.as_ref().map(ToString::to_string),
                });
            }
            Err(refusal) => whoami.unavailable.push(Closed {
                role,
                opens: refusal.retry_at.map(|at| core.time(at)),
                refusal,
            }),
        }
    }
    Ok(whoami)
}

fn describe(engine: &Engine, holder: &Entitlement, role: RoleId) -> Option<Description> {
    let (view, policy) = (engine.view(), engine.policy());
    let juniors = holder.in_force(only(role)).into_iter().filter(|(_, during)| !during.is_never());
    let objects = juniors.flat_map(|(junior, _)| view.grants(junior)).filter_map(|(object, _)| {
        let description = policy.objects[object].description.clone()?;
        Some((policy.objects.name(object).clone(), description))
    });
    let it = Description {
        role: policy.roles.name(role).clone(),
        description: policy.roles[role].description.clone(),
        objects: objects.collect(),
    };
    (it.description.is_some() || !it.objects.is_empty()).then_some(it)
}

/// With no user, an administrator sees everyone who has used a limited role.
pub fn usage(
    core: &Core,
    caller: &Caller,
    user: Option<&str>,
    consultation: Consultation,
) -> Result<Vec<Usage>, Failure> {
    let person = subject(caller, user.unwrap_or(caller.user()), "see another user's usage")?;
    let engine = knowing(core, &person).knowing_claims(consultation.into_claims()?);
    let mut people = BTreeSet::from([person.name]);
    let mut roles = BTreeSet::new();
    if user.is_none() && caller.is_auditor {
        people.extend(engine.metered_users().cloned());
        roles.extend(engine.policy().roles.iter().map(|(role, _)| role));
    }
    let mut left: Vec<Remaining> = Vec::new();
    for holder in people.iter().map(|name| engine.entitlement(name)) {
        for role in holder.activatable().into_keys() {
            roles.insert(role);
            left.extend(
                engine.remaining(&holder.person, role).into_iter().filter(|it| it.user.is_some()),
            );
        }
    }
    let shared = roles.into_iter().flat_map(|role| engine.remaining(&Person::default(), role));
    left.extend(shared.filter(|it| it.user.is_none()));
    left.sort_by(|a, b| (a.role, &a.user).cmp(&(b.role, &b.user)));
    let report = |it: Remaining| Usage {
        role: engine.policy().roles.name(it.role).clone(),
        hosts: engine.hosts_using(it.role, it.user.clone()).into_iter().collect(),
        user: it.user,
        seconds_used: seconds(it.time_used.saturating_add(SECOND / 2)),
        seconds_left: it.limits.total_time.map(|total| seconds(total - it.time_used)),
        activations: it.activations,
        activations_left: it.limits.activations.map(|most| most.saturating_sub(it.activations)),
        running: it.running,
        concurrent_left: it.limits.concurrent.map(|most| most.saturating_sub(it.running)),
        per_activation: it.limits.per_activation.map(|longest| longest.to_string()),
        renews: core.finite_time(it.renews),
        per: it.limits.per.map(|per| per.label(engine.policy()).to_owned()),
        when: it.when.map(|_| engine.policy().schedule_label(it.when).to_owned()),
    };
    Ok(left.into_iter().map(report).collect())
}

pub fn export(core: &Core) -> Result<Export, Failure> {
    let rows = core.engine().state().changes_since(&Default::default()).and_then(|mut rows| {
        rows.push(core.engine().state().progress_row()?);
        Ok(rows)
    });
    let rows = rows.context("cannot write out the state")?.into_iter();
    let state = rows.filter_map(|row| Some((row.table.to_owned(), row.key, row.value?))).collect();
    Ok(Export {
        policy: core.policies().current.snapshot.clone(),
        spellings: core.policies().current.spellings.clone(),
        state,
        host: core.policy().hosts.here.clone(),
        former_hosts: core.policy().hosts.former.iter().cloned().collect(),
    })
}

pub fn path_in(asked: &Explain) -> Result<PathBuf, Refusal> {
    let path = rbac_policy::load::normal_path(&asked.path);
    Ok(path.map_err(|(fault, _)| invalid(format!("the path {fault}")))?.into())
}

/// `found` is the name of the object that the kernel has the file in, if it has been asked.
pub fn explain_access(
    core: &Core,
    caller: &Caller,
    asked: &Explain,
    found: Option<Option<Name>>,
) -> Result<Explanation, Failure> {
    let person = subject(caller, &asked.user, "ask about another user")?;
    let at_path = |path: &Path| owner_of(&core.survey().paths, path).map(|(object, _)| object);
    let object = match (rbac_policy::port_asked(asked.op, &asked.path), found) {
        (Some(port), _) => core.policy().object_with(port.map_err(|it| invalid(it.message))?),
        (None, Some(name)) => name.and_then(|name| core.policy().objects.id(&name)),
        (None, None) => at_path(&path_in(asked)?),
    };
    let circumstances =
        circumstances_of(core.policy(), asked.using.as_deref(), asked.owner, at_path)?;
    let at = asked
        .at
        .as_ref()
        .map(|text| Instant::parse(text, &core.policy().zone))
        .transpose()
        .map_err(invalid)?;
    let engine = at.map_or_else(|| core.engine().clone(), |at| core.engine().as_of(at));
    Ok(explain(
        &engine,
        &AccessQuery {
            person: &person,
            op: asked.op,
            object,
            circumstances,
            roles: &asked.roles,
            level: asked.level.as_deref(),
        },
    )?)
}

fn subject(caller: &Caller, user: &str, what: &str) -> Result<Person, Refusal> {
    if **caller.user() == *user {
        return Ok(caller.person.clone());
    }
    caller.require_auditor(what)?;
    Ok(caller.accounts.person(user))
}

/// A copy of the engine that knows the person's groups.
fn knowing(core: &Core, person: &Person) -> Engine {
    let mut engine = core.engine().clone();
    engine.update_groups(person);
    engine
}

fn invalid(message: String) -> Refusal {
    Refusal::new(Reason::Invalid, message, "correct it and ask again")
}

fn seconds(nanoseconds: i64) -> u64 {
    (nanoseconds.max(0) / SECOND) as u64
}
