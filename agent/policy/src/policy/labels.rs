//! Levels, their categories, and what each domain holds of them.
//!
//! A session activates the two roles of its label's level. A label with categories that an object
//! has gets two more roles, which carry the grants on that object. Nobody activates those: a
//! session has them as far as its level and its categories reach.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{
    DomainId, LevelId, Location, Name, ObjectId, Person, Reason, Refusal, RoleId, suggest,
};

use super::Policy;

#[derive(Debug)]
pub struct Level {
    pub read: RoleId,
    pub write: RoleId,
    /// All that it dominates, itself included.
    pub dominates: BTreeSet<LevelId>,
}

pub type Categories = BTreeSet<Name>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Label {
    pub level: LevelId,
    pub categories: Categories,
}

impl From<LevelId> for Label {
    fn from(level: LevelId) -> Self {
        Self { level, categories: Categories::new() }
    }
}

#[derive(Debug, Default)]
pub struct Labelling {
    pub categories: Categories,
    /// The other names of levels, from `same_levels`.
    pub aliases: BTreeMap<Name, Name>,
    /// The read and the write role of each label with categories that an object has.
    pub carriers: BTreeMap<Label, [RoleId; 2]>,
    /// The strict star property.
    pub is_strict: bool,
}

/// What the composition knows of one domain.
#[derive(Debug, Default)]
pub struct Rating {
    pub at: Location,
    pub assurance: Option<u32>,
    /// The levels that it declares, and the labels of its objects and clearances.
    pub holds: BTreeSet<Label>,
    /// The labels of its objects that can be read with no grant, and of those that can be written so.
    pub ungranted: [BTreeSet<Label>; 2],
}

/// The assurance that it takes to keep data from going from one label to another.
#[derive(Debug)]
pub struct Risk {
    pub from: Label,
    pub to: Label,
    pub needs: u32,
}

impl Policy {
    pub(crate) fn level_named(&self, name: &str) -> Option<LevelId> {
        self.levels.id(self.labelling.aliases.get(name).map_or(name, |first| first))
    }

    /// Reads `secret` or `secret:hr,finance`. Domains share their levels, so `lab/` before it
    /// changes nothing.
    pub fn label(&self, text: &str) -> Result<Label, Refusal> {
        let is_domain = |name: &str| self.domains.iter().any(|it| &**it == name);
        let text = text.split_once('/').filter(|(it, _)| is_domain(it)).map_or(text, |(_, it)| it);
        let has_categories = self.level_named(text).is_none();
        let (name, list) = text.split_once(':').filter(|_| has_categories).unzip();
        let name = name.unwrap_or(text).trim();
        let unknown = |kind, name: &str, known: Vec<&str>| {
            Refusal::new(
                Reason::Level,
                format!("there is no {kind} `{name}`"),
                suggest(name, known),
            )
        };
        let level = (self.level_named(name))
            .ok_or_else(|| unknown("level", name, self.levels.names().collect()))?;
        let known = &self.labelling.categories;
        let category = |name: &str| {
            (known.get(name.trim()).cloned())
                .ok_or_else(|| unknown("category", name, known.iter().map(|it| &**it).collect()))
        };
        let categories = list.into_iter().flat_map(|list| list.split(',')).map(category);
        Ok(Label { level, categories: categories.collect::<Result<_, _>>()? })
    }

    pub fn label_name(&self, label: &Label) -> Name {
        let level = self.levels.name(label.level);
        if label.categories.is_empty() {
            return level.clone();
        }
        format!("{level}:{}", label.categories.iter().cloned().collect::<Vec<_>>().join(",")).into()
    }

    pub fn label_of(&self, object: ObjectId) -> Option<Label> {
        let object = &self.objects[object];
        Some(Label { level: object.level?, categories: object.categories.clone() })
    }

    pub fn dominates(&self, high: &Label, low: &Label) -> bool {
        self.levels[high.level].dominates.contains(&low.level)
            && high.categories.is_superset(&low.categories)
    }

    /// Whether the person's clearance has the label's categories. Their roles decide on its level.
    pub fn clears_categories(&self, person: &Person, label: &Label) -> bool {
        let mut clearances = self.subjects(person).flat_map(|subject| &subject.clearances);
        label.categories.is_empty() || clearances.any(|(_, it)| self.dominates(it, label))
    }

    /// Whether `home` alone would let the person read, and write, an object of its own with the label.
    pub(crate) fn cleared_in(&self, home: DomainId, person: &Person, its: &Label) -> [bool; 2] {
        let clearances = self.subjects(person).flat_map(|subject| &subject.clearances);
        let own: Vec<&Label> =
            clearances.filter(|(domain, _)| *domain == home).map(|(_, it)| it).collect();
        let reads = own.iter().any(|it| self.dominates(it, its));
        let mut below = self.levels[its.level].dominates.iter().map(|level| Label::from(*level));
        let is_theirs = |low: &Label| {
            self.ratings[home.0].holds.contains(low) && own.iter().any(|it| self.dominates(it, low))
        };
        [reads, reads || (!self.labelling.is_strict && below.any(|low| is_theirs(&low)))]
    }

    /// Whether a session at `label` may read, and may write, an object with `its`.
    pub(crate) fn label_allows(&self, label: &Label, its: &Label) -> [bool; 2] {
        [
            self.dominates(label, its),
            if self.labelling.is_strict { label == its } else { self.dominates(its, label) },
        ]
    }

    /// Whether a session with the categories `own` may read, and may write, an object with `its`.
    pub(crate) fn categories_allow(&self, own: &Categories, its: &Categories) -> [bool; 2] {
        [
            own.is_superset(its),
            if self.labelling.is_strict { own == its } else { own.is_subset(its) },
        ]
    }

    /// The same, for the best of the sessions that the person is cleared for.
    pub(crate) fn clearance_allows(&self, person: &Person, label: &Label) -> [bool; 2] {
        let is_cleared = self.clears_categories(person, label);
        [is_cleared, is_cleared || !self.labelling.is_strict]
    }

    /// The other half of a level's pair of roles.
    pub fn partner(&self, role: RoleId) -> Option<RoleId> {
        let level = &self.levels[self.roles[role].level?];
        Some(if role == level.read { level.write } else { level.read })
    }

    /// Whether it is one of a label with categories.
    pub fn is_carrier(&self, role: RoleId) -> bool {
        let level = self.roles[role].level.map(|level| &self.levels[level]);
        level.is_some_and(|level| role != level.read && role != level.write)
    }

    /// The role that carries `role`'s grants on the object: itself, unless categories are involved.
    pub fn carrier(&self, role: RoleId, object: ObjectId) -> RoleId {
        let label = self.label_of(object).filter(|it| Some(it.level) == self.roles[role].level);
        let carriers = label.and_then(|it| Some((self.labelling.carriers.get(&it)?, it.level)));
        carriers.map_or(role, |(pair, level)| pair[usize::from(role != self.levels[level].read)])
    }

    /// The pair of roles that a session with this label activates.
    pub fn level_roles(&self, level: &str) -> Result<[Name; 2], Refusal> {
        let level = &self.levels[self.label(level)?.level];
        Ok([level.read, level.write].map(|role| self.roles.name(role).clone()))
    }
}
