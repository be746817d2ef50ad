//! What `explain`, `review` and `diff` say of approvals, limits and the past.

use rbac_analysis::review;
use rbac_analysis::review::{Expiring, Outlook};
use rbac_terms::Op::{Append, Read, Write};
use rbac_terms::Person;

use crate::support::{Host, warnings, warns};

const CHEQUE: &str = include_str!("../../policies/cheque.toml");

fn lost(old: &str, new: &str) -> Vec<String> {
    let [old, new] = [old, new].map(Host::with);
    let line = |it: review::LostSafeguard| {
        let who = it.who.map(|it| it.label()).unwrap_or_default();
        format!("{who}|{}|{}", it.role.unwrap_or_default(), it.safeguard)
    };
    review::lost_safeguards(&old.0.view(), &new.0.view()).into_iter().map(line).collect()
}

#[test]
fn diff_lists_each_safeguard_that_goes_or_gets_weaker() {
    let lines = CHEQUE.split("[[ssd]]").next().unwrap().lines();
    let bare: Vec<&str> =
        lines.filter(|it| !it.starts_with("approval") && !it.starts_with("limits")).collect();
    assert_eq!(
        lost(CHEQUE, &bare.join("\n")),
        [
            "||SSD `four-eyes` (no 2 of payer, controller)",
            "|payer|approval by 2 of controller",
            "|payer|limit of 10m per_activation",
            "|payer|approval.expires 30m",
        ]
    );
    assert_eq!(lost(&bare.join("\n"), CHEQUE), [""; 0]);
    assert_eq!(lost(CHEQUE, &CHEQUE.replace("10m", "5m")), [""; 0]);
    assert_eq!(
        lost(CHEQUE, &CHEQUE.replace("count = 2", "count = 1")),
        ["|payer|approval by 2 of controller"]
    );
    assert_eq!(lost(CHEQUE, &format!("{CHEQUE}when = 'Mon'")).len(), 1);
}

#[test]
fn diff_sees_a_new_way_around_a_safeguard() {
    let around = CHEQUE.replace("[\"payer\"] }", "[\"boss\"] }")
        + "[roles.boss]\njuniors = { role = 'payer', kind = 'both' }";
    assert_eq!(
        lost(CHEQUE, &around),
        ["paula|boss|approval by 2 of controller", "paula|boss|limit of 10m per_activation"]
    );
    let own = "[objects]\no = '/o'\n[roles.a]\nallow.o = 'read'\n[users.u]\nroles = { role = 'a', limits.activations = 1 }";
    assert_eq!(lost(own, &own.replace("= 1", "= 2")), ["u|a|limit of 1 activations"]);
}

#[test]
fn diff_sees_a_way_around_a_wall_and_follows_new_names() {
    let wall = include_str!("../../policies/cooling-off.toml");
    let around = wall.replacen(
        "\"oil-b\"]\n\n[[walls",
        "\"oil-b\", \"c\"]\n[roles.c]\nallow.oil-b = 'read'\n[[walls",
        1,
    );
    assert_eq!(
        lost(wall, &around),
        ["adviser1|c|wall `oil` (no 2 of oil-a, oil-b, lapsing after 2y)"]
    );

    let renamed = CHEQUE.replace("controller", "signer").replace("payer", "clerk");
    assert_eq!(lost(CHEQUE, &renamed), [""; 0]);
    assert_eq!(
        lost(CHEQUE, &renamed.replace("10m", "11m")),
        ["|clerk|limit of 10m per_activation"]
    );
    let duties = include_str!("../../policies/separation.toml");
    let renamed = duties.replace("orders ", "bids ").replace("on orders", "on bids");
    assert_eq!(lost(duties, &renamed), [""; 0]);
}

#[test]
fn review_shows_what_binds_a_way_in() {
    let host = Host::with(CHEQUE);
    let way = Outlook::of(&host.0).way_to(
        &Person::named("paula"),
        host.0.policy().object_id("cheques").unwrap(),
        Append,
    );
    assert_eq!(
        way.unwrap().safeguards,
        [
            "approval by 2 of controller",
            "limit of 10m per_activation",
            "SSD `four-eyes` (no 2 of payer, controller)"
        ]
    );
}

#[test]
fn explain_denies_roles_that_no_session_can_have() {
    let host = Host::example("levels");
    let answer = |roles| host.explain("director", Write, "notices", roles);
    assert!(answer(&["public.read", "public.write"]).allowed);
    for roles in [&["secret.read", "public.write"][..], &["public.write"]] {
        assert_eq!(answer(roles).reason, "level");
    }
    assert_eq!(answer(&["public.read", "public.write", "treasurer"]).reason, "not-assigned");
}

#[test]
fn an_approval_that_too_few_can_give_is_warned_of_and_denied() {
    let policy = |users: &str| {
        format!(
            "[objects]\no = '/o'\n[roles]\nboss = {{}}\na = {{ allow.o = 'read', approval = {{ by = 'boss', count = 2 }} }}\n[users]\nu.roles = ['a', 'boss']\n{users}"
        )
    };
    let one_other = policy("v.roles = 'boss'");
    warns(&policy(""), "nobody other than u could give it");
    warns(&one_other, "only 1 other than u");
    assert_eq!(warnings(&policy("[groups.g]\nroles = 'boss'")), [""; 0]);

    let mut host = Host::with(&one_other);
    let is_reviewed = |host: &Host| !Outlook::of(&host.0).access_of(&Person::named("u")).is_empty();
    assert_eq!(
        (&*host.explain("u", Read, "o", &[]).reason, is_reviewed(&host)),
        ("approval-needed", false)
    );
    host.command("assign boss to w");
    assert!(host.explain("u", Read, "o", &[]).allowed && is_reviewed(&host));
}

#[test]
fn expiring_lists_what_ends_for_good_and_not_what_comes_back() {
    let mut host = Host::with(
        "[roles]\na.juniors = { role = 'b', when.until = '2027-02-01' }\nleap.when = 'all.Years + 2.Months + 29.Days'\nb.when = { every = 'Mon', until = '2027-01-20' }\n\
         [users]\nu = { roles = { role = 'a', when = 'Mon' } }\nv.until = '2027-01-10'",
    );
    host.command("assign a to w | for 2d");
    host.command("deassign a from u | after 3d");
    let role = |name| host.0.policy().role_id(name).unwrap();
    assert_eq!(
        review::expiring(&host.0, host.instant("2029-01-01")),
        [
            (host.instant("2027-01-05"), Expiring::Assignment(Person::named("u"), role("a"))),
            (host.instant("2027-01-06"), Expiring::Assignment(Person::named("w"), role("a"))),
            (host.instant("2027-01-11"), Expiring::User(Person::named("v"))),
            (host.instant("2027-01-19"), Expiring::Role(role("b"))),
            (host.instant("2027-02-02"), Expiring::Edge(role("a"), role("b"))),
        ]
    );
    assert_eq!(review::expiring(&host.0, host.instant("2027-01-10")).len(), 2);
}

#[test]
fn diff_sees_a_second_budget_a_side_that_gains_the_others_rights_and_a_new_administrator() {
    let role = |name| {
        format!(
            "[roles.{name}]\nallow.o = 'read'\nuser_limits = {{ total_time = '1h', per = 'day' }}\n"
        )
    };
    let policy = |roles: &str| {
        format!("[objects]\no = '/o'\n{}{}[users.u]\nroles = [{roles}]", role("a"), role("b"))
    };
    let (one, both) = (policy("'a'"), policy("'a', 'b'"));
    assert_eq!(lost(&one, &both), ["u|b|limit of 1h total_time per day"]);
    assert_eq!([lost(&both, &both), lost(&one, &policy("'b'"))].concat(), [""; 0]);
    assert_eq!(lost(&one, &format!("admins = 'a'\n{one}")), ["|a|not being one of `admins`"]);

    let wall = include_str!("../../policies/cooling-off.toml");
    let voided = wall.replace("{ oil-b = [", "{ oil-a = 'read', oil-b = [");
    assert!(matches!(&lost(wall, &voided)[..], [only] if only.starts_with("adviser1|oil-b|wall")));
}

#[test]
fn a_role_lasts_no_longer_than_its_approvers() {
    let host = Host::with(&CHEQUE.replace("cora  = {", "cora = { until = '2027-01-10',"));
    let open = Outlook::of(&host.0).open_to(&Person::named("paula"));
    assert_eq!(
        open[&host.0.policy().role_id("payer").unwrap()].next_edge(host.0.now()),
        Some(host.instant("2027-01-11"))
    );
    let disabled = Host::with(
        &CHEQUE.replace("[roles.controller]", "[roles.controller]\nwhen.until = '2020-01-01'"),
    );
    assert_eq!(
        [host, disabled].map(|it| it.explain("paula", Append, "cheques", &[]).allowed),
        [true, false]
    );
}
