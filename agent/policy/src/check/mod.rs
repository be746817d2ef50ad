//! What makes a well-formed policy invalid all the same.

mod assignments;
pub(crate) mod cascades;
mod ignored;
mod inheritance;
mod interoperation;
mod lock;
mod narrowing;
mod patterns;
mod services;
mod sockets;
mod structure;
mod triggers;

pub use interoperation::{new_fault, warn_of_members};
use rbac_terms::{Instant, Report};

use crate::Policy;
use crate::calendar::Calendar;
use crate::view::View;

pub(crate) fn validate(policy: &Policy, now: Instant, report: &mut Report) {
    validate_structure(policy, report);
    validate_over_time(policy, now, report);
    cascades::are_absent(policy, report);
}

pub(crate) fn validate_structure(policy: &Policy, report: &mut Report) {
    structure::paths_are_claimed_once(policy, report);
    structure::domains_do_not_overlap(policy, report);
    structure::schedules_have_a_zone(policy, report);
    patterns::are_sound(policy, report);
    structure::hierarchy_has_no_cycle(policy, report);
    services::are_distinct(policy, report);
    sockets::connect_is_governed(policy, report);
    sockets::ports_are_claimed_once(policy, report);
    narrowing::holds(policy, report);
    ignored::are_absent(policy, report);
    lock::binds_root(policy, report);
}

pub(crate) fn validate_over_time(policy: &Policy, now: Instant, report: &mut Report) {
    let calendar = Calendar::exhaustive(policy, now);
    let view = View::of(policy, &calendar);
    assignments::keep_separation(&view.alone(), now, report);
    assignments::keep_roles_apart(&view, now, report);
    interoperation::is_secure(&view, now, report);
    services::hide_no_other_domains(policy, report);
    assignments::keep_cardinality(&view, now, report);
    assignments::periods_renew(&view, report);
    inheritance::keeps_safeguards(&view, report);
    triggers::are_safe(&view, report);
    lock::can_be_maintained(&view, now, report);
}
