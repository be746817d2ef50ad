//! Proving who is asking. The daemon sends a [`Frame`] only to a client whose request is an
//! [`Offering`] with `proves`; any other gets a refusal.

use rbac_terms::{Challenge, Deed, Name};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Envelope, Request};

#[derive(Debug, Serialize, Deserialize)]
pub struct Offering {
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub proves: bool,
    #[serde(flatten)]
    pub envelope: Envelope,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "frame", rename_all = "kebab-case")]
pub enum Frame {
    /// To be answered with a signature over `text`, by a key with one of these fingerprints.
    Sign {
        challenge: Box<Challenge>,
        text: String,
        keys: Vec<Name>,
        /// An empty answer will do, for an order that is then unsigned.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        optional: bool,
    },
    /// From a PAM module, to be answered.
    Prompt { text: String, echo: bool },
    /// To be shown.
    Notice { text: String },
}

/// It has no `Debug`, since it may be a password.
#[derive(Serialize, Deserialize)]
#[serde(tag = "frame", rename = "answer")]
pub struct Answer {
    pub text: Zeroizing<String>,
}

impl Request {
    /// Whether the deed is what it asks for. A client signs nothing else.
    pub fn asks_for(&self, deed: &Deed) -> bool {
        match (deed, self) {
            (_, Self::Open(open)) => *deed == Deed::activating(None, &open.roles),
            (Deed::Activate { session: Some(id), .. }, Self::Activate { roles, session }) => {
                *deed == Deed::activating(session.or(Some(*id)), roles)
            }
            (Deed::Approve { request, comment, .. }, Self::Approve { id, reason }) => {
                (request, comment) == (id, reason)
            }
            (Deed::Reject { request: signed, .. }, Self::Reject { id, .. })
            | (Deed::Reset { id: signed, .. }, Self::Reset { id, .. }) => signed == id,
            (
                Deed::Raise(raising),
                Self::Event { event, lasting, .. } | Self::EventUntil { event, lasting, .. },
            ) => {
                // The user may be spelled as the policy has them.
                let asked = event.respelled(|it| raising.event.user().unwrap_or(it).clone());
                asked == raising.event
                    && (lasting.is_none()
                        || raising.until.finite().is_some()
                        || asked.role().is_none())
            }
            (Deed::Confirm { .. }, Self::Confirm) => true,
            _ => false,
        }
    }
}
