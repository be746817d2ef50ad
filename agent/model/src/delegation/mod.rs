//! What a delegation covers, and how a delegate could gain by using it.
//!
//! An event is to a delegate's gain if it, or anything that may follow from it, assigns them a
//! role, or enables or adds a grant to one that they have. It is also theirs if it goes to another
//! delegate who could do the like for them, directly or round a circle of delegates.

mod consequences;
mod listing;

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use consequences::{Awaited, Consequence, follow};
pub use listing::chains_in;
use serde::Serialize;

use crate::event::{Event, Fact};
use crate::policy::{Delegation, Name, Person, RoleId};
use crate::view::{Roles, View, only};

/// Stands for a user whom no trigger names.
const SOMEONE: &str = "someone else";

/// A way from a delegate's event to a gain.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Chain {
    /// A user or `%group`.
    pub delegate: String,
    /// The role that they act in.
    pub delegation: Name,
    pub steps: Vec<String>,
    /// Who gains, and which role.
    pub gainer: String,
    pub role: Name,
    /// How that comes back to the delegate, if it is another who gains.
    pub returned: Vec<String>,
    /// Whether the policy says that it may be so.
    #[serde(rename = "allowed")]
    pub is_allowed: bool,
}

impl Chain {
    pub fn describe(&self) -> String {
        let Self { delegate, gainer, role, .. } = self;
        let returned: String = self.returned.iter().map(|it| format!(", and {it}")).collect();
        format!(
            "{gainer} would gain `{role}` by {delegate}'s {}{returned}",
            self.steps.join(" -> ")
        )
    }
}

/// Whether the delegation lists the event, and the user that it names.
pub(crate) fn covers(view: &View, delegation: &Delegation, event: &Event) -> bool {
    let policy = view.policy;
    let lists =
        |roles: &[RoleId], name: &Name| policy.roles.id(name).is_some_and(|it| roles.contains(&it));
    match event {
        Event::Set(Fact::Enabled { role }, _) => lists(&delegation.enable, role),
        Event::Set(Fact::Assigned { user, role }, _) => {
            lists(&delegation.assign, role) && delegation.is_for(policy, &view.person(user))
        }
        Event::Named(name) => delegation.raises(policy, name),
        Event::Set(Fact::Granted { .. }, _) | Event::Activate(_) | Event::Deactivate(_) => false,
    }
}

struct Holder {
    person: Person,
    /// As an event names them.
    label: Name,
    authorized: BTreeSet<RoleId>,
    /// Each delegate who can reach them with a favour, and the favours on the way.
    helpers: OnceCell<BTreeMap<Name, Vec<String>>>,
}

impl Holder {
    fn of(view: &View, person: Person, also: Roles) -> Self {
        let mut assigned = view.assigned_roles(&person);
        assigned.extend(also);
        // What is held back for now, or waits for a schedule, is theirs all the same.
        let authorized = view.reachable(assigned).into_keys().collect();
        Self { label: person.label().into(), person, authorized, helpers: OnceCell::new() }
    }

    fn delegations<'a>(&self, view: &View<'a>) -> impl Iterator<Item = &'a Delegation> {
        let policy = view.policy;
        self.authorized.iter().flat_map(move |role| &policy.roles[*role].administers)
    }

    fn gains(&self, view: &View, consequence: &Consequence) -> Option<RoleId> {
        let Event::Set(fact, true) = &consequence.event else { return None };
        let role = view.policy.roles.id(fact.role()).filter(|_| consequence.is_change)?;
        match fact {
            Fact::Assigned { user, .. } => *user == self.label,
            Fact::Enabled { .. } | Fact::Granted { .. } => self.authorized.contains(&role),
        }
        .then_some(role)
    }
}

/// Those of some people who have a role with `administers`.
pub(crate) struct Delegates<'a> {
    view: View<'a>,
    all: Vec<Holder>,
    awaited: Awaited,
    followed: RefCell<BTreeMap<Event, Rc<[Consequence]>>>,
}

impl<'a> Delegates<'a> {
    pub fn of(view: View<'a>, people: Vec<Person>, awaited: Awaited) -> Self {
        let holders = people.into_iter().map(|person| Holder::of(&view, person, Roles::new()));
        let all = holders.filter(|it| it.delegations(&view).next().is_some()).collect();
        Self { view, all, awaited, followed: RefCell::default() }
    }

    /// How `delegate` would gain by raising `event`: their own gains first.
    pub fn chains(&self, delegate: &Person, delegation: &Delegation, event: &Event) -> Vec<Chain> {
        let unlisted = Holder::of(&self.view, delegate.clone(), Roles::new());
        let delegate = self.all.iter().find(|it| it.label == unlisted.label).unwrap_or(&unlisted);
        self.chains_of(delegate, delegation, event)
    }

    fn chains_of(&self, delegate: &Holder, delegation: &Delegation, event: &Event) -> Vec<Chain> {
        let mut chains = self.gains(delegate, delegate, delegation, event);
        for other in self.all.iter().filter(|it| it.label != delegate.label) {
            for chain in self.gains(delegate, other, delegation, event) {
                let returned = self.helpers_of(delegate).get(&other.label).cloned();
                chains.extend(returned.map(|returned| Chain { returned, ..chain }));
            }
        }
        chains
    }

    /// What the person, once assigned `role`, would gain by their `own` standing event.
    pub fn gain_once_assigned(
        &self,
        person: &Person,
        role: RoleId,
        allowing: &[Delegation],
        own: &Event,
    ) -> Option<Chain> {
        let holder = Holder::of(&self.view, person.clone(), only(role));
        let covering = allowing.iter().filter(|it| covers(&self.view, it, own));
        let refused =
            |it| self.gains(&holder, &holder, it, own).into_iter().find(|it| !it.is_allowed);
        covering.map(refused).collect::<Option<Vec<_>>>()?.pop()
    }

    fn gains(
        &self,
        delegate: &Holder,
        gainer: &Holder,
        delegation: &Delegation,
        event: &Event,
    ) -> Vec<Chain> {
        let chain = |consequence: &Consequence| {
            let role = gainer.gains(&self.view, consequence)?;
            Some(Chain {
                delegate: delegate.label.to_string(),
                delegation: self.view.policy.roles.name(delegation.role).clone(),
                steps: consequence.steps.clone(),
                gainer: gainer.label.to_string(),
                role: self.view.policy.roles.name(role).clone(),
                returned: Vec::new(),
                is_allowed: delegation.lets_gain(&gainer.person, role),
            })
        };
        self.follow(event).iter().filter_map(chain).collect()
    }

    fn helpers_of<'b>(&self, delegate: &'b Holder) -> &'b BTreeMap<Name, Vec<String>> {
        delegate.helpers.get_or_init(|| {
            let mut found = BTreeMap::from([(delegate.label.clone(), Vec::new())]);
            let mut helped = vec![delegate];
            while let Some(next) = helped.pop() {
                for helper in &self.all {
                    if !found.contains_key(&helper.label)
                        && let Some(favour) = self.favour(helper, next)
                    {
                        let way = [favour].into_iter().chain(found[&next.label].clone()).collect();
                        found.insert(helper.label.clone(), way);
                        helped.push(helper);
                    }
                }
            }
            found
        })
    }

    /// Something that `helper` may raise, and by which `gainer` would gain.
    fn favour(&self, helper: &Holder, gainer: &Holder) -> Option<String> {
        let mut events = helper.delegations(&self.view).flat_map(|it| self.events(it, [gainer]));
        events.find_map(|event| {
            let all = self.follow(&event);
            let gained = all.iter().find(|it| gainer.gains(&self.view, it).is_some())?;
            Some(format!("{} can {}", helper.label, gained.steps.join(" -> ")))
        })
    }

    /// Of all that the delegation allows, one event for each outcome that `concerned` could have.
    fn events<'b>(
        &self,
        delegation: &Delegation,
        concerned: impl IntoIterator<Item = &'b Holder>,
    ) -> Vec<Event> {
        let policy = self.view.policy;
        let heeded = policy
            .triggers
            .iter()
            .flat_map(|it| it.conditions.iter().map(|it| &it.0).chain([&it.on]));
        let concerned = concerned.into_iter().filter(|it| delegation.is_for(policy, &it.person));
        // The groups of a user whom only a trigger names may not be known.
        let may_be_for = |user: &&Name| {
            delegation.is_for(policy, &self.view.person(user))
                || (!delegation.groups.is_empty() && self.view.person(user).groups.is_empty())
        };
        let named = heeded.clone().filter_map(Event::user).filter(may_be_for).cloned();
        let users: BTreeSet<Name> =
            concerned.map(|it| it.label.clone()).chain(named).chain([SOMEONE.into()]).collect();

        let name = |role: &RoleId| policy.roles.name(*role).clone();
        let assigning = delegation.assign.iter().flat_map(|role| {
            users.iter().map(move |user| Fact::Assigned { user: user.clone(), role: name(role) })
        });
        let facts =
            assigning.chain(delegation.enable.iter().map(|it| Fact::Enabled { role: name(it) }));
        let awaited = self.awaited.iter().map(|(name, _)| Event::Named(name.clone()));
        let raised: BTreeSet<Event> = (heeded.cloned().chain(awaited))
            .filter(|it| matches!(it, Event::Named(name) if delegation.raises(policy, name)))
            .collect();
        facts
            .flat_map(|it| [true, false].map(|value| Event::Set(it.clone(), value)))
            .chain(raised)
            .collect()
    }

    fn follow(&self, event: &Event) -> Rc<[Consequence]> {
        let mut followed = self.followed.borrow_mut();
        let follow = |event: &Event| follow(&self.view, &self.awaited, event).into();
        followed.entry(event.clone()).or_insert_with_key(follow).clone()
    }
}
