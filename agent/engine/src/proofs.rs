//! Roles whose user must prove who they are. The engine says what to ask for and is told the
//! outcome; it neither talks to anyone nor checks a signature.

use rbac_policy::keys::Key;
use rbac_policy::signers::{can_prove, keys_for};
use rbac_terms::activation::Wanted;
use rbac_terms::names::{Authentication, Name, RoleId, SessionId};
use rbac_terms::refusal::{Reason, Refusal};
use serde::{Deserialize, Serialize};

use crate::Engine;
use crate::state::{Activation, Session};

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

    pub(super) fn is_by_one_of(&self, keys: &[Key]) -> bool {
        keys.iter().any(|key| Some(&key.fingerprint) == self.key.as_ref())
    }
}

impl Engine {
    /// What the user must show to have `wanted` in `session`, or with none in a new one.
    pub fn demand(&self, user: &str, session: Option<SessionId>, wanted: &Wanted) -> Demand {
        let session: Option<&Session> = session.and_then(|id| self.state.sessions.get(&id));
        let is_news = |name: &&Name| {
            wanted.lasting.is_some() || session.is_none_or(|it| it.activation(name).is_none())
        };
        let roles = wanted.roles.iter().filter(is_news).filter_map(|it| self.policy.roles.id(it));
        let asking = |method| {
            roles.clone().filter(move |it| self.policy.roles[*it].authenticate == Some(method))
        };
        let each: Vec<_> =
            asking(Authentication::Key).map(|role| self.keys_for(user, role)).collect();
        let counts_for_all = |key: &Key| {
            each.iter().all(|keys| keys.iter().any(|it| it.fingerprint == key.fingerprint))
        };
        // Every entry of a key stays, since each may ask something of a security key.
        let (common, others): (Vec<Key>, Vec<Key>) =
            each.concat().into_iter().partition(counts_for_all);
        let keys = if common.is_empty() { others } else { common };
        Demand { keys, pam: asking(Authentication::Pam).count() > 0 }
    }

    fn keys_for(&self, user: &str, role: RoleId) -> Vec<Key> {
        keys_for(&self.view(), &self.person(user), &[role])
    }

    /// Refuses a role whose proof the user has no means to give.
    pub fn check_provable(&self, user: &str, role: RoleId) -> Result<(), Refusal> {
        if can_prove(&self.view(), &self.person(user), role) {
            return Ok(());
        }
        let name = self.policy.roles.name(role);
        let (message, advice) = if self.policy.services.contains_key(user) {
            (
                format!("role `{name}` needs proof of who is asking, which a service cannot give"),
                "give the service a role of its own".to_owned(),
            )
        } else {
            (
                format!(
                    "role `{name}` needs a signature, and the policy has no key of {user} for it"
                ),
                format!("have the public key added to `keys` of user `{user}`"),
            )
        };
        Err(Refusal::new(Reason::ProofNeeded, message, advice))
    }

    /// The part of `proof` that the role asks for.
    pub(super) fn check_proof(
        &self,
        user: &str,
        role: RoleId,
        proof: &Proof,
    ) -> Result<Proof, Refusal> {
        let what = match self.policy.roles[role].authenticate {
            None => return Ok(Proof::default()),
            Some(Authentication::Pam) if proof.pam => return Ok(Proof { key: None, pam: true }),
            Some(Authentication::Key) if proof.is_by_one_of(&self.keys_for(user, role)) => {
                return Ok(Proof { pam: false, ..proof.clone() });
            }
            Some(Authentication::Key) if proof.key.is_some() => {
                let message =
                    format!("the key does not count for role `{}`", self.policy.roles.name(role));
                return Err(Refusal::new(
                    Reason::ProofNeeded,
                    message,
                    "activate that role by itself",
                ));
            }
            Some(Authentication::Pam) => format!("{user}'s password or code"),
            Some(Authentication::Key) => format!("a signature by one of {user}'s keys"),
        };
        let name = self.policy.roles.name(role);
        Err(Refusal::new(
            Reason::ProofNeeded,
            format!("role `{name}` needs {what} for each activation, and this client gave none"),
            format!("run `rbacctl activate {name}`, with an rbacctl as new as rbacd"),
        ))
    }

    /// A reload may have asked for a proof that was not given, or removed the key that gave it.
    pub(super) fn is_still_proven(&self, user: &str, role: RoleId, active: &Activation) -> bool {
        self.check_proof(user, role, &active.proof).is_ok()
    }
}
