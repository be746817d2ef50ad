//! The meters of one pool.
//!
//! The JSON of a tally is a stored format: add fields only with `#[serde(default)]`.

use std::collections::BTreeSet;

use rbac_policy::{Limit, View};
use rbac_terms::{Instant, Interval, Person, RoleId};
use serde::{Deserialize, Serialize};

use crate::claims::{Elsewhere, Pool};

/// What one meter showed at one time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Tally {
    /// Nanoseconds used in this period up to `as_of`.
    pub time: i64,
    pub activations: u32,
    pub running: u32,
    pub as_of: Instant,
    pub renews: Instant,
    /// Its period and its window. The first release had one meter for a pool, and did not name it.
    #[serde(default)]
    pub of: String,
}

/// Those of one pool. A single one is stored without a list.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredMeters", into = "StoredMeters")]
pub(super) struct Tallies(pub Vec<Tally>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredMeters {
    Several(Vec<Tally>),
    One(Tally),
}

impl From<StoredMeters> for Tallies {
    fn from(stored: StoredMeters) -> Self {
        match stored {
            StoredMeters::Several(all) => Self(all),
            StoredMeters::One(tally) => Self(vec![tally]),
        }
    }
}

impl From<Tallies> for StoredMeters {
    fn from(Tallies(all): Tallies) -> Self {
        <[Tally; 1]>::try_from(all).map_or_else(Self::Several, |[tally]| Self::One(tally))
    }
}

/// A pool under the present policy. Limits with the same period and window share a meter.
pub(super) struct Metered<'a> {
    view: &'a View<'a>,
    now: Instant,
    role: RoleId,
    pub pool: Pool,
    /// Each with the name of its meter.
    pub limits: Vec<(String, Limit)>,
}

impl<'a> Metered<'a> {
    /// The person's own share, or with none the pool that all draw on. `None` if it has no limits.
    fn of(view: &'a View, now: Instant, role: RoleId, person: Option<&Person>) -> Option<Self> {
        let policy = view.policy;
        let limits = match person {
            Some(person) => policy.limits_of(person, role),
            None => policy.roles[role].shared_limits(),
        };
        limits.first()?;
        let named = |limit: Limit| {
            let per = limit.amounts.per.map_or("all", |per| per.label(policy));
            (format!("{per} in {}", policy.schedule_label(limit.when)), limit)
        };
        let pool = (policy.roles.name(role).clone(), person.map(|person| person.name.clone()));
        Some(Self { view, now, role, pool, limits: limits.into_iter().map(named).collect() })
    }

    pub fn named(view: &'a View, now: Instant, (role, user): &Pool) -> Option<Self> {
        let person = user.as_ref().map(|user| view.person(user));
        Self::of(view, now, view.policy.roles.id(role)?, person.as_ref())
    }

    /// Those that the person's activations of the role draw on, the shared one first.
    pub fn all_of(view: &'a View, now: Instant, person: &Person, role: RoleId) -> Vec<Self> {
        [None, Some(person)]
            .into_iter()
            .filter_map(|whose| Self::of(view, now, role, whose))
            .collect()
    }

    /// One limit for each meter.
    pub fn meters(&self) -> impl Iterator<Item = &(String, Limit)> {
        let mut seen = BTreeSet::new();
        self.limits.iter().filter(move |(name, _)| seen.insert(name))
    }

    /// A pool's only meter stays its own, whatever its limit is changed to.
    pub fn place_of(&self, name: &str, Tallies(all): &Tallies) -> Option<usize> {
        let only = || (all.len() == 1 && self.meters().count() == 1).then_some(0);
        all.iter().position(|tally| tally.of == name).or_else(only)
    }

    /// What the meter shows now.
    pub fn tally(&self, stored: Option<&Tallies>, name: &str, limit: &Limit) -> Tally {
        let (now, of) = (self.now, name.to_owned());
        let charge =
            |running: u32, from| self.counted(limit, from, now).saturating_mul(running.into());
        match stored.and_then(|all| all.0.get(self.place_of(name, all)?)) {
            Some(old) if now < old.renews => {
                let time = old.time.saturating_add(charge(old.running, old.as_of));
                Tally { time, as_of: now, of, ..*old }
            }
            lapsed => {
                let Interval { from, until: renews } = self.period(limit, now);
                let (running, from) =
                    lapsed.map_or((0, now), |old| (old.running, old.as_of.max(from)));
                let time = charge(running, from);
                Tally { time, activations: 0, running, as_of: now, renews, of }
            }
        }
    }

    /// Each meter as of now, after `change` has had it.
    pub fn accrued(&self, stored: &Tallies, change: impl Fn(&mut Tally, &Limit)) -> Tallies {
        let mut tallies = stored.clone();
        for (name, limit) in self.meters() {
            let mut tally = self.tally(Some(stored), name, limit);
            change(&mut tally, limit);
            match self.place_of(name, &tallies) {
                Some(place) => tallies.0[place] = tally,
                None => tallies.0.push(tally),
            }
        }
        tallies
    }

    /// The other hosts' activations in this period; and the time that they have used or may yet, in
    /// this period and in the next.
    pub fn used(&self, elsewhere: &Elsewhere, name: &str) -> (u32, [i64; 2]) {
        let (mut activations, mut times) = (0_u32, [0_i64; 2]);
        for meter in elsewhere.meters(&self.pool, self.now).filter(|meter| meter.of == name) {
            let is_next = meter.begins > self.now;
            let time = &mut times[usize::from(is_next)];
            *time = time.saturating_add(meter.time.max(0)).saturating_add(meter.reserved.max(0));
            activations = activations.saturating_add(if is_next { 0 } else { meter.activations });
        }
        (activations, times)
    }

    /// How much of this time lies in the limit's window.
    pub fn counted(&self, limit: &Limit, from: Instant, until: Instant) -> i64 {
        let counted = self.view.open(limit.when).intersection(&Interval::new(from, until).into());
        counted.intervals().iter().map(|window| window.until.since(window.from)).sum()
    }

    pub fn period(&self, limit: &Limit, at: Instant) -> Interval {
        self.view.period(limit.period(), &self.view.policy.roles[self.role].zone, at)
    }
}
