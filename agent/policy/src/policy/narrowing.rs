//! What a grant may ask of an access, besides a role and a time.

use std::collections::BTreeSet;

use rbac_terms::{Event, Fact, ObjectId, Op};

use super::Policy;

/// Those of an access, or the least that a grant needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Circumstances {
    /// The process runs a binary from this object.
    pub program: Option<ObjectId>,
    /// The session's user owns the file.
    pub is_owner: bool,
}

impl Circumstances {
    pub const NONE: Self = Self { program: None, is_owner: false };

    pub fn meet(self, needed: Self) -> bool {
        (self.is_owner || !needed.is_owner)
            && (needed.program.is_none() || needed.program == self.program)
    }

    /// Empty for none.
    pub fn describe(self, policy: &Policy) -> String {
        let program = self.program.map(|it| format!("using {}", policy.objects.name(it)));
        Vec::from_iter(program.into_iter().chain(self.is_owner.then(|| "as owner".into())))
            .join(", ")
    }
}

impl Policy {
    /// Each object with what some grant on it needs, public ones included.
    pub fn narrow_grants(&self) -> impl Iterator<Item = (ObjectId, Circumstances)> {
        let granted =
            self.roles.iter().flat_map(|(_, role)| &role.grants).map(|it| (it.object, it.only));
        let public = self
            .objects
            .iter()
            .flat_map(|(id, it)| it.partly_public.iter().map(move |it| (id, it.only)));
        granted.filter(|it| it.1 != Circumstances::NONE).chain(public)
    }

    /// Those that tell this policy's grants apart, each after all that it meets.
    pub fn circumstances(&self) -> BTreeSet<Circumstances> {
        self.narrow_grants().map(|it| it.1).chain([Circumstances::NONE]).collect()
    }

    /// The objects on which a role, a trigger or `public` may allow `create`.
    pub fn created_in(&self) -> impl Iterator<Item = ObjectId> {
        let grants = self.roles.iter().flat_map(|(_, role)| &role.grants);
        let public =
            self.objects.iter().filter(|(_, it)| it.public_ops().any(|op| op == Op::Create));
        let triggered =
            self.triggers.iter().flat_map(|it| &it.effects).filter_map(|effect| match effect {
                Event::Set(Fact::Granted { object, op: Op::Create, .. }, true) => {
                    self.objects.id(object)
                }
                _ => None,
            });
        grants
            .filter(|it| it.op == Op::Create)
            .map(|it| it.object)
            .chain(public.map(|it| it.0))
            .chain(triggered)
    }
}
