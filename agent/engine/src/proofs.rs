//! Roles whose user must prove who they are. The engine says what to ask for and is told the
//! outcome; it neither talks to anyone nor checks a signature.

use rbac_policy::View;
use rbac_policy::keys::Key;
use rbac_policy::signers::{can_prove, keys_for};
use rbac_terms::{Authentication, Name, Person, Reason, Refusal, RoleId};
use serde::{Deserialize, Serialize};

/// What a user must show.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Demand {
    /// A signature by one of these, if there are any.
    pub keys: Vec<Key>,
    pub pam: bool,
}

/// What a user has shown, for one command.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Proof {
    /// The fingerprint of the key that signed.
    pub key: Option<Name>,
    pub pam: bool,
}

impl Demand {
    /// What the person must show to activate these roles.
    pub(crate) fn of(view: &View, person: &Person, roles: &[RoleId]) -> Self {
        let asking = |method| {
            roles.iter().filter(move |role| view.policy.roles[**role].authenticate == Some(method))
        };
        let each: Vec<_> =
            asking(Authentication::Key).map(|role| keys_for(view, person, &[*role])).collect();
        let counts_for_all = |key: &Key| {
            each.iter().all(|keys| keys.iter().any(|other| other.fingerprint == key.fingerprint))
        };
        // Every entry of a key stays, since each may ask something of a security key.
        let (common, others): (Vec<Key>, Vec<Key>) =
            each.concat().into_iter().partition(counts_for_all);
        let keys = if common.is_empty() { others } else { common };
        Self { keys, pam: asking(Authentication::Pam).count() > 0 }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// For finding out, on a copy of the engine, whether anything else stands in the way.
    pub fn if_met(&self) -> Proof {
        Proof { key: self.keys.first().map(|key| key.fingerprint.clone()), pam: self.pam }
    }
}

impl Proof {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn is_by_one_of(&self, keys: &[Key]) -> bool {
        keys.iter().any(|key| Some(&key.fingerprint) == self.key.as_ref())
    }

    /// The part of it that the role asks for.
    pub(crate) fn for_role(&self, view: &View, user: &Name, role: RoleId) -> Result<Self, Refusal> {
        let name = view.policy.roles.name(role);
        let keys = || keys_for(view, &view.person(user), &[role]);
        let what = match view.policy.roles[role].authenticate {
            None => return Ok(Self::default()),
            Some(Authentication::Pam) if self.pam => return Ok(Self { key: None, pam: true }),
            Some(Authentication::Key) if self.is_by_one_of(&keys()) => {
                return Ok(Self { pam: false, ..self.clone() });
            }
            Some(Authentication::Key) if self.key.is_some() => {
                let message = format!("the key does not count for role `{name}`");
                let advice = "activate that role by itself";
                return Err(Refusal::new(Reason::ProofNeeded, message, advice));
            }
            Some(Authentication::Pam) => format!("{user}'s password or code"),
            Some(Authentication::Key) => format!("a signature by one of {user}'s keys"),
        };
        Err(Refusal::new(
            Reason::ProofNeeded,
            format!("role `{name}` needs {what} for each activation, and this client gave none"),
            format!("run `rbacctl activate {name}`, with an rbacctl as new as rbacd"),
        ))
    }
}

/// Refuses a role whose proof the person has no means to give.
pub fn check_provable(view: &View, person: &Person, role: RoleId) -> Result<(), Refusal> {
    if can_prove(view, person, role) {
        return Ok(());
    }
    let (user, name) = (&person.name, view.policy.roles.name(role));
    let (message, advice) = if view.policy.services.contains_key(user) {
        (
            format!("role `{name}` needs proof of who is asking, which a service cannot give"),
            "give the service a role of its own".to_owned(),
        )
    } else {
        (
            format!("role `{name}` needs a signature, and the policy has no key of {user} for it"),
            format!("have the public key added to `keys` of user `{user}`"),
        )
    };
    Err(Refusal::new(Reason::ProofNeeded, message, advice))
}
