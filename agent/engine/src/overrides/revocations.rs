//! What people have taken away. It is kept apart from the rest of the state, so that losing that or
//! restoring an old copy of it gives nothing back.

use rbac_policy::Override;
use rbac_terms::{Fact, Name};
use serde::{Deserialize, Serialize};

use super::actions::is_trigger;
use super::{Action, Overrides};
use crate::orders::Known;
use crate::rows::next;

/// Its JSON is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Revocations {
    standing: Vec<(Fact, Override)>,
    pending: Vec<Action>,
    /// Those that this host's fleet has yet to hear of, by their digests.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) unsent: Vec<(Name, Known)>,
}

impl Overrides {
    /// Those of triggers are left out. They change all day, and no role that rests on one works
    /// while the state is lost.
    pub(crate) fn revocations(&self) -> Revocations {
        let standing = self.each().filter(|(_, it)| !it.value && !is_trigger(&it.by));
        let pending = self.pending.values().filter(|it| it.effect.event.is_loss());
        Revocations {
            unsent: Vec::new(),
            standing: standing.map(|(fact, it)| (fact.clone(), it.clone())).collect(),
            pending: pending.filter(|it| !it.effect.is_by_trigger()).cloned().collect(),
        }
    }

    /// Adds those that it lacks, under new ids.
    pub(crate) fn restore(
        &mut self,
        Revocations { standing, pending, .. }: Revocations,
        last_id: &mut u64,
    ) {
        for (fact, it) in standing {
            let is_same = |known: &Override| Override { id: it.id, ..known.clone() } == it;
            if !self.overrides.get(&fact).is_some_and(|stack| stack.iter().any(is_same))
                && let Ok(stack) =
                    self.stack_with(&fact, Override { id: next(last_id), ..it }, |old, _| {
                        !old.value
                    })
            {
                self.overrides.insert(fact, stack);
            }
        }
        for action in pending {
            if !self.pending.values().any(|known| *known == action) {
                self.postpone(action, last_id);
            }
        }
    }
}
