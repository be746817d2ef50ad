//! `authenticate = "key"`, against OpenSSH's own programs.

use std::fs;

use serde_json::{Value, json};
use ssh_key::public::{KeyData, SkEd25519};
use ssh_key::{Algorithm, HashAlg, LineEnding, PrivateKey, PublicKey, Signature, SshSig};

use crate::support::*;

const READ: &str = "--role payer -- cat secret/file";

/// Ann and root have `payer`, and Ann has `keys`.
fn load(test: &Test, keys: &[String]) {
    test.load(&format!(
        "objects.secret = ['$D/secret']\nroles.payer = {{ allow.secret = ['read'], authenticate = 'key' }}
         roles.boss.juniors = ['payer']\nusers.root.roles = ['payer']
         users.ann = {{ roles = ['payer', 'boss'], default = ['payer'], keys = {keys:?} }}"
    ));
}

fn with_anns_key() -> Test {
    let test = Test::with_files();
    load(&test, &[new_key("ann", "")]);
    test
}

/// With the text that it is to sign.
fn challenged() -> (Connection, String) {
    let (connection, frame) =
        Connection::proving(json!({ "command": "open", "user": "ann", "roles": ["payer"] }));
    (connection, frame["text"].as_str().unwrap_or_else(|| panic!("{frame}")).into())
}

#[track_caller]
fn is_refused(reply: Value, why: &str) {
    assert!(
        reply["refused"]["reason"] == "proof-failed" && reply.to_string().contains(why),
        "{reply}"
    );
    denied(read("secret/file"));
}

fn ssh_keygen_accepts(public: &str, text: &str, signature: &str) {
    for (file, content) in
        [("signers", &*format!("ann {public}\n")), ("message", text), ("signature", signature)]
    {
        fs::write(file, content).unwrap();
    }
    sh("ssh-keygen -Y verify -f signers -I ann -n rbacd -s signature < message").succeeds();
}

#[test]
fn a_signature_by_each_type_of_key_is_accepted() {
    let test = Test::with_files();
    let types = [
        ("ed", ""),
        ("p256", "-t ecdsa"),
        ("p384", "-t ecdsa -b 384"),
        ("p521", "-t ecdsa -b 521"),
        ("rsa", "-t rsa -b 2048"),
    ];
    let keys = types.map(|(name, options)| new_key(name, options));
    load(&test, &keys);
    let agent = test.agent(&types.map(|(name, _)| name));
    for (name, _) in types {
        in_child(|| {
            let (mut connection, text) = challenged();
            assert_eq!(connection.answer(&signature(name, "rbacd", &text))["ok"]["user"], "ann");
            allowed(read("secret/file"));
        });
    }
    sh(&format!("{agent} rbacctl run --user ann {READ}")).succeeds();
    ctl_as("ann", &format!("run --key rsa.key {READ}")).succeeds();
}

#[test]
fn without_her_key_neither_she_nor_root_gets_the_role_by_any_flag() {
    let test = with_anns_key();
    new_key("other", "");
    let (own, other) = (test.agent(&["other", "ann"]), test.agent(&["other"]));
    for flags in ["--user ann", "--user ann --keep", "--user ann --key other.key", ""] {
        sh(&format!("{other} rbacctl run {flags} {READ}")).exits(125).says("[proof-needed]");
    }
    sh(&format!("{own} rbacctl run {READ}")).exits(125).says("no key of root");
    sh(&format!("{own} rbacctl run --user ann {READ}")).succeeds();
    sh(&format!("{own} rbacctl run --user ann --role boss -- cat secret/file")).gets_denied();
    in_child(|| {
        log_in("ann").unwrap();
        denied(read("secret/file"));
        ctl("whoami").says("on offer payer, with proof by key").omits("waiting");
        ctl("activate payer --keep --key ann.key").succeeds().says("so it is not kept");
        allowed(read("secret/file"));
        let id = json("disable payer")["id"].clone();
        ctl(&format!("reset {id}")).succeeds();
        denied(read("secret/file"));
    });
}

#[test]
fn a_client_of_protocol_1_is_told_why_and_keeps_its_other_roles() {
    let _test = with_anns_key();
    in_child(|| {
        assert_eq!(
            ask(json!({ "command": "open", "user": "ann", "roles": ["boss"] }))["ok"]["user"],
            "ann"
        );
        let refused = &ask(json!({ "command": "activate", "roles": ["payer"] }))["refused"];
        assert_eq!(refused["reason"], "proof-needed");
        assert!(
            refused["message"].as_str().unwrap().contains("needs a signature by one of ann's keys")
        );
    });
}

#[test]
fn a_signature_is_good_once_for_its_host_session_roles_and_purpose() {
    let _test = with_anns_key();
    new_key("other", "");
    in_child(|| {
        let changes = [
            ("\"guest\"", "\"other\""),
            ("session: null", "session: 1"),
            ("for: null", "for: \"1h\""),
            ("\"payer\"", "\"boss\""),
            ("\"ann\"", "\"bob\""),
        ];
        for (from, to) in changes {
            let (mut connection, text) = challenged();
            assert!(text.contains(from), "{text}");
            is_refused(
                connection.answer(&signature("ann", "rbacd", &text.replace(from, to))),
                "not over this challenge",
            );
        }
        for (key, namespace, why) in
            [("ann", "git", "not over"), ("other", "rbacd", "does not have its key")]
        {
            let (mut connection, text) = challenged();
            is_refused(connection.answer(&signature(key, namespace, &text)), why);
        }
        is_refused(challenged().0.answer("nonsense"), "not in the format");

        let (mut connection, text) = challenged();
        let signed = signature("ann", "rbacd", &text);
        is_refused(challenged().0.answer(&signed), "not over this challenge");
        assert_eq!(connection.answer(&signed)["ok"]["user"], "ann");
        deactivate(&["payer"]);
        is_refused(challenged().0.answer(&signed), "not over this challenge");
    });
    logged(
        json!({ "op": "authenticate", "method": "key", "user": "ann", "peer_uid": 0, "reason": "proof-failed" }),
    );
}

#[test]
fn a_challenge_does_not_outlast_its_key_or_follow_its_process_to_another_session() {
    let test = with_anns_key();
    in_child(|| {
        enter("root", &[]);
        let open = |roles: &[&str]| {
            ask(json!({ "command": "open", "user": "ann", "roles": roles, "bare": true }))
        };
        open(&[]);
        let (mut connection, frame) =
            Connection::proving(json!({ "command": "activate", "roles": ["payer"] }));
        open(&["boss"]);
        is_refused(
            connection.answer(&signature("ann", "rbacd", frame["text"].as_str().unwrap())),
            "no longer",
        );

        let (mut connection, text) = challenged();
        load(&test, &[new_key("new", "")]);
        assert_eq!(
            connection.answer(&signature("ann", "rbacd", &text))["refused"]["reason"],
            "proof-needed"
        );
        ctl("activate payer --key new.key").succeeds();
        allowed(read("secret/file"));
        load(&test, &[new_key("newer", "")]);
        denied(read("secret/file"));
    });
}

#[test]
fn a_security_key_must_be_touched_and_asked_for_its_pin_as_the_policy_says() {
    let test = Test::with_files();
    new_key("token", "");
    let private = PrivateKey::from_openssh(fs::read("token.key").unwrap()).unwrap();
    let key = KeyData::SkEd25519(SkEd25519::new(
        *private.public_key().key_data().ed25519().unwrap(),
        "ssh:",
    ));
    let public = PublicKey::from(key.clone()).to_openssh().unwrap();
    // What the hardware does. That OpenSSH accepts the result shows that it is right.
    let sign = |text: &str, flags: u8| {
        let data = SshSig::signed_data("rbacd", HashAlg::Sha512, text.as_bytes()).unwrap();
        let [application, data] = [&b"ssh:"[..], &data].map(|it| HashAlg::Sha256.digest(it));
        let trailer = [flags, 0, 0, 0, 9];
        let inner: Signature = signature::Signer::sign(
            &private,
            &[application.as_slice(), &trailer, data.as_slice()].concat(),
        );
        let signature =
            Signature::new(Algorithm::SkEd25519, [inner.as_bytes(), &trailer].concat()).unwrap();
        SshSig::new(key.clone(), "rbacd", HashAlg::Sha512, signature)
            .unwrap()
            .to_pem(LineEnding::LF)
            .unwrap()
    };
    ssh_keygen_accepts(&public, "text", &sign("text", 1));
    for (option, enough, too_little) in [
        ("", 1, Some((0, "not touched"))),
        ("no-touch-required", 0, None),
        ("verify-required", 5, Some((1, "PIN"))),
    ] {
        load(&test, &[format!("{option} {public}")]);
        in_child(|| {
            if let Some((flags, why)) = too_little {
                let (mut connection, text) = challenged();
                is_refused(connection.answer(&sign(&text, flags)), why);
            }
            let (mut connection, text) = challenged();
            assert_eq!(connection.answer(&sign(&text, enough))["ok"]["user"], "ann");
        });
    }
}

#[test]
fn an_approver_signs_the_request_and_one_key_fills_one_place() {
    let test = Test::new();
    let [ann, bob, dan] = ["ann", "bob", "dan"].map(|name| new_key(name, ""));
    test.load(&format!(
        "roles.payer.approval = {{ by = ['controller'], count = 2 }}\nroles.controller = {{}}\ngroups.testers.roles = ['controller']
         [users]\nann = {{ roles = ['payer'], keys = '{ann}' }}\nroot.keys = '{ann}'
         bob.keys = '{bob}'\ncat.keys = '{bob}'\ndan.keys = '{dan}'"
    ));
    let id =
        ctl_as("ann", "--json request payer --reason 'one\ntwo'").succeeds().json()["id"].clone();
    let approve = |user: &str, key: &str| {
        ctl_as(user, &format!("run -r controller rbacctl approve {id} --key {key}.key"))
    };
    approve("root", "ann").exits(1).says("you share a key with ann");
    approve("bob", "bob").succeeds();
    approve("cat", "bob").exits(1).says("you share a key with bob");
    in_session("dan", &["controller"], || {
        assert_eq!(
            ask(json!({ "command": "approve", "id": id }))["refused"]["reason"],
            "proof-needed"
        );
        let (mut connection, frame) =
            Connection::proving(json!({ "command": "approve", "id": id }));
        let text = frame["text"].as_str().unwrap();
        assert!(
            text.contains(&format!(
                "approve: {id}\nrequester: \"ann\"\nrole: \"payer\"\nreason: \"one\\ntwo\"\n"
            )),
            "{text}"
        );
        let reply = connection.answer(&signature("dan", "rbacd", &text.replace("two", "three")));
        assert_eq!(reply["refused"]["reason"], "proof-failed");
    });
    approve("dan", "dan").succeeds().says("is approved");
    ctl("requests").says("bob (signed), dan (signed)");
    logged(json!({ "op": "approve", "by": "cat", "reason": "not-approver" }));
}
