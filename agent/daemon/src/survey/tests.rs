use jiff::tz::TimeZone;
use rbac_common::Identity;
use rbac_policy::load::load_snapshot;
use rbac_terms::Snapshot;

use super::*;

const ROOT: u32 = 8;

fn mount(id: u64, device: u32, point: &str) -> Mount {
    Mount {
        id,
        device,
        root: "/".into(),
        point: point.into(),
        kind: "ext4".into(),
        layers: Vec::new(),
    }
}

fn claiming(objects: &str, mounts: &[Mount]) -> Survey {
    let text = Snapshot::of_text("p", &format!("version = 1\n[objects]\n{objects}"));
    let mut loaded = load_snapshot(&text, &TimeZone::UTC, rbac_host::now()).unwrap();
    let policy = Arc::new(loaded.policy);
    let paths = paths::as_last_time(&paths::written(&policy), &Targets::default());
    Survey::claiming(
        policy,
        paths,
        Targets::default(),
        (mounts.into(), BTreeSet::new()),
        Sight::default(),
        &mut loaded.report,
    )
}

fn after(old: &Survey, objects: &str) -> Survey {
    let mut survey = claiming(objects, &old.mounts);
    survey.succeed(old, &BTreeSet::new());
    survey
}

/// Each tree has one linked file, whose number is the length of the tree's path.
fn searched(objects: &str) -> Survey {
    let mut survey = after(&claiming("", &[mount(1, ROOT, "/")]), objects);
    let search = *survey.trees.searches().first().unwrap();
    let finding = |key: &TreeKey| Finding { files: vec![file(key.1.len())], ..Finding::default() };
    let findings =
        survey.trees.awaiting(search).map(|(key, _)| (key.clone(), finding(key))).collect();
    survey.record(Found { search, began: 100, findings, passed: Passed::default() });
    survey
}

fn file(inode: usize) -> Identity {
    Identity { inode: inode as u64, device: ROOT, ..Identity::default() }
}

fn awaiting(survey: &Survey) -> Vec<&str> {
    let trees =
        survey.trees.searches().into_iter().flat_map(|search| survey.trees.awaiting(search));
    trees.map(|(_, tree)| tree.path.to_str().unwrap()).collect()
}

fn settled(survey: &Survey) -> Vec<&str> {
    survey.layout.settled[&ROOT]
        .objects
        .iter()
        .map(|id| &**survey.policy.objects.name(*id))
        .collect()
}

#[test]
fn only_a_tree_that_is_new_or_may_have_leaked_is_searched() {
    let both = "a = ['/a']\nb = ['/bb']";
    for (old, new, expected) in [
        (both, both, &[][..]),
        (both, "renamed = ['/a', '/bb']", &[]),
        (both, "a = ['/a']", &[]),
        ("a = ['/a']", both, &["/bb"]),
        ("a = ['/a', '/bb']", both, &["/a", "/bb"]),
        ("a = ['/a', '/bb']", "a = ['/a']", &["/a"]),
        ("a = ['/a']\nb = ['/a/b']", "a = ['/a']", &["/a"]),
        ("a = { paths = ['/a'], mode = 'audit' }", "a = ['/a']", &["/a"]),
        ("a = ['/a']", "a = { paths = ['/a'], mode = 'audit' }", &[]),
        ("a = ['/a']", "a = ['/']", &[]),
    ] {
        assert_eq!(awaiting(&after(&searched(old), new)), expected, "from {old} to {new}");
    }
}

#[test]
fn a_new_tree_casts_doubt_only_on_what_it_could_take() {
    let old = searched("a = ['/a']\nb = ['/bb']");
    assert!(old.layout.unscanned.is_empty());
    let new = after(&old, "a = ['/a']\nb = ['/bb']\ninner = ['/a/inner']\nshallow = ['/s']");
    assert_eq!(new.layout.unscanned, BTreeSet::from([ROOT]));
    assert_eq!(settled(&new), ["b", "inner"]);
    assert_eq!(new.layout.links.keys().collect::<Vec<_>>(), [&file(3)]);
    let watched = after(&old, "a = ['/a']\nc = { paths = ['/c'], mode = 'audit' }");
    assert!(watched.layout.unscanned.is_empty() && awaiting(&watched) == ["/c"]);
}

#[test]
fn a_search_that_was_overtaken_counts_for_nothing() {
    let mut first = after(&searched("a = ['/a']"), "b = ['/b']");
    let search = *first.trees.searches().first().unwrap();
    first.trees.doubt_all();
    let mut second = after(&first, "b = ['/b']");
    second.record(Found {
        search,
        began: 200,
        findings: BTreeMap::new(),
        passed: Passed::default(),
    });
    assert_eq!(awaiting(&second), ["/b"]);
}

#[test]
fn the_next_boot_knows_the_links_under_another_device_number_and_searches_again() {
    let stored = searched("a = ['/a']").trees.to_bytes(Some(500)).unwrap();
    let restored = |bytes: &[u8]| {
        let mut survey = claiming("a = ['/a']", &[mount(1, 9, "/")]);
        survey.bind(&Trees::from_bytes(bytes, &survey.trees));
        assert_eq!(awaiting(&survey), ["/a"]);
        (survey.layout.settled[&9].before, survey.layout.links.into_keys().collect::<Vec<_>>())
    };
    assert_eq!(restored(&stored), (500, vec![Identity { device: 9, ..file(2) }]));
    assert_eq!(restored(&stored[..stored.len() - 1]), (0, vec![]));
}

#[test]
fn only_a_mount_at_above_or_beneath_a_policy_path_outdates_a_survey() {
    let survey = searched("a = ['/srv/data']");
    let with =
        |device, point| survey.is_outdated_by(&[mount(1, ROOT, "/"), mount(2, device, point)]);
    assert!(with(9, "/srv") && with(9, "/srv/data") && with(9, "/srv/data/x"));
    assert!(
        !with(9, "/run/user/1000")
            && !with(9, "/srv/data2")
            && !with(9, "/sr")
            && !with(ROOT, "/mnt")
    );
}

#[test]
fn a_file_that_has_left_an_older_tree_is_taken_by_the_new_one() {
    let old = searched("a = { paths = ['/srv/a'], mode = 'audit' }");
    let mut survey = after(&old, "a = { paths = ['/srv/a'], mode = 'audit' }\nnew = ['/new']");
    assert!(survey.layout.links.is_empty());
    let mut record = |path: &str, files| {
        let search = *survey.trees.searches().first().unwrap();
        let findings = [((ROOT, path.into()), Finding { files, ..Finding::default() })].into();
        survey.record(Found { search, began: 200, findings, passed: Passed::default() });
        (
            survey.policy.objects.name(survey.layout.links[&file(6)]).to_string(),
            awaiting(&survey).len(),
        )
    };
    assert_eq!(record("/new", vec![file(6)]), ("new".into(), 1));
    // If it is still there too, the deeper tree has it after all.
    assert_eq!(record("/srv/a", vec![file(6)]), ("a".into(), 0));
}

#[test]
fn what_a_mount_hid_from_a_search_is_searched_when_it_goes() {
    let with_mounts = |old: &Survey, points: &[&str]| {
        let mounts =
            points.iter().zip(1..).map(|(point, id)| mount(id, ROOT + id as u32 - 1, point));
        let mut survey = claiming("a = ['/a']", &mounts.collect::<Vec<_>>());
        survey.succeed(old, &BTreeSet::new());
        let searches = survey.trees.searches();
        let trees = searches.iter().flat_map(|search| survey.trees.awaiting(*search));
        let roots: Vec<OsString> = trees.flat_map(|(_, tree)| tree.roots().to_vec()).collect();
        searches.into_iter().for_each(|search| {
            survey.record(Found {
                search,
                began: 1,
                findings: BTreeMap::new(),
                passed: Passed::default(),
            })
        });
        (survey, roots)
    };
    let (covered, first) = with_mounts(&claiming("", &[]), &["/", "/a/early"]);
    let (both, second) = with_mounts(&covered, &["/", "/a/early", "/a/late"]);
    let (_, third) = with_mounts(&both, &["/"]);
    assert_eq!(
        [first, second, third],
        [vec!["/a"], vec![], vec!["/a/early"]]
            .map(|it| it.into_iter().map(OsString::from).collect::<Vec<_>>())
    );
}

#[test]
fn an_enforced_tree_keeps_a_disputed_file_until_a_search_has_missed_it_there() {
    let mut survey = after(&searched("a = ['/srv/a']"), "a = ['/srv/a']\nnew = ['/new']");
    let mut record = |path: &str, files| {
        let search = *survey.trees.searches().first().unwrap();
        let findings = [((ROOT, path.into()), Finding { files, ..Finding::default() })].into();
        survey.record(Found { search, began: 200, findings, passed: Passed::default() });
        assert!(survey.layout.unscanned.is_empty());
        survey.policy.objects.name(survey.layout.links[&file(6)]).to_string()
    };
    assert_eq!([record("/new", vec![file(6)]), record("/srv/a", vec![])], ["a", "new"]);
}

#[test]
fn an_unmount_does_not_restart_a_search_and_is_made_up_for_after_it() {
    let mut first = claiming("a = ['/a']", &[mount(1, ROOT, "/"), mount(2, 9, "/a/m")]);
    first.succeed(&claiming("", &[]), &BTreeSet::new());
    let mut second = claiming("a = ['/a']", &[mount(1, ROOT, "/")]);
    second.succeed(&first, &BTreeSet::new());
    let search = *first.trees.searches().first().unwrap();
    assert_eq!(second.trees.searches(), BTreeSet::from([search]));
    second.record(Found { search, began: 1, findings: BTreeMap::new(), passed: Passed::default() });
    let next = *second.trees.searches().first().unwrap();
    assert_eq!(second.trees.awaiting(next).next().unwrap().1.roots(), ["/a/m"]);
}
