//! Requests that only look.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Context;
use rbac_common::limits::SESSIONS;
use rbac_model::engine::{Engine, Reason, Refusal, Remaining, SessionId};
use rbac_model::explain::{Explanation, Question, explain};
use rbac_model::policy::{Mode, Name, ObjectId, Person};
use rbac_model::time::{Instant, SECOND};
use rbac_protocol::Explain;
use rbac_protocol::reports::{
    ActiveRole, Closed, Export, Offer, Session, Status, Time, Usage, Whoami,
};

use super::caller::Caller;
use super::{Agent, Failure};
use crate::layout::owner_of;

impl Agent {
    pub(super) fn time(&self, instant: Instant) -> Time {
        instant.rfc3339(&self.engine.policy().zone)
    }

    pub(super) fn finite_time(&self, instant: Instant) -> Option<Time> {
        instant.finite().filter(|it| *it != self.engine.horizon()).map(|it| self.time(it))
    }

    pub(super) fn session_report(&self, id: SessionId) -> Result<Session, Failure> {
        let session = self.engine.session(id)?;
        let is_kept = |role: &Name| session.wishes.iter().any(|wish| wish.role == *role);
        let active = session.activations.iter().map(|activation| {
            let end = self.engine.end_of(session, activation);
            ActiveRole {
                role: activation.role.clone(),
                since: self.time(activation.since),
                until: end.map(|end| self.time(end)),
                seconds_left: end.map(|end| seconds(end.since(self.engine.now()))),
                keep: is_kept(&activation.role),
            }
        });
        Ok(Session {
            id,
            user: session.user.clone(),
            uid: session.uid,
            opened: self.time(session.opened),
            sealed: session.sealed,
            confined: session.confined,
            ended: session.ended,
            level: session.level.clone(),
            tasks: self.kernel.headcount.of(session.slot)?.tasks,
            active: active.collect(),
            waiting: session
                .wishes
                .iter()
                .map(|wish| wish.role.clone())
                .filter(|role| session.activation(role).is_none())
                .collect(),
        })
    }

    pub(super) fn sessions(&self, caller: &Caller) -> Result<Vec<Session>, Failure> {
        let visible = self
            .engine
            .state()
            .sessions
            .iter()
            .filter(|(_, session)| caller.may_see(&session.user));
        visible.map(|(id, _)| self.session_report(*id)).collect()
    }

    pub(super) fn whoami(&self, caller: &Caller) -> Result<Whoami, Failure> {
        let engine = self.knowing(&caller.person);
        let session = caller.session.map(|id| self.session_report(id)).transpose()?;
        let mut whoami = Whoami {
            user: caller.user().clone(),
            session,
            available: Vec::new(),
            unavailable: Vec::new(),
        };
        for (id, _) in engine.view().activatable(&caller.person) {
            let role = engine.policy().roles.name(id).clone();
            if whoami.session.iter().flat_map(|it| &it.active).any(|active| active.role == role) {
                continue;
            }
            match engine.could_activate(caller.user(), caller.session, id) {
                Ok(window) => {
                    let needs_approval = engine.policy().roles[id].approval.is_some();
                    whoami.available.push(Offer {
                        role,
                        until: self.finite_time(window.until),
                        needs_approval,
                    });
                }
                Err(refusal) => whoami.unavailable.push(Closed {
                    role,
                    opens: refusal.retry_at.map(|at| self.time(at)),
                    refusal,
                }),
            }
        }
        Ok(whoami)
    }

    pub(super) fn status(&mut self, caller: &Caller) -> Result<Status, Failure> {
        let enforcing = self.check_hooks();
        let (policy, counters) = (self.engine.policy(), self.kernel.counters()?);
        let losses = self.audit.losses(counters.lost);
        let (image_bytes_used, image_bytes) = self.publisher.size();
        // Below its first line, an alarm quotes the policy.
        let shown = |alarm: &String| {
            if caller.is_admin { alarm.clone() } else { alarm.lines().take(1).collect() }
        };
        Ok(Status {
            enforcing,
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            mode: policy.mode,
            revalidate: policy.revalidate,
            policy: self.policies.current.snapshot.main.clone(),
            loaded: self.time(self.policies.current.loaded),
            trial_ends: self.trial_ends(),
            alarms: self.alarms.values().map(shown).collect(),
            objects: policy.objects.len(),
            audit_objects: policy
                .objects
                .iter()
                .filter(|(_, object)| object.mode == Mode::Audit)
                .count(),
            roles: policy.roles.len(),
            sessions: self.slots.len(),
            session_capacity: SESSIONS,
            allowed: counters.allowed,
            denied: counters.denied,
            would_deny: counters.would_deny,
            lost_events: losses.lost,
            suppressed_events: losses.suppressed,
            image_bytes,
            image_bytes_used,
            horizon: self.time(self.engine.horizon()),
            horizon_seconds: seconds(self.engine.horizon().since(self.engine.now())),
        })
    }

    /// With no user, an administrator sees everyone who has used a limited role.
    pub(super) fn usage(&self, caller: &Caller, user: Option<&str>) -> Result<Vec<Usage>, Failure> {
        let person =
            self.subject(caller, user.unwrap_or(caller.user()), "see another user's usage")?;
        let engine = self.knowing(&person);
        let mut left: Vec<Remaining> = Vec::new();
        let mut people = BTreeSet::from([person.name]);
        if user.is_none() && caller.is_admin {
            people.extend(engine.metered_users().cloned());
            let shared = engine
                .policy()
                .roles
                .iter()
                .flat_map(|(role, _)| engine.remaining(&Person::default(), role));
            left.extend(shared.filter(|it| it.user.is_none()));
        }
        for person in people.iter().map(|name| engine.person(name)) {
            left.extend(
                engine
                    .view()
                    .activatable(&person)
                    .into_keys()
                    .flat_map(|role| engine.remaining(&person, role)),
            );
        }
        left.sort_by(|a, b| (a.role, &a.user).cmp(&(b.role, &b.user)));
        left.dedup_by(|a, b| (a.role, &a.user) == (b.role, &b.user));
        let report = |it: Remaining| Usage {
            role: engine.policy().roles.name(it.role).clone(),
            user: it.user,
            seconds_used: seconds(it.time_used.saturating_add(SECOND / 2)),
            seconds_left: it.limits.total_time.map(|total| seconds(total - it.time_used)),
            activations: it.activations,
            activations_left: it.limits.activations.map(|most| most.saturating_sub(it.activations)),
            running: it.running,
            concurrent_left: it.limits.concurrent.map(|most| most.saturating_sub(it.running)),
            per_activation: it.limits.per_activation.map(|longest| longest.to_string()),
            renews: self.finite_time(it.renews),
        };
        Ok(left.into_iter().map(report).collect())
    }

    pub(super) fn export(&self, caller: &Caller) -> Result<Export, Failure> {
        caller.require_admin("review the policy in force")?;
        let rows = self.engine.state().changes_since(&Default::default()).and_then(|mut rows| {
            rows.push(self.engine.state().progress_row()?);
            Ok(rows)
        });
        let rows = rows.context("cannot write out the state")?.into_iter();
        let state =
            rows.filter_map(|row| Some((row.table.to_owned(), row.key, row.value?))).collect();
        Ok(Export { policy: self.policies.current.snapshot.clone(), state })
    }

    pub(super) fn explain(
        &mut self,
        caller: &Caller,
        asked: &Explain,
    ) -> Result<Explanation, Failure> {
        let person = self.subject(caller, &asked.user, "ask about another user")?;
        let invalid =
            |message: String| Refusal::new(Reason::Invalid, message, "correct it and ask again");
        let path = rbac_model::load::normal_path(&asked.path)
            .map_err(|(fault, _)| invalid(format!("the path {fault}")))?;
        let object = self.object_of(Path::new(&path), caller.is_admin)?;

        let at = asked
            .at
            .as_ref()
            .map(|text| Instant::parse(text, &self.engine.policy().zone))
            .transpose()
            .map_err(invalid)?;
        let engine = at.map_or_else(|| self.engine.clone(), |at| self.engine.as_of(at));
        Ok(explain(
            &engine,
            &Question {
                person: &person,
                op: asked.op,
                object,
                roles: &asked.roles,
                level: asked.level.as_deref(),
            },
        )?)
    }

    /// The kernel knows best, hard links and bind mounts included. But it looks as root, so it
    /// is asked only for an administrator.
    fn object_of(&mut self, path: &Path, ask_kernel: bool) -> anyhow::Result<Option<ObjectId>> {
        if ask_kernel {
            let name = std::ffi::CString::new(path.as_os_str().as_encoded_bytes())
                .context("the path has a NUL in it")?;
            if let Ok(file) =
                self.kernel.tasks.identify(nix::fcntl::AT_FDCWD, &name, self.survey.layout.btrfs)?
            {
                return Ok(self.labels.get(&file.label).copied());
            }
        }
        Ok(owner_of(&self.survey.paths, path).map(|(object, _)| object))
    }

    fn subject(&self, caller: &Caller, user: &str, what: &str) -> Result<Person, Refusal> {
        if **caller.user() == *user {
            return Ok(caller.person.clone());
        }
        caller.require_admin(what)?;
        Ok(caller.accounts.person(user))
    }

    /// A copy of the engine that knows the person's groups.
    fn knowing(&self, person: &Person) -> Engine {
        let mut engine = self.engine.clone();
        engine.meet(person);
        engine
    }
}

fn seconds(nanoseconds: i64) -> u64 {
    (nanoseconds.max(0) / SECOND) as u64
}
