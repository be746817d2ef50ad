//! Assurance, and the cascading problem.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;
use rbac_policy::Policy;
use rbac_policy::cascade::cascades;
use rbac_policy::load::{load_despite_cascades, load_snapshot};
use rbac_terms::{Instant, Snapshot};

const LEVELS: usize = 5;

/// Level `n` lies directly above level `n - 1`.
#[derive(Clone, Debug)]
struct Network {
    /// Each domain's assurance, and its levels in order.
    domains: Vec<(Option<u32>, Vec<usize>)>,
    /// From, to, and what it needs.
    risk: Option<(usize, usize, u32)>,
}

impl Network {
    fn random(rng: &mut fastrand::Rng) -> Self {
        let domain = |rng: &mut fastrand::Rng| {
            let lowest = rng.usize(..LEVELS - 1);
            let levels = (lowest..LEVELS.min(lowest + 3))
                .filter(|it| *it == lowest || rng.u8(..3) != 0)
                .collect();
            (rng.u32(..5).checked_sub(1), levels)
        };
        let mut domains: Vec<_> = (0..rng.usize(1..=4)).map(|_| domain(rng)).collect();
        // It orders all the levels, and is too strong to be part of a cascade.
        domains.push((Some(9), (0..LEVELS).collect()));
        let from = rng.usize(1..LEVELS);
        Self { domains, risk: rng.bool().then(|| (from, rng.usize(..from), rng.u32(..5))) }
    }

    fn files(&self) -> Snapshot {
        let risk = self.risk.map(|(from, to, needs)| {
            format!("risks = [{{ from = 'l{from}', to = 'l{to}', needs = {needs} }}]")
        });
        let mut top = format!("version = 1\n{}\n[domains]\n", risk.unwrap_or_default());
        for (index, (assurance, _)) in self.domains.iter().enumerate() {
            let rating = assurance.map(|it| format!(", assurance = {it}")).unwrap_or_default();
            top += &format!("d{index} = {{ policy = 'd{index}'{rating} }}\n");
        }
        self.domains.iter().enumerate().fold(
            Snapshot::of_text("top", &top),
            |files, (index, (_, levels))| {
                let above = levels.windows(2).map(|it| format!("l{} = ['l{}']\n", it[1], it[0]));
                let text = format!(
                    "version = 1\n[mac.levels]\nl{} = []\n{}",
                    levels[0],
                    above.collect::<String>()
                );
                files.with_file(&format!("d{index}"), &text)
            },
        )
    }

    fn policy(&self) -> Policy {
        let loaded = load_despite_cascades("top", &mut self.files(), &TimeZone::UTC, Instant(0));
        loaded.unwrap_or_else(|errors| panic!("{errors:#?}")).policy
    }

    /// Tries every set of domains to break.
    fn leaks(&self, from: usize, to: usize) -> bool {
        let needs =
            self.risk.filter(|it| (it.0, it.1) == (from, to)).map_or((from - to) as u32, |it| it.2);
        (0..1 << self.domains.len()).any(|broken: usize| {
            let mut reached = BTreeSet::from([from]);
            for (index, (assurance, levels)) in
                self.domains.iter().enumerate().cycle().take(LEVELS * self.domains.len())
            {
                let is_broken = broken >> index & 1 != 0;
                if is_broken && assurance.unwrap_or(0) >= needs {
                    return false;
                }
                if let Some(lowest) = levels.iter().copied().find(|it| reached.contains(it)) {
                    reached.extend(levels.iter().filter(|it| is_broken || **it > lowest));
                }
            }
            reached.contains(&to)
        })
    }
}

#[test]
fn cascades_their_routes_and_their_remedies_agree_with_brute_force() {
    let (mut rng, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..600 {
        let network = Network::random(&mut rng);
        let has_leak = (1..LEVELS).any(|from| (0..from).any(|to| network.leaks(from, to)));
        assert_eq!(
            load_snapshot(&network.files(), &TimeZone::UTC, Instant(0)).is_err(),
            has_leak,
            "{network:?}"
        );
        refused += usize::from(has_leak);

        let policy = network.policy();
        let number = |label| policy.label_name(label)[1..].parse::<usize>().unwrap();
        let found = cascades(&policy);
        for cascade in &found {
            let (from, to) = (number(&cascade.from), number(&cascade.to));
            let end = cascade.route.iter().fold(from, |here, step| {
                let ((assurance, levels), next) =
                    (&network.domains[step.domain.0 - 1], number(&step.to));
                assert!(levels.contains(&here) && levels.contains(&next), "{network:?}");
                assert!(if step.breaks {
                    assurance.unwrap_or(0) < cascade.needs
                } else {
                    next > here
                });
                next
            });
            assert_eq!(end, to);

            let (domains, is_any_enough) = cascade.remedy(&policy);
            for raised in domains.chunks(if is_any_enough { 1 } else { domains.len() }) {
                let mut mended = network.clone();
                raised.iter().for_each(|it| mended.domains[it.0 - 1].0 = Some(cascade.needs));
                assert!(network.leaks(from, to) && !mended.leaks(from, to), "{network:?}");
            }
        }
    }
    assert!((100..500).contains(&refused), "{refused} of 600 were refused");
}

#[test]
fn a_route_through_two_hundred_domains_is_found_whole() {
    let chain = |assurance| Network {
        domains: (0..200).map(|it| (assurance, vec![it, it + 1])).collect(),
        risk: None,
    };
    assert_eq!(cascades(&chain(Some(199)).policy())[0].route.len(), 200);
    assert!(cascades(&chain(Some(200)).policy()).is_empty());
    assert!(cascades(&chain(None).policy()).is_empty());
}

#[test]
fn a_risk_covers_labels_with_more_categories() {
    let domain = "version = 1\n[objects]\no = '/o'\n[mac]\nlevels = { lo = [], hi = ['lo'] }\ncategories = ['hr', 'fin']\nobjects.o = 'hi:hr,fin'";
    let is_valid = |needs: u32| {
        let top = format!(
            "version = 1\nrisks = [{{ from = 'hi:hr', to = 'lo', needs = {needs} }}]\ndomains.d = {{ policy = 'd', assurance = 3 }}"
        );
        load_snapshot(
            &Snapshot::of_text("top", &top).with_file("d", domain),
            &TimeZone::UTC,
            Instant(0),
        )
        .is_ok()
    };
    assert_eq!([3, 4].map(is_valid), [true, false]);
}
