//! Requests that the history answers.

use anyhow::Result;
use rbac_protocol::LogFilter;
use rbac_terms::{Instant, Reason, Refusal};

use super::caller::Caller;
use crate::audit::{Answer, Query};
use crate::core::Core;
use crate::failure::Failure;

pub fn log(core: &mut Core, caller: &Caller, filter: LogFilter) -> Result<Answer, Failure> {
    if filter.user.as_ref().is_some_and(|user| !caller.may_see(user)) {
        caller.require_admin("read another user's entries")?;
    }
    let (since, zone) = (parse_since(core, filter.since.as_deref())?, core.policy().zone.clone());
    Ok(core.ask_history(Query::Log {
        filter,
        since,
        zone,
        only_uid: (!caller.is_admin).then_some(caller.uid),
    })?)
}

pub fn observations(core: &mut Core, since: Option<&str>) -> Result<Answer, Failure> {
    let (since, loaded) = (parse_since(core, since)?, core.policies().current.loaded);
    Ok(core.ask_history(Query::Observations { since, loaded })?)
}

fn parse_since(core: &Core, text: Option<&str>) -> Result<Instant, Refusal> {
    let parsed = text.map_or(Ok(Instant::MIN), |text| {
        Instant::parse_past(text, core.engine().now(), &core.policy().zone)
    });
    parsed.map_err(|message| Refusal::new(Reason::Invalid, message, "correct --since"))
}
