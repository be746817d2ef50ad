//! What `check` asks of a lock, which signatures count, and what root's losses can do.

use rbac_engine::{ADMINISTRATOR_PRIORITY, Effect};
use rbac_policy::load::remains;
use rbac_policy::signatures::{self, NAMESPACE};
use rbac_terms::{DAY, Instant, Signature, Snapshot};
use ssh_key::private::Ed25519Keypair;
use ssh_key::{HashAlg, LineEnding, PrivateKey};

use crate::support::*;

fn key(seed: u8) -> PrivateKey {
    Ed25519Keypair::from_seed(&[seed; 32]).into()
}

fn public(seed: u8) -> String {
    key(seed).public_key().to_openssh().unwrap()
}

fn locked() -> String {
    format!(
        r#"lock = {{ signers = ["{}", "{}"], quorum = 2 }}
        roles.keeper = {{ authenticate = "key", allow = {{ "@rbacd" = "write", "@kernel" = "write" }} }}
        users.ann = {{ roles = "keeper", keys = "{}" }}
        "#,
        public(1),
        public(2),
        public(3)
    )
}

#[test]
fn a_lock_that_root_could_pass_or_nobody_could_maintain_is_refused() {
    assert!(load(&locked()).is_locked());
    let ann = format!(r#", keys = "{}""#, public(3));
    for (text, fault) in [
        (locked().replace("quorum = 2", "quorum = 3"), "needs 3 of 2 signers"),
        (locked().replace(&public(2), &public(1)), "listed twice"),
        (locked().replace(&ann, ""), "nobody could maintain"),
        (
            locked().replace(r#""@kernel" = "write""#, r#""@kernel" = "read""#),
            "`write` on `@kernel`",
        ),
        (locked() + "admins = 'boss'\nroles.boss = {}", "`boss` can give access and needs no key"),
        (locked() + "roles.lead.administers.enable = 'keeper'", "`lead` can give access"),
        (locked() + "revalidate = false", "root could use a file"),
        (locked() + "roles.r.allow.'@rbacd-state' = 'write'", "the daemon's alone"),
        (locked() + "objects.'@disks' = '/x'", "comes with the lock"),
        ("roles.r.allow.'@kernel' = 'write'".into(), "comes with a lock"),
    ] {
        let found = errors(&text);
        assert!(found.iter().any(|it| it.message.contains(fault)), "{fault}: {found:?}");
    }
    assert!(load("objects.'@disks' = '/x'").lock.is_none());
}

#[test]
fn a_quorum_must_have_signed_this_text_after_the_last_and_not_in_the_future() {
    let (lock, day) = (load(&locked()).lock.unwrap(), |number: i64| Instant(number * DAY));
    let mut policy = Snapshot::of_text("/here/a.toml", "a").with_file("/here/d/b.toml", "b");
    policy.matches.insert("/here/d/*".into(), vec!["/here/d/b.toml".into()]);
    let signed = |by: &[(u8, i64)]| {
        let sign = |(seed, when): &(u8, i64)| {
            let time = day(*when).timestamp().to_string();
            let text = signatures::statement(&signatures::digest_of(&policy), &time);
            let signature = key(*seed).sign(NAMESPACE, HashAlg::Sha512, text.as_bytes()).unwrap();
            Signature { time, armored: signature.to_pem(LineEnding::LF).unwrap() }
        };
        Snapshot { signatures: by.iter().map(sign).collect(), ..policy.clone() }
    };
    let verdict = |it: &Snapshot| lock.signed_at(it, Some(day(5)), day(10)).ok();
    let good = signed(&[(1, 6), (2, 8)]);
    assert_eq!(verdict(&good), Some(day(8)));
    for by in [[(1, 6), (1, 7)], [(1, 6), (3, 7)], [(1, 5), (2, 8)], [(1, 6), (2, 12)]] {
        assert_eq!(verdict(&signed(&by)), None, "{by:?}");
    }
    assert_eq!(verdict(&good.clone().with_file("/here/d/b.toml", "c")), None);
    assert_eq!(verdict(&Snapshot { matches: Default::default(), ..good.clone() }), None);

    let mut moved = Snapshot::of_text("/etc/policy.toml", "a").with_file("/etc/d/b.toml", "b");
    moved.matches.insert("/etc/d/*".into(), vec!["/etc/d/b.toml".into()]);
    let saved = format!("\u{feff}{}", signatures::written(&good).replace('\n', "\r\n"));
    moved.signatures =
        signatures::read(&moved, &mut Snapshot::of_text("/etc/policy.toml.sig", &saved));
    assert_eq!(verdict(&moved), Some(day(8)));
}

#[test]
fn a_stored_policy_that_no_longer_loads_keeps_its_lock_and_ignores_the_file() {
    let shut = |was_accepted| {
        let mut stored = Snapshot::of_text("p", &(locked() + "unknown = 1\nobjects.a = '/a'"));
        let mut file = Snapshot::of_text("p", "objects.b = { paths = '/a/b', public = 'read' }");
        remains(&mut [("p", &mut stored), ("p", &mut file)], was_accepted, jiff::tz::TimeZone::UTC)
            .policy
    };
    let (kept, unsigned) = (shut(true), shut(false));
    assert!(kept.is_locked() && kept.object_at("/a/b") == kept.object_at("/a"));
    assert!(unsigned.lock.is_none() && unsigned.object_at("/a/b") != unsigned.object_at("/a"));
}

#[test]
fn a_loss_of_roots_shortens_no_other_and_fires_no_gain() {
    let mut host = Host::with(
        "roles = { a = {}, b = { enabled = false }, c = {} }
        triggers = [{ on = 'disable a', do = ['enable b', 'disable c'] }, { on = 'enable a', do = 'enable b' }]",
    );
    let take_away = |host: &mut Host, event: &str| {
        let (event, lasting) = (event.parse().unwrap(), "1h".parse().ok());
        let effect = Effect { event, lasting, priority: ADMINISTRATOR_PRIORITY, by: "root".into() };
        host.0.take_away(effect, None, None).unwrap();
    };
    take_away(host.at("2027-01-04 08:00"), "disable a");
    assert!(!host.is("enable a") && !host.is("enable b") && !host.is("enable c"));
    assert!(host.at("2027-01-04 10:00").is("enable a") && !host.is("enable b"));

    let id = host.command("disable a");
    assert!(host.is("enable b") && !host.0.is_reset_a_loss(id));
    take_away(&mut host, "disable a");
    assert!(!host.at("2027-01-04 12:00").is("enable a"));
}
