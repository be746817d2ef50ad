//! Tables as the rows of a store, and other things that are done to any table.

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use rbac_terms::Instant;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A row to write, or with no value to delete. Keys and values are JSON.
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub table: &'static str,
    pub key: String,
    pub value: Option<String>,
}

/// One table, or a type that is made of tables. `name` is that of the field which holds it.
pub trait Rows {
    /// Adds the rows that turn `old` into this.
    fn add_changes(&self, name: &'static str, old: &Self, all: &mut Vec<Change>) -> Json<()>;

    /// `None` if the row belongs to no table here.
    fn take_row(&mut self, name: &str, row: Row) -> Option<Json<()>>;
}

type Json<T> = serde_json::Result<T>;

/// A [`Change`], as it is read back.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub table: &'a str,
    pub key: &'a str,
    pub value: Option<&'a str>,
}

impl Row<'_> {
    pub fn put_in(self, tables: &mut impl Rows) -> Result<(), String> {
        let taken = tables.take_row("", self);
        let taken = taken.ok_or_else(|| format!("unknown table `{}`", self.table))?;
        taken.map_err(|error| self.fault(&error))
    }

    pub fn fault(self, error: &serde_json::Error) -> String {
        format!("row {} of `{}`: {error}", self.key, self.table)
    }

    pub fn parse<K: DeserializeOwned, V: DeserializeOwned>(self) -> Json<(K, Option<V>)> {
        Ok((serde_json::from_str(self.key)?, self.value.map(serde_json::from_str).transpose()?))
    }
}

impl<K, V> Rows for OrdMap<K, V>
where
    K: Ord + Clone + Serialize + DeserializeOwned,
    V: PartialEq + Clone + Serialize + DeserializeOwned,
{
    fn add_changes(&self, table: &'static str, old: &Self, all: &mut Vec<Change>) -> Json<()> {
        for (key, _, value) in differences(old, self) {
            let value = value.map(serde_json::to_string).transpose()?;
            all.push(Change { table, key: serde_json::to_string(key)?, value });
        }
        Ok(())
    }

    fn take_row(&mut self, table: &str, row: Row) -> Option<Json<()>> {
        let replace = |(key, value)| match value {
            Some(value) => drop(self.insert(key, value)),
            None => drop(self.remove(&key)),
        };
        (row.table == table).then(|| row.parse().map(replace))
    }
}

/// Stores these fields of a type. A map is a table of its field's name, so that name is part of the
/// stored format.
macro_rules! tables {
    ($type:ty: $($field:ident),*) => {
        impl $crate::rows::Rows for $type {
            fn add_changes(
                &self,
                _: &'static str,
                old: &Self,
                all: &mut Vec<$crate::rows::Change>,
            ) -> serde_json::Result<()> {
                $(self.$field.add_changes(stringify!($field), &old.$field, all)?;)*
                Ok(())
            }

            fn take_row(&mut self, _: &str, row: $crate::rows::Row) -> Option<serde_json::Result<()>> {
                None$(.or_else(|| self.$field.take_row(stringify!($field), row)))*
            }
        }
    };
}
pub(crate) use tables;

/// Each key whose value differs, with what it was and is. What the two share is skipped unread.
pub fn differences<'a, K: Ord, V: PartialEq>(
    old: &'a OrdMap<K, V>,
    new: &'a OrdMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    old.diff(new).map(|item| match item {
        DiffItem::Add(key, new) => (key, None, Some(new)),
        DiffItem::Update { old: (key, old), new: (_, new) } => (key, Some(old), Some(new)),
        DiffItem::Remove(key, old) => (key, Some(old), None),
    })
}

pub fn next(counter: &mut u64) -> u64 {
    *counter += 1;
    *counter
}

/// Changes every value of a table.
pub fn update_all<K: Ord + Clone, V: Clone>(
    table: &mut OrdMap<K, V>,
    mut update: impl FnMut(&mut V),
) {
    let updated = table.iter().map(|(key, value)| {
        let mut value = value.clone();
        update(&mut value);
        (key.clone(), value)
    });
    *table = updated.collect();
}

/// Removes the rows that `is_meant` accepts, and returns their values.
pub fn remove_where<V: Clone>(table: &mut OrdMap<u64, V>, is_meant: impl Fn(&V) -> bool) -> Vec<V> {
    let ids: Vec<u64> = table.iter().filter(|(_, row)| is_meant(row)).map(|(id, _)| *id).collect();
    ids.iter().filter_map(|id| table.remove(id)).collect()
}

/// Moves instants as a clock does that is set `step` nanoseconds ahead.
pub fn shift<const N: usize>(instants: [&mut Instant; N], step: i64) {
    for instant in instants {
        *instant = instant.plus(step);
    }
}
