//! Keeps the sessions in step with their users' accounts and groups. NSS tells of no change, so it is
//! asked again for as long as someone has a session.

use std::rc::Rc;
use std::time::Duration;

use rbac_terms::{Name, Person};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;

use super::names::look_up;
use crate::accounts::Key;
use crate::daemon::Daemon;
use crate::failure::Failure;

/// How many users are looked up at once.
const AT_ONCE: usize = 32;
/// It leaves a slow directory as long again, within a minute.
const PAUSE: Duration = Duration::from_secs(30);

pub async fn keep_up(daemon: Rc<Daemon>) {
    loop {
        let core = daemon.core.lock().await;
        let is_needed =
            core.engine().state().sessions.values().any(|it| !it.is_service() && !it.ended);
        drop(core);
        if !is_needed {
            daemon.has_opened_session.notified().await;
        }
        tokio::time::sleep(PAUSE).await;
        update_all(&daemon).await;
    }
}

/// Someone who cannot be looked up stays as she was.
pub async fn update_all(daemon: &Rc<Daemon>) {
    let core = daemon.core.lock().await;
    let mut users = core.engine().state().sessions.users();
    // Their groups decide what others may do, in or out of a session.
    users.extend(core.policy().ssd.iter().flat_map(|ssd| ssd.users.iter().cloned()));
    users.retain(|user| !core.policy().services.contains_key(user));
    drop(core);
    let mut lookups = JoinSet::new();
    for user in users {
        if lookups.len() == AT_ONCE {
            lookups.join_next().await;
        }
        let daemon = daemon.clone();
        lookups.spawn_local(async move {
            let updated = update(&daemon, &user).await;
            updated.unwrap_or_else(|failure| {
                log::warn!("cannot follow the account {user}: {failure}")
            });
        });
    }
    lookups.join_all().await;
}

async fn update(daemon: &Rc<Daemon>, user: &Name) -> Result<(), Failure> {
    // One that is opened during the lookup may rest on a newer answer.
    let sessions: Vec<_> =
        daemon.core.lock().await.engine().state().sessions.ids_of(user).collect();
    let account = look_up(daemon, &Key::Name(user.to_string())).await?;
    let uid = account.as_ref().filter(|it| !it.has_expired()).map(|it| it.uid);
    for id in sessions {
        let is_orphan =
            |it: &rbac_engine::Session| !it.ended && !it.is_service() && Some(it.uid) != uid;
        if daemon.core.lock().await.engine().session(id).is_ok_and(is_orphan) {
            log::warn!("session {id} ends, since the account {user} has expired or gone");
            daemon.current().await.end_session(id, false, "rbacd").await?;
        }
    }
    regroup(daemon, &account.map_or_else(|| Person::named(user), |it| it.person)).await
}

/// The answers that came after a request had gone on with the last good ones.
pub async fn apply_late_answers(daemon: Rc<Daemon>, mut answers: UnboundedReceiver<Person>) {
    while let Some(person) = answers.recv().await {
        let has_session = daemon
            .core
            .lock()
            .await
            .engine()
            .state()
            .sessions
            .ids_of(&person.name)
            .next()
            .is_some();
        if has_session && let Err(failure) = regroup(&daemon, &person).await {
            log::error!("cannot change the groups of {}: {failure}", person.name);
        }
    }
}

async fn regroup(daemon: &Daemon, person: &Person) -> Result<(), Failure> {
    if daemon.core.lock().await.engine().person(&person.name) == *person {
        return Ok(());
    }
    daemon.current().await.update_groups(person).await
}
