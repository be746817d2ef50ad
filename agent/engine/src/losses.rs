//! What a forecast says, and its revision.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use rbac_policy::Cuts;
use rbac_terms::{Event, Holders, Instant};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Losses {
    pub facts: Cuts,
    pub activations: BTreeMap<Holders, Instant>,
}

impl Losses {
    pub fn is_empty(&self) -> bool {
        self.facts.is_empty() && self.activations.is_empty()
    }

    pub fn add(&mut self, event: &Event, at: Instant) {
        let known = match event {
            Event::Set(fact, _) => self.facts.entry(fact.clone()).or_insert(at),
            Event::Deactivate(holders) => self.activations.entry(holders.clone()).or_insert(at),
            Event::Activate(_) | Event::Named(_) => return,
        };
        *known = at.min(*known);
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Forecast {
    pub certain: Losses,
    /// The certain losses and, from the instant at which the forecast stopped, everything that an
    /// event could take away. The kernel gets these, so that a short forecast fails closed.
    pub possible: Losses,
}

/// A forecast, and the revision at which it first differed from the one before.
#[derive(Default)]
struct Revised {
    forecast: Forecast,
    revision: u64,
}

/// Works the forecast out when it is first read, so that a batch of changes pays for it once.
#[derive(Clone, Default)]
pub struct LazyForecast {
    current: OnceLock<Arc<Revised>>,
    /// The last one that was worked out. An equal successor keeps its revision.
    previous: Arc<Revised>,
}

impl LazyForecast {
    pub fn invalidate(&mut self) {
        if let Some(current) = self.current.take() {
            self.previous = current;
        }
    }

    /// The forecast and its revision. Each function is called only if it is needed.
    pub fn get(
        &self,
        work_out: impl FnOnce() -> Forecast,
        next_revision: impl FnOnce() -> u64,
    ) -> (&Forecast, u64) {
        let current = self.current.get_or_init(|| match work_out() {
            same if same == self.previous.forecast => self.previous.clone(),
            forecast => Arc::new(Revised { forecast, revision: next_revision() }),
        });
        (&current.forecast, current.revision)
    }
}
