//! Events and conditions, as triggers and commands spell them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::diagnostic::Mistake;
use crate::names::{Name, Op};
use crate::spelling::suggest;

/// Something that the policy says, and that an event can override.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Fact {
    Enabled { role: Name },
    Assigned { user: Name, role: Name },
    Granted { role: Name, object: Name, op: Op },
}

/// No role has this name. Being deassigned from it is being suspended.
const ALL_ROLES: &str = "*";

impl Fact {
    /// That the user is not suspended.
    pub fn in_good_standing(user: Name) -> Self {
        Self::Assigned { user, role: ALL_ROLES.into() }
    }

    /// Whose suspension it is about, if anyone's.
    pub fn suspends(&self) -> Option<&Name> {
        match self {
            Self::Assigned { user, role } if &**role == ALL_ROLES => Some(user),
            _ => None,
        }
    }

    pub fn role(&self) -> &Name {
        match self {
            Self::Enabled { role } | Self::Assigned { role, .. } | Self::Granted { role, .. } => {
                role
            }
        }
    }
}

/// A role's activations: everybody's, or one user's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Holders {
    pub role: Name,
    pub user: Option<Name>,
}

impl Holders {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.role == other.role
            && (self.user.is_none() || other.user.is_none() || self.user == other.user)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Event {
    Set(Fact, bool),
    Activate(Holders),
    Deactivate(Holders),
    /// Raised from outside.
    Named(Name),
}

impl Event {
    /// Whether it only takes access away, triggers aside.
    pub fn is_loss(&self) -> bool {
        matches!(self, Self::Set(_, false) | Self::Deactivate(_))
    }

    /// Whether a trigger on `self` can fire for `raised`.
    pub fn matches(&self, raised: &Self) -> bool {
        match (self, raised) {
            (Self::Activate(ours), Self::Activate(theirs))
            | (Self::Deactivate(ours), Self::Deactivate(theirs)) => ours.overlaps(theirs),
            _ => self == raised,
        }
    }

    pub fn opposite(&self) -> Option<Self> {
        match self {
            Self::Set(fact, value) => Some(Self::Set(fact.clone(), !value)),
            Self::Activate(holders) => Some(Self::Deactivate(holders.clone())),
            Self::Deactivate(holders) => Some(Self::Activate(holders.clone())),
            Self::Named(_) => None,
        }
    }

    /// The role that it names.
    pub fn role(&self) -> Option<&Name> {
        match self {
            Self::Set(fact, _) => Some(fact.role()),
            Self::Activate(holders) | Self::Deactivate(holders) => Some(&holders.role),
            Self::Named(_) => None,
        }
    }

    /// The user that it names.
    pub fn user(&self) -> Option<&Name> {
        match self {
            Self::Set(Fact::Assigned { user, .. }, _) => Some(user),
            Self::Activate(holders) | Self::Deactivate(holders) => holders.user.as_ref(),
            Self::Set(..) | Self::Named(_) => None,
        }
    }

    /// With the user that it names, if any, spelled in another way.
    #[must_use]
    pub fn respelled(&self, spelling: impl FnOnce(&Name) -> Name) -> Self {
        let mut event = self.clone();
        if let Some(user) = event.user_mut() {
            *user = spelling(user);
        }
        event
    }

    pub fn user_mut(&mut self) -> Option<&mut Name> {
        match self {
            Self::Set(Fact::Assigned { user, .. }, _) => Some(user),
            Self::Activate(holders) | Self::Deactivate(holders) => holders.user.as_mut(),
            Self::Set(..) | Self::Named(_) => None,
        }
    }

    /// The role and the object that it names.
    pub fn names_mut(&mut self) -> (Option<&mut Name>, Option<&mut Name>) {
        match self {
            Self::Set(Fact::Granted { role, object, .. }, _) => (Some(role), Some(object)),
            Self::Set(Fact::Enabled { role } | Fact::Assigned { role, .. }, _)
            | Self::Activate(Holders { role, .. })
            | Self::Deactivate(Holders { role, .. }) => (Some(role), None),
            Self::Named(_) => (None, None),
        }
    }
}

const FORMS: [(&str, &str); 9] = [
    ("enable", "ROLE"),
    ("disable", "ROLE"),
    ("assign", "ROLE to USER"),
    ("deassign", "ROLE from USER"),
    ("grant", "OP on OBJECT to ROLE"),
    ("revoke", "OP on OBJECT from ROLE"),
    ("activate", "ROLE [for USER]"),
    ("deactivate", "ROLE [for USER]"),
    ("event", "NAME"),
];

impl FromStr for Event {
    type Err = Mistake;

    fn from_str(text: &str) -> Result<Self, Mistake> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let lowercase: Vec<String> = words.iter().map(|word| word.to_lowercase()).collect();
        let keywords: Vec<&str> = lowercase.iter().map(String::as_str).collect();
        let name = |index: usize| Name::from(words[index]);
        // An account name may hold spaces.
        let user = || Name::from(words[3..].join(" "));
        let holders = |user| Holders { role: name(1), user };
        let verb = keywords.first().copied().unwrap_or_default();
        Ok(match keywords[..] {
            ["enable" | "disable", _] => {
                Self::Set(Fact::Enabled { role: name(1) }, verb == "enable")
            }
            ["assign", _, "to", _, ..] | ["deassign", _, "from", _, ..] => {
                Self::Set(Fact::Assigned { user: user(), role: name(1) }, verb == "assign")
            }
            ["grant", op, "on", _, "to", _] | ["revoke", op, "on", _, "from", _] => {
                let fact = Fact::Granted { role: name(5), object: name(3), op: op.parse()? };
                Self::Set(fact, verb == "grant")
            }
            ["activate", _] => Self::Activate(holders(None)),
            ["activate", _, "for", _, ..] => Self::Activate(holders(Some(user()))),
            ["deactivate", _] => Self::Deactivate(holders(None)),
            ["deactivate", _, "for", _, ..] => Self::Deactivate(holders(Some(user()))),
            ["event", _] => Self::Named(name(1)),
            _ => {
                let advice = match FORMS.iter().find(|(known, _)| *known == verb) {
                    Some((verb, form)) => format!("write `{verb} {form}`"),
                    None => suggest(verb, FORMS.map(|(verb, _)| verb)),
                };
                return Err(Mistake::new(format!("`{text}` is not an event"), advice));
            }
        })
    }
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Set(Fact::Enabled { role }, true) => write!(out, "enable {role}"),
            Self::Set(Fact::Enabled { role }, false) => write!(out, "disable {role}"),
            Self::Set(Fact::Assigned { user, role }, true) => {
                write!(out, "assign {role} to {user}")
            }
            Self::Set(Fact::Assigned { user, role }, false) => {
                write!(out, "deassign {role} from {user}")
            }
            Self::Set(Fact::Granted { role, object, op }, true) => {
                write!(out, "grant {op} on {object} to {role}")
            }
            Self::Set(Fact::Granted { role, object, op }, false) => {
                write!(out, "revoke {op} on {object} from {role}")
            }
            Self::Activate(holders) => write!(out, "activate {holders}"),
            Self::Deactivate(holders) => write!(out, "deactivate {holders}"),
            Self::Named(name) => write!(out, "event {name}"),
        }
    }
}

impl fmt::Display for Holders {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.user {
            Some(user) => write!(out, "{} for {user}", self.role),
            None => write!(out, "{}", self.role),
        }
    }
}

/// A fact is stored as the event that makes it true.
impl fmt::Display for Fact {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        Event::Set(self.clone(), true).fmt(out)
    }
}

impl FromStr for Fact {
    type Err = Mistake;

    fn from_str(text: &str) -> Result<Self, Mistake> {
        match text.parse()? {
            Event::Set(fact, true) => Ok(fact),
            _ => Err(format!("`{text}` is not a fact").into()),
        }
    }
}

crate::stored_as_text!(Event);
crate::stored_as_text!(Fact);

/// That what an event would bring about is so already: `enabled nurse`, `not active payer`.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition(pub Event);

const STATES: [(&str, &str); 6] = [
    ("enabled", "enable"),
    ("disabled", "disable"),
    ("assigned", "assign"),
    ("granted", "grant"),
    ("active", "activate"),
    ("inactive", "deactivate"),
];

impl FromStr for Condition {
    type Err = Mistake;

    fn from_str(text: &str) -> Result<Self, Mistake> {
        let wrong = || {
            Mistake::new(
                format!("`{text}` is not a condition"),
                "write `enabled ROLE`, `disabled ROLE`, `active ROLE [for USER]`, `assigned ROLE \
                 to USER` or `granted OP on OBJECT to ROLE`, with `not` before it to negate it",
            )
        };
        let mut words = text.split_whitespace().peekable();
        let negated = words.next_if(|word| word.eq_ignore_ascii_case("not")).is_some();
        let state = words.next().ok_or_else(wrong)?;
        let (_, verb) =
            STATES.iter().find(|(known, _)| known.eq_ignore_ascii_case(state)).ok_or_else(wrong)?;
        let spelled: Vec<&str> = std::iter::once(*verb).chain(words).collect();
        let event: Event = spelled.join(" ").parse().map_err(|_| wrong())?;
        if negated { event.opposite().map(Self).ok_or_else(wrong) } else { Ok(Self(event)) }
    }
}
