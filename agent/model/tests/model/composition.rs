//! Domains and mappings.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::tz::TimeZone;
use proptest::prelude::*;
use rbac_model::engine::Engine;
use rbac_model::load::{Diagnostic, Loaded, Snapshot};
use rbac_model::policy::Op::{Read, Write};
use rbac_model::time::Instant;

use crate::support::{Host, START};

fn start() -> Instant {
    Instant::parse(START, &TimeZone::UTC).unwrap()
}

/// Domains `x` and `y`. Each mapping is `from => to`, then other keys after `;`.
fn compose(x: &str, y: &str, mappings: &[&str]) -> Result<Loaded, Vec<Diagnostic>> {
    let table = |text: &&str| {
        let (ends, keys) = text.split_once(';').unwrap_or((text, ""));
        let (from, to) = ends.split_once(" => ").unwrap();
        format!("[[mappings]]\nfrom = '{from}'\nto = '{to}'\n{}\n", keys.replace(';', "\n"))
    };
    let top = format!(
        "version = 1\ndomains = {{ x = 'x', y = 'y' }}\n{}",
        mappings.iter().map(table).collect::<String>()
    );
    let [x, y] = [x, y].map(|text| format!("version = 1\n{text}"));
    Snapshot::of_text("top", &top)
        .with_file("x", &x)
        .with_file("y", &y)
        .load(&TimeZone::UTC, start())
}

#[track_caller]
fn finds(x: &str, y: &str, mappings: &[&str], message: &str, suggestion: &str) {
    let found = compose(x, y, mappings).err().expect("it should be refused");
    assert!(
        found.iter().any(|it| it.message.contains(message) && it.suggestion.contains(suggestion)),
        "{found:#?}"
    );
}

fn example(name: &str) -> Result<Loaded, Vec<Diagnostic>> {
    let read = |name: &str| {
        std::fs::read_to_string(format!(
            "{}/../../policies/composition/{name}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap()
    };
    let files = ["clinic.toml", "lab.toml"]
        .iter()
        .fold(Snapshot::of_text(name, &read(name)), |all, it| all.with_file(it, &read(it)));
    files.load(&TimeZone::UTC, start())
}

fn running(loaded: Result<Loaded, Vec<Diagnostic>>) -> Host {
    Host(Engine::new(
        Arc::new(loaded.unwrap_or_else(|errors| panic!("{errors:#?}")).policy),
        start(),
    ))
}

#[test]
fn the_sound_example_keeps_each_domains_zone() {
    let mut host = running(example("sound.toml"));
    let doctor = host.at("2027-01-04 14:59").open("doc1", &["clinic/doctor"]);
    assert!(host.may(doctor, Write, "clinic/charts") && !host.may(doctor, Read, "lab/results"));
    assert!(
        host.at("2027-01-04 15:00").may(doctor, Read, "lab/results")
            && !host.may(doctor, Write, "lab/results")
    );
    let pathologist = host.open("path1", &["lab/pathologist"]);
    assert!(host.may(pathologist, Read, "clinic/charts"));
    host.refuses("path1", "clinic/nurse", "not-assigned");
}

#[test]
fn the_broken_example_shows_its_chain_and_the_mend() {
    let found = example("broken.toml").err().unwrap();
    assert_eq!((found.len(), found[0].line), (1, 10));
    assert!(
        found[0].message.contains(
            "security is broken: user `nurse1` gains `clinic/doctor` from Mon 2027-01-04 15:00 CET"
        ),
        "{found:#?}"
    );
    assert!(found[0].message.ends_with("by clinic/nurse => lab/analyst => clinic/doctor"));
    assert_eq!(found[0].suggestion, "remove the mapping lab/analyst => clinic/doctor");
}

const AB: &str = "[roles]\na = {}\nb = {}\n";
const CD: &str = "[roles]\nc = {}\nd = {}\n";

#[test]
fn a_chain_whose_links_are_never_open_together_is_no_violation_until_an_event_opens_it() {
    assert!(compose(AB, CD, &["x/a => y/c; when = 'Mon'", "y/c => x/b; when = 'Tue'"]).is_ok());
    finds(
        AB,
        CD,
        &["x/a => y/c; when = 'Mon'", "y/c => x/b; when = 'Sun..Mon'"],
        "whoever is assigned `x/a` gains `x/b`",
        "remove",
    );

    let on_tuesdays = format!("{AB}[users.u]\nroles = {{ role = 'a', when = 'Tue' }}");
    let mut host = running(compose(&on_tuesdays, CD, &["x/a => y/c; when = 'Mon'", "y/c => x/b"]));
    assert_eq!(host.try_command("assign x/a to u").unwrap_err().reason, "interoperation");
    let mut host =
        running(compose(&on_tuesdays, "[roles.c]\nenabled = false", &["x/a => y/c", "y/c => x/b"]));
    assert_eq!(host.try_command("enable y/c").unwrap_err().reason, "interoperation");
}

#[test]
fn two_ways_round_need_two_mappings_removed() {
    let mappings = ["x/a => y/c", "y/c => x/b", "x/a => y/d", "y/d => x/b"];
    finds(AB, CD, &mappings, "gains `x/b`", "remove the mappings y/c => x/b and y/d => x/b");
    assert!(compose(AB, CD, &["x/a => y/c", "y/c => x/a"]).is_ok());
}

#[test]
fn separation_of_duty_holds_through_mappings() {
    let both = format!("{AB}[users.u]\nroles = ['a', 'b']");
    let mappings = ["x/a => y/c", "x/b => y/d"];
    finds(
        &both,
        &format!("{CD}[[ssd]]\nroles = ['c', 'd']"),
        &mappings,
        "SSD (no 2 of y/c, y/d) is broken through mappings for user `u`, by x/a => y/c and x/b => y/d",
        "remove the mapping x/b",
    );
    let dsd = format!("{CD}[[dsd]]\nroles = ['c', 'd']");
    finds(
        &both,
        &dsd,
        &mappings,
        "autonomy is broken: user `u` can no longer have x/a, x/b active",
        "remove the mapping",
    );

    let mut host = running(compose(
        &both,
        &dsd,
        &["x/a => y/c; kind = 'activate'", "x/b => y/d; kind = 'activate'"],
    ));
    host.open("u", &["x/a", "x/b", "y/c"]);
    host.refuses("u", "y/d", "dsd");
}

#[test]
fn domains_keep_to_their_own_paths_names_and_users() {
    finds(
        "[objects]\no = '/srv'",
        "[objects]\no = '/srv/y'",
        &[],
        "domains claim overlapping paths: /srv/y of `y/o` lies within `x/o`",
        "own directories",
    );
    finds("[objects]\no = '/srv'", "[objects]\no = '/srv'", &[], "both claim /srv", "one object");
    finds("[roles.a]\njuniors = 'y/c'", CD, &[], "unknown role `y/c`", "choose from a");
    finds(AB, CD, &["x/a => x/b"], "joins ordinary roles of two domains", "juniors");
    finds(
        "[users.u]\nconfined = true",
        "[objects.o]\npaths = '/o'\npublic = 'read'\n[users.u]",
        &[],
        "loses what is public in `y/o`",
        "both domains",
    );
}

#[test]
fn lattices_that_agree_are_combined_and_others_are_refused() {
    let low =
        "[objects]\no = '/x'\n[mac]\nlevels = { low = [], mid = ['low'] }\nobjects.o = 'low'\n";
    let mut host = running(compose(
        low,
        "[mac]\nlevels = { mid = [], high = ['mid'] }\nclearances.u = 'high'",
        &[],
    ));
    let session = host.open("u", &["high.read", "high.write"]);
    assert!(host.may(session, Read, "x/o") && !host.may(session, Write, "x/o"));

    finds(
        low,
        "[mac]\nlevels = { mid = [], low = ['mid'] }",
        &[],
        "mid > low (in x), but low > mid (in y)",
        "remove one",
    );
    finds(low, "[mac]\nlevels = { mid = [], low = [] }", &[], "keeps two levels apart", "agree");
    finds(low, "[mac]\nstar = 'strict'", &[], "different star properties", "same `star`");
    finds(
        &format!("{low}clearances.u = 'low'"),
        "[mac]\nlevels = { mid = [] }\nclearances.u = 'mid'",
        &[],
        "takes u to level `mid`",
        "same clearance",
    );
}

#[test]
fn names_and_rights_that_do_not_match_are_warned_of() {
    let domain = |path: &str, roles: &str| format!("[objects]\no = '{path}'\n[roles]\n{roles}");
    let mut loaded = compose(
        &domain("/x", "a.allow.o = 'read'"),
        &domain("/y", "a.allow.o = 'write'\nb.allow.o = 'read'"),
        &[],
    )
    .ok()
    .unwrap();
    rbac_model::lint::all(&loaded.policy, start(), &mut loaded.report);
    let found: Vec<String> = loaded
        .report
        .diagnostics()
        .into_iter()
        .map(|it| it.message)
        .filter(|it| it.contains("same"))
        .collect();
    assert_eq!(
        found,
        [
            "`y/a` and `x/a` have the same name but different rights",
            "`y/b` and `x/a` have the same rights but different names"
        ]
    );
}

/// Roles 0 to 2 are in `x` and 3 to 5 in `y`. Time is three days, as bits.
#[derive(Clone, Debug)]
struct Small {
    enabled: [u8; 6],
    /// Senior, junior, kind (1 inherits, 2 activates), strong, days.
    edges: Vec<(usize, usize, u8, bool, u8)>,
    /// User, role, days.
    assigned: Vec<(usize, usize, u8)>,
    /// Between the first two roles of `y`: 1 is an SSD and 2 a DSD.
    separation: u8,
}

fn small() -> impl Strategy<Value = Small> {
    let days = || prop_oneof![2 => Just(7u8), 1 => 1..8u8];
    let edges = prop::collection::vec(
        (0..6usize, 0..6usize, prop_oneof![Just(3u8), 1..4u8], any::<bool>(), days()),
        1..7,
    );
    (
        prop::array::uniform6(days()),
        edges,
        prop::collection::vec((0..3usize, 0..6usize, days()), 1..5),
        0..3u8,
    )
        .prop_map(|(enabled, mut edges, assigned, separation)| {
            edges.retain(|edge| edge.0 / 3 != edge.1 / 3 || edge.0 < edge.1);
            Small { enabled, edges, assigned, separation }
        })
}

impl Small {
    fn compose(&self) -> Result<Loaded, Vec<Diagnostic>> {
        let when = |days: u8| {
            (0..3)
                .filter(|day| days >> day & 1 != 0)
                .map(|day| ["Mon", "Tue", "Wed..Sun"][day])
                .collect::<Vec<_>>()
                .join(",")
        };
        let keys = |edge: &(usize, usize, u8, bool, u8)| {
            [
                format!("kind = '{}'", ["", "inherit", "activate", "both"][edge.2 as usize]),
                format!("restriction = '{}'", if edge.3 { "strong" } else { "weak" }),
                format!("when = '{}'", when(edge.4)),
            ]
        };
        let [x, mut y] = [0, 1].map(|domain| {
            let roles = (domain * 3..domain * 3 + 3).map(|role| {
                let juniors = self
                    .edges
                    .iter()
                    .filter(|it| it.0 == role && it.1 / 3 == domain)
                    .map(|it| format!("{{ role = 'r{}', {} }},", it.1, keys(it).join(", ")));
                format!(
                    "[roles.r{role}]\nwhen = '{}'\njuniors = [{}]\n",
                    when(self.enabled[role]),
                    juniors.collect::<String>()
                )
            });
            let users = (0..3).map(|user| {
                let roles: String = self
                    .assigned
                    .iter()
                    .filter(|it| it.0 == user && it.1 / 3 == domain)
                    .map(|it| format!("{{ role = 'r{}', when = '{}' }},", it.1, when(it.2)))
                    .collect();
                if roles.is_empty() {
                    roles
                } else {
                    format!("[users.u{user}]\nroles = [{roles}]\n")
                }
            });
            roles.chain(users).collect::<String>()
        });
        y += ["", "[[ssd]]\nroles = ['r3', 'r4']", "[[dsd]]\nroles = ['r3', 'r4']"]
            [self.separation as usize];
        let name = |role: usize| format!("{}/r{role}", ["x", "y"][role / 3]);
        let mappings: Vec<String> = self
            .edges
            .iter()
            .filter(|it| it.0 / 3 != it.1 / 3)
            .map(|it| format!("{} => {};{}", name(it.0), name(it.1), keys(it).join(";")))
            .collect();
        compose(&x, &y, &mappings.iter().map(String::as_str).collect::<Vec<_>>())
    }

    /// Everything reached over edges of `kind`. With no day, windows are ignored.
    fn reach(
        &self,
        mut roles: BTreeSet<usize>,
        kind: u8,
        day: Option<u8>,
        needs_enabling: bool,
        mapped: bool,
    ) -> BTreeSet<usize> {
        let is_on = |days: u8| day.is_none_or(|day| days >> day & 1 != 0);
        for _ in 0..6 {
            for &(senior, junior, has, strong, days) in &self.edges {
                let is_open = is_on(days)
                    && !(needs_enabling
                        && strong
                        && !(is_on(self.enabled[senior]) && is_on(self.enabled[junior])));
                if roles.contains(&senior)
                    && has & kind != 0
                    && is_open
                    && (mapped || senior / 3 == junior / 3)
                {
                    roles.insert(junior);
                }
            }
        }
        roles
    }

    fn is_sound_by_brute_force(&self) -> bool {
        let authorized = |roles, day, mapped| {
            self.reach(self.reach(roles, 2, day, false, mapped), 1, day, false, mapped)
        };
        let mut holders: Vec<Vec<(usize, u8)>> = (0..3)
            .map(|user| {
                self.assigned.iter().filter(|it| it.0 == user).map(|it| (it.1, it.2)).collect()
            })
            .collect();
        let held = authorized(self.assigned.iter().map(|it| it.1).collect(), None, false);
        let users = holders.len();
        holders.extend((0..6).filter(|role| !held.contains(role)).map(|role| vec![(role, 7)]));
        let has_both = |roles: &BTreeSet<usize>| roles.contains(&3) && roles.contains(&4);

        holders.iter().enumerate().all(|(index, holder)| {
            (0..3).all(|day| {
                let assigned = || {
                    holder
                        .iter()
                        .filter(|it| it.1 >> day & 1 != 0)
                        .map(|it| it.0)
                        .collect::<BTreeSet<_>>()
                };
                let activatable = |mapped| {
                    self.reach(assigned(), 2, Some(day), true, mapped)
                        .into_iter()
                        .filter(|role| self.enabled[*role] >> day & 1 != 0)
                        .collect::<BTreeSet<_>>()
                };
                let usable = |mapped| self.reach(activatable(mapped), 1, Some(day), true, mapped);
                let gains = usable(true)
                    .difference(&usable(false))
                    .any(|role| holder.iter().any(|it| it.0 / 3 == role / 3));
                let breaks_ssd = self.separation == 1
                    && has_both(&authorized(assigned(), Some(day), true))
                    && (index < users || !has_both(&authorized(assigned(), Some(day), false)));
                // Every set of one domain's roles that could be active together there.
                let loses = self.separation == 2
                    && (0..2).any(|domain| {
                        (1..8).any(|bits| {
                            let set: BTreeSet<usize> = (0..3)
                                .filter(|bit| bits >> bit & 1 != 0)
                                .map(|bit| domain * 3 + bit)
                                .collect();
                            let conflicts = |mapped| {
                                has_both(&self.reach(set.clone(), 1, Some(day), false, mapped))
                            };
                            set.is_subset(&activatable(false))
                                && conflicts(true)
                                && !conflicts(false)
                        })
                    });
                !gains && !breaks_ssd && !loses
            })
        })
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn the_check_agrees_with_brute_force_on_random_small_domains(small in small()) {
        let found = small.compose().err();
        prop_assert_eq!(found.is_none(), small.is_sound_by_brute_force(), "{:#?}", found);
    }
}
