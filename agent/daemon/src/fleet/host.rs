//! What the client of etcd asks of the core.

use anyhow::{Result, anyhow, ensure};
use rbac_engine::Engine;
use rbac_fleet::hosts::Condition;
use rbac_fleet::member::Host;
use rbac_terms::{Name, Person, SECOND, describe_length};

use super::Fleet;
use crate::accounts::Key;
use crate::core::Alarm;
use crate::daemon::Daemon;

/// A report goes with every write.
const ALARM_CHARACTERS: usize = 300;

impl Host for Fleet {
    async fn engine(&self) -> (Engine, i64) {
        let core = self.daemon.core.lock().await;
        (core.engine().clone(), core.skew())
    }

    async fn change(
        &self,
        act: impl AsyncFnOnce(&mut Engine, i64) -> Result<bool>,
    ) -> Result<bool> {
        commit(&self.daemon, false, act).await
    }

    async fn adopt(&self, act: impl AsyncFnOnce(&mut Engine, i64) -> Result<bool>) -> Result<bool> {
        commit(&self.daemon, true, act).await
    }

    async fn look_up(&self, name: &Name) -> Result<Option<Person>> {
        let answer = self.daemon.accounts.look_up(&Key::Name(name.to_string())).await;
        let answer = answer.map_err(|failure| anyhow!("{failure}"))?;
        ensure!(!answer.is_remembered, "the directory is down");
        Ok(answer.account.map(|it| it.person))
    }

    async fn condition(&self) -> Condition {
        let core = self.daemon.core.lock().await;
        let lead = self.settings.member.as_ref().map_or(0, |member| member.lead(core.skew()))
            / SECOND
            * SECOND;
        let way = if lead > 0 { "ahead of" } else { "behind" };
        let alarm =
            format!("this host's clock is {} {way} the fleet's", describe_length(lead.abs()));
        self.daemon.alarms.set(Alarm::FleetClock, (lead != 0).then_some(alarm));

        let (answered, refusal) = self.answer.borrow().clone();
        let alarms = self.daemon.alarms.first_lines().into_iter();
        Condition {
            release: env!("CARGO_PKG_VERSION").into(),
            policy: core.policies().current.digest.clone(),
            serial: (core.policies().accepted.as_ref())
                .filter(|it| Some(&it.fleet) == core.engine().membership().map(|it| &it.fleet))
                .map_or(0, |it| it.serial),
            on_trial: core.policies().trial_ends.is_some(),
            answered,
            refusal,
            alarms: alarms.map(|it| it.chars().take(ALARM_CHARACTERS).collect()).collect(),
        }
    }
}

async fn commit(
    daemon: &Daemon,
    is_due: bool,
    act: impl AsyncFnOnce(&mut Engine, i64) -> Result<bool>,
) -> Result<bool> {
    let mut core = daemon.current().await;
    let mut engine = core.engine().clone();
    let has_changed = act(&mut engine, core.skew()).await?;
    if has_changed {
        core.commit_engine(engine, is_due).await?;
    }
    Ok(has_changed)
}
