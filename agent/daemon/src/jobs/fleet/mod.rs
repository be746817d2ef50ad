//! Keeps the core in step with the fleet.

mod releases;

use std::rc::Rc;

use anyhow::Result;
use rbac_engine::Engine;
use rbac_fleet::hosts::Condition;
use rbac_fleet::member::{Host, Link, Member};
use rbac_terms::time::{SECOND, describe_length};
use tokio::task::spawn_local;

use crate::core::{Alarm, Change};
use crate::daemon::Daemon;

/// A report goes with every write.
const ALARM_CHARACTERS: usize = 300;
const MEANWHILE: &str =
    "roles that the fleet constrains are refused, and its changes do not arrive";

pub async fn start(daemon: &Rc<Daemon>) {
    let Some(fleet) = &daemon.fleet else { return };
    let mut core = daemon.core.lock().await;
    match fleet.member() {
        Ok(member) => {
            core.on_change = Some(member.changed.clone());
            let (running, host) = (member.clone(), daemon.clone());
            spawn_local(async move { running.run(&*host).await });
            spawn_local(show_link(daemon.clone(), member.clone()));
            spawn_local(releases::follow(daemon.clone(), member.clone()));
        }
        Err(cause) => {
            let meanwhile = match fleet.membership {
                Some(_) => MEANWHILE,
                None => "every constraint counts on this host alone",
            };
            let message = format!(
                "THIS HOST IS NOT IN ITS FLEET, so {meanwhile}; mend this and restart rbacd: {cause}"
            );
            core.alarms.raise(Alarm::Fleet, message);
        }
    }
}

async fn show_link(daemon: Rc<Daemon>, member: Rc<Member>) {
    let mut links = member.link.subscribe();
    while links.changed().await.is_ok() {
        let link = links.borrow_and_update().clone();
        let mut core = daemon.core.lock().await;
        core.is_in_touch = matches!(link, Link::Up(_));
        let alarms = &mut core.alarms;
        match link {
            Link::Connecting => {}
            Link::Up(_) => {
                alarms.end(Alarm::Fleet);
                log::info!("in touch with the fleet {}", member.config.membership.fleet);
                member.changed.notify_one();
            }
            Link::Down(cause) => {
                let message =
                    format!("this host is out of touch with its fleet, so {MEANWHILE}: {cause}");
                alarms.raise_once(Alarm::Fleet, message);
            }
        }
    }
}

impl Host for Daemon {
    async fn engine(&self) -> (Engine, i64) {
        let core = self.core.lock().await;
        (core.engine.clone(), core.clock.skew)
    }

    async fn change(
        &self,
        act: impl AsyncFnOnce(&mut Engine, i64) -> Result<bool>,
    ) -> Result<bool> {
        commit(self, false, act).await
    }

    async fn adopt(&self, act: impl AsyncFnOnce(&mut Engine, i64) -> Result<bool>) -> Result<bool> {
        commit(self, true, act).await
    }

    async fn condition(&self) -> Condition {
        let mut core = self.core.lock().await;
        let member = self.fleet.as_ref().and_then(|it| it.member().ok());
        let lead = member.map_or(0, |it| it.lead(core.clock.skew)) / SECOND * SECOND;
        let way = if lead > 0 { "ahead of" } else { "behind" };
        let alarm =
            format!("this host's clock is {} {way} the fleet's", describe_length(lead.abs()));
        core.alarms.set(Alarm::FleetClock, (lead != 0).then_some(alarm));

        let (answered, refusal) =
            self.fleet.as_ref().map(|it| it.answer.borrow().clone()).unwrap_or_default();
        let alarms = core.alarms.first_lines().into_iter();
        Condition {
            release: env!("CARGO_PKG_VERSION").into(),
            policy: core.policies.current.digest.clone(),
            serial: (core.policies.accepted.as_ref())
                .filter(|it| Some(&it.fleet) == core.engine.membership().map(|it| &it.fleet))
                .map_or(0, |it| it.serial),
            on_trial: core.policies.trial_ends.is_some(),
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
    let mut engine = core.engine.clone();
    let has_changed = act(&mut engine, core.clock.skew).await?;
    if has_changed {
        core.commit(Change { is_due, ..engine.into() }).await?;
    }
    Ok(has_changed)
}
