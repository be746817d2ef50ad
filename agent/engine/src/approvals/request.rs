//! One request: for an activation, for a span of time, or in an emergency.
//!
//! Its JSON is a stored format: add fields only with `#[serde(default)]`.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use rbac_policy::signers::keys_of_person;
use rbac_policy::{Approval, View};
use rbac_terms::{
    Asked, Duration, HOUR, Instant, Interval, Name, Reason, Refusal, RequestState, RoleId,
};
use serde::{Deserialize, Serialize};

use crate::reasons;
use crate::rows::shift;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ApprovalRequest {
    pub user: Name,
    pub role: Name,
    pub reason: String,
    pub expires: Instant,
    pub approvers: Vec<Name>,
    pub state: RequestState,
    /// For each approver who signed, the key's fingerprint.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub signed: BTreeMap<Name, Name>,
    /// The host of a fleet on which it was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// Without one, it is good for one activation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub span: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub emergency: Option<Emergency>,
    /// The digest of its order to a fleet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order: Option<Name>,
    /// It is an emergency that was taken on another host, and gives nothing here.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_elsewhere: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span {
    pub lasting: Duration,
    /// `None` while it waits to begin with its approval.
    pub during: Option<Interval>,
    /// It was asked for by the calendar, so it stays put when the clock is set.
    pub is_dated: bool,
    /// The request whose end it begins at.
    pub extends: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Emergency {
    Unreviewed,
    Reviewed,
}

pub fn invalid(message: impl Into<String>, advice: impl Into<String>) -> Refusal {
    Refusal::new(Reason::Invalid, message, advice)
}

impl ApprovalRequest {
    /// `running` is the request that is to be extended.
    pub(crate) fn new(
        view: &View,
        now: Instant,
        (user, id): (&Name, RoleId),
        asked: &Asked,
        running: Option<(u64, &Self)>,
    ) -> Result<Self, Refusal> {
        let (name, role) = (view.policy.roles.name(id), &view.policy.roles[id]);
        let Some(approval) = &role.approval else {
            let advice = format!("run `rbacctl activate {name}`");
            return Err(invalid(format!("role `{name}` needs no approval"), advice));
        };
        let inherited = running.filter(|_| asked.reason.is_empty()).map(|(_, it)| &it.reason);
        let reason = inherited.unwrap_or(&asked.reason);
        reasons::check(view.policy, id, reason)?;
        let mut request = Self {
            user: user.clone(),
            role: name.clone(),
            reason: reason.clone(),
            expires: approval.expires.after(now, &role.zone),
            approvers: Vec::new(),
            state: RequestState::Pending,
            signed: BTreeMap::new(),
            host: None,
            span: None,
            emergency: None,
            order: None,
            is_elsewhere: false,
        };
        if asked.emergency {
            let lasting = length_of_emergency(view, now, id, approval, asked)?;
            request.span = Some(Span { lasting, during: None, is_dated: false, extends: None });
            request.emergency = Some(Emergency::Unreviewed);
            request.grant(view, now, id);
        } else {
            request.span = span_of(view, now, id, asked, running)?;
            request.wait_for_span();
        }
        Ok(request)
    }

    /// Fixes when its span begins. `None` if it has none.
    pub(crate) fn date(
        &mut self,
        from: Instant,
        is_dated: bool,
        extends: Option<u64>,
        zone: &TimeZone,
    ) -> Option<()> {
        let lasting = self.span?.lasting;
        let during = Some(Interval::new(from, lasting.after(from, zone)));
        self.span =
            Some(Span { lasting, during, is_dated: is_dated || extends.is_none(), extends });
        self.wait_for_span();
        Some(())
    }

    fn wait_for_span(&mut self) {
        if let Some(during) = self.during() {
            self.expires = self.expires.max(during.from).min(during.until);
        }
    }

    /// It has all that it needs.
    pub(super) fn grant(&mut self, view: &View, now: Instant, role: RoleId) {
        let role = &view.policy.roles[role];
        self.state = RequestState::Approved;
        self.expires = match (&mut self.span, &role.approval) {
            _ if self.emergency == Some(Emergency::Unreviewed) => Instant::MAX,
            (None, Some(approval)) => approval.expires.after(now, &role.zone),
            _ => self.expires,
        };
        if let Some(span) = &mut self.span {
            let from_now = || Interval::new(now, span.lasting.after(now, &role.zone));
            let during = span.during.unwrap_or_else(from_now);
            span.during = Some(during);
            if self.emergency.is_none() {
                self.expires = during.until;
            }
        }
    }

    /// It gives nothing from now on, and is listed a while longer.
    pub(super) fn withdraw(&mut self, now: Instant) {
        self.state = RequestState::Rejected;
        if !self.is_unreviewed() {
            self.expires = self.expires.min(now.plus(HOUR));
        }
    }

    pub(super) fn end_review(&mut self, now: Instant) {
        self.emergency = Some(Emergency::Reviewed);
        self.expires = self.during().map_or(now, |it| it.until).max(now.plus(HOUR));
    }

    pub fn during(&self) -> Option<Interval> {
        self.span?.during
    }

    /// Its span, if that has been granted.
    pub fn granted(&self) -> Option<Interval> {
        self.during().filter(|_| self.state == RequestState::Approved && !self.is_elsewhere)
    }

    /// When it was asked to begin, if not with its approval.
    pub fn fixed_start(&self) -> Option<Instant> {
        let span = self.span.filter(|it| it.is_dated || it.extends.is_some())?;
        Some(span.during?.from)
    }

    pub fn is_unreviewed(&self) -> bool {
        self.emergency == Some(Emergency::Unreviewed)
    }

    /// Whether an approver has yet to look at it.
    pub fn is_waiting(&self) -> bool {
        self.state == RequestState::Pending || self.is_unreviewed()
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, RequestState::Pending | RequestState::Approved)
    }

    /// Whether someone with these roles in force may decide it.
    pub(crate) fn is_decided_by(&self, view: &View, in_force: &[RoleId]) -> bool {
        self.deciders(view).iter().any(|role| in_force.contains(role))
    }

    pub(crate) fn deciders<'a>(&self, view: &View<'a>) -> &'a [RoleId] {
        self.approval(view).map_or(&[], |approval| &approval.by)
    }

    pub(crate) fn approval<'a>(&self, view: &View<'a>) -> Option<&'a Approval> {
        view.policy.roles[view.policy.roles.id(&self.role)?].approval.as_ref()
    }

    /// Its user or an approver of it, if they have or used a key of the person `user`, or are that person
    /// as another host of a fleet spells them.
    pub(super) fn same_person_as(&self, view: &View, user: &Name) -> Option<&Name> {
        let keys = keys_of_person(view.policy, user);
        let mut others = self.approvers.iter().chain([&self.user]).filter(|other| *other != user);
        others.find(|other| {
            let listed = view.policy.keys_of(other).iter().map(|listed| &listed.key.fingerprint);
            listed.chain(self.signed.get(*other)).any(|key| keys.contains(key))
                || (self.host.is_some() && view.policy.may_be_one(other, user))
        })
    }

    pub(super) fn shift(&mut self, step: i64) {
        if self.span.is_none_or(|it| !it.is_dated) {
            shift([&mut self.expires], step);
            if let Some(Span { during: Some(Interval { from, until }), .. }) = &mut self.span {
                shift([from, until], step);
            }
        }
    }
}

fn span_of(
    view: &View,
    now: Instant,
    role: RoleId,
    asked: &Asked,
    running: Option<(u64, &ApprovalRequest)>,
) -> Result<Option<Span>, Refusal> {
    let Some(lasting) = asked.lasting else {
        return match asked.at.is_some() || asked.extend {
            true => Err(invalid("a span needs a length", "add --for, such as --for 2h")),
            false => Ok(None),
        };
    };
    let zone = &view.policy.roles[role].zone;
    let at = asked.at.as_deref().map(|text| Instant::parse(text, &view.policy.zone)).transpose();
    let at = at.map_err(|message| invalid(message, "correct --at"))?;
    let from = running.and_then(|(_, it)| it.during()).map(|it| it.until).or(at);
    let until = lasting.after(from.unwrap_or(now), zone);
    if until <= now {
        let message = format!("that span ended {}", until.display(&view.policy.zone));
        return Err(invalid(message, "choose a later time"));
    }
    if until > view.calendar.range().until {
        return Err(invalid("that span ends more than a year from now", "ask for less, or later"));
    }
    Ok(Some(Span {
        lasting,
        during: from.map(|from| Interval::new(from, until)),
        is_dated: running.and_then(|(_, it)| it.span).map_or(at.is_some(), |it| it.is_dated),
        extends: running.map(|(id, _)| id),
    }))
}

fn length_of_emergency(
    view: &View,
    now: Instant,
    role: RoleId,
    approval: &Approval,
    asked: &Asked,
) -> Result<Duration, Refusal> {
    let (name, zone) = (view.policy.roles.name(role), &view.policy.roles[role].zone);
    let Some(most) = approval.emergency else {
        let message = format!("role `{name}` has no `emergency`");
        return Err(Refusal::new(Reason::ApprovalNeeded, message, "ask without --emergency"));
    };
    if asked.reason.trim().is_empty() {
        return Err(Refusal::new(
            Reason::ReasonNeeded,
            "an emergency needs a reason",
            "add --reason TEXT",
        ));
    }
    if asked.at.is_some() || asked.extend {
        return Err(invalid("an emergency begins at once", "leave out --at"));
    }
    match asked.lasting {
        Some(lasting) if lasting.after(now, zone) > most.after(now, zone) => Err(invalid(
            format!("an emergency of role `{name}` lasts at most {most}"),
            format!("leave out --for, and later ask for more with `rbacctl extend {name}`"),
        )),
        lasting => Ok(lasting.unwrap_or(most)),
    }
}
