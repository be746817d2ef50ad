//! `using`, `owner`, `create`, `tcp` and slices.

use rbac_analysis::review::{diff, lost_safeguards};
use rbac_policy::{Circumstances, Port};
use rbac_terms::Op;

use crate::support::*;

const OBJECTS: &str = "objects.data = '/data'
objects.tools = { paths = '/opt/tool', public = ['read', 'execute'] }
users.ann.roles = 'clerk'\n";

fn granting(grant: &str) -> String {
    format!("{OBJECTS}roles.clerk.allow.data = {grant}\n")
}

#[test]
fn each_spelling_of_a_port_has_one_meaning_or_an_error_that_names_the_cause() {
    for (written, meant) in [
        (" LocalHost:5432 ", "localhost:5432"),
        ("127.0.0.1:80", "localhost:80"),
        ("[::1]:80", "localhost:80"),
        ("[::ffff:192.0.2.7]:80", "192.0.2.7:80"),
        ("192.0.2.7/32:80", "192.0.2.7:80"),
        ("0.0.0.0/0:65535", "0.0.0.0/0:65535"),
        ("[2001:DB8::]/32:80", "[2001:db8::/32]:80"),
    ] {
        assert_eq!(written.parse::<Port>().unwrap().to_string(), meant);
    }
    for (written, cause) in [
        ("5432", "has no host"),
        ("localhost:0", "from 1 to 65535"),
        ("localhost:80-90", "from 1 to 65535"),
        ("db.example:5432", "names are not looked up"),
        ("2001:db8::1:80", "could be all address"),
        ("192.0.2.7/24:80", "one host or its network"),
        ("192.0.2.0/33:80", "prefix"),
        ("0.0.0.0:80", "this host or every host"),
    ] {
        refused(&format!("objects.db.tcp = ['{written}']"), 2, cause, "");
    }
}

#[test]
fn a_port_is_in_one_object() {
    let policy = load(
        "[objects]\nall.tcp = '[::/0]:80'\nnear.tcp = '192.0.2.0/24:80'\nown.tcp = 'localhost:80'",
    );
    let object =
        |port: &str| policy.object_with(port.parse().unwrap()).map(|it| &**policy.objects.name(it));
    let ports = ["192.0.2.9:80", "192.0.3.9:80", "[::1]:80", "localhost:81"];
    assert_eq!(ports.map(object), [Some("near"), Some("all"), Some("own"), None]);
    refused(
        "objects.a.tcp = 'localhost:80'\nobjects.b.tcp = '[::1]:80'",
        3,
        "both claim localhost:80",
        "",
    );
}

#[test]
fn a_grant_that_is_less_narrow_than_it_seems_is_refused_or_warned_of() {
    let using = granting("{ ops = 'read', using = 'tools' }");
    assert_eq!(warnings(&using), [""; 0]);
    for public in ["'write'", "'create'", "{ ops = 'append', owner = true }"] {
        refused(&using.replace("'execute'", public), 5, "which anyone may write", "");
    }
    refused(
        &using.replace("public", "mode = 'audit', public"),
        5,
        "`data` is enforced and `tools` is not",
        "",
    );
    refused(&granting("{ ops = 'read', using = [] }"), 5, "no program would have it", "");
    refused(&granting("{ ops = 'read', using = 'tool' }"), 5, "tool", "tools");
    for shell in ["/usr/bin/python3.11", "/usr/local/bin"] {
        warns(&using.replace("/opt/tool", shell), "can use the grant for anything");
    }
    let owned = granting("{ ops = 'read', owner = true }");
    warns(&format!("{owned}services.web.roles = 'clerk'"), "has no user");
    refused(&format!("{owned}services.'user.slice'.roles = 'clerk'"), 6, "holds logins", "");
}

#[test]
fn an_event_gives_back_what_the_policy_has_narrowed_and_no_more() {
    let mut host = Host::with(&granting("{ ops = 'read', owner = true }"));
    let allows = |host: &Host, op| {
        let (policy, now) = (host.0.policy(), host.0.now());
        let (role, object) = (policy.role_id("clerk").unwrap(), policy.object_id("data").unwrap());
        [false, true].map(|is_owner| {
            host.0
                .allows(role, op, object, Circumstances { program: None, is_owner })
                .timeline
                .contains(now)
        })
    };
    host.command("revoke read on data from clerk");
    assert_eq!(allows(&host, Op::Read), [false, false]);
    host.at("2027-01-04 01:00").command("grant read on data to clerk");
    assert_eq!(allows(&host, Op::Read), [false, true]);
    host.command("grant write on data to clerk");
    assert_eq!(allows(&host, Op::Create), [true, true]);
    assert_eq!(host.explain("ann", Op::Read, "data", &[]).reason, "narrow-grant");
    assert!(
        host.try_command("grant create on data to clerk")
            .unwrap_err()
            .message
            .contains("nobody has `create`")
    );
}

#[test]
fn a_diff_shows_a_grant_that_widens_and_a_program_that_joins() {
    let narrow = granting("{ ops = 'read', using = 'tools', owner = true }");
    let (old, wider) = (Host::with(&narrow).0, Host::with(&narrow.replace(", owner = true", "")).0);
    let changes = Vec::from_iter(
        diff(&old.view(), &wider.view()).into_iter().map(|it| (it.gains, it.op, it.only)),
    );
    assert_eq!(changes, [(true, Op::Read, "using tools".into())]);
    let more = Host::with(&narrow.replace("'/opt/tool'", "['/opt/tool', '/bin/cat']")).0;
    let lost = |old: &rbac_engine::Engine, new: &rbac_engine::Engine| {
        Vec::from_iter(lost_safeguards(&old.view(), &new.view()).into_iter().map(|it| it.safeguard))
    };
    assert_eq!(lost(&old, &more), ["that `using` `tools` leaves out /bin/cat"]);
    assert_eq!(lost(&more, &old), [""; 0]);

    let guarded = "roles.keeper = { allow.data = 'read', reason = true }\nusers.ann.roles = ['clerk', 'keeper']";
    let [old, new] = [&narrow, &granting("'read'")]
        .map(|it| Host::with(&it.replace("users.ann.roles = 'clerk'", guarded)).0);
    assert!(matches!(&lost(&old, &new)[..], [only] if only.contains("reason")));
}
