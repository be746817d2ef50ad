//! `learn`: from what audit mode let through to a file that the policy can include.

mod actors;
mod crossings;
mod earlier;
mod files;
mod learner;
mod programs;
mod proposal;
mod spelling;
#[cfg(test)]
mod tests;
mod vetting;

use rbac_host::accounts::Account;
use rbac_protocol::Request;
use rbac_protocol::observations::{Exposure, Observations};
use rbac_protocol::reports::Export;

use self::earlier::{Destination, Earlier};
use self::learner::Learner;
use super::{Context, policy};
use crate::failure::{Outcome, YES};

pub fn learn(context: &Context, since: Option<String>) -> Outcome {
    let export: Export = context.client.call(Request::Export)?;
    let earlier = Earlier::find(&export.policy, Destination::of_output().as_ref());
    let gather = || {
        let observations: Observations = context.client.call(Request::Observations { since })?;
        let exposures: Vec<Exposure> = context.client.call(Request::Exposures)?;
        let engine = policy::engine_of(&export)?;
        let person_of = |uid| Some(Account::by_uid(uid).ok()??.person);
        let proposal = Learner::propose(&engine, &earlier, &observations, &exposures, &person_of);
        Ok(vetting::keep_what_loads(proposal, &export.policy, &earlier, engine.now()))
    };
    // The shell has emptied the file by now, so even a failure must put back what it held.
    let proposal = gather().inspect_err(|_: &crate::failure::Failure| {
        earlier.overwritten_text().into_iter().for_each(|text| context.out.lines(text));
    })?;
    context.out.report(&proposal, |proposal| context.out.lines(&proposal.toml(&earlier)));
    Ok(YES)
}
