//! What the loader refuses of patterns.

use rbac_terms::limits::PATTERNS;

use crate::support::{load, refused};

fn object(paths: impl Iterator<Item = String>) -> String {
    format!("[objects]\na = {:?}", paths.collect::<Vec<_>>())
}

#[test]
fn a_tie_shows_a_name_that_both_objects_claim() {
    for (first, second, name) in [
        ("/log/app.*", "/log/*.gz", "/log/app.x.gz"),
        ("/srv/*", "/srv/site*", "/srv/sitex"),
        ("/home/*/.ssh", "/home/ann/*", "/home/ann/.ssh"),
    ] {
        let text = format!("[objects]\na = '{first}'\nb = '{second}'");
        let message = &crate::support::errors(&text)[0].message;
        assert!(message.contains(&format!("both claim {name}, by")), "{message}");
        load(&format!("[objects]\na = ['{first}', '{second}']"));
    }
    load("[objects]\na = '/log/*.log'\nb = '/log/*.gz'\nc = '/log/x.gz'\nd = '/log/*/deeper'");
    load("[objects]\na = '/home/*/.ssh'\nb = ['/home/ann/*', '/home/ann/.ssh']");
}

#[test]
fn patterns_that_multiply_are_refused_and_many_plain_ones_are_not() {
    let within_a_name = object(('a'..='z').map(|it| format!("/srv/*{it}*")));
    let at = |depth, name| (0..24).map(|it| if it == depth { name } else { "/*" }).collect();
    let across_names = object((0..24).map(|depth| at(depth, "/a")));
    for text in [within_a_name, across_names] {
        refused(&text, 3, "multiply beyond the limit", "fewer patterns");
    }
    let logs = |count| object((0..count).map(|it| format!("/var/log/app{it}.log*")));
    load(&logs(PATTERNS));
    refused(&logs(PATTERNS + 1), 3, "more than 4096 patterns", "one pattern cover several");
    load(&object((0..300).map(|it| format!("/srv/*.type{it}"))));
    let homes = (0..20_000).map(|it| format!("/home/user{it}/notes"));
    load(&object(homes.chain(["/home/*/.ssh".into(), "/home/*/*.pem".into()])));
}
