//! The principles of security and autonomy, at load and at run time, against brute force.

use std::collections::BTreeSet;

use proptest::prelude::*;
use rbac_policy::load::Loaded;
use rbac_terms::Op::Read;
use rbac_terms::{Diagnostic, Person};

use crate::composition::{compose, running};
use crate::support::Host;

const DAYS: [&str; 3] = ["Mon", "Tue", "Wed..Sun"];
const INHERITS: u8 = 1;
const ACTIVATES: u8 = 2;
const SUBJECTS: [&str; 4] = ["users.u0", "users.u1", "services.s", "groups.g"];
const GROUP: usize = 3;

type Roles = BTreeSet<usize>;

/// Roles 0 to 2 are in `x` and 3 to 5 in `y`. Time is three days, as bits.
#[derive(Clone, Debug)]
struct Small {
    enabled: [u8; 6],
    edges: Vec<Edge>,
    /// Subject, role, days.
    assigned: Vec<(usize, usize, u8)>,
    /// Between the first two roles of `y`.
    separation: Separation,
    guards: [Guard; 6],
}

#[derive(Clone, Copy, Debug)]
struct Edge {
    senior: usize,
    junior: usize,
    kind: u8,
    strong: bool,
    days: u8,
    transitive: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Separation {
    None,
    Ssd,
    OfPermissions,
    OfUsers,
    Dsd,
    DsdPerWeek,
    Wall,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Guard {
    None,
    /// Hours for each activation, which a shorter limit on another role matches.
    Hours(u8),
    /// Neither of these is matched by another role's.
    Budget,
    Approval,
}

fn small() -> impl Strategy<Value = Small> {
    use Separation::*;
    let days = || prop_oneof![2 => Just(7u8), 1 => 1..8u8];
    let edge = (
        0..6usize,
        0..6usize,
        prop_oneof![Just(3u8), 1..4u8],
        any::<bool>(),
        days(),
        prop::bool::weighted(0.7),
    )
        .prop_map(|(senior, junior, kind, strong, days, transitive)| Edge {
            senior,
            junior,
            kind,
            strong,
            days,
            transitive,
        });
    let guard = prop_oneof![6 => Just(Guard::None), 2 => (1..3u8).prop_map(Guard::Hours), 1 => Just(Guard::Budget), 1 => Just(Guard::Approval)];
    (
        prop::array::uniform6(days()),
        prop::collection::vec(edge, 1..7),
        prop::collection::vec((0..4usize, 0..6usize, days()), 1..7),
        prop::sample::select(&[None, None, Ssd, OfPermissions, OfUsers, Dsd, DsdPerWeek, Wall]),
        prop::array::uniform6(guard),
    )
        .prop_map(|(enabled, mut edges, assigned, separation, guards)| {
            edges.retain(|edge| edge.is_mapping() || edge.senior < edge.junior);
            Small { enabled, edges, assigned, separation, guards }
        })
}

fn name(role: usize) -> String {
    format!("{}/r{role}", ["x", "y"][role / 3])
}

fn is_on(days: u8, day: Option<u8>) -> bool {
    day.is_none_or(|day| days >> day & 1 != 0)
}

fn has_both(roles: &Roles) -> bool {
    roles.contains(&3) && roles.contains(&4)
}

impl Edge {
    fn is_mapping(&self) -> bool {
        self.senior / 3 != self.junior / 3
    }
}

impl Small {
    fn compose(&self) -> Result<Loaded, Vec<Diagnostic>> {
        let when = |days| {
            (0..3)
                .filter(|day| is_on(days, Some(*day)))
                .map(|day| DAYS[day as usize])
                .collect::<Vec<_>>()
                .join(",")
        };
        let keys = |edge: &Edge| {
            [
                format!("kind = '{}'", ["", "inherit", "activate", "both"][edge.kind as usize]),
                format!("restriction = '{}'", if edge.strong { "strong" } else { "weak" }),
                format!("when = '{}'", when(edge.days)),
            ]
        };
        let [x, mut y] = [0, 1].map(|domain| {
            let roles = (domain * 3..domain * 3 + 3).map(|role| {
                let juniors = self.edges.iter().filter(|it| it.senior == role && !it.is_mapping());
                let juniors: String = juniors.map(|it| format!("{{ role = 'r{}', {} }},", it.junior, keys(it).join(", "))).collect();
                let guard = match self.guards[role] {
                    Guard::None => String::new(),
                    Guard::Hours(hours) => format!("limits.per_activation = '{hours}h'"),
                    Guard::Budget => "user_limits = [{ activations = 99, per = 'day' }, { activations = 99, per = 'week' }]".into(),
                    Guard::Approval => format!("approval.by = 'r{role}'"),
                };
                format!(
                    "[objects.r{role}]\npaths = '/{role}'\n[roles.r{role}]\nallow.r{role} = 'read'\nwhen = '{}'\njuniors = [{juniors}]\n{guard}\n",
                    when(self.enabled[role]),
                )
            });
            let subjects = SUBJECTS.iter().enumerate().filter_map(|(subject, table)| {
                let own = self.assigned.iter().filter(|it| it.0 == subject && it.1 / 3 == domain);
                let roles: String = own.map(|it| format!("{{ role = 'r{}', when = '{}' }},", it.1, when(it.2))).collect();
                (!roles.is_empty()).then(|| format!("[{table}]\nroles = [{roles}]\n"))
            });
            roles.chain(subjects).collect::<String>()
        });
        y += match self.separation {
            Separation::None => "",
            Separation::Ssd => "[[ssd]]\nroles = ['r3', 'r4']",
            Separation::OfPermissions => "[[ssd]]\npermissions = ['read on r3', 'read on r4']",
            Separation::OfUsers => "[[ssd]]\nroles = ['r3', 'r4']\nusers = ['u0', 'u1']",
            Separation::Dsd => "[[dsd]]\nroles = ['r3', 'r4']",
            Separation::DsdPerWeek => "[[dsd]]\nroles = ['r3', 'r4']\nper = 'week'",
            Separation::Wall => "[[walls]]\nroles = ['r3', 'r4']",
        };
        let mappings = self.edges.iter().filter(|it| it.is_mapping()).map(|it| {
            format!(
                "{} => {};{};transitive = {}",
                name(it.senior),
                name(it.junior),
                keys(it).join(";"),
                it.transitive
            )
        });
        compose(
            &x,
            &y,
            &mappings.collect::<Vec<_>>().iter().map(String::as_str).collect::<Vec<_>>(),
        )
    }

    fn holder(&self, subjects: &[usize]) -> Holder<'_> {
        let own = self.assigned.iter().filter(|it| subjects.contains(&it.0));
        Holder { small: self, assigned: own.map(|it| (it.1, it.2)).collect() }
    }

    fn is_sound(&self) -> bool {
        use Separation::*;
        let everyone = self.holder(&[0, 1, 2, 3]);
        let held = everyone.authorized(Option::None, false);
        let only = |role| Holder { small: self, assigned: vec![(role, 7)] };
        let is_static = matches!(self.separation, Ssd | OfPermissions | OfUsers);
        (0..3).map(Some).all(|day| {
            let breaks_ssd =
                |it: &Holder, mapped| is_static && has_both(&it.authorized(day, mapped));
            let is_fine = |it: &Holder| !it.gains(day) && !it.loses(day);
            let has_both_itself = |role| has_both(&only(role).contained([role].into(), day, true));
            (0..4).map(|it| self.holder(&[it])).all(|it| is_fine(&it) && !breaks_ssd(&it, true))
                && (0..6)
                    .filter(|it| !held.contains(it))
                    .map(only)
                    .all(|it| is_fine(&it) && breaks_ssd(&it, true) == breaks_ssd(&it, false))
                && !(self.separation == OfUsers && breaks_ssd(&self.holder(&[0, 1]), true))
                && !(self.separation == OfPermissions && (0..6).any(has_both_itself))
        })
    }
}

/// With no day, windows are ignored.
struct Holder<'a> {
    small: &'a Small,
    /// Role, days.
    assigned: Vec<(usize, u8)>,
}

impl Holder<'_> {
    /// Follows edges of `kind`. Each role comes with whether a mapping has been crossed to get there.
    fn reach(
        &self,
        mut roles: BTreeSet<(usize, bool)>,
        kind: u8,
        day: Option<u8>,
        needs_enabling: bool,
        mapped: bool,
    ) -> Roles {
        for edge in self.small.edges.iter().cycle().take(12 * self.small.edges.len()) {
            let are_enabled =
                [edge.senior, edge.junior].iter().all(|it| is_on(self.small.enabled[*it], day));
            let is_open = is_on(edge.days, day) && (are_enabled || !needs_enabling || !edge.strong);
            for crossed in [false, true] {
                let may_cross = !edge.is_mapping() || (mapped && (edge.transitive || !crossed));
                if roles.contains(&(edge.senior, crossed))
                    && edge.kind & kind != 0
                    && is_open
                    && may_cross
                {
                    roles.insert((edge.junior, crossed || edge.is_mapping()));
                }
            }
        }
        roles.into_iter().map(|(role, _)| role).collect()
    }

    fn reached(&self, day: Option<u8>, needs_enabling: bool, mapped: bool) -> Roles {
        let assigned = self.assigned.iter().filter(|it| is_on(it.1, day)).map(|it| (it.0, false));
        self.reach(assigned.collect(), ACTIVATES, day, needs_enabling, mapped)
    }

    fn activatable(&self, day: Option<u8>, mapped: bool) -> Roles {
        self.reached(day, true, mapped)
            .into_iter()
            .filter(|it| is_on(self.small.enabled[*it], day))
            .collect()
    }

    fn inherited(&self, role: usize, day: Option<u8>, mapped: bool) -> Roles {
        self.reach(
            [(role, !self.activatable(day, false).contains(&role))].into(),
            INHERITS,
            day,
            true,
            mapped,
        )
    }

    fn contained(&self, roles: Roles, day: Option<u8>, mapped: bool) -> Roles {
        let own = self.reached(day, false, false);
        self.reach(
            roles.iter().map(|it| (*it, !own.contains(it))).collect(),
            INHERITS,
            day,
            false,
            mapped,
        )
    }

    fn authorized(&self, day: Option<u8>, mapped: bool) -> Roles {
        self.contained(self.reached(day, false, mapped), day, mapped)
    }

    /// Whether `role` is foreign to them, or their own domain gives it on terms that are no harder
    /// than those of `active`.
    fn may_have(&self, active: usize, role: usize, day: Option<u8>) -> bool {
        let small = self.small;
        let is_dynamic =
            matches!(small.separation, Separation::Dsd | Separation::DsdPerWeek | Separation::Wall);
        let binds = is_dynamic && has_both(&self.authorized(None, false));
        let is_matched = |own: usize| {
            let is_as_hard = match (small.guards[own], small.guards[active]) {
                (Guard::None, _) => true,
                (Guard::Hours(allowed), Guard::Hours(hours)) => hours <= allowed,
                _ => false,
            };
            let [theirs, ours] = [(own, false), (active, true)]
                .map(|(it, mapped)| self.contained([it].into(), None, mapped));
            own == active
                || (is_as_hard
                    && [3, 4].iter().all(|it| !binds || !theirs.contains(it) || ours.contains(it)))
        };
        self.assigned.iter().all(|it| it.0 / 3 != role / 3)
            || self
                .activatable(day, false)
                .into_iter()
                .any(|own| self.inherited(own, day, false).contains(&role) && is_matched(own))
    }

    fn gains(&self, day: Option<u8>) -> bool {
        let gains = |active| {
            self.inherited(active, day, true).iter().any(|role| !self.may_have(active, *role, day))
        };
        self.activatable(day, true).into_iter().any(gains)
    }

    /// Tries every set of one domain's roles that they could have together there.
    fn loses(&self, day: Option<u8>) -> bool {
        let day = match self.small.separation {
            Separation::Dsd => day,
            Separation::DsdPerWeek | Separation::Wall => None,
            _ => return false,
        };
        let own: Roles = (0..3)
            .filter(|it| day.is_none_or(|day| day == *it))
            .flat_map(|it| self.activatable(Some(it), false))
            .collect();
        let sets = (0..2).flat_map(|domain| {
            (1..8).map(move |bits| {
                (0..3).filter(|it| bits >> it & 1 != 0).map(|it| domain * 3 + it).collect::<Roles>()
            })
        });
        sets.filter(|set| set.is_subset(&own)).any(|set| {
            has_both(&self.contained(set.clone(), day, true))
                && !has_both(&self.contained(set, day, false))
        })
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn the_check_agrees_with_brute_force(small in small()) {
        let found = small.compose().err();
        prop_assert_eq!(found.is_none(), small.is_sound(), "{:#?}", found);
    }

    /// No check can see that `u0` is in the group.
    #[test]
    fn a_groups_member_gets_what_the_principle_of_security_allows_and_no_more(small in small(), day in 0..3u8) {
        let small = Small { separation: Separation::None, ..small };
        let Ok(loaded) = small.compose() else { return Ok(()) };
        let (mut host, holder) = (running(Ok(loaded)), small.holder(&[0, GROUP]));
        host.at(&format!("2027-01-0{}", 4 + day)).0.update_groups(&Person { name: "u0".into(), groups: vec!["g".into()] });
        let day = Some(day);
        for active in (0..6).filter(|it| small.guards[*it] != Guard::Approval) {
            let mut host = Host(host.0.clone());
            let opened = host.try_open("u0", &[&name(active)]);
            let expected = holder.activatable(day, true).contains(&active) && holder.may_have(active, active, day);
            prop_assert_eq!(opened.is_ok(), expected, "{}: {:?}", active, opened);
            for (session, role) in opened.iter().flat_map(|id| (0..6).map(move |role| (*id, role))) {
                let expected = holder.inherited(active, day, true).contains(&role) && holder.may_have(active, role, day);
                let is_explained = host.explain("u0", Read, &name(role), &[&name(active)]).allowed;
                prop_assert_eq!([host.may(session, Read, &name(role)), is_explained], [expected; 2], "{} as {}", role, active);
            }
        }
    }
}
