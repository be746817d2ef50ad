//! What the other hosts of a fleet do to a request.

use rbac_terms::{Instant, Name, RequestState};

use super::{ApprovalRequest, Approvals};

impl Approvals {
    pub(crate) fn by_order(&self, digest: &Name, id: u64) -> Option<&ApprovalRequest> {
        self.get(&id).filter(|it| it.order.as_ref() == Some(digest))
    }

    /// It has been used up, or else withdrawn. Returns whose it is, if it was open.
    pub(crate) fn close(&mut self, id: u64, is_used: bool, now: Instant) -> Option<Name> {
        let request = self.requests.get_mut(&id).filter(|it| it.is_open())?;
        match is_used {
            true => request.state = RequestState::Used,
            false => request.withdraw(now),
        }
        Some(request.user.clone())
    }

    pub(crate) fn begin_by(&mut self, id: u64, now: Instant) {
        self.requests.get_mut(&id).into_iter().for_each(|it| it.begin_by(now));
    }

    pub(crate) fn respell(&mut self, id: u64, user: &Name) {
        self.requests.get_mut(&id).into_iter().for_each(|it| it.user = user.clone());
    }

    /// Returns the request, if it rested on this approver.
    pub(crate) fn take_back(&mut self, id: u64, approver: &Name) -> Option<&ApprovalRequest> {
        let request =
            self.requests.get_mut(&id).filter(|it| it.is_open() && it.emergency.is_none())?;
        request.signed.remove(approver)?;
        request.approvers.retain(|it| it != approver);
        request.state = RequestState::Pending;
        Some(request)
    }

    /// The user's emergency on another host, if it is running and is the only one that is unreviewed.
    pub(crate) fn joinable(&self, user: &Name, role: &Name, now: Instant) -> Option<u64> {
        let mut unreviewed = self.of(user, role).filter(|(_, it)| it.is_unreviewed());
        let (id, only) = unreviewed.next().filter(|_| unreviewed.next().is_none())?;
        (only.is_elsewhere && only.is_open() && only.during()?.contains(now)).then_some(id)
    }

    /// The emergency now holds on this host too.
    pub(crate) fn join(&mut self, id: u64) {
        self.requests.get_mut(&id).into_iter().for_each(|it| it.is_elsewhere = false);
    }
}

impl ApprovalRequest {
    /// A span that begins with its approval does so here too, although the other host's clock is ahead.
    pub(crate) fn begin_by(&mut self, now: Instant) {
        let is_fixed = self.fixed_start().is_some();
        if let Some(during) =
            self.span.as_mut().and_then(|it| it.during.as_mut()).filter(|_| !is_fixed)
        {
            during.from = during.from.min(now);
        }
    }
}
