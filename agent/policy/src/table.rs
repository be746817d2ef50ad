//! Things with names, found by name or by id.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use rbac_terms::Name;

/// In the order of the policy.
#[derive(Debug)]
pub struct Table<Id, T> {
    rows: Vec<(Name, T)>,
    by_name: HashMap<Name, usize>,
    id: PhantomData<Id>,
}

impl<Id, T> Default for Table<Id, T> {
    fn default() -> Self {
        Self { rows: Vec::new(), by_name: HashMap::new(), id: PhantomData }
    }
}

impl<Id: From<usize> + Into<usize>, T> Table<Id, T> {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn id(&self, name: &str) -> Option<Id> {
        self.by_name.get(name).map(|&index| index.into())
    }

    pub fn name(&self, id: Id) -> &Name {
        &self.rows[id.into()].0
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.rows.iter().map(|(name, _)| &**name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        self.rows.iter().enumerate().map(|(index, (_, row))| (index.into(), row))
    }

    pub(crate) fn push(&mut self, name: Name, row: T) -> Id {
        self.by_name.insert(name.clone(), self.rows.len());
        self.rows.push((name, row));
        (self.rows.len() - 1).into()
    }
}

impl<Id: Into<usize>, T> Index<Id> for Table<Id, T> {
    type Output = T;

    fn index(&self, id: Id) -> &T {
        &self.rows[id.into()].1
    }
}

impl<Id: Into<usize>, T> IndexMut<Id> for Table<Id, T> {
    fn index_mut(&mut self, id: Id) -> &mut T {
        &mut self.rows[id.into()].1
    }
}
