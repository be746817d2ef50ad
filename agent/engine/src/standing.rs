//! Whether one user may have a role now, and for how long: assignment, enabling, SSD, DSD and walls.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use rbac_policy::constraints::{Breach, breaches, standing_breaches};
use rbac_policy::{Entitlement, Label, Roles, View, merge, only};
use rbac_terms::{Instant, Interval, Name, Reason, Refusal, RoleId, SessionId, Timeline};

use crate::proofs::check_provable;
use crate::state::Lost;
use crate::walls::within;
use crate::world::World;
use crate::{levels, topics};

/// Whether one new session could have all the roles at once, limits and approvals aside.
pub fn could_hold_together(world: &World, user: &Name, roles: &[RoleId]) -> Result<(), Refusal> {
    levels::among(world.policy(), roles.iter().copied())?;
    let mut standing = Standing::of(world, user);
    for role in roles {
        let window = standing.window(SessionId::default(), *role)?;
        standing.hold(SessionId::default(), *role, window.until);
    }
    world.past().check_periods(&standing.holder, roles)
}

/// While the stored state is lost, refuses a role that depends on what happened before.
fn check_loss(world: &World, holder: &Entitlement, role: RoleId) -> Result<(), Refusal> {
    let (policy, person) = (world.policy(), &holder.person);
    let periodic = policy.dsd.iter().filter(|dsd| dsd.per.is_some());
    let cause = if !world.is_stand_in && world.state.lost().is_none() {
        return Ok(());
    } else if world.state.lost() == Some(Lost::All) && !policy.services.contains_key(&person.name) {
        "whether it has been taken away"
    } else if world.remaining(person, role).iter().any(|left| left.limits.adds_up()) {
        "how much it has been used"
    } else if policy.roles[role].approval.is_some() {
        "approvals"
    } else if !within(holder, role, policy.walls.iter()).is_empty() {
        "a wall"
    } else if !within(holder, role, periodic).is_empty() {
        "which roles its user has had"
    } else if topics::rests_on_triggers(world, person, role) {
        "triggers"
    } else {
        return Ok(());
    };
    let name = policy.roles.name(role);
    Err(Refusal::new(
        Reason::StateLost,
        format!("role `{name}` depends on {cause}, and the state database has been lost"),
        "an administrator must restore it or accept that; `rbacctl status` says how",
    ))
}

pub struct Standing<'a> {
    world: &'a World,
    view: View<'a>,
    pub holder: Entitlement<'a>,
    activatable: Roles,
    /// Only Unix groups and a restored policy can bring these about; all else is refused beforehand.
    ssd: Vec<Breach<'a>>,
    /// The roles in force so far, for DSD.
    in_user: Roles,
    in_session: BTreeMap<SessionId, Roles>,
    /// The roles in walls that the activations so far have, which may not be recorded yet.
    walled: Vec<RoleId>,
    /// For wording refusals, of which there may be one for each role.
    by_hierarchy: OnceCell<Roles>,
    on_any_host: OnceCell<Roles>,
    if_all_were_open: OnceCell<Roles>,
}

impl<'a> Standing<'a> {
    pub fn without_activations(world: &'a World, user: &Name) -> Self {
        let (view, holder) = (world.view(), world.entitlement(user));
        let activatable = holder.activatable();
        let everywhere = Entitlement::of(view.everywhere(), holder.person.clone());
        let ssd = match view.policy.hosts.patterns.is_empty() {
            true => standing_breaches(&view, &holder),
            false => standing_breaches(&view.everywhere(), &everywhere),
        };
        let (in_user, in_session, walled, by_hierarchy, on_any_host, if_all_were_open) =
            Default::default();
        Self {
            world,
            view,
            holder,
            activatable,
            ssd,
            in_user,
            in_session,
            walled,
            by_hierarchy,
            on_any_host,
            if_all_were_open,
        }
    }

    fn by_hierarchy(&self) -> &Roles {
        self.by_hierarchy.get_or_init(|| self.view.activatable(&self.holder.person))
    }

    pub fn of(world: &'a World, user: &Name) -> Self {
        let mut standing = Self::without_activations(world, user);
        if !world.policy().dsd.is_empty() {
            for (id, activation) in world.state.sessions.activations_of(user) {
                if let Some(role) = world.policy().roles.id(&activation.role) {
                    standing.hold(id, role, activation.end());
                }
            }
            standing.hold_elsewhere(u64::MAX);
        }
        standing
    }

    /// The window that an activation in `session` would have now, approval and proof aside. `world`
    /// may have gained the activations that this has been told to [hold](Self::hold).
    pub fn admits(
        &self,
        world: &World,
        session: SessionId,
        role: RoleId,
    ) -> Result<Interval, Refusal> {
        let (window, Self { view, holder, .. }) = (self.window(session, role)?, self);
        world.past().check_periods(holder, &[role])?;
        check_loss(world, holder, role)?;
        for left in world.remaining(&holder.person, role) {
            left.check(view, world.now())?;
        }
        check_provable(view, &holder.person, role)?;
        Ok(window)
    }

    /// Counts the user's activations on other hosts that are no later than `serial`.
    pub fn hold_elsewhere(&mut self, serial: u64) {
        let all = self.world.state.elsewhere.held_by(&self.holder.person.name);
        let earlier = all.filter(|held| held.serial <= serial);
        for role in earlier.filter_map(|held| self.world.policy().roles.id(&held.role)) {
            self.hold(SessionId::MAX, role, Instant::MAX);
        }
    }

    pub fn hold(&mut self, session: SessionId, role: RoleId, until: Instant) {
        self.walled.extend(within(&self.holder, role, self.view.policy.walls.iter()));
        if !self.view.policy.dsd.is_empty() {
            let held = self.holder.contained(Roles::from([(role, Timeline::before(until))]));
            merge(&mut self.in_user, &held);
            merge(self.in_session.entry(session).or_default(), &held);
        }
    }

    /// The unbroken time around now in which the session may have the role.
    pub fn window(&self, session: SessionId, role: RoleId) -> Result<Interval, Refusal> {
        let (policy, now) = (self.view.policy, self.world.now());
        self.check_host(role)?;
        self.check_suspension()?;
        let activatable = self.activatable.get(&role).filter(|_| !policy.is_carrier(role));
        let activatable = activatable.ok_or_else(|| self.not_assigned(role))?;
        let existing = self.world.state.sessions.get(&session);
        if let Some((level, session)) = policy.roles[role].level.zip(existing) {
            let label = Label { level, categories: levels::categories_of(policy, session)? };
            levels::check_clearance(policy, &self.holder, &label)?;
        }
        self.world.past().check_walls(&self.holder, role, &self.walled)?;
        let conflicts = self.conflicts(session, role);
        let allowed = conflicts
            .iter()
            .fold(activatable.clone(), |left, (_, breach)| left.without(&breach.during));
        if let Some(window) = allowed.window_at(now) {
            return Ok(window);
        }
        let opens = allowed.first_from(now).filter(|at| *at < self.world.horizon());
        let refusal = match conflicts.iter().find(|(_, breach)| breach.during.contains(now)) {
            Some((reason, breach)) if activatable.contains(now) => {
                self.separated(role, *reason, breach)
            }
            _ => self.closed(role, opens),
        };
        Err(refusal.until(opens))
    }

    fn check_suspension(&self) -> Result<(), Refusal> {
        let user = &self.holder.person.name;
        let Some(during) = self.view.suspended(user).window_at(self.world.now()) else {
            return Ok(());
        };
        let advice = format!("an administrator can run `rbacctl resume {user}`");
        Err(Refusal::new(Reason::Suspended, format!("{user} is suspended"), advice)
            .until(during.until.finite()))
    }

    fn check_host(&self, role: RoleId) -> Result<(), Refusal> {
        let (policy, person) = (self.view.policy, &self.holder.person);
        let host = policy.hosts.here.as_ref().filter(|_| !policy.hosts.patterns.is_empty());
        let Some(host) = host else { return Ok(()) };
        let is_open = |roles: &Roles| roles.get(&role).is_some_and(|open| !open.is_never());
        if is_open(self.by_hierarchy())
            || !is_open(self.on_any_host.get_or_init(|| self.view.everywhere().activatable(person)))
        {
            return Ok(());
        }
        let (user, name) = (&person.name, policy.roles.name(role));
        let message = format!("{user} has role `{name}` on other hosts, but not on {host}");
        Err(Refusal::new(Reason::OtherHost, message, "use a host that its `hosts` names"))
    }

    fn conflicts(&self, session: SessionId, role: RoleId) -> Vec<(Reason, Breach<'a>)> {
        let policy = self.view.policy;
        if self.ssd.is_empty() && policy.dsd.is_empty() {
            return Vec::new();
        }
        let own = self.holder.contained(only(role));
        let involves = |breach: &Breach| breach.roles.iter().any(|role| own.contains_key(role));
        let ssd = self.ssd.iter().filter(|breach| involves(breach));
        let mut conflicts: Vec<_> = ssd.map(|breach| (Reason::Ssd, breach.clone())).collect();
        let concerned =
            policy.dsd.iter().filter(|dsd| dsd.roles.iter().any(|it| own.contains_key(it)));
        let (per_session, per_user): (Vec<_>, _) = concerned.partition(|dsd| dsd.per_session);
        for (dsds, others) in
            [(per_user, Some(&self.in_user)), (per_session, self.in_session.get(&session))]
        {
            let roles = dsds.iter().flat_map(|dsd| &dsd.roles);
            let mut held =
                roles.filter_map(|role| Some((*role, others?.get(role)?.clone()))).collect();
            merge(&mut held, &own);
            conflicts
                .extend(breaches(&self.view, dsds, &held).into_iter().map(|it| (Reason::Dsd, it)));
        }
        conflicts
    }

    fn not_assigned(&self, role: RoleId) -> Refusal {
        let (policy, user) = (self.view.policy, &self.holder.person.name);
        if let Some(level) = policy.roles[role].level {
            let message =
                format!("{user} is not cleared for level `{}`", policy.levels.name(level));
            let advice = "choose a level at or below the clearance; `rbacctl whoami` lists them";
            return Refusal::new(Reason::Level, message, advice);
        }
        let role = policy.roles.name(role);
        let advice = format!("an administrator can run `rbacctl assign {user} {role}`");
        Refusal::new(Reason::NotAssigned, format!("{user} is not assigned role `{role}`"), advice)
    }

    fn separated(&self, role: RoleId, reason: Reason, breach: &Breach) -> Refusal {
        let policy = self.view.policy;
        let (name, together) =
            (policy.roles.name(role), policy.role_names(breach.roles.iter().copied()));
        if reason == Reason::Ssd {
            let rule = breach.constraint.describe("SSD", policy);
            let cause = breach.cause(policy, &self.holder.person, "is");
            let advice = match breach.constraint.on_enabling {
                true => "an administrator must disable one of them",
                false => "an administrator must remove one assignment or group",
            };
            return Refusal::new(reason, format!("{cause}, which breaks {rule}"), advice);
        }
        let rule = breach.constraint.describe("DSD", policy);
        let message =
            format!("`{name}` would put {together} in force together, which breaks {rule}");
        let is_in_the_way = |active: &Name| {
            let contained =
                self.holder.contained(policy.roles.id(active).map(only).unwrap_or_default());
            active != name && breach.roles.iter().any(|role| contained.contains_key(role))
        };
        let (user, state) = (&self.holder.person.name, &self.world.state);
        let mut here = state.sessions.activations_of(user).into_iter();
        let here = here.find(|(_, active)| is_in_the_way(&active.role));
        let there = state.elsewhere.held_by(user).find(|held| is_in_the_way(&held.role));
        let advice = match (here, there) {
            (Some((id, active)), _) => {
                format!("first run `rbacctl deactivate {} --session {id}`", active.role)
            }
            (None, Some(held)) => format!("first deactivate `{}` on {}", held.role, held.host),
            (None, None) => "activate a role that includes fewer of them".into(),
        };
        Refusal::new(reason, message, advice)
    }

    /// Names the first thing that is closed on the way from an assignment to the role.
    fn closed(&self, role: RoleId, opens: Option<Instant>) -> Refusal {
        let (view, policy, now) = (&self.view, self.view.policy, self.world.now());
        let (user, name) = (&self.holder.person.name, policy.roles.name(role));
        if let Some(refusal) = self.out_of_term(role).or_else(|| self.gained_by_mapping(role)) {
            return refusal;
        }
        let reached = self.if_all_were_open.get_or_init(|| {
            view.descend(self.holder.assigned().clone(), |_, edge| {
                edge.activates.then(Timeline::always)
            })
        });
        let mut remedy = format!("assign {user} {name}");
        let (reason, message) = if !view.enabled(role).contains(now) {
            let when = policy.roles[role].when.filter(|when| !view.open(Some(*when)).contains(now));
            let schedule = when.map(|_| format!(" outside {}", policy.schedule_label(when)));
            remedy = format!("enable {name}");
            (
                Reason::RoleDisabled,
                format!("role `{name}` is disabled{}", schedule.unwrap_or_default()),
            )
        } else if !reached.get(&role).is_some_and(|timeline| timeline.contains(now)) {
            (Reason::AssignmentClosed, format!("{user} is not assigned role `{name}` at this time"))
        } else {
            let only = "only through a senior role that is disabled or out of its window";
            (Reason::HierarchyClosed, format!("{user} has role `{name}` {only}"))
        };
        let advice = match opens {
            Some(at) => format!("it opens {}", at.display(&self.view.policy.zone)),
            None => format!(
                "no window opens in the next year, but an administrator can run `rbacctl {remedy}`"
            ),
        };
        Refusal::new(reason, message, advice)
    }

    fn out_of_term(&self, role: RoleId) -> Option<Refusal> {
        let (person, now) = (&self.holder.person, self.world.now());
        let (what, advice) = match self.view.term(person, role).first_from(now) {
            Some(at) if at == now => return None,
            Some(at) => ("not begun", format!("it opens {}", at.display(&self.view.policy.zone))),
            None => ("ended", "an administrator can change the user's `until`".into()),
        };
        let message = format!("{}'s access has {what}", person.name);
        Some(Refusal::new(Reason::AssignmentClosed, message, advice))
    }

    fn gained_by_mapping(&self, role: RoleId) -> Option<Refusal> {
        let (policy, person) = (self.view.policy, &self.holder.person);
        let by_hierarchy = self.by_hierarchy().get(&role)?;
        by_hierarchy.without(&self.activatable[&role]).window_at(self.world.now())?;
        if let Some(level) = policy.roles[role].level {
            return levels::check_clearance(policy, &self.holder, &level.into()).err();
        }
        let message = format!(
            "the principle of security would be broken: {} belongs to the domain of `{}`, which does not give them that role on these terms",
            person.name,
            policy.roles.name(role),
        );
        Some(Refusal::new(Reason::Interoperation, message, "that domain must assign it"))
    }
}
