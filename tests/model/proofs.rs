//! Roles and approvals that need proof. The guests test signatures with OpenSSH itself.

use std::sync::Arc;

use rbac_analysis::review;
use rbac_analysis::review::Outlook;
use rbac_engine::{Engine, Opening, Proof};
use rbac_policy::keys::{Key, signer};
use rbac_terms::Op::Read;
use rbac_terms::{Person, Refusal, RequestState, SessionId, Wanted};
use ssh_key::getrandom::SysRng;
use ssh_key::private::{Ed25519Keypair, RsaKeypair};
use ssh_key::public::{Ed25519PublicKey, KeyData};
use ssh_key::rand_core::UnwrapErr;
use ssh_key::{Algorithm, HashAlg, PrivateKey, PublicKey, Signature, SshSig};

use crate::composition::compose;
use crate::support::{Host, refused, warnings, warns};

fn key(number: u8) -> String {
    PublicKey::from(KeyData::from(Ed25519PublicKey([number; 32]))).to_openssh().unwrap()
}

/// `K1` is the first key, in quotes.
fn keyed(text: &str) -> String {
    (1..=5).fold(text.into(), |text, it| text.replace(&format!("K{it}"), &format!("'{}'", key(it))))
}

fn by(number: u8) -> Proof {
    Proof { key: Some(key(number).parse::<Key>().unwrap().fingerprint), pam: false }
}

const BY_PAM: Proof = Proof { key: None, pam: true };

fn wanting(role: &str) -> Wanted {
    Wanted { roles: vec![role.into()], ..Wanted::default() }
}

fn open(host: &mut Host, user: &str, wanted: Wanted, proof: &Proof) -> Result<SessionId, Refusal> {
    host.0.open_session(Opening { user: user.into(), wanted, ..Opening::default() }, proof)
}

const VAULT: &str = "
    objects.vault = ['/vault']
    roles.payer = { allow.vault = ['read'], authenticate = 'key' }
    roles.clerk = { allow.vault = ['read'], authenticate = 'pam' }
    users.ann = { roles = ['payer', 'clerk'], keys = [K1, K2] }
    users.bob = { roles = ['payer'], keys = K3 }
";

#[test]
fn a_role_takes_only_its_own_kind_of_proof_by_its_own_user() {
    let mut host = Host::with(&keyed(VAULT));
    for (role, proof, is_enough) in [
        ("payer", Proof::default(), false),
        ("payer", BY_PAM, false),
        ("payer", by(3), false),
        ("payer", by(2), true),
        ("clerk", by(1), false),
        ("clerk", BY_PAM, true),
    ] {
        let opened =
            open(&mut host, "ann", wanting(role), &proof).map(drop).map_err(|it| it.reason);
        assert_eq!(
            opened,
            if is_enough { Ok(()) } else { Err("proof-needed".into()) },
            "{role} {proof:?}"
        );
    }
    let both = Wanted { roles: vec!["payer".into(), "clerk".into()], ..Wanted::default() };
    let demand = host.0.demand("ann", None, &both);
    assert_eq!((demand.keys.len(), demand.pam), (2, true));
    assert!(open(&mut host, "ann", both.clone(), &by(1)).is_err());
    open(&mut host, "ann", both, &demand.if_met()).unwrap();
}

#[test]
fn neither_default_nor_keep_nor_a_service_gets_such_a_role() {
    for (authenticate, comes_back) in [("authenticate = 'pam',", false), ("", true)] {
        let mut host = Host::with(&format!(
            "objects.vault = ['/vault']\nroles.payer = {{ {authenticate} allow.vault = ['read'] }}
             users.ann = {{ roles = ['payer'], default = ['payer'] }}\nservices.job.roles = ['payer']"
        ));
        let login = host.open("ann", &[]);
        let service = host.0.open_service(&"job.service".into(), 1).unwrap();
        assert_eq!([login, service].map(|it| host.may(it, Read, "vault")), [comes_back; 2]);

        let kept =
            open(&mut host, "ann", Wanted { keep: true, ..wanting("payer") }, &BY_PAM).unwrap();
        assert!(host.may(kept, Read, "vault"));
        host.command("disable payer | for 1h");
        assert_eq!(host.at("2027-01-04 02:00").may(kept, Read, "vault"), comes_back);
        assert_eq!(host.0.session(kept).unwrap().wishes.iter().len(), usize::from(comes_back));
    }
}

#[test]
fn prolonging_an_activation_needs_proof_again() {
    let mut host = Host::with(&keyed(VAULT));
    let lasting = |time: &str| Wanted { lasting: Some(time.parse().unwrap()), ..wanting("payer") };
    let session = open(&mut host, "ann", lasting("5m"), &by(1)).unwrap();
    assert!(host.0.demand("ann", Some(session), &wanting("payer")).is_empty());
    host.0.activate(session, &wanting("payer"), &Proof::default()).unwrap();
    assert_eq!(
        host.0.activate(session, &lasting("1h"), &Proof::default()).unwrap_err().reason,
        "proof-needed"
    );
    assert_eq!(host.end(session), "2027-01-04 00:05");
    host.0.activate(session, &lasting("1h"), &by(2)).unwrap();
    assert_eq!(host.end(session), "2027-01-04 01:00");
    // It now rests on the key that prolonged it.
    assert_eq!(host.reload(&keyed(&VAULT.replace("K1, K2", "K1"))).end(session), "over");
}

#[test]
fn an_activation_ends_when_its_key_goes_or_a_proof_is_newly_asked_for() {
    let mut host = Host::with(&keyed(&VAULT.replace(", authenticate = 'pam'", "")));
    let [first, second] =
        [1, 2].map(|it| open(&mut host, "ann", wanting("payer"), &by(it)).unwrap());
    let unproven = host.open("ann", &["clerk"]);
    let may = |host: &Host| [first, second, unproven].map(|it| host.may(it, Read, "vault"));
    assert_eq!(may(host.restart()), [true; 3]);
    assert_eq!(may(host.reload(&keyed(&VAULT.replace("K1, K2", "K2")))), [false, true, false]);
}

#[test]
fn a_senior_inherits_such_a_role_only_if_it_asks_for_the_same_proof() {
    for (senior, edge, inherits) in [
        ("", "'payer'", false),
        ("", "{ role = 'payer', kind = 'inherit', restriction = 'weak' }", false),
        ("", "'middle'", false),
        ("authenticate = 'pam',", "'payer'", false),
        ("authenticate = 'key',", "'payer'", true),
    ] {
        let policy = keyed(&format!(
            "{VAULT}roles.middle.juniors = ['payer']\nroles.boss = {{ {senior} juniors = [{edge}] }}
             users.cat = {{ roles = ['boss'], keys = K4 }}"
        ));
        let mut host = Host::with(&policy);
        let session =
            open(&mut host, "cat", wanting("boss"), &Proof { pam: true, ..by(4) }).unwrap();
        assert_eq!(host.may(session, Read, "vault"), inherits, "{senior} {edge}");
        assert_eq!(host.explain("cat", Read, "vault", &["boss"]).allowed, inherits);
        let warned =
            warnings(&policy).iter().any(|it| it.contains("`boss` inherits nothing from `payer`"));
        assert_eq!(warned, !inherits && edge != "'middle'");
        if !edge.contains("inherit") {
            host.refuses("cat", "payer", "proof-needed");
            open(&mut host, "cat", wanting("payer"), &by(4)).unwrap();
        }
    }
}

#[test]
fn a_mapping_leads_to_such_a_role_only_with_a_key_from_a_domain_that_has_a_say() {
    let host = |home: &str, mapping: &str| {
        let x = keyed("objects.vault = ['/vault']\nroles.payer = { allow.vault = ['read'], authenticate = 'key' }
                       users.bob = { roles = ['payer'], keys = K1 }");
        let policy = compose(&x, &keyed(home), &[mapping]).unwrap().policy;
        Host(Engine::new(Arc::new(policy), Host::with("").0.now()))
    };
    let home =
        "roles.visitor = {}\nusers.ann = { roles = ['visitor'], keys = K2 }\nusers.bob.keys = K3";
    let mut host = host(home, "y/visitor => x/payer");
    let visitor = host.open("ann", &["y/visitor"]);
    assert!(!host.may(visitor, Read, "x/vault"));
    host.refuses("ann", "x/payer", "proof-needed");
    let payer = open(&mut host, "ann", wanting("x/payer"), &by(2)).unwrap();
    assert!(host.may(payer, Read, "x/vault"));

    assert!(open(&mut host, "bob", wanting("x/payer"), &by(3)).is_err());
    open(&mut host, "bob", wanting("x/payer"), &by(1)).unwrap();
}

fn cheque(keys: [&str; 4]) -> String {
    let [paula, carl, cora, alias] = keys;
    keyed(&format!(
        "roles.payer.approval = {{ by = ['controller'], count = 2 }}\nroles.controller = {{}}\n[users]
         paula = {{ roles = ['payer'], keys = [{paula}] }}\nalias.keys = [{alias}]
         carl = {{ roles = ['controller'], keys = [{carl}] }}\ncora = {{ roles = ['controller'], keys = [{cora}] }}"
    ))
}

fn approve(host: &mut Host, user: &str, proof: &Proof) -> Result<(), String> {
    let id = host.0.request(&"paula".into(), &"payer".into(), &Default::default()).unwrap();
    let session = host.open(user, &["controller"]);
    host.0.approve(id, &user.into(), Some(session), proof).map_err(|it| it.reason)
}

#[test]
fn an_approver_who_has_keys_must_sign() {
    let mut host = Host::with(&cheque(["K1", "K2", "", ""]));
    for proof in [Proof::default(), BY_PAM, by(1)] {
        assert_eq!(approve(&mut host, "carl", &proof), Err("proof-needed".into()));
    }
    approve(&mut host, "carl", &by(2)).unwrap();
    approve(&mut host, "cora", &Proof::default()).unwrap();
    host.restart().open("paula", &["payer"]);
}

#[test]
fn one_key_is_one_person() {
    for (keys, is_another) in [
        (["K1", "K2", "K3", ""], true),
        (["K1", "K3", "K3", ""], false),
        (["K1", "K2, K4", "K3, K4", ""], false),
        (["K1", "K2", "K3", "K2, K3"], false),
        (["K3", "K2", "K3", ""], false),
        (["K1, K4", "K2", "K3, K4", ""], false),
    ] {
        let mut host = Host::with(&cheque(keys));
        let own = if keys[1] == "K3" { 3 } else { 2 };
        approve(&mut host, "carl", &by(own)).unwrap();
        let expected = if is_another { Ok(()) } else { Err("not-approver".into()) };
        assert_eq!(approve(&mut host, "cora", &by(3)), expected, "{keys:?}");
        assert_eq!(warnings(&cheque(keys)).is_empty(), is_another);
    }
}

#[test]
fn an_approval_goes_when_its_key_does_or_turns_out_to_be_the_requesters() {
    for (keys, left) in [
        (["K1", "K2, K4", "K3", ""], 2),
        (["K1", "K4", "K3", ""], 1),
        (["K1", "K4", "K2", ""], 0),
        (["K2", "K2", "K3", ""], 1),
    ] {
        let mut host = Host::with(&cheque(["K1", "K2", "K3", ""]));
        approve(&mut host, "carl", &by(2))
            .and_then(|()| approve(&mut host, "cora", &by(3)))
            .unwrap();
        let request = host.reload(&cheque(keys)).0.state().requests[&1].clone();
        assert_eq!((request.approvers.len(), request.signed.len()), (left, left), "{keys:?}");
        assert_eq!(request.state == RequestState::Approved, left == 2);
        assert_eq!(host.try_open("paula", &["payer"]).is_ok(), left == 2);
    }
}

#[test]
fn what_is_no_usable_key_is_an_error() {
    let user = |line: &str| format!("users.ann.keys = ['{line}']");
    refused(&user("ssh-ed25519 AAAA"), 2, "not an SSH public key", "`.pub` file");
    refused(&user(&format!("from=\"10.0.0.1\" {}", key(1))), 2, "the option `from`", "remove it");
    refused(&user(&format!("cert-authority {}", key(1))), 2, "`cert-authority`", "remove it");
    refused(&user(&format!("verify-required {}", key(1))), 2, "only a security key", "remove");
    refused(&keyed("groups.ward.keys = K1"), 2, "one person's", "[users]");
    refused(&keyed("services.job.keys = K1"), 2, "unknown key `keys`", "");
    refused("roles.a.authenticate = 'password'", 2, "not one of the choices", "pam");
    let policy = crate::support::load(&format!(
        "{}\nusers.bob.keys.confined = true",
        user(&format!(" {}\tann at work", key(1)))
    ));
    assert_eq!(Some(&policy.keys_of("ann")[0].key.fingerprint), by(1).key.as_ref());
    assert!(policy.users["bob.keys"].confined);
}

#[test]
fn check_warns_of_proofs_that_cannot_be_given_or_that_root_can_stand_in_for() {
    assert_eq!(warnings(&keyed(VAULT)), [""; 0]);
    warns(&keyed(&VAULT.replace(", keys = K3", "")), "user `bob` has no key for `payer`");
    warns(
        &keyed(&VAULT.replace("keys = K3", "keys = K3, default = 'payer'")),
        "so user `bob` starts without it",
    );
    let signed = |controller: &str| {
        let roles =
            format!("roles.payer.authenticate = 'key'\nroles.controller = {{ {controller} }}");
        cheque(["K1", "K2", "K3", ""]).replace("roles.controller = {}", &roles)
    };
    for weak in ["", "authenticate = 'pam'"] {
        warns(
            &signed(weak),
            "root can approve `payer` by giving `controller` to an account with no keys",
        );
    }
    assert_eq!(warnings(&signed("authenticate = 'key'")), [""; 0]);
}

#[test]
fn explain_review_and_diff_know_of_proofs_and_keys() {
    let (host, keyless) =
        (Host::with(&keyed(VAULT)), Host::with(&keyed(&VAULT.replace(", keys = K3", ""))));
    let answer = host.explain("bob", Read, "vault", &[]);
    assert!(answer.allowed && answer.chain.last().unwrap().text.contains("needs proof by key"));
    assert_eq!(keyless.explain("bob", Read, "vault", &[]).reason, "proof-needed");
    let way = |host: &Host| {
        let way = Outlook::of(&host.0).way_to(
            &Person::named("bob"),
            host.0.policy().object_id("vault").unwrap(),
            Read,
        );
        way.map(|it| it.safeguards)
    };
    assert_eq!([way(&host), way(&keyless)], [Some(vec!["proof by key".to_owned()]), None]);

    let lost = |from: &str, to: &str| -> Vec<String> {
        let new = Host::with(&keyed(&VAULT.replace(from, to)));
        review::lost_safeguards(&host.0.view(), &new.0.view())
            .into_iter()
            .map(|it| it.safeguard)
            .collect()
    };
    assert_eq!(lost("K1, K2", "K2"), [""; 0]);
    assert_eq!(lost("'key'", "'pam'"), ["proof by key"]);
    assert_eq!(lost("K3", "K4"), [format!("not accepting the key {}", by(4).key.unwrap())]);
    assert_eq!(lost("K3", "[]"), ["signing approvals"]);
}

#[test]
fn odd_signatures_get_the_verdict_that_openssh_gives() {
    let is_accepted = |private: &PrivateKey, text: &str, algorithm: Algorithm, bytes: &[u8]| {
        let public = private.public_key();
        let inner = Signature::new(algorithm, bytes).unwrap();
        let signature =
            SshSig::new(public.key_data().clone(), "n", HashAlg::Sha512, inner).unwrap();
        signer(&[public.to_openssh().unwrap().parse().unwrap()], "n", text, &signature.to_string())
            .is_ok()
    };
    let rsa = PrivateKey::from(RsaKeypair::random(&mut UnwrapErr(SysRng), 2048).unwrap());
    let signed = |text: String| (rsa.sign("n", HashAlg::Sha512, text.as_bytes()).unwrap(), text);
    let (signature, text) = (0..)
        .map(|it: u32| signed(it.to_string()))
        .find(|it| it.0.signature_bytes()[0] == 0)
        .unwrap();
    let bytes = signature.signature_bytes();
    assert!(is_accepted(&rsa, &text, signature.algorithm(), &bytes[1..]));
    assert!(!is_accepted(&rsa, &text, signature.algorithm(), &[&[0], bytes].concat()));
    assert!(!is_accepted(&rsa, &text, Algorithm::Rsa { hash: None }, bytes));

    let ed25519 = PrivateKey::from(Ed25519Keypair::from_seed(&[7; 32]));
    let bytes = ed25519.sign("n", HashAlg::Sha512, b"text").unwrap().signature_bytes().to_vec();
    assert!(is_accepted(&ed25519, "text", Algorithm::Ed25519, &bytes));
    assert!(!is_accepted(
        &ed25519,
        "text",
        Algorithm::SkEd25519,
        &[&bytes[..], &[1, 0, 0, 0, 0]].concat()
    ));
}
