//! The sets of a periodic expression: `3`, `{1,15}`, `{2..6}`, `{1,4,...,52}` and `-1`.

use rbac_terms::Mistake;

/// Both ends included. A negative number counts from the end, where -1 is the last.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Run {
    pub first: i64,
    pub last: i64,
    step: i64,
}

impl Run {
    /// Whether it has the `position`th of `count`.
    pub fn has(self, position: i64, count: i64) -> bool {
        let [first, last] =
            [self.first, self.last].map(|it| if it < 0 { count + 1 + it } else { it });
        (first..=last).contains(&position) && (position - first) % self.step == 0
    }

    pub(crate) fn is_from_the_end(self) -> bool {
        self.first < 0
    }

    fn read(item: &str) -> Option<Self> {
        let item = item.replace("...", "..");
        let dash = || item.get(1..)?.find('-').map(|at| (&item[..=at], &item[at + 2..]));
        let (first, last) = item.split_once("..").or_else(dash).unwrap_or((&item, &item));
        let [first, last] = [first, last].map(|it| it.parse::<i32>().ok().map(i64::from));
        Self { first: first?, last: last?, step: 1 }.checked()
    }

    fn checked(self) -> Option<Self> {
        let in_order = if self.last < 0 && self.first > 0 {
            true
        } else {
            self.first <= self.last && (self.first < 0) == (self.last < 0)
        };
        in_order.then_some(self)
    }
}

pub(super) fn read(set: &str, doubts: &mut Vec<Mistake>) -> Option<Vec<Run>> {
    let items = set.strip_prefix('{').and_then(|set| set.strip_suffix('}')).unwrap_or(set);
    let (mut items, mut runs) = (items.split(','), Vec::new());
    while let Some(item) = items.next() {
        if !matches!(item, ".." | "...") {
            runs.push(Run::read(item)?);
            continue;
        }
        let end = Run::read(items.next()?).filter(|it| it.first == it.last)?.last;
        let start = runs.pop().filter(|it| it.first == it.last)?.first;
        let step = step_of(&runs, start, end).unwrap_or_else(|| {
            doubts.push(Mistake::new(
                format!(
                    "the steps of `{set}` do not lead to {end}, so it has all of {start} to {end}"
                ),
                format!("end it on a step, or write {start}..{end}"),
            ));
            1
        });
        runs.push(Run { first: start, last: end, step }.checked()?);
    }
    Some(runs)
}

/// What the numbers before `start` say of the step. `None` if they do not lead to `end`.
fn step_of(before: &[Run], start: i64, end: i64) -> Option<i64> {
    let mut singles = before.iter().rev().map_while(|it| (it.first == it.last).then_some(it.first));
    let Some(previous) = singles.next().filter(|it| start - it != 1) else { return Some(1) };
    let step = start - previous;
    let is_even = singles.next().is_none_or(|earlier| previous - earlier == step);
    let reaches_end = || (end < 0 && start > 0) || (end - start) % step == 0;
    (step > 0 && is_even && reaches_end()).then_some(step)
}
