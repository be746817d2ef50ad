//! What the past and other people leave open to a user, for `explain` and `review`.

use rbac_policy::approvers::Approvers;
use rbac_policy::entitlement::Entitlement;
use rbac_terms::names::{Name, RequestState, RoleId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::Instant;
use rbac_terms::timeline::Timeline;

use crate::Engine;

impl Engine {
    pub fn approvers(&self) -> Approvers<'_> {
        let has = |user: &Name, role| {
            !self.active_during(user, role).is_never() || self.is_approved(user, role)
        };
        Approvers::of(&self.view(), self.now(), has)
    }

    /// Refuses a role whose approval the user does not have and cannot get.
    pub fn check_approvers(
        &self,
        approvers: &Approvers,
        user: &Name,
        role: RoleId,
    ) -> Result<(), Refusal> {
        match approvers.shortage(role, user).filter(|_| !self.is_approved(user, role)) {
            Some(message) => Err(Refusal::new(Reason::ApprovalNeeded, message, Approvers::REMEDY)),
            None => Ok(()),
        }
    }

    /// When the holder cannot start the role because of what they or others have done: a side of a
    /// wall, a DSD's period, or a limit that is used up.
    pub fn barred_during(&self, holder: &Entitlement, role: RoleId) -> Timeline {
        let refusals = [self.check_walls(holder, role, &[]), self.check_periods(holder, &[role])];
        let lifts = refusals
            .into_iter()
            .filter_map(Result::err)
            .map(|it| it.retry_at.unwrap_or(Instant::MAX));
        let barred = lifts.max().map_or_else(Timeline::never, Timeline::before);
        barred
            .union(&self.spent_during(&holder.person, role))
            .without(&Timeline::before(self.now()))
    }

    /// Until the last of the user's activations of the role ends.
    pub fn active_during(&self, user: &Name, role: RoleId) -> Timeline {
        let activations = self.activations_of(user).into_iter().map(|(_, it)| it);
        let ends =
            activations.filter(|it| it.role == *self.policy.roles.name(role)).map(|it| it.end());
        ends.max().map_or_else(Timeline::never, Timeline::before)
    }

    /// While an approval that the user has can be used.
    pub fn approved_during(&self, user: &Name, role: RoleId) -> Timeline {
        let request = self.open_request(user, self.policy.roles.name(role)).map(|(_, it)| it);
        let approved = request.filter(|it| it.state == RequestState::Approved);
        approved.map_or_else(Timeline::never, |it| Timeline::before(it.expires))
    }

    fn is_approved(&self, user: &Name, role: RoleId) -> bool {
        !self.approved_during(user, role).is_never()
    }
}
