//! Goes through the observations. Each ends in a proposal, in a note that says why there is none,
//! or is one that the policy allows by now.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rbac_engine::Engine;
use rbac_protocol::observations::{
    Exposure, ExposureKind, Observation, Observations, Obstacle, Spot,
};
use rbac_terms::{DomainId, Instant, Mode, Name, ObjectId, Op, Person, RoleId, SECOND};

use super::actors::{Actor, roles_of_services_alone};
use super::crossings::{Claims, Remedy};
use super::earlier::Earlier;
use super::files::Files;
use super::proposal::{Ops, Proposal, listed};
use super::spelling::{check_path, check_pattern, quoted};

/// Less than the time for which an engine expands its schedules.
const LOOK_BACK: i64 = 365 * 86_400 * SECOND;

pub struct Learner<'a> {
    engine: &'a Engine,
    claims: Claims<'a>,
    loaded: Instant,
    files: Files<'a>,
    of_services_alone: BTreeSet<RoleId>,
    /// By the arguments of [`Self::grantee`], since finding one goes through all users.
    grantees: BTreeMap<(*const Actor, DomainId, bool), Result<Name, String>>,
    /// For obstacles that are alike: a note on the first, and how many there are.
    obstacles: BTreeMap<String, (String, usize)>,
    proposal: Proposal,
}

impl<'a> Learner<'a> {
    pub fn propose(
        engine: &'a Engine,
        earlier: &Earlier,
        observations: &Observations,
        exposures: &[Exposure],
        person_of: &dyn Fn(u32) -> Option<Person>,
    ) -> Proposal {
        let policy = engine.policy();
        let mut learner = Self {
            engine,
            claims: Claims::of(policy),
            loaded: observations.loaded.unwrap_or(Instant::MAX),
            files: Files::new(policy, earlier),
            of_services_alone: roles_of_services_alone(engine),
            grantees: BTreeMap::new(),
            obstacles: BTreeMap::new(),
            proposal: Proposal::default(),
        };
        let first =
            observations.seen.iter().map(|(_, time)| *time).fold(engine.now(), Instant::min);
        let past = Engine::new(policy.clone(), first.max(engine.now().plus(-LOOK_BACK)));
        let mut actors = BTreeMap::new();
        for (seen, time) in &observations.seen {
            let key = (seen.access.uid, &seen.service, &seen.access.roles);
            let actor = actors.entry(key).or_insert_with(|| {
                let service = seen
                    .service
                    .as_ref()
                    .map(|it| Person::named(policy.service_of(it).unwrap_or(it)));
                let person = service.or_else(|| person_of(seen.access.uid))?;
                Some(Rc::new(Actor::new(person, seen, engine, &past)))
            });
            match actor {
                Some(actor) => learner.take(actor, seen, (*time).max(past.now())),
                None => learner.proposal.give_up(format!(
                    "uid {} has no account, so it can have no role.",
                    seen.access.uid
                )),
            }
        }
        exposures.iter().for_each(|it| learner.cover(it));
        learner.own_up_to_losses(observations);
        let mut proposal = learner.finish();
        super::programs::narrow(policy, observations, &mut proposal);
        proposal
    }

    fn take(&mut self, actor: &Actor, seen: &Observation, time: Instant) {
        let (access, who) = (&seen.access, &actor.shown);
        let (kind, note) = match &seen.obstacle {
            None => return self.take_access(actor, seen, time),
            Some(Obstacle::Crossing { action, from, to }) => {
                return self.take_crossing(actor, seen, action, [from, to]);
            }
            Some(Obstacle::Trace { program }) => (
                program.as_str(),
                format!(
                    "{who} ran {} on a process of another session. No grant allows that; run it in that session.",
                    quoted(program)
                ),
            ),
            Some(Obstacle::Forbidden { action, path }) => (
                action.as_str(),
                format!("{who} did `{action}` on {}. {}", quoted(path), why_forbidden(action)),
            ),
            Some(Obstacle::Unplaced { path }) => (
                "unplaced",
                format!(
                    "{who} used {}, whose object the kernel could not tell, as during a search for hard \
                     links or after an open by handle. No grant allows that.",
                    quoted(path)
                ),
            ),
            Some(Obstacle::Unnamed { path }) => (
                "unnamed",
                format!(
                    "{who} used {}, which no policy can name; govern its directory.",
                    quoted(path)
                ),
            ),
        };
        let is_gone = |name: &Name| self.engine.policy().objects.id(name).is_none();
        if !access.object.as_ref().is_some_and(is_gone) {
            self.count_obstacle(format!("{who} {kind} {:?}", access.object), note);
        }
    }

    fn count_obstacle(&mut self, kind: String, note: String) {
        self.obstacles.entry(kind).or_insert((note, 0)).1 += 1;
    }

    fn take_crossing(
        &mut self,
        actor: &Actor,
        seen: &Observation,
        action: &str,
        spots: [&Spot; 2],
    ) {
        let [from, to] = spots;
        match self.claims.remedy(from, to) {
            Remedy::Paths { paths, within } => {
                paths.into_iter().for_each(|(object, path)| self.add_path(object, path));
                // Under its other name the file was in no object, so its use there left no record.
                if let Some(object) = within {
                    let mut lacking = self.lacking(actor, object, &[Op::Read, Op::Write]);
                    if actor.leaves_to_own_roles(object, &mut lacking) {
                        self.note_inactive_role(actor, object);
                    }
                    self.grant(actor, object, lacking, seen);
                }
            }
            Remedy::Rewrite { old, new } => self.proposal.give_up(format!(
                "{} renamed {}, which fails with EXDEV while the policy names {}. Write {} in its place.",
                actor.shown,
                quoted(&from.path),
                quoted(&old),
                quoted(&new)
            )),
            Remedy::None => {
                let instead = if action == "link" { "" } else { " (`mv` then copies)" };
                let note = format!(
                    "{} did `{action}` from {} to {}, across an object's edge. That fails with EXDEV{instead}; \
                     put both names in one object.",
                    actor.shown,
                    quoted(&from.path),
                    quoted(&to.path)
                );
                let kind = format!("{} {action} {:?} {:?}", actor.shown, from.object, to.object);
                self.count_obstacle(kind, note);
            }
        }
    }

    fn take_access(&mut self, actor: &Actor, seen: &Observation, time: Instant) {
        let (policy, access, who) = (self.engine.policy(), &seen.access, &actor.shown);
        let at_path = access.path.as_ref().and_then(|path| self.claims.object_at(path));
        let object = match (at_path, &access.object, &access.path) {
            (Some(object), ..) => object,
            (None, Some(name), _) if let Some(object) = policy.objects.id(name) => object,
            (None, _, Some(path)) if policy.confines(&actor.person) => {
                return self.take_file(actor, seen, path);
            }
            _ => return,
        };
        let (name, mut lacking) =
            (policy.objects.name(object), self.lacking(actor, object, &access.ops));
        let was_closed = |op: &Op| {
            let is_always = actor.granted.get(&(object, *op)).is_some_and(|it| it.is_always());
            match actor.in_force.get(&(object, *op)) {
                Some(during) => !during.contains(time),
                None => !is_always && actor.granted.contains_key(&(object, *op)),
            }
        };
        // It was refused under this very policy, so something else than a grant was lacking.
        let is_unexplained = lacking.is_empty() && time > self.loaded;
        let was_inactive = actor.leaves_to_own_roles(object, &mut lacking)
            || (!lacking.is_empty() && actor.had_a_role_shut(time));

        if policy.objects[object].level.is_some() {
            let note =
                format!("{who} used `{name}`, which has a level; clearances are not learned.");
            return self.proposal.give_up(note);
        } else if !access.in_session && !actor.is_service {
            if access.ops.iter().any(|op| !policy.objects[object].is_public(*op)) {
                self.proposal.give_up(format!(
                    "{who} used `{name}` in no session; start that program with `rbacctl run`, by a login or as a service."
                ));
            }
        } else if is_unexplained || was_inactive || access.ops.iter().any(was_closed) {
            self.note_inactive_role(actor, object);
        }
        self.grant(actor, object, lacking, seen);
    }

    fn note_inactive_role(&mut self, actor: &Actor, object: ObjectId) {
        let policy = self.engine.policy();
        let (who, name) = (&actor.shown, policy.objects.name(object));
        let is_narrow = policy.narrow_grants().any(|it| it.0 == object);
        let or_else = if is_narrow { " as `using` or `owner` does not allow," } else { "" };
        self.proposal.give_up(format!(
            "{who} used `{name}`{or_else} outside a window, or while the role that allows it was not active."
        ));
    }

    fn lacking(&self, actor: &Actor, object: ObjectId, ops: &[Op]) -> Ops {
        let policy = self.engine.policy();
        let rules = &policy.objects[object];
        let is_public = |op: &Op| !policy.confines(&actor.person) && rules.is_public(*op);
        let is_had = |op: &Op| is_public(op) || actor.granted.contains_key(&(object, *op));
        ops.iter().copied().filter(|op| !is_had(op)).collect()
    }

    fn grant(&mut self, actor: &Actor, object: ObjectId, mut ops: Ops, seen: &Observation) {
        let policy = self.engine.policy();
        let (name, domain) = (policy.objects.name(object), policy.objects[object].domain);
        if ops.is_empty() || policy.objects[object].level.is_some() {
            return;
        }
        let needs_proof = |op: &Op| {
            let of_people =
                policy.roles.iter().filter(|(id, _)| !self.of_services_alone.contains(id));
            let granting = of_people.map(|(_, role)| role).filter(|role| {
                role.grants_on(object).iter().any(|it| op.allowed_by().any(|op| op == it.op))
            });
            let mut granting = granting.peekable();
            granting.peek().is_some() && granting.all(|role| role.authenticate.is_some())
        };
        // A service can give no proof, so it gets a role that no person has.
        let bars_people = actor.is_service && ops.iter().any(needs_proof);
        if !actor.is_service && ops.extract_if(.., needs_proof).count() > 0 {
            let who = &actor.shown;
            self.proposal.give_up(format!("{who} used `{name}` as only roles that need proof may; a grant would get around that."));
        }
        if ops.is_empty() {
            return;
        }
        let Some(role) = self.grantee(actor, domain, bars_people, &format!("`{name}`")) else {
            return;
        };
        if domain != DomainId::default() {
            return self.proposal.give_up(format!(
                "`{role}` lacks {} on `{name}`. Only the files of the domain `{}` can grant that.",
                listed(&ops),
                policy.domains[domain.0]
            ));
        }
        let claim = seen.access.path.as_ref().and_then(|path| self.claims.claim_at(path));
        match claim.filter(|(key, owner)| *owner == object && self.files.can_move(object, key)) {
            Some((key, _)) => self.files.widen(object, key, role, ops),
            None => self.proposal.grant(role, name.clone(), ops),
        }
    }

    /// For a confined session's access to a file in no object.
    fn take_file(&mut self, actor: &Actor, seen: &Observation, path: &str) {
        let whole_host = || Err("as an object it would cover every file".into());
        if let Err(fault) = if path == "/" { whole_host() } else { check_path(path) } {
            let (who, path) = (&actor.shown, quoted(path));
            self.proposal.give_up(format!("{who} used {path}, which is left out: {fault}."));
        } else if let Some(role) =
            self.grantee(actor, DomainId::default(), false, "files in no object")
        {
            self.files.add(path, seen.change, role, seen.access.ops.iter().copied().collect());
        }
    }

    fn grantee(
        &mut self,
        actor: &Actor,
        domain: DomainId,
        bars_people: bool,
        used: &str,
    ) -> Option<Name> {
        let found = self.grantees.entry((actor, domain, bars_people));
        let among = bars_people.then_some(&self.of_services_alone);
        match found
            .or_insert_with(|| actor.grantee((domain, among), self.engine, &mut self.proposal))
        {
            Ok(role) => Some(role.clone()),
            Err(cause) => {
                self.proposal
                    .give_up(format!("{} gets no grant for {used}: {cause}.", actor.shown));
                None
            }
        }
    }

    fn add_path(&mut self, object: ObjectId, path: String) {
        let policy = self.engine.policy();
        let (name, domain) = (policy.objects.name(object), policy.objects[object].domain);
        let fault = check_pattern(&path).err().or_else(|| {
            let domain = Some(&policy.domains[domain.0]).filter(|it| !it.is_empty())?;
            Some(format!("only the files of the domain `{domain}` can add it"))
        });
        match fault {
            Some(fault) => self
                .proposal
                .give_up(format!("`{name}` needs the path {}, but {fault}.", quoted(&path))),
            None => _ = self.proposal.new_paths.entry(name.clone()).or_default().insert(path),
        }
    }

    /// A path for an object that is enforced would shut files with no trial, so it is only offered.
    fn cover(&mut self, exposure: &Exposure) {
        let policy = self.engine.policy();
        let audited = policy
            .objects
            .id(&exposure.object)
            .filter(|it| policy.objects[*it].mode == Mode::Audit);
        let is_loose_copy = exposure.kind == ExposureKind::Copy && exposure.remedy_is_in.is_none();
        let remedy = audited.zip(exposure.remedy.clone()).filter(|_| is_loose_copy);
        let clear = remedy.and_then(|(object, path)| {
            Some((object, self.claims.clear_of_others(object, path, &exposure.open)?))
        });
        match clear {
            Some((object, path)) => self.add_path(object, path),
            None => {
                self.proposal.notes.insert(format!(
                    "Open: {}; {}.",
                    exposure.message(),
                    exposure.advice()
                ));
            }
        }
    }

    fn own_up_to_losses(&mut self, observations: &Observations) {
        let zone = &self.engine.policy().zone;
        if let Some(time) = observations.missed {
            self.proposal.give_up(format!(
                "Records were lost, so accesses may be missing here. Repeat the work, and learn with `--since {}`.",
                time.plus(SECOND).rfc3339(zone)
            ));
        } else if observations.thinned.is_some() {
            let note = "Records were lost or suppressed in a flood, but each kind of access in it was seen.";
            self.proposal.notes.insert(note.into());
        }
    }

    fn finish(mut self) -> Proposal {
        for (note, count) in self.obstacles.into_values() {
            self.proposal.give_up(if count > 1 {
                format!("{note} There is more of this kind.")
            } else {
                note
            });
        }
        self.files.make_objects(&self.claims, &mut self.proposal);
        self.proposal
    }
}

fn why_forbidden(action: &str) -> &'static str {
    match action {
        "ioctl" => "No role may trade blocks between files on a filesystem that holds an object.",
        "sysctl" => "No role may switch the hooks off.",
        "symlink" | "link" | "rename" => {
            "No grant allows this symlink at or above a policy path; govern the directory that holds it."
        }
        _ => "No grant allows that.",
    }
}
