//! The cascading problem: data that goes down further, through several domains, than any of them
//! is trusted to prevent.
//!
//! Domains pass data at a label that they share, and each lets it go up. Any other move between
//! two of a domain's labels takes breaking that domain.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use rbac_terms::{DomainId, LevelId};

use crate::{Label, Policy};

/// More are seldom independent of the first few.
const MOST: usize = 20;

pub struct Cascade {
    pub from: Label,
    pub to: Label,
    pub needs: u32,
    pub route: Vec<Step>,
}

pub struct Step {
    pub domain: DomainId,
    pub to: Label,
    /// False if the data goes up, as the domain allows.
    pub breaks: bool,
}

impl Step {
    /// ``in `ops`, assurance 1``
    pub fn describe(&self, policy: &Policy) -> String {
        let assurance = policy.ratings[self.domain.0].assurance.unwrap_or(0);
        let how = if self.breaks { format!("assurance {assurance}") } else { "upwards".into() };
        format!("in {}, {how}", describe_domain(policy, self.domain))
    }
}

pub(crate) fn describe_domain(policy: &Policy, domain: DomainId) -> String {
    match &*policy.domains[domain.0] {
        "" => "the main file".to_owned(),
        name => format!("`{name}`"),
    }
}

impl Cascade {
    pub(crate) fn broken(&self) -> BTreeSet<DomainId> {
        self.route.iter().filter(|step| step.breaks).map(|step| step.domain).collect()
    }

    /// Ratings that would end every route between its two labels: either each of the domains by
    /// itself, or with `false` only all of them together.
    pub fn remedy(&self, policy: &Policy) -> (Vec<DomainId>, bool) {
        let network = Network::of(policy);
        let route_despite = |raised: &[DomainId]| {
            let routes = network.routes_from(network.index[&self.from], raised);
            let to = network.index[&self.to];
            routes[to]
                .is_some_and(|it| it.strongest < self.needs)
                .then(|| network.route(&routes, to))
        };
        let singles: Vec<_> =
            self.broken().into_iter().filter(|it| route_despite(&[*it]).is_none()).collect();
        if !singles.is_empty() {
            return (singles, true);
        }
        let mut raised = Vec::new();
        while let Some(step) =
            route_despite(&raised).and_then(|it| it.into_iter().find(|it| it.breaks))
        {
            raised.push(step.domain);
        }
        for domain in raised.clone() {
            let others: Vec<DomainId> = raised.iter().copied().filter(|it| *it != domain).collect();
            if route_despite(&others).is_none() {
                raised = others;
            }
        }
        raised.sort();
        (raised, false)
    }
}

/// One for each set of broken domains, those that need the most first. None until some domain
/// states an assurance.
pub fn cascades(policy: &Policy) -> Vec<Cascade> {
    if policy.ratings.iter().all(|it| it.assurance.is_none()) {
        return Vec::new();
    }
    let network = Network::of(policy);
    let mut worst = Vec::new();
    for (from, high) in network.labels.iter().enumerate() {
        let (routes, steps) = (network.routes_from(from, &[]), steps_below(policy, high.level));
        let failing = network.labels.iter().enumerate().filter_map(|(to, low)| {
            let needs = needs(policy, high, low, &steps)?;
            routes[to].is_some_and(|it| it.strongest < needs).then_some((Reverse(needs), from, to))
        });
        worst.extend(failing);
        worst.sort();
        worst.truncate(MOST * MOST);
    }
    let mut found: Vec<Cascade> = Vec::new();
    for (Reverse(needs), from, to) in worst {
        let route = network.route(&network.routes_from(from, &[]), to);
        let [from, to] = [from, to].map(|label| network.labels[label].clone());
        let cascade = Cascade { from, to, needs, route };
        if !found.iter().any(|known| known.broken() == cascade.broken()) {
            found.push(cascade);
        }
        if found.len() == MOST {
            break;
        }
    }
    found
}

/// `None` unless data must be kept from going that way. `steps` are those below `high`'s level.
fn needs(
    policy: &Policy,
    high: &Label,
    low: &Label,
    steps: &BTreeMap<LevelId, u32>,
) -> Option<u32> {
    let stated = |from: &Label, to: &Label| {
        policy.risks.iter().find(|it| it.from == *from && it.to == *to).map(|it| it.needs)
    };
    let by_steps = || {
        let steps =
            steps.get(&low.level).filter(|_| high.categories.is_superset(&low.categories))?;
        let of_levels = stated(&high.level.into(), &low.level.into()).unwrap_or(*steps);
        Some(of_levels.saturating_add((high.categories.len() - low.categories.len()) as u32))
    };
    // More categories at the start, or fewer at the end, make a risk no smaller.
    let included = policy.risks.iter().filter(|it| {
        (it.from.level, it.to.level) == (high.level, low.level)
            && high.categories.is_superset(&it.from.categories)
            && low.categories.is_subset(&it.to.categories)
    });
    stated(high, low).or_else(|| included.map(|it| it.needs).chain(by_steps()).max())
}

/// The most steps from `top` down to each level.
fn steps_below(policy: &Policy, top: LevelId) -> BTreeMap<LevelId, u32> {
    let mut below: Vec<LevelId> = policy.levels[top].dominates.iter().copied().collect();
    below.sort_by_key(|level| Reverse(policy.levels[*level].dominates.len()));
    let mut steps = vec![0; policy.levels.len()];
    for level in &below {
        let juniors = &policy.roles[policy.levels[*level].read].juniors;
        for lower in juniors.iter().filter_map(|edge| policy.roles[edge.junior].level) {
            steps[lower.0] = steps[lower.0].max(steps[level.0] + 1);
        }
    }
    below.into_iter().map(|level| (level, steps[level.0])).collect()
}

/// The labels that domains hold, by number.
struct Network<'a> {
    policy: &'a Policy,
    labels: Vec<&'a Label>,
    index: BTreeMap<&'a Label, usize>,
    /// By domain.
    held: Vec<Vec<usize>>,
    /// By label, in order.
    holders: Vec<Vec<DomainId>>,
    /// By label: each higher one that some domain holds with it.
    upwards: Vec<Vec<(usize, DomainId)>>,
}

/// The easiest way to a label.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Arrival {
    /// The highest assurance among the domains that are broken on the way.
    strongest: u32,
    steps: u32,
    /// The label before, the domain, and whether it is broken.
    by: Option<(usize, DomainId, bool)>,
}

impl<'a> Network<'a> {
    fn of(policy: &'a Policy) -> Self {
        let all: BTreeSet<&Label> = policy.ratings.iter().flat_map(|it| &it.holds).collect();
        let labels: Vec<&Label> = all.into_iter().collect();
        let index: BTreeMap<_, _> = labels.iter().copied().zip(0..).collect();
        let held: Vec<Vec<usize>> =
            policy.ratings.iter().map(|it| it.holds.iter().map(|it| index[it]).collect()).collect();
        let mut holders = vec![Vec::new(); labels.len()];
        for (domain, own) in held.iter().enumerate() {
            own.iter().for_each(|label| holders[*label].push(DomainId(domain)));
        }
        let above = |low: usize| {
            let higher = (0..labels.len())
                .filter(|it| *it != low && policy.dominates(labels[*it], labels[low]));
            let with_domain = |high: usize| {
                let mut shared =
                    holders[low].iter().filter(|it| holders[high].binary_search(it).is_ok());
                Some((high, *shared.next()?))
            };
            higher.filter_map(with_domain).collect()
        };
        let upwards = (0..labels.len()).map(above).collect();
        Self { policy, labels, index, held, holders, upwards }
    }

    /// By label. The `unbreakable` domains only let data up.
    fn routes_from(&self, start: usize, unbreakable: &[DomainId]) -> Vec<Option<Arrival>> {
        let mut arrivals: Vec<Option<Arrival>> = vec![None; self.labels.len()];
        let mut is_used = vec![false; self.held.len()];
        unbreakable.iter().for_each(|domain| is_used[domain.0] = true);
        let first = Arrival { strongest: 0, steps: 0, by: None };
        arrivals[start] = Some(first);
        let mut queue = BinaryHeap::from([Reverse((first, start))]);
        while let Some(Reverse((here, label))) = queue.pop() {
            if arrivals[label] != Some(here) {
                continue;
            }
            let mut reach = |to: usize, domain: DomainId, breaks: bool| {
                let assurance = self.policy.ratings[domain.0].assurance.filter(|_| breaks);
                let strongest = here.strongest.max(assurance.unwrap_or(0));
                let arrival =
                    Arrival { strongest, steps: here.steps + 1, by: Some((label, domain, breaks)) };
                if arrivals[to]
                    .is_none_or(|it| (strongest, arrival.steps) < (it.strongest, it.steps))
                {
                    arrivals[to] = Some(arrival);
                    queue.push(Reverse((arrival, to)));
                }
            };
            self.upwards[label].iter().for_each(|(to, domain)| reach(*to, *domain, false));
            // A domain is first met on the easiest way to it, so once is enough.
            for domain in
                self.holders[label].iter().filter(|it| !std::mem::replace(&mut is_used[it.0], true))
            {
                self.held[domain.0].iter().for_each(|to| reach(*to, *domain, true));
            }
        }
        arrivals
    }

    fn route(&self, arrivals: &[Option<Arrival>], mut label: usize) -> Vec<Step> {
        let mut steps = Vec::new();
        while let Some((before, domain, breaks)) = arrivals[label].and_then(|it| it.by) {
            steps.push(Step { domain, to: self.labels[label].clone(), breaks });
            label = before;
        }
        steps.reverse();
        steps
    }
}
