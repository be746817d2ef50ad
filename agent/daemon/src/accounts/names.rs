//! The policy's users and groups, as NSS spells them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rbac_policy::Policy;
use rbac_terms::{Location, Name, Report, Spellings, stem};

use super::lookup::Directory;
use super::source::Key;

/// For each name, and for all of them. After that, the rest are not asked for.
const PATIENCE: Duration = Duration::from_secs(3);
const PATIENCE_FOR_ALL: Duration = Duration::from_secs(30);

/// How many unknown names get a warning each, and how many more a last one lists.
const WARNED_SINGLY: usize = 5;
const WARNED_TOGETHER: usize = 100;

/// Groups sort first, since each concerns many.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Named {
    Group(Name),
    User(Name),
}

/// A name that NSS knows: how it spells it, and for a group the members that it lists.
type Reply = Option<(Name, Vec<Name>)>;

/// What NSS said of some names.
#[derive(Default)]
pub struct Replies {
    known: BTreeMap<Named, (Name, Vec<Name>)>,
    /// It did not answer about all of them.
    is_cut_short: bool,
}

impl Named {
    pub fn all_in(policy: &Policy) -> BTreeMap<Self, Location> {
        let users = policy.named_users().into_iter().map(|(name, at)| (Self::User(name), at));
        users
            .chain(policy.named_groups().into_iter().map(|(name, at)| (Self::Group(name), at)))
            .collect()
    }

    /// Of a policy that has been respelled: the names that it has now, and those that were written.
    pub fn written_in(policy: &Policy, spellings: &Spellings) -> BTreeSet<Self> {
        let users = spellings.users.keys().cloned().map(Self::User);
        let groups = spellings.groups.keys().cloned().map(Self::Group);
        Self::all_in(policy).into_keys().chain(users).chain(groups).collect()
    }

    pub fn name(&self) -> &Name {
        let (Self::User(name) | Self::Group(name)) = self;
        name
    }

    pub fn stem(&self) -> String {
        stem(self.name())
    }
}

impl Directory {
    /// Blocks, but not for long if the directory hangs.
    pub fn ask_about(self: &Arc<Self>, names: Vec<Named>) -> Replies {
        let mut replies = Replies::default();
        if names.is_empty() {
            return replies;
        }
        let files = self.source.local_files();
        let (users, groups): (BTreeSet<_>, BTreeSet<_>) =
            (files.users().collect(), files.groups().collect());
        // A hung directory then holds up no local name.
        let (local, mut others): (Vec<_>, Vec<_>) =
            names.into_iter().partition(|named| match named {
                Named::User(name) => users.contains(&**name),
                Named::Group(name) => groups.contains(&**name),
            });
        others.splice(..0, local);
        let (count, directory, (sender, receiver)) = (others.len(), self.clone(), mpsc::channel());
        let ask = move || {
            others
                .into_iter()
                .try_for_each(|named| sender.send((directory.reply_to(&named), named)))
        };
        let _ = std::thread::Builder::new().name("names".into()).spawn(ask);
        let deadline = Instant::now() + PATIENCE_FOR_ALL;
        for _ in 0..count {
            let patience = PATIENCE.min(deadline.saturating_duration_since(Instant::now()));
            let Ok((reply, named)) = receiver.recv_timeout(patience) else {
                return Replies { is_cut_short: true, ..replies };
            };
            replies.known.extend(reply.map(|reply| (named, reply)));
        }
        replies
    }

    fn reply_to(&self, named: &Named) -> Reply {
        match named {
            Named::User(name) => self
                .source
                .user(&Key::Name(name.to_string()))
                .ok()?
                .map(|it| (it.name.into(), Vec::new())),
            Named::Group(name) => self.source.group(name).ok()?.map(|it| (it.name, it.members)),
        }
    }

    /// Notes what these policies need of the directory. The members of a group that is not among the
    /// replies stay as they were.
    pub fn note_policies(&self, policies: &[&Policy], replies: &Replies) {
        let files = self.source.local_files();
        let local: BTreeSet<&str> = files.groups().collect();
        let has_directory = self.has_directory();
        let is_foreign = |group: &Name| has_directory && !local.contains(&**group);
        let is_needed = policies.iter().any(|policy| policy.named_groups().keys().any(is_foreign));
        let groups = replies.known.iter().filter(|(named, _)| matches!(named, Named::Group(_)));
        let listed: BTreeMap<&Name, &Vec<Name>> =
            groups.map(|(_, (name, members))| (name, members)).collect();

        let mut memory = self.memory();
        let confining = policies
            .iter()
            .flat_map(|it| &it.groups)
            .filter(|(name, it)| it.confined && is_foreign(name));
        let confining = confining.map(|(name, _)| match listed.get(name) {
            Some(members) => (name.clone(), members.iter().cloned().collect()),
            None => (name.clone(), memory.confining.get(name).cloned().unwrap_or_default()),
        });
        let confining: BTreeMap<Name, BTreeSet<Name>> = confining.collect();
        let was_listed =
            |name: &Name| memory.confining.contains_key(name) && !memory.unlisted.contains(name);
        let unlisted = confining
            .keys()
            .filter(|name| !listed.contains_key(name) && !was_listed(name))
            .cloned()
            .collect();
        (memory.confining, memory.unlisted, memory.is_needed) = (confining, unlisted, is_needed);
    }
}

impl Replies {
    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub fn knows(&self, named: &Named) -> bool {
        self.known.contains_key(named)
    }

    /// A name that NSS does not know now keeps the spelling that it had.
    pub fn spellings(&self, mut earlier: Spellings) -> Spellings {
        for (named, (real, _)) in &self.known {
            let table =
                if let Named::User(_) = named { &mut earlier.users } else { &mut earlier.groups };
            if real == named.name() {
                table.remove(real);
            } else {
                table.insert(named.name().clone(), real.clone());
            }
        }
        earlier
    }

    pub fn warn_of_unknown(&self, names: &BTreeMap<Named, Location>, report: &mut Report) {
        let mut unknown = names.iter().filter(|(named, _)| !self.knows(named));
        for (named, at) in unknown.by_ref().take(WARNED_SINGLY) {
            let (kind, table) =
                if let Named::User(_) = named { ("user", "passwd") } else { ("group", "group") };
            let name = named.name();
            let message = if self.is_cut_short {
                format!("cannot look up the {kind} `{name}`: the directory does not answer")
            } else {
                format!("this host knows no {kind} `{name}`")
            };
            report.warn(
                *at,
                message,
                format!("check it with `getent {table}`; it counts as soon as it is known"),
            );
        }
        let (rest, places): (Vec<&str>, Vec<Location>) =
            unknown.map(|(named, at)| (&**named.name(), *at)).unzip();
        if let Some(at) = places.first() {
            let (count, first) = (rest.len(), rest[..rest.len().min(WARNED_TOGETHER)].join(", "));
            report.warn(
                *at,
                format!("nor are {count} more users or groups known, among them {first}"),
                "check them with `getent`",
            );
        }
    }
}
