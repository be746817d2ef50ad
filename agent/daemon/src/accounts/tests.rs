use std::io;
use std::sync::{Mutex, RwLock};

use nix::unistd::User;
use rbac_host::accounts::Group;
use rbac_host::directory::LocalFiles;
use rbac_terms::{Name, Spellings};

use super::memory::Memory;
use super::source::Source;
use super::*;

/// `ann` is local and in the local `staff`. The directory has `bob`, whatever the case, and groups.
#[derive(Default)]
struct Server {
    groups: Mutex<BTreeMap<&'static str, Vec<&'static str>>>,
    is_down: AtomicBool,
    /// Held for writing to make it hang.
    gate: RwLock<()>,
}

impl Server {
    fn answers(&self) -> bool {
        drop(self.gate.read().unwrap());
        !self.is_down.load(Ordering::SeqCst)
    }

    fn set(&self, groups: &[(&'static str, &[&'static str])]) {
        *self.groups.lock().unwrap() =
            groups.iter().map(|(name, members)| (*name, members.to_vec())).collect();
    }
}

impl Source for Arc<Server> {
    fn user(&self, key: &Key) -> io::Result<Option<User>> {
        let Key::Name(name) = key else { return Ok(None) };
        let (name, uid) = match &*name.to_lowercase() {
            "ann" => ("ann", 1000),
            "bob" if self.answers() => ("bob", 2000),
            _ => return Ok(None),
        };
        Ok(Some(User { name: name.into(), uid: uid.into(), ..User::from_uid(0.into())?.unwrap() }))
    }

    fn groups_of(&self, user: &User) -> io::Result<Vec<Name>> {
        let mut groups: Vec<Name> = self.local_files().groups_of(&user.name, 0).collect();
        if self.answers() {
            let all = self.groups.lock().unwrap();
            groups.extend(
                all.iter()
                    .filter(|(_, it)| it.contains(&&*user.name))
                    .map(|(name, _)| Name::from(*name)),
            );
        }
        groups.sort();
        Ok(groups)
    }

    fn expiry_of(&self, _: &User) -> io::Result<Option<rbac_terms::Instant>> {
        Ok(None)
    }

    fn group(&self, name: &str) -> io::Result<Option<Group>> {
        let members =
            self.answers().then(|| self.groups.lock().unwrap().get(name).cloned()).flatten();
        Ok(members.map(|it| Group {
            name: name.into(),
            gid: 9,
            members: it.into_iter().map(Name::from).collect(),
        }))
    }

    fn has_directory(&self) -> bool {
        true
    }

    fn is_down(&self) -> bool {
        !self.answers()
    }

    fn is_down_for(&self, _: &str) -> bool {
        self.is_down()
    }

    fn local_files(&self) -> LocalFiles {
        LocalFiles::of("ann:x:1000:0".into(), "staff:x:50:ann".into())
    }
}

fn with_server() -> (Arc<Server>, Accounts, mpsc::UnboundedReceiver<Person>) {
    let server = Arc::new(Server::default());
    server.set(&[("jail", &["ann"]), ("ward", &["ann", "bob"])]);
    let memory = Memory {
        confining: [("jail".into(), Default::default())].into(),
        is_needed: true,
        ..Memory::default()
    };
    let (accounts, late) = Accounts::of(Directory::new(Box::new(server.clone()), memory));
    (server, accounts, late)
}

async fn groups(accounts: &Accounts, user: &str) -> Option<String> {
    Some(accounts.look_up(&Key::Name(user.into())).await.unwrap().account?.person.groups.join(" "))
}

#[tokio::test]
async fn the_last_known_groups_count_until_the_directory_answers() {
    let (server, accounts, _) = with_server();
    assert!(accounts.look_up(&Key::Name("ann".into())).await.unwrap().is_newly_confined);
    assert_eq!(groups(&accounts, "Bob").await.unwrap(), "ward");

    server.set(&[("jail", &[]), ("ward", &[])]);
    server.is_down.store(true, Ordering::SeqCst);
    assert_eq!(groups(&accounts, "ann").await.unwrap(), "jail staff ward");
    assert_eq!(groups(&accounts, "Bob").await.unwrap(), "ward");
    assert_eq!(groups(&accounts, "cat").await, None);
    assert!(accounts.is_standing_in());
    let is_remembered =
        async |user: &str| accounts.look_up(&Key::Name(user.into())).await.unwrap().is_remembered;
    assert!(is_remembered("ann").await && is_remembered("Bob").await);

    server.is_down.store(false, Ordering::SeqCst);
    assert!(!is_remembered("ann").await);
    assert_eq!(groups(&accounts, "ann").await.unwrap(), "staff");
    assert_eq!(groups(&accounts, "bob").await.unwrap(), "");
    assert!(!accounts.is_standing_in());
}

#[tokio::test]
async fn a_group_that_has_vanished_gives_no_more_but_still_confines() {
    let (server, accounts, _) = with_server();
    groups(&accounts, "ann").await;
    server.set(&[]);
    assert_eq!(groups(&accounts, "ann").await.unwrap(), "jail staff");
}

#[tokio::test]
#[expect(
    clippy::await_holding_lock,
    clippy::readonly_write_lock,
    reason = "that is what hangs the directory"
)]
async fn a_hung_directory_is_answered_for_and_its_late_answer_is_passed_on() {
    let (server, accounts, mut late) = with_server();
    groups(&accounts, "ann").await;
    let hung = server.gate.write().unwrap();
    server.set(&[("jail", &[]), ("ward", &["ann"])]);
    assert_eq!(groups(&accounts, "ann").await.unwrap(), "jail staff ward");
    assert!(accounts.is_hung());
    drop(hung);
    assert_eq!(late.recv().await.unwrap().groups.join(" "), "staff ward");
    assert!(!accounts.is_hung());
}

#[test]
fn a_stranger_is_answered_for_only_if_that_cannot_free_her_from_confinement() {
    let (_, accounts, _) = with_server();
    let stand_in = |name: &str, uid| {
        accounts.directory.stand_in(
            &Key::Uid(uid),
            Some(KnownUser { name: name.into(), uid, gid: 0, expires: None }),
        )
    };
    let are_answered_for = || {
        [("root", 0), ("ann", 1000), ("bob", 2000)].map(|(name, uid)| stand_in(name, uid).is_some())
    };
    assert_eq!(stand_in("ann", 1000).unwrap().person.groups, ["staff".into()]);
    assert_eq!(are_answered_for(), [true, true, false]);
    accounts.directory.memory().unlisted.insert("jail".into());
    assert_eq!(are_answered_for(), [true, false, false]);
    accounts.directory.memory().is_needed = false;
    assert_eq!(are_answered_for(), [true, true, true]);
}

#[test]
fn a_name_keeps_its_spelling_while_the_directory_is_down() {
    let (server, accounts, _) = with_server();
    let names =
        || vec![Named::User("BOB".into()), Named::User("ann".into()), Named::User("Cat".into())];
    let spellings = accounts.directory.ask_about(names()).spellings(Spellings::default());
    assert_eq!(spellings.users, [("BOB".into(), "bob".into())].into());
    server.is_down.store(true, Ordering::SeqCst);
    assert_eq!(accounts.directory.ask_about(names()).spellings(spellings.clone()), spellings);

    accounts.set_unknown(names().into_iter());
    let like = |name| accounts.unknown_like(&Person::named(name), &Key::Uid(1));
    assert_eq!((like("cat@corp"), like("ann")), (vec![Named::User("Cat".into())], vec![]));
}

#[tokio::test]
async fn a_stranger_is_refused_while_nobody_knows_whom_a_group_confines() {
    let (server, accounts, _) = with_server();
    accounts.directory.memory().unlisted.insert("jail".into());
    server.is_down.store(true, Ordering::SeqCst);
    let error = accounts.look_up(&Key::Name("ann".into())).await.unwrap_err();
    assert!(format!("{error:#}").contains("whom `jail` confines"));
    server.is_down.store(false, Ordering::SeqCst);
    assert_eq!(groups(&accounts, "ann").await.unwrap(), "jail staff ward");
}
