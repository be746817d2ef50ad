//! Warnings: what is valid, but probably not what was meant.

mod authority;
mod domains;
mod grants;
mod lockout;
mod logins;
mod narrowing;
mod roles;
mod safeguards;
mod surprises;

pub use lockout::{Vital, lockout};
pub use narrowing::is_interpreter;
use rbac_policy::{Calendar, Policy, View};
use rbac_terms::{Instant, Report};

/// All the warnings that need nothing but the policy.
pub fn all(policy: &Policy, now: Instant, report: &mut Report) {
    let calendar = Calendar::exhaustive(policy, now);
    let view = View::of(policy, &calendar);
    roles::windows_that_never_open(&view, now, report);
    roles::that_nobody_can_activate(&view, now, report);
    safeguards::of_assignments_that_are_inherited_past(&view, report);
    safeguards::that_too_few_can_approve(&view, now, report);
    roles::that_a_dsd_will_end(&view, now, report);
    roles::under_a_pointless_dsd(policy, report);
    roles::that_a_service_cannot_ask_for(policy, report);
    authority::edges_that_stop_at_a_proof(policy, report);
    authority::proofs_that_cannot_be_given(&view, report);
    authority::approvers_who_need_no_key(policy, report);
    authority::keys_that_are_shared(policy, report);
    authority::delegations_of_power(&view, report);
    grants::on_no_object(policy, report);
    grants::that_are_redundant(&view, now, report);
    grants::to_append_without_revalidation(policy, report);
    narrowing::using_an_interpreter(policy, report);
    narrowing::owners_that_are_services(&view, report);
    surprises::confinement_without_a_shell(&view, report);
    surprises::scripts_without_read(&view, report);
    surprises::juniors_that_shut_seniors_out(&view, now, report);
    domains::compare_names_and_rights(&view, report);
    domains::whose_limits_others_can_use_up(&view, report);
    rbac_policy::check::warn_of_members(&view, now, report);
}
