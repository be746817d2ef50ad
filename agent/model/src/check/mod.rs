//! What makes a well-formed policy invalid all the same.

mod assignments;
mod structure;
mod triggers;

use crate::load::Report;
use crate::policy::Policy;
use crate::schedule::Calendar;
use crate::time::Instant;
use crate::view::View;

pub fn validate(policy: &Policy, now: Instant, report: &mut Report) {
    structure::paths_are_claimed_once(policy, report);
    structure::hierarchy_has_no_cycle(policy, report);
    let calendar = Calendar::exhaustive(policy, now);
    let view = View::of(policy, &calendar);
    assignments::keep_separation(&view, now, report);
    assignments::keep_cardinality(&view, now, report);
    triggers::are_safe(&view, report);
}
