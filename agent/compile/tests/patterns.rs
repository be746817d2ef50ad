//! The reference, the model and the hooks' own lookup agree on the objects of random paths.

use std::sync::Arc;

use jiff::tz::TimeZone;
use rbac_common::names::{child, crosses};
use rbac_common::{Image, Key, Place, Row};
use rbac_compile::{Bytes, Cell, Layout, compile, object_of};
use rbac_engine::Engine;
use rbac_policy::paths::key_of;
use rbac_policy::{PathIndex, Policy};
use rbac_terms::{Diagnostic, Instant, Snapshot};
use rbac_tests::paths::{Claims, Tie, all};

const DEVICE: u32 = 7;

fn load(objects: &str) -> Result<Arc<Policy>, Vec<Diagnostic>> {
    let mut files = Snapshot::of_text("it", &format!("version = 1\n{objects}"));
    rbac_policy::load::load("it", &mut files, &TimeZone::UTC, Instant(0)).map(|it| it.policy.into())
}

struct Hooks(Vec<Cell>);

impl Hooks {
    fn of(policy: &Arc<Policy>) -> Self {
        let claims = policy.objects.iter().flat_map(|(id, object)| {
            object.paths.iter().map(move |(path, _)| (key_of(path).into_owned(), id))
        });
        let layout =
            Layout { filesystems: [(DEVICE, claims.collect())].into(), ..Layout::default() };
        Self(compile(&Engine::new(policy.clone(), Instant(0)), &layout, 0).unwrap().cells)
    }

    fn place(&self, path: &[&str]) -> Place {
        let image = Bytes(&self.0);
        let root = Place(image.find(&Key::filesystem(DEVICE)).unwrap());
        path.iter().map(|name| name.as_bytes()).fold(root, |directory, name| {
            if !directory.has(Place::ANCESTOR) {
                return directory.beneath();
            }
            child(&image, directory, name, name.len() as u32)
        })
    }

    fn object(&self, path: &[&str]) -> Option<usize> {
        let object = Bytes(&self.0).row(self.place(path).row()).unwrap().object;
        (object != Row::OUTSIDE).then(|| object_of(object).0)
    }

    fn may_move_directory(&self, from: &[&str], to: &[&str]) -> bool {
        !crosses(&Bytes(&self.0), self.place(from), self.place(to), true).unwrap()
    }
}

#[test]
fn each_file_has_the_object_that_the_reference_gives_it_and_keeps_it_in_a_move() {
    let (mut refused, mut moves) = (0, 0);
    for seed in 0..120 {
        let claims = Claims::random(&mut fastrand::Rng::with_seed(seed));
        let policy = match load(&claims.policy("")) {
            Ok(policy) => policy,
            Err(errors) => {
                let shown = errors[0].message.split_once("both claim /").unwrap().1;
                let shown: Vec<&str> = shown.split(", by ").next().unwrap().split('/').collect();
                let is_twice = shown.iter().any(|name| name.contains('*'));
                assert!(is_twice || claims.object_of(&shown) == Err(Tie), "{claims:?} {errors:?}");
                refused += 1;
                continue;
            }
        };
        let (hooks, index) = (Hooks::of(&policy), PathIndex::of(&policy));
        for path in (1..=3).flat_map(all) {
            let by_model = index.object_at(&format!("/{}", path.join("/"))).map(|it| it.0);
            let expected = claims.object_of(&path).unwrap();
            assert_eq!([hooks.object(&path), by_model], [expected; 2], "{claims:?} {path:?}");
        }
        let within = |directory: &[&str]| -> Vec<_> {
            (0..=2).flat_map(all).map(|rest| hooks.object(&[directory, &rest].concat())).collect()
        };
        let directories: Vec<_> =
            all(1).chain(all(2).step_by(5)).map(|it| (within(&it), it)).collect();
        for (before, from) in &directories {
            for (after, to) in &directories {
                let is_allowed = hooks.may_move_directory(from, to);
                assert!(!is_allowed || before == after, "{claims:?} {from:?} {to:?}");
                moves += usize::from(
                    is_allowed && from != to && before.iter().any(|it| *it != before[0]),
                );
            }
        }
    }
    assert!((10..90).contains(&refused) && moves > 100, "{refused} {moves}");
}

#[test]
fn a_directory_moves_wherever_all_in_it_keeps_its_object() {
    let hooks = Hooks::of(
        &load(
            "[objects]
            keys = ['/home/*/.ssh', '/users/*/.ssh', '/opt/pkg/key', '/srv/site*/*.pem', '/srv/old*/*.pem']
            data = ['/data', '/data/in/side', '/data/*/x', '/srv/site*', '/srv/old*', '/home/cat/diary']",
        )
        .unwrap(),
    );
    for (from, to, expected) in [
        ("home/ann", "home/anne", true),
        ("home/ann", "users/ann", true),
        ("data/in", "data/out/of/it", true),
        ("data/new", "data/in", true),
        ("srv/site", "srv/old-site", true),
        ("opt/pkg.dpkg-new", "opt/pkg", true),
        ("opt/pkg", "opt/pkg.old", false),
        ("home/ann", "home/cat", false),
        ("home/ann", "home/bob/ann", false),
        ("tmp/ann", "home/ann", false),
        ("srv/site", "data/site", false),
    ] {
        let [from, to] = [from, to].map(|path| path.split('/').collect::<Vec<_>>());
        assert_eq!(hooks.may_move_directory(&from, &to), expected, "{from:?} {to:?}");
    }
}
