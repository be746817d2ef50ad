//! Keeps the policy's users and groups in step with what NSS says of them.

use std::rc::Rc;

use rbac_terms::{Instant, Spellings};

use super::copies;
use super::drafts::Drafter;
use super::install::{Purpose, install};
use crate::accounts::{Account, Key, Named, Replies};
use crate::background;
use crate::core::Alarm;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::policies::Origin;

/// Before it returns, the policy in force knows the account under whatever name it was written.
pub async fn look_up(daemon: &Rc<Daemon>, key: &Key) -> Result<Option<Account>, Failure> {
    let answer = daemon.accounts.look_up(key).await?;
    if answer.is_newly_confined {
        copies::write_or_doubt(daemon).await;
    }
    let alike = answer.account.iter().flat_map(|it| daemon.accounts.unknown_like(&it.person, key));
    let alike: Vec<Named> = alike.collect();
    if !alike.is_empty() {
        Box::pin(ask_about(daemon, alike)).await?;
    }
    Ok(answer.account)
}

/// For a policy that has just been read.
pub(super) async fn respell_new(
    daemon: &Daemon,
    mut origin: Origin,
    earlier: &Spellings,
    now: Instant,
) -> Result<(Origin, Replies), Failure> {
    let (directory, mut earlier) = (daemon.accounts.directory.clone(), earlier.clone());
    background::run(move || {
        let names = Named::all_in(&origin.loaded.policy);
        earlier.users.retain(|name, _| names.contains_key(&Named::User(name.clone())));
        earlier.groups.retain(|name, _| names.contains_key(&Named::Group(name.clone())));
        let replies = directory.ask_about(names.keys().cloned().collect());
        replies.warn_of_unknown(&names, &mut origin.loaded.report);
        Ok((origin.respelled(replies.spellings(earlier), now)?, replies))
    })
    .await
}

/// For a stored policy, which is put in force with the spellings that it last had.
pub async fn ask_about_all(daemon: Rc<Daemon>) {
    let core = daemon.core.lock().await;
    let (policy, policies) = (core.policy().clone(), core.policies().clone());
    drop(core);
    let asked = async {
        let written = move || {
            anyhow::Ok(
                Named::written_in(&policy, &policies.current.spellings).into_iter().collect(),
            )
        };
        let names = background::run(written).await?;
        ask_about(&daemon, names).await
    };
    asked.await.unwrap_or_else(|failure| {
        log::warn!("cannot look up the policy's users and groups: {failure}")
    });
}

/// Loads the policy in force again if NSS spells one of `names` in another way.
async fn ask_about(daemon: &Rc<Daemon>, names: Vec<Named>) -> Result<(), Failure> {
    let directory = daemon.accounts.directory.clone();
    let replies = background::run(move || Ok::<_, Failure>(directory.ask_about(names))).await?;
    if replies.is_empty() {
        return Ok(());
    }
    let policies = daemon.core.lock().await.policies().clone();
    if replies.spellings(policies.current.spellings.clone()) != policies.current.spellings {
        let drafter = Drafter::take(daemon).await;
        let mut version = drafter.basis.policies.current.clone();
        version.spellings = replies.spellings(version.spellings);
        let core = daemon.current().await;
        let (is_shut, now) = (core.is_shut(), core.engine().now());
        drop(core);
        // What is shut may not be in the stored text, and must stay shut.
        if !is_shut && version.spellings != drafter.basis.policies.current.spellings {
            let origin = drafter.work(move |_, _| Origin::stored(&version, now));
            let origin = origin.await?;
            let outcome =
                install(daemon, drafter, origin, replies, Purpose::Revision("names"), "rbacd")
                    .await;
            let fault = outcome
                .as_ref()
                .err()
                .map(|it| format!("cannot follow NSS's spelling of a name in the policy: {it}"));
            daemon.alarms.set(Alarm::Spellings, fault);
            return outcome.map(drop);
        }
    }
    daemon.accounts.note_known(&replies);
    copies::note_policy(daemon, replies).await;
    Ok(())
}
