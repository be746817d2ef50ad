//! `administers`.

use std::sync::Arc;

use rbac_analysis::review;
use rbac_engine::Engine;
use rbac_policy::delegation::chains_in;
use rbac_terms::{DomainId, Person, Refusal, SessionId};

use crate::composition::compose;
use crate::support::{Host, refused, warnings, warns};

const WARD: &str = "
    roles.nurse = {}
    roles.doctor = {}
    roles.trainee.enabled = false
    roles.lead.administers = { assign = ['nurse'], enable = ['trainee'], events = ['claim-*'], users = ['%ward'], for = '12h' }
    users.lena.roles = ['lead']
    users.tom.roles = ['trainee', 'doctor']
";

struct Ward(Host, SessionId);

impl Ward {
    /// All but `otto` are in the group `ward`. `lena` has `lead` active.
    fn with(policy: &str) -> Self {
        let mut host = Host::with(policy);
        for name in ["lena", "lars", "nina", "nils", "tom"] {
            host.0.update_groups(&Person { name: name.into(), groups: vec!["ward".into()] });
        }
        let session = host.open("lena", &["lead"]);
        Self(host, session)
    }

    fn and(more: &str) -> Self {
        Self::with(&format!("{WARD}{more}"))
    }

    fn acting_as(&mut self, user: &str, role: &str) -> &mut Self {
        self.1 = self.0.open(user, &[role]);
        self
    }

    /// As [`Host::try_command`] takes it.
    fn tries(&mut self, text: &str) -> Result<u64, Refusal> {
        let option =
            |name: &str| text.split(" | ").skip(1).find_map(|part| part.strip_prefix(name));
        let times = ["for ", "after "].map(|it| option(it).map(|it| it.parse().unwrap()));
        let event = text.split(" | ").next().unwrap().parse().unwrap();
        let raised =
            self.0.0.command_as_delegate(self.1, event, times, option("until ").map(Into::into));
        raised.map(|(id, _)| id.unwrap_or_default())
    }

    #[track_caller]
    fn may(&mut self, text: &str) -> u64 {
        self.tries(text).unwrap()
    }

    #[track_caller]
    fn may_not(&mut self, text: &str, reason: &str) -> String {
        let before = self.0.0.state().clone();
        let refusal = self.tries(text).unwrap_err();
        assert_eq!((&*refusal.reason, self.0.0.state()), (reason, &before), "{refusal}");
        refusal.message
    }

    fn reset(&mut self, id: u64) -> Result<(), String> {
        self.0.0.reset_as_delegate(self.1, id).map(drop).map_err(|it| it.reason)
    }
}

fn trigger(on: &str, rest: &str) -> String {
    format!("[[triggers]]\non = '{on}'\n{rest}\n")
}

#[test]
fn a_delegate_raises_only_what_is_listed_for_those_listed() {
    let triggers =
        ["claim-7", "audit"].map(|it| trigger(&format!("event {it}"), "do = 'disable doctor'"));
    let mut ward =
        Ward::and(&format!("objects.o = ['/o']\nservices.job = {{}}\n{}", triggers.concat()));
    for listed in [
        "assign nurse to nina",
        "deassign nurse from nils",
        "enable trainee",
        "disable trainee | after 1s",
        "event claim-7",
    ] {
        ward.may(listed);
    }
    for other in [
        "assign doctor to nina",
        "deassign doctor from tom",
        "assign trainee to nina",
        "assign nurse to otto",
        "assign nurse to job.service",
        "disable nurse",
        "grant read on o to nurse",
        "deactivate nurse",
        "event audit",
    ] {
        ward.may_not(other, "not-delegated");
    }
    ward.0.0.deactivate(ward.1, &["lead".into()], true).unwrap();
    ward.may_not("assign nurse to tom", "not-delegated");

    let mut for_all =
        Ward::with(&format!("{}services.job = {{}}", WARD.replace("users = ['%ward'], ", "")));
    for_all.may("assign nurse to otto");
    for_all.may_not("assign nurse to job.service", "not-delegated");
}

#[test]
fn what_a_delegate_raises_is_over_within_the_term() {
    let mut ward = Ward::and(&trigger("event claim-7", "do = 'disable doctor'"));
    for text in ["for 12h 1s", "after 12h", "after 6h | for 7h"] {
        ward.may_not(&format!("assign nurse to nina | {text}"), "not-delegated");
    }
    ward.may_not("event claim-7 | after 13h", "not-delegated");
    for text in [
        "assign nurse to nina | until claim-8",
        "assign nurse to nils | after 6h",
        "enable trainee | for 1h",
    ] {
        ward.may(text);
    }
    let facts = |host: &mut Host| {
        ["assign nurse to nina", "assign nurse to nils", "enable trainee"].map(|it| host.is(it))
    };
    assert_eq!(facts(&mut ward.0), [true, false, true]);
    assert_eq!(facts(ward.0.restart().at("2027-01-04 11:59")), [true, true, false]);
    assert_eq!(facts(ward.0.at("2027-01-04 12:00")), [false; 3]);
}

#[test]
fn a_delegate_outranks_no_administrator_and_erases_nothing() {
    let mut ward = Ward::and(&format!(
        "users.nils.roles = ['nurse']\n{}",
        trigger("event leaves", "do = 'deassign nurse from nils'")
    ));
    ward.0.command("deassign nurse from nina");
    ward.may("assign nurse to nina");
    assert!(!ward.0.is("assign nurse to nina"));

    ward.0.command("event leaves");
    ward.may("assign nurse to nils | for 1m");
    assert!(ward.0.is("assign nurse to nils"));
    assert!(!ward.0.at("2027-01-04 00:02").is("assign nurse to nils"));
}

#[test]
fn a_delegate_resets_only_delegates_events_within_the_delegation() {
    let mut ward = Ward::and(
        "roles.chief.administers = { assign = ['nurse', 'doctor'] }\nusers.otto.roles = ['chief']",
    );
    let lena = ward.1;
    let [within, outside] = ["nurse", "doctor"]
        .map(|it| ward.acting_as("otto", "chief").may(&format!("assign {it} to nina | for 1h")));
    let too_long = ward.may("deassign nurse from tom | for 30d");
    ward.1 = lena;
    let (roots, own) =
        (ward.0.command("deassign nurse from nils"), ward.may("enable trainee | after 1h"));
    for id in [outside, too_long, roots, 99] {
        assert_eq!(ward.reset(id), Err("not-delegated".into()));
    }
    assert_eq!([ward.reset(within), ward.reset(own)], [Ok(()), Ok(())]);
    assert!(!ward.0.is("assign nurse to nina") && ward.0.is("assign doctor to nina"));
}

#[test]
fn separation_and_cardinality_bind_a_delegate() {
    let mut ward = Ward::with(&format!(
        "{}users.nina.roles = ['nurse']\n[[ssd]]\nroles = ['nurse', 'doctor']",
        WARD.replace("nurse = {}", "nurse.max_users = 1")
    ));
    ward.may_not("assign nurse to nils", "max-users");
    let off = ward.may("deassign nurse from nina | for 8h");
    ward.may_not("assign nurse to tom | for 8h", "ssd");
    ward.0.at("2027-01-04 00:01");
    ward.may("assign nurse to nils | for 8h");
    ward.may_not("assign nurse to lars", "max-users");
    assert_eq!(ward.reset(off), Err("max-users".into()));
    let on_duty =
        |host: &mut Host| ["nina", "nils"].map(|it| host.is(&format!("assign nurse to {it}")));
    assert_eq!(on_duty(ward.0.at("2027-01-04 07:59")), [false, true]);
    assert_eq!(on_duty(ward.0.at("2027-01-04 08:00")), [true, false]);

    ward.may("deassign nurse from nina | after 1h | for 8h");
    ward.may("assign nurse to nils | after 1h");
    assert_eq!(on_duty(ward.0.at("2027-01-04 16:59")), [false, true]);
    assert_eq!(on_duty(ward.0.at("2027-01-04 17:00")), [true, false]);
}

#[test]
fn a_delegate_gains_nothing_directly_unless_the_policy_says_so() {
    let policy = WARD.replace("roles = ['lead']", "roles = ['lead', 'trainee']");
    let mut ward = Ward::with(&policy);
    ward.may_not("assign nurse to lena", "delegate-gains");
    ward.may_not("enable trainee | after 1h", "delegate-gains");
    ward.may("deassign nurse from lena");
    ward.may("disable trainee");

    let mut ward = Ward::with(&policy.replace("for =", "gain = ['trainee'], for ="));
    ward.may_not("assign nurse to lena", "delegate-gains");
    ward.may("enable trainee");
    Ward::with(&policy.replace("'%ward'", "'lena'")).may("assign nurse to lena");
}

#[test]
fn a_delegate_gains_nothing_by_a_trigger() {
    let gift = "do = 'assign doctor to WHO'";
    for (triggers, act) in [
        (trigger("event claim-7", gift), "event claim-7"),
        (trigger("event claim-7", &format!("{gift}\nafter = '2d'")), "event claim-7 | after 1h"),
        (
            trigger("event claim-7", "do = 'event other'") + &trigger("event other", gift),
            "event claim-7",
        ),
        (trigger("enable trainee", gift), "enable trainee"),
        (trigger("disable trainee", gift), "enable trainee | for 1s"),
        (trigger("assign nurse to nina", gift), "assign nurse to nina"),
        (trigger("activate nurse", gift), "assign nurse to nina"),
        (trigger("event noon", &format!("if = 'enabled trainee'\n{gift}")), "enable trainee"),
        (
            trigger("event noon", "if = 'disabled trainee'\ndo = 'deassign doctor from WHO'"),
            "enable trainee",
        ),
        (
            trigger("disable trainee", "do = 'event close'\nif = 'enabled nurse'")
                + &trigger("event close", "do = 'deassign doctor from WHO'"),
            "enable trainee",
        ),
        (trigger("deactivate nurse", "do = 'deassign doctor from WHO'"), "assign nurse to nina"),
    ] {
        let message = Ward::and(&triggers.replace("WHO", "lena")).may_not(act, "delegate-gains");
        assert!(message.contains("lena would gain `doctor`"), "{message}");
        Ward::and(&triggers.replace("WHO", "nils")).may(act);
    }
    for (role, is_hers) in [("lead", true), ("nurse", false)] {
        let granting = trigger("event claim-7", &format!("do = 'grant read on o to {role}'"));
        assert_eq!(
            Ward::and(&format!("objects.o = ['/o']\n{granting}")).tries("event claim-7").is_err(),
            is_hers
        );
    }
}

#[test]
fn a_delegate_cannot_end_their_own_suspension() {
    let mut ward = Ward::and("users.lars.roles = ['lead']");
    ward.0.command("deassign doctor from lena | until claim-7");
    ward.0.command("deassign doctor from tom | until claim-8");
    ward.may_not("event claim-7", "delegate-gains");
    ward.may("event claim-8");

    let lena = ward.1;
    let by_lars = ward.acting_as("lars", "lead").may("deassign nurse from lena");
    ward.1 = lena;
    assert_eq!(ward.reset(by_lars), Err("delegate-gains".into()));
    assert_eq!(ward.acting_as("lars", "lead").reset(by_lars), Ok(()));
}

#[test]
fn delegates_who_could_repay_each_other_give_each_other_nothing() {
    let mut ward = Ward::and("users.lars.roles = ['lead']");
    let message = ward.may_not("assign nurse to lars", "delegate-gains");
    assert!(message.ends_with("and lars can assign nurse to lena"), "{message}");
    Ward::with(&(WARD.replace("for =", "gain = 'nurse', for =") + "users.lars.roles = ['lead']"))
        .may("assign nurse to lars");

    // A deputy of her own making.
    let mut ward = Ward::with(
        &(WARD.replace("assign = ['nurse']", "assign = ['deputy']")
            + "roles.deputy.administers = { assign = 'doctor', users = '%ward' }"),
    );
    ward.may("assign deputy to nina");
    ward.acting_as("nina", "deputy").may_not("assign doctor to lena", "delegate-gains");
    ward.may("assign doctor to nils");

    // A circle of three, and the same when it is open.
    for (last, is_circle) in [("%a", true), ("%d", false)] {
        let mut policy = String::from("roles.nurse = {}\n");
        for (user, role, users) in
            [("lena", "lead", "%b"), ("bea", "second", "%c"), ("cid", "third", last)]
        {
            policy += &format!(
                "roles.{role}.administers = {{ assign = 'nurse', users = '{users}' }}\nusers.{user}.roles = ['{role}']\n"
            );
        }
        let mut ward = Ward::with(&policy);
        for (name, group) in [("lena", "a"), ("bea", "b"), ("cid", "c")] {
            ward.0.0.update_groups(&Person { name: name.into(), groups: vec![group.into()] });
        }
        assert_eq!(ward.tries("assign nurse to bea").is_err(), is_circle);
    }
}

#[test]
fn nobody_gives_a_delegate_a_role_that_they_can_open_for_themselves() {
    let tutor = "roles.tutor.administers = { assign = 'trainee', events = 'join-*' }\nusers.otto.roles = ['tutor']\n";
    let joins = ["lena", "nina"]
        .map(|it| trigger(&format!("event join-{it}"), &format!("do = 'assign trainee to {it}'")));
    let by_trigger = trigger("event claim-7", "do = 'enable trainee'");
    for lists in ["enable = ['trainee'],", ""] {
        let policy = format!(
            "{}{tutor}{}{by_trigger}",
            WARD.replace("enable = ['trainee'],", lists),
            joins.concat()
        );
        let mut ward = Ward::with(&policy);
        ward.acting_as("otto", "tutor");
        for act in ["assign trainee to WHO", "assign trainee to WHO | after 1m", "event join-WHO"] {
            ward.may_not(&act.replace("WHO", "lena"), "delegate-gains");
            ward.may(&act.replace("WHO", "nina"));
        }
        Ward::with(&policy.replace("for =", "gain = 'trainee', for ="))
            .acting_as("otto", "tutor")
            .may("assign trainee to lena");
    }
}

#[test]
fn a_delegate_neither_calls_off_nor_erases_a_loss_of_their_own() {
    let loss = "do = 'deassign doctor from lena'";
    let mut ward = Ward::and(&format!(
        "users.lars.roles = ['lead']\n{}{}",
        trigger("event claim-close", loss),
        trigger("event claim-pause", &format!("{loss}\nfor = '1m'"))
    ));
    let lena = ward.1;
    ward.may("event claim-pause");
    let closing = ward.acting_as("lars", "lead").may("event claim-close | after 1h");
    ward.1 = lena;
    assert_eq!(ward.reset(closing), Err("not-delegated".into()));
    ward.0.at("2027-01-04 02:00");
    ward.may_not("event claim-pause", "delegate-gains");
}

#[test]
fn only_roles_that_a_delegate_has_or_can_take_back_count_as_theirs() {
    let mut ward =
        Ward::and("users.lars.roles = [{ role = 'lead', when = { until = '2026-01-01' } }]");
    ward.may("assign nurse to lars");
    ward.0.command("deassign trainee from lena");
    ward.may("enable trainee");

    let unbounded = "roles.trainee.enabled = false\nroles.lead.administers = { assign = 'trainee', enable = 'trainee', events = '*' }
                     users.lena.roles = ['lead', 'trainee']";
    let mut ward = Ward::with(unbounded);
    ward.may("deassign trainee from lena | until back");
    ward.may_not("enable trainee", "delegate-gains");
    ward.may("event back");
}

#[test]
fn a_delayed_event_is_judged_again_when_it_falls_due() {
    let gift = trigger("assign nurse to nina", "do = 'assign doctor to lena'");
    for (policy, applies) in [
        (WARD.to_owned(), true),
        (WARD.replace("roles = ['lead']", "roles = []"), false),
        (WARD.replace("roles = ['lead']", "roles = [{ role = 'lead', when = 'Tue' }]"), true),
        (WARD.replace("%ward", "nils"), false),
        (WARD.replace("12h", "1h"), false),
        (format!("{WARD}{gift}"), false),
    ] {
        let mut ward = Ward::and("");
        ward.may("assign nurse to nina | after 1h");
        ward.0.0.close_session(ward.1);
        assert_eq!(
            ward.0.reload(&policy).at("2027-01-04 02:00").is("assign nurse to nina"),
            applies,
            "{policy}"
        );
    }
}

#[test]
fn a_domains_delegation_reaches_only_that_domain() {
    let triggers = trigger("event claim-7", "do = 'disable nurse'");
    let own = |lists: &str| {
        format!(
            "roles.nurse = {{}}\nroles.lead.administers = {{ {lists} }}\nusers.lena.roles = ['lead']\n{triggers}"
        )
    };
    let other = format!("roles.nurse = {{}}\n{triggers}");
    let found = compose(&own("assign = 'y/nurse'"), &other, &[]).err().unwrap();
    assert!(found[0].message.contains("role `y/nurse`"), "{found:?}");

    let policy =
        compose(&own("assign = 'nurse', events = ['*', 'y/*']"), &other, &[]).unwrap().policy;
    let mut host = Host(Engine::new(Arc::new(policy), Host::with("").0.now()));
    let session = host.open("lena", &["x/lead"]);
    let mut ward = Ward(host, session);
    for text in ["assign D/nurse to nina", "event D/claim-7"] {
        ward.may_not(&text.replace('D', "y"), "not-delegated");
        ward.may(&text.replace('D', "x"));
    }
    ward.may_not("assign x/nurse to nina | until y/claim-7", "not-delegated");
    ward.may("assign x/nurse to nina | until x/claim-8");
    assert_eq!(ward.tries("event x/claim-9").unwrap_err().advice, "check the name");
}

#[test]
fn check_shows_each_chain_and_whether_the_policy_allows_it() {
    let chains = |policy: &str| -> Vec<String> {
        let host = Host::with(policy);
        let all = chains_in(host.0.policy(), host.0.now());
        all.iter().map(|it| format!("{} {}", it.is_allowed, it.describe())).collect()
    };
    assert_eq!(chains(&WARD.replace("%ward", "nina")), [""; 0]);
    assert_eq!(
        chains(&format!(
            "{}users.lars.roles = ['lead']\n{}",
            WARD.replace("for =", "gain = 'doctor', for ="),
            trigger("event claim-7", "do = 'assign doctor to lars'")
        )),
        [
            "false lars would gain `nurse` by lars's assign nurse to lars",
            "false lena would gain `nurse` by lars's assign nurse to lena, and lena can assign nurse to lars",
            "true lars would gain `doctor` by lars's event claim-7 -> trigger 1: assign doctor to lars",
            "true lars would gain `doctor` by lena's event claim-7 -> trigger 1: assign doctor to lars, and lars can assign nurse to lena",
        ]
    );
    let by_group = chains(&format!("{WARD}groups.ward.roles = ['trainee']"));
    assert!(by_group.contains(&"false lena would gain `trainee` by lena's enable trainee".into()));
    let many: String = (0..2000).map(|it| format!("users.lead{it}.roles = ['lead']\n")).collect();
    assert_eq!(chains(&format!("{WARD}{many}")).len(), 2);
    let deputy = WARD.replace("assign = ['nurse']", "assign = ['deputy']")
        + "roles.deputy.administers = { assign = 'doctor', users = 'lena' }";
    let found = chains(&deputy);
    assert!(found.iter().any(|it| it.starts_with("true lena would gain `doctor` by someone else with `deputy`")), "{found:#?}");
}

#[test]
fn check_warns_of_a_delegate_who_makes_administrators_or_their_own_approvers() {
    assert_eq!(warnings(WARD), [""; 0]);
    warns(&format!("admins = ['nurse']{WARD}"), "can give someone `nurse`, one of `admins`");
    warns(
        &format!(
            "admins = ['doctor']{WARD}{}",
            trigger("event claim-7", "do = 'assign doctor to nina'")
        ),
        "can give someone `doctor`",
    );
    warns(&WARD.replace("['nurse']", "['nurse', 'lead']"), "pass it on to each other for ever");
    let payer = WARD.replace("roles = ['lead']", "roles = ['lead', 'payer']")
        + "roles.payer.approval.by = ['nurse']\nusers.nina.roles = ['nurse']";
    warns(&payer, "can choose who approves their own requests for `payer`");
}

#[test]
fn what_is_no_delegation_is_an_error() {
    let with = |table: &str| format!("roles.nurse = {{}}\nroles.lead.administers = {{ {table} }}");
    refused(&with("users = ['ann']"), 3, "delegates nothing", "`assign`");
    refused(&with("assign = 'nurse', users = []"), 3, "names nobody", "leave `users` out");
    refused(&with("assign = 'nures'"), 3, "unknown role", "nurse");
    refused(&with("assign = 'nurse', user = 'ann'"), 3, "unknown key `user`", "users");
    refused(&with("events = 'event claim'"), 3, "not the name of an event", "one word");
    refused(&with("assign = 'nurse', users = '%'"), 3, "not an account name", "");
}

#[test]
fn diff_names_a_delegation_that_is_new_or_wider() {
    let is_named = |from: &str, to: &str| {
        let [old, new] = [WARD, &WARD.replace(from, to)].map(Host::with);
        let lost = review::lost_safeguards(&old.0.view(), &new.0.view());
        lost.iter().any(|it| it.safeguard.starts_with("not being able to assign"))
    };
    for (from, wider, narrower) in [
        ("'12h'", "'13h'", "'11h'"),
        ("['nurse']", "['nurse', 'doctor']", "['nurse'] "),
        ("'claim-*'", "'*'", "'claim-7*'"),
        ("users = ['%ward'],", "", "users = '%ward',"),
        ("for =", "gain = 'nurse', for =", "gain = [], for ="),
    ] {
        assert_eq!([is_named(from, wider), is_named(from, narrower)], [true, false], "{from}");
    }
}

#[test]
fn a_breach_reaches_what_a_mapped_role_may_assign() {
    let y = "objects.o = ['/o']\nroles.nurse.allow.o = ['read']\nroles.lead.administers.assign = 'nurse'\nroles.guest = {}";
    for (mapping, reaches) in [("x/visitor => y/lead", true), ("x/visitor => y/guest", false)] {
        let policy = compose("roles.visitor = {}", y, &[mapping]).unwrap().policy;
        let engine = Engine::new(Arc::new(policy), Host::with("").0.now());
        assert_eq!(!review::reach_from(&engine.view(), DomainId(1)).access.is_empty(), reaches);
    }
}

#[test]
fn the_kernel_is_told_of_a_delayed_loss_unless_its_delegate_is_suspended() {
    let mut ward = Ward::and("users.nina.roles = ['nurse']");
    let nina = ward.0.open("nina", &["nurse"]);
    ward.may("deassign nurse from nina | after 1h");
    assert_eq!(ward.0.end(nina), "2027-01-04 01:00");
    for suspension in
        ["deassign lead from lena | for 7d", "disable lead | for 7d", "deassign * from lena"]
    {
        let id = ward.0.command(suspension);
        assert_eq!(ward.0.end(nina), "never");
        ward.0.0.reset(id, &"root".into()).unwrap();
    }
}

#[test]
fn a_gain_counts_that_comes_only_later_or_by_lifting_an_ssd() {
    for (who, is_gain) in [("lena", true), ("nils", false)] {
        let loss = format!("do = 'deassign doctor from {who}'");
        let pause = trigger("event claim-pause", &format!("{loss}\nafter = '2h'\nfor = '1m'"));
        let mut ward = Ward::and(&(trigger("event close", &loss) + &pause));
        ward.0.command(&format!("assign trainee to {who} | after 1h"));
        for act in ["event claim-pause", "enable trainee"] {
            assert_eq!(ward.tries(act).is_err(), is_gain, "{who} {act}");
        }
    }
    let separated = "groups.ward.roles = ['nurse']\n[[ssd]]\nroles = ['nurse', 'doctor']";
    let mut ward =
        Ward::with(&(WARD.replace("roles = ['lead']", "roles = ['lead', 'doctor']") + separated));
    ward.may_not("deassign nurse from lena", "delegate-gains");
    ward.may("deassign nurse from tom");
}

#[test]
fn a_delegate_who_floods_the_queue_stops_only_their_own_events() {
    let delayed = trigger("event claim-7", "do = 'disable doctor'\nafter = '1h'");
    let mut ward = Ward::and(&format!("users.lars.roles = ['lead']\n{delayed}"));
    assert_eq!((0..200).filter(|_| ward.tries("event claim-7").is_ok()).count(), 100);
    ward.acting_as("lena", "lead").may_not("enable trainee", "too-many");
    ward.acting_as("lars", "lead").may("enable trainee");
}
