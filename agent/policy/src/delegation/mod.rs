//! What a delegation covers, and how a delegate could gain by using it.
//!
//! An event is to a delegate's gain if it, or anything that may follow from it, assigns them a
//! role, or enables or adds a grant to one that they have. It is also theirs if it goes to another
//! delegate who could do the like for them, directly or round a circle of delegates. And nobody may
//! assign a delegate a role that they can then open for themselves.

mod consequences;
mod holder;
mod listing;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use consequences::{Awaited, Consequence, follow};
use holder::Holder;
pub use listing::{chains_in, roles_given};
use rbac_terms::{Event, Fact, Instant, Name, RoleId};
use serde::Serialize;

use crate::Delegation;
use crate::view::{Override, OverrideStacks, View};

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
pub fn covers(view: &View, delegation: &Delegation, event: &Event) -> bool {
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

/// Each delegate who can reach one with a favour, and the favours on the way.
type Helpers = BTreeMap<Name, Vec<String>>;

/// Those who have a role with `administers`.
pub struct Delegates<'a> {
    view: View<'a>,
    all: Vec<Holder>,
    awaited: Awaited,
    followed: RefCell<BTreeMap<Event, Rc<[Consequence]>>>,
    helpers: RefCell<BTreeMap<Name, Rc<Helpers>>>,
}

impl<'a> Delegates<'a> {
    pub fn of(view: View<'a>, awaited: Awaited, now: Instant) -> Self {
        // A loss that a delegate can lift hides no role.
        let stays =
            |it: &&Override| it.value || (it.delegation.is_none() && it.until_event.is_none());
        let stacks = view.overrides.into_iter().flatten();
        let lasting: OverrideStacks = stacks
            .map(|(fact, stack)| {
                (fact.clone(), Vec::from_iter(stack.iter().filter(stays).cloned()))
            })
            .collect();
        let lifted = View { overrides: Some(&lasting), ..view };
        let holders = view.people().into_iter().map(|person| Holder::of(&lifted, person, now));
        let all = holders.filter(|it| it.delegations(view.policy).next().is_some()).collect();
        Self { all, ..Self::without_anyone(view, awaited) }
    }

    /// Counts the role as theirs, if the event assigns one to a delegate.
    pub fn foresee(&mut self, pending: &Event) {
        if let Event::Set(Fact::Assigned { user, role }, true) = pending
            && let Some(role) = self.view.policy.roles.id(role)
            && let Some(holder) = self.all.iter_mut().find(|it| it.label == *user)
        {
            *holder = holder.clone().with(&self.view, role);
        }
    }

    fn without_anyone(view: View<'a>, awaited: Awaited) -> Self {
        Self {
            view,
            all: Vec::new(),
            awaited,
            followed: RefCell::default(),
            helpers: RefCell::default(),
        }
    }

    /// Why `user` may not raise `event` under the delegation, if they may not.
    pub fn objection(&self, user: &Name, delegation: &Delegation, event: &Event) -> Option<String> {
        let Some(delegate) = self.all.iter().find(|it| it.label == *user) else {
            return Some(format!("{user} is no delegate"));
        };
        let mut chains = self.chains(delegate, delegation, event).into_iter();
        chains.find(|it| !it.is_allowed).map(|it| it.describe())
    }

    /// How delegates would gain if this one raised `event`: their own gains first.
    fn chains(&self, delegate: &Holder, delegation: &Delegation, event: &Event) -> Vec<Chain> {
        let (policy, consequences) = (self.view.policy, self.follow(event));
        let others = self.all.iter().filter(|it| it.label != delegate.label);
        let mut chains = Vec::new();
        for gainer in [delegate].into_iter().chain(others) {
            for consequence in &*consequences {
                let Some(role) = gainer.gains(policy, consequence) else { continue };
                let returned = if gainer.label == delegate.label {
                    Some(Vec::new())
                } else {
                    let repaid = self.helpers_of(delegate).get(&gainer.label).cloned();
                    repaid.or_else(|| Some(vec![self.completion(gainer, role)?]))
                };
                chains.extend(returned.map(|returned| Chain {
                    delegate: delegate.label.to_string(),
                    delegation: policy.roles.name(delegation.role).clone(),
                    steps: consequence.steps.clone(),
                    gainer: gainer.label.to_string(),
                    role: policy.roles.name(role).clone(),
                    returned,
                    is_allowed: delegation.lets_gain(&gainer.person, role),
                }));
            }
        }
        chains
    }

    /// How `gainer`, once they have `role`, would gain by what they may raise, or have raised already.
    fn completion(&self, gainer: &Holder, role: RoleId) -> Option<String> {
        let mut then = gainer.clone().with(&self.view, role);
        then.authorized.retain(|role| !gainer.authorized.contains(role));
        // Assigning to themselves is refused when they try.
        self.favour(gainer, &then, |delegation, event, gained| {
            event.user().is_none() && !delegation.lets_gain(&gainer.person, gained)
        })
    }

    fn helpers_of(&self, delegate: &Holder) -> Rc<Helpers> {
        let search = || {
            let mut found = Helpers::from([(delegate.label.clone(), Vec::new())]);
            let mut helped = vec![delegate];
            while let Some(next) = helped.pop() {
                for helper in &self.all {
                    if !found.contains_key(&helper.label)
                        && let Some(favour) = self.favour(helper, next, |_, _, _| true)
                    {
                        let way = [favour].into_iter().chain(found[&next.label].clone()).collect();
                        found.insert(helper.label.clone(), way);
                        helped.push(helper);
                    }
                }
            }
            Rc::new(found)
        };
        self.helpers.borrow_mut().entry(delegate.label.clone()).or_insert_with(search).clone()
    }

    /// Something that `helper` may raise, and by which `gainer` would gain a role that `counts`.
    fn favour(
        &self,
        helper: &Holder,
        gainer: &Holder,
        counts: impl Fn(&Delegation, &Event, RoleId) -> bool,
    ) -> Option<String> {
        let policy = self.view.policy;
        helper.delegations(policy).find_map(|delegation| {
            self.events(delegation, [gainer]).iter().find_map(|event| {
                let is_gain = |it: &&Consequence| {
                    gainer.gains(policy, it).is_some_and(|role| counts(delegation, &it.event, role))
                };
                let steps = self.follow(event).iter().find(is_gain)?.steps.join(" -> ");
                Some(format!("{} can {steps}", helper.label))
            })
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
