//! What the daemon must know of a request before it answers.

use rbac_terms::{Event, Fact, Wanted};

use crate::{Explain, Request};

#[derive(Clone, Copy)]
pub struct Kind<'a> {
    /// If not everyone may ask this: who may, and the words that follow "may" in the refusal. What any
    /// other request lets its caller see or do depends on its contents.
    pub reserved: Option<(Reserved, &'static str)>,
    /// The account that the request names.
    pub user: Option<&'a str>,
    pub reach: Reach<'a>,
}

#[derive(Clone, Copy)]
pub enum Reserved {
    /// Root is among them here even under a lock, which has its own say in a change of policy.
    ToAdministrators,
    /// And administrators.
    ToAuditors,
}

/// How a request concerns the other hosts of a fleet.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    /// Not at all.
    Host,
    /// It activates roles, on which they may have claims.
    Activation { wanted: &'a Wanted, with_defaults: bool },
    /// It raises an event for all. A loss holds on this host even while they cannot be told.
    Event,
    /// It changes a request, or drops an event, for all.
    Agreement,
    /// It shows which roles their claims leave the caller, and can do without them.
    Offers,
    /// It shows what they have used.
    Usage,
    /// It shows their sessions.
    Sessions,
}

impl Request {
    pub fn kind(&self) -> Kind<'_> {
        let naming = |user, reach| Kind { reserved: None, user, reach };
        let plain = |reach| naming(None, reach);
        let only = |whom, what| Kind { reserved: Some((whom, what)), ..plain(Reach::Host) };
        let reserved = |what| only(Reserved::ToAdministrators, what);
        let audited = |what| only(Reserved::ToAuditors, what);
        match self {
            Self::Open(open) => {
                let with_defaults = open.roles.roles.is_empty() && !open.bare;
                naming(
                    open.user.as_deref(),
                    Reach::Activation { wanted: &open.roles, with_defaults },
                )
            }
            Self::Activate { roles, .. } => {
                plain(Reach::Activation { wanted: roles, with_defaults: false })
            }
            Self::Event { event, .. } | Self::EventUntil { event, .. } => match event {
                Event::Set(Fact::Assigned { user, .. }, _) => naming(Some(user), Reach::Event),
                _ => plain(Reach::Event),
            },
            Self::Reset { .. }
            | Self::Request { .. }
            | Self::Approve { .. }
            | Self::Reject { .. } => plain(Reach::Agreement),
            Self::Whoami => plain(Reach::Offers),
            Self::Usage { user } => naming(user.as_deref(), Reach::Usage),
            Self::AllSessions => plain(Reach::Sessions),
            Self::Explain(Explain { user, .. }) => naming(Some(user), Reach::Host),
            Self::Deactivate { .. }
            | Self::EndSession { .. }
            | Self::Status
            | Self::Confirm
            | Self::Sessions
            | Self::Overrides
            | Self::Requests
            | Self::Log(_) => plain(Reach::Host),
            Self::Reload { .. } => reserved("load a policy"),
            Self::Rollback => reserved("roll back the policy"),
            Self::Export => audited("review the policy in force"),
            Self::Exposures => audited("see what the policy leaves open"),
            Self::Observations { .. } => audited("learn from the log"),
            Self::Report { .. } => audited("read a report"),
            Self::Uses => audited("see what has been used"),
        }
    }
}
