//! A session's activations, or its kept roles.

use indexmap::IndexMap;
use rbac_terms::Name;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub trait OfRole {
    fn role(&self) -> &Name;
}

/// At most one for each role, in the order in which they came. It is stored as a list.
#[derive(Clone, Debug, PartialEq)]
pub struct ByRole<T>(IndexMap<Name, T>);

impl<T> Default for ByRole<T> {
    fn default() -> Self {
        Self(IndexMap::new())
    }
}

impl<T: OfRole> ByRole<T> {
    pub fn get(&self, role: &str) -> Option<&T> {
        self.0.get(role)
    }

    pub fn iter(&self) -> indexmap::map::Values<'_, Name, T> {
        self.0.values()
    }

    /// The caller must leave each one's role as it is.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.values_mut()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn get_mut(&mut self, role: &str) -> Option<&mut T> {
        self.0.get_mut(role)
    }

    pub(crate) fn insert(&mut self, item: T) {
        self.0.insert(item.role().clone(), item);
    }

    pub(crate) fn remove(&mut self, role: &str) {
        self.0.shift_remove(role);
    }

    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }
}

impl<T: OfRole> FromIterator<T> for ByRole<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self(items.into_iter().map(|it| (it.role().clone(), it)).collect())
    }
}

impl<T: Serialize> Serialize for ByRole<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.values())
    }
}

impl<'de, T: OfRole + Deserialize<'de>> Deserialize<'de> for ByRole<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Vec::deserialize(deserializer)?.into_iter().collect())
    }
}
