//! Chinese walls: activating one role of a conflict class bars its user from the others for good.

use super::{Engine, Reason, Refusal};
use crate::policy::{Name, RoleId};
use crate::view::only;

impl Engine {
    /// The role and those that it inherits, as far as they are in some wall.
    pub(super) fn walled_within(&self, role: RoleId) -> Vec<RoleId> {
        if self.policy.walls.is_empty() {
            return Vec::new();
        }
        let contained = self.view().contained(only(role)).into_keys();
        contained
            .filter(|role| self.policy.walls.iter().any(|wall| wall.roles.contains(role)))
            .collect()
    }

    pub(super) fn record_walls(&mut self, user: &Name, role: RoleId, serial: u64) {
        for walled in self.walled_within(role) {
            let key = (user.clone(), self.policy.roles.name(walled).clone());
            if !self.state.walls.contains_key(&key) {
                self.state.walls.insert(key, serial);
            }
        }
    }

    /// `unrecorded` are walled roles that the user has active but that may not be on record yet. If
    /// a new wall separates two roles that are both on record, the user keeps the earlier.
    pub(super) fn check_walls(
        &self,
        user: &Name,
        role: RoleId,
        unrecorded: &[RoleId],
    ) -> Result<(), Refusal> {
        let own = self.walled_within(role);
        let first_used = |role: &RoleId| {
            let recorded = self
                .state
                .walls
                .get(&(user.clone(), self.policy.roles.name(*role).clone()))
                .copied();
            recorded
                .or(unrecorded.contains(role).then_some(u64::MAX - 1))
                .or(own.contains(role).then_some(u64::MAX))
        };
        for wall in &self.policy.walls {
            let side = wall.roles.iter().filter_map(|role| Some((first_used(role)?, *role))).min();
            if let Some(((since, side), barred)) = side.and_then(|side| {
                Some((side, own.iter().find(|it| wall.roles.contains(it) && **it != side.1)?))
            }) {
                let (side, barred) =
                    (self.policy.roles.name(side), self.policy.roles.name(*barred));
                let cause = if since == u64::MAX {
                    format!("the role includes `{side}`")
                } else {
                    format!("{user} has activated `{side}`")
                };
                let message = format!(
                    "{cause}, so {} bars `{barred}`",
                    wall.describe("the wall", &self.policy)
                );
                return Err(Refusal::new(
                    Reason::Wall,
                    message,
                    "someone else must take this role",
                ));
            }
        }
        Ok(())
    }
}
