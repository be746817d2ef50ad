//! What stands between having a role and using it freely, in a form that can be compared, within
//! one policy or between two.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use jiff::tz::TimeZone;
use rbac_terms::{Authentication, Duration, Instant, Name, Person, RoleId, Timeline, When};

use crate::view::View;
use crate::{Limit, Period, Separation};

#[derive(Clone, Debug, PartialEq)]
pub struct Safeguard {
    text: String,
    kind: Kind,
    /// When it binds, within the calendar's range.
    during: Timeline,
}

#[derive(Clone, Debug, PartialEq)]
enum Kind {
    Approval {
        by: BTreeSet<Name>,
        count: usize,
        unless: BTreeSet<Name>,
        /// Zero for none.
        emergency: i64,
    },
    /// With its pattern, if it has one.
    Reason(Option<String>),
    /// The lower, the stricter.
    Most {
        of: &'static str,
        most: i64,
        is_shared: bool,
        per: Renewal,
    },
    Proof(Authentication),
    Kill,
    Apart(Apart),
}

#[derive(Clone, Debug, PartialEq)]
struct Apart {
    title: &'static str,
    members: BTreeSet<Name>,
    n: usize,
    on_enabling: bool,
    per_session: bool,
    users: BTreeSet<Name>,
    per: Option<Renewal>,
    lapses: i64,
    /// Where it binds one activation: those of its roles that the activation has.
    sides: BTreeSet<Name>,
}

#[derive(Clone, Debug, PartialEq)]
enum Renewal {
    Never,
    Each(Period),
    At(Vec<Instant>),
}

impl Renewal {
    fn of(view: &View, per: Option<Period>) -> Self {
        match per {
            None => Self::Never,
            Some(Period::Window(schedule)) => Self::At(
                within_range(view, Some(schedule)).intervals().iter().map(|it| it.from).collect(),
            ),
            Some(named) => Self::Each(named),
        }
    }

    /// How many of its periods one of `other`'s can touch.
    fn most_in(&self, other: &Self) -> Option<i64> {
        use Period::{Day, Hour, Month, Week, Year};
        match (self, other) {
            (Self::Never, _) => Some(1),
            (Self::At(ours), Self::At(theirs)) => {
                ours.iter().all(|it| theirs.binary_search(it).is_ok()).then_some(1)
            }
            (Self::Each(ours), Self::Each(theirs)) => Some(match (ours, theirs) {
                (Hour, Day) => 25,
                (Hour, Week) => 7 * 24 + 1,
                (Hour, Month) => 31 * 24 + 1,
                (Hour, Year) => 366 * 24 + 1,
                (Day, Week) => 7,
                (Day, Month) => 31,
                (Day, Year) => 366,
                (Week, Month) => 6,
                (Week, Year) => 54,
                (Month, Year) => 12,
                (Month | Year, Week) => 2,
                _ => 1,
            }),
            _ => None,
        }
    }
}

impl Safeguard {
    /// Whether it is at least as strict as `other`.
    pub(crate) fn implies(&self, other: &Self) -> bool {
        let is_as_strict = match (&self.kind, &other.kind) {
            (
                Kind::Approval { by, count, unless, emergency },
                Kind::Approval { by: theirs, count: needed, unless: spared, emergency: longest },
            ) => {
                by.is_subset(theirs)
                    && count >= needed
                    && unless.is_subset(spared)
                    && emergency <= longest
            }
            (Kind::Reason(ours), Kind::Reason(theirs)) => theirs.is_none() || ours == theirs,
            (
                Kind::Most { of, most, is_shared, per },
                Kind::Most {
                    of: theirs,
                    most: allowed,
                    is_shared: needs_sharing,
                    per: their_period,
                },
            ) => {
                let in_their_period = per.most_in(their_period).map(|it| it.saturating_mul(*most));
                of == theirs
                    && is_shared >= needs_sharing
                    && in_their_period.is_some_and(|it| it <= *allowed)
            }
            (Kind::Proof(ours), Kind::Proof(theirs)) => ours == theirs,
            (Kind::Kill, Kind::Kill) => true,
            (Kind::Apart(ours), Kind::Apart(theirs)) => ours.implies(theirs),
            _ => false,
        };
        is_as_strict && other.during.without(&self.during).is_never()
    }

    pub fn is_approval(&self) -> bool {
        matches!(self.kind, Kind::Approval { .. })
    }

    /// What kind it is, in a word.
    pub(crate) fn noun(&self) -> &'static str {
        match self.kind {
            Kind::Approval { .. } => "approval",
            Kind::Reason(_) => "reason",
            _ => "limits",
        }
    }

    /// Whether activations draw on it, so that two roles with one each give twice as much.
    pub fn is_budget(&self) -> bool {
        matches!(self.kind, Kind::Most { of: "total_time" | "activations" | "concurrent", .. })
    }

    /// As it would be if roles and permissions had the names that `renamed` gives them.
    pub fn renamed(mut self, renamed: &BTreeMap<Name, Name>) -> Self {
        let sets = match &mut self.kind {
            Kind::Approval { by, unless, .. } => vec![by, unless],
            Kind::Apart(Apart { members, .. }) => vec![members],
            Kind::Most { .. } | Kind::Reason(_) | Kind::Proof(_) | Kind::Kill => Vec::new(),
        };
        for names in sets {
            *names = names.iter().map(|name| renamed.get(name).unwrap_or(name).clone()).collect();
        }
        self
    }

    /// A DSD or a wall, as it binds an activation that has these of its roles.
    pub fn on_sides(mut self, sides: BTreeSet<Name>) -> Self {
        if let Kind::Apart(apart) = &mut self.kind {
            apart.sides = sides;
        }
        self
    }

    fn always(view: &View, text: String, kind: Kind) -> Self {
        Self { text, kind, during: within_range(view, None) }
    }
}

impl Apart {
    fn implies(&self, other: &Self) -> bool {
        let lasts_as_long = match (&self.per, &other.per) {
            (_, None) => true,
            (ours, Some(theirs)) => ours.as_ref().is_some_and(|it| it.most_in(theirs) == Some(1)),
        };
        (self.title, self.on_enabling) == (other.title, other.on_enabling)
            && self.n + other.members.difference(&self.members).count() <= other.n
            && self.per_session <= other.per_session
            && self.users.is_superset(&other.users)
            && self.lapses >= other.lapses
            && self.sides.is_superset(&other.sides)
            && lasts_as_long
    }
}

impl fmt::Display for Safeguard {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.text)
    }
}

/// Those of `wanted` that none of `kept` is as strict as.
pub fn lost<'a>(wanted: &'a [Safeguard], kept: &[Safeguard]) -> Vec<&'a Safeguard> {
    let is_lost =
        |it: &&Safeguard| !it.during.is_never() && !kept.iter().any(|own| own.implies(it));
    wanted.iter().filter(is_lost).collect()
}

/// The approval, the reason, the proof, the limits and the kill that bind the person's activations of the role.
/// A senior that inherits the role has its permissions without these, but for the proof.
pub fn on_activation(view: &View, person: &Person, id: RoleId) -> Vec<Safeguard> {
    let (policy, role) = (view.policy, &view.policy.roles[id]);
    let approval = role.approval.as_ref().map(|it| {
        let names =
            |roles: &[RoleId]| roles.iter().map(|it| policy.roles.name(*it).clone()).collect();
        let emergency = it.emergency.map_or(0, |it| length(view, it, &role.zone));
        let kind = Kind::Approval {
            by: names(&it.by),
            count: it.count,
            unless: names(&it.unless),
            emergency,
        };
        Safeguard::always(view, it.describe(policy), kind)
    });
    let reason = role.reason.as_ref().map(|it| {
        Safeguard::always(view, it.to_string(), Kind::Reason(it.pattern().map(ToString::to_string)))
    });
    let limits = [(true, role.shared_limits()), (false, policy.limits_of(person, id))];
    let parts = limits.iter().flat_map(|(is_shared, limits)| {
        limits
            .iter()
            .flat_map(Limit::parts)
            .filter_map(|it| of_limit(view, it, *is_shared, &role.zone))
    });
    let kill =
        role.kills_on_expiry.then(|| Safeguard::always(view, "on_expiry kill".into(), Kind::Kill));
    let proof = (role.authenticate)
        .map(|it| Safeguard::always(view, format!("proof by {it}"), Kind::Proof(it)));
    approval.into_iter().chain(reason).chain(proof).chain(parts).chain(kill).collect()
}

/// Those, and all else that the role itself says.
pub fn of_role(view: &View, person: &Person, id: RoleId) -> Vec<Safeguard> {
    let role = &view.policy.roles[id];
    let mut all = on_activation(view, person, id);
    let most = |of, most| Kind::Most { of, most, is_shared: true, per: Renewal::Never };
    for (key, longest) in [
        ("approval.expires", role.approval.as_ref().map(|it| it.expires)),
        ("enabled_for", role.enabled_for),
        ("assigned_for", role.assigned_for),
        ("granted_for", role.granted_for),
    ] {
        all.extend(longest.map(|it| {
            Safeguard::always(view, format!("{key} {it}"), most(key, length(view, it, &role.zone)))
        }));
    }
    all.extend(role.cardinalities().map(|(count, when)| {
        let during = when.map(|_| format!(" during {}", view.policy.schedule_label(when)));
        Safeguard {
            text: format!("max_users {count}{}", during.unwrap_or_default()),
            kind: most("max_users", count as i64),
            during: within_range(view, when),
        }
    }));
    all
}

/// Each SSD, DSD and wall.
pub fn separations<'a>(view: &View<'a>) -> Vec<(&'a Separation, Safeguard)> {
    let policy = view.policy;
    let kinds = [("SSD", &policy.ssd), ("DSD", &policy.dsd), ("wall", &policy.walls)];
    let all = kinds.into_iter().flat_map(|(title, all)| all.iter().map(move |it| (title, it)));
    let safeguard = |title, it: &Separation| Safeguard {
        text: it.describe(title, policy),
        during: within_range(view, it.when),
        kind: Kind::Apart(Apart {
            title,
            members: it.members(policy).into_iter().map(Name::from).collect(),
            n: it.n,
            on_enabling: it.on_enabling,
            per_session: it.per_session,
            sides: BTreeSet::new(),
            users: it.users.iter().cloned().collect(),
            per: it.per.map(|per| Renewal::of(view, Some(per))),
            lapses: it.lapses.map_or(i64::MAX, |lapses| length(view, lapses, &it.zone)),
        }),
    };
    all.map(|(title, it)| (it, safeguard(title, it))).collect()
}

fn of_limit(view: &View, limit: Limit, is_shared: bool, zone: &TimeZone) -> Option<Safeguard> {
    let amounts = limit.amounts;
    let (of, most) = [
        ("total_time", amounts.total_time),
        ("activations", amounts.activations.map(i64::from)),
        ("concurrent", amounts.concurrent.map(i64::from)),
        ("per_activation", amounts.per_activation.map(|it| length(view, it, zone))),
    ]
    .into_iter()
    .find_map(|(of, most)| Some((of, most?)))?;
    let is_shared = is_shared && amounts.per_activation.is_none();
    let whose = if is_shared { "shared limit" } else { "limit" };
    let per = Renewal::of(view, limit.period().filter(|_| amounts.adds_up()));
    Some(Safeguard {
        text: format!("{whose} of {}", limit.describe(view.policy)),
        kind: Kind::Most { of, most, is_shared, per },
        during: within_range(view, limit.when),
    })
}

fn within_range(view: &View, when: When) -> Timeline {
    view.open(when).intersection(&view.calendar.range().into())
}

fn length(view: &View, duration: Duration, zone: &TimeZone) -> i64 {
    let start = view.calendar.range().from;
    duration.after(start, zone).since(start)
}
