use rbac_terms::{Event, HOUR, Instant, Reason, Refusal};

use super::{Action, Effect, Overrides};
use crate::notes::Note;
use crate::testing::{Fixture, hour, rows};

const POLICY: &str = "
roles = { a = {}, b = {} }
users.ann.roles = ['a']
ssd = [{ roles = ['a', 'b'] }]
";

fn action(event: &str, lasting: Option<&str>, priority: i64) -> Action {
    let lasting = lasting.map(|lasting| lasting.parse().unwrap());
    Action::new(
        hour(0),
        Effect { event: event.parse().unwrap(), lasting, priority, by: "eve".into() },
    )
}

fn until_done(event: &str) -> Action {
    Action { until_event: Some("done".into()), ..action(event, None, 0) }
}

fn set(overrides: &mut Overrides, id: u64, action: &Action) -> Result<(), Refusal> {
    let Event::Set(fact, value) = &action.effect.event else { panic!("{action:?}") };
    overrides.set(&Fixture::of(POLICY).view(), action.due, id, (fact, *value), action)
}

/// The id and the end of each that stands.
fn standing(overrides: &Overrides) -> Vec<(u64, Instant)> {
    overrides.each().map(|(_, standing)| (standing.id, standing.until)).collect()
}

#[test]
fn a_higher_priority_stays_on_top_until_it_runs_out() {
    let mut overrides = Overrides::default();
    set(&mut overrides, 1, &action("disable a", Some("2h"), 5)).unwrap();
    set(&mut overrides, 2, &action("enable a", None, 1)).unwrap();
    assert_eq!(standing(&overrides), [(2, Instant::MAX), (1, hour(2))]);
    assert_eq!((overrides.first_end(), overrides.expire(hour(1))), (hour(2), vec![]));
    let ended = overrides.expire(hour(2));
    assert_eq!(Vec::from_iter(ended.iter().map(|it| it.0.to_string())), ["enable a"]);
    assert_eq!(standing(&overrides), [(2, Instant::MAX)]);
}

#[test]
fn of_two_opposite_events_at_one_instant_the_loss_wins() {
    let mut overrides = Overrides::default();
    let [gain, loss] = ["enable a", "disable a"].map(|event| action(event, None, 0));
    set(&mut overrides, 1, &gain).unwrap();
    set(&mut overrides, 2, &loss).unwrap();
    assert!(set(&mut overrides, 3, &gain).unwrap_err().is(Reason::Outranked));
    set(&mut overrides, 3, &Action { due: hour(1), ..gain }).unwrap();
    assert_eq!(standing(&overrides), [(3, Instant::MAX)]);
}

#[test]
fn neither_an_event_nor_a_reset_may_break_a_separation_now_or_later() {
    let (mut overrides, policy) = (Overrides::default(), Fixture::of(POLICY));
    set(&mut overrides, 1, &action("deassign a from ann", Some("2h"), 0)).unwrap();
    let refusal = set(&mut overrides, 2, &action("assign b to ann", None, 0)).unwrap_err();
    assert!(refusal.is(Reason::Ssd) && refusal.message.contains("02:00"), "{refusal}");
    set(&mut overrides, 2, &action("assign b to ann", Some("2h"), 0)).unwrap();

    let mut reset =
        |id| overrides.reset(&policy.view(), hour(1), id).map_err(|refusal| refusal.rule());
    assert_eq!(reset(1), Err(Reason::Ssd));
    assert_eq!(reset(2), Ok("assign b to ann".parse().unwrap()));
    assert_eq!(reset(1), Ok("deassign a from ann".parse().unwrap()));
    assert_eq!(reset(1), Err(Reason::NotFound));
}

#[test]
fn the_second_half_of_a_delegates_swap_ends_with_the_first() {
    let mut overrides = Overrides::default();
    let delegated = |event, lasting| Action {
        delegation: Some("lead".into()),
        ..action(event, Some(lasting), 0)
    };
    set(&mut overrides, 1, &delegated("deassign a from ann", "2h")).unwrap();
    set(&mut overrides, 2, &delegated("assign b to ann", "8h")).unwrap();
    assert_eq!(standing(&overrides), [(1, hour(2)), (2, hour(2))]);
}

#[test]
fn a_named_event_drops_what_waits_for_it_but_for_a_loss_that_a_separation_needs() {
    let (policy, done) = (Fixture::of(POLICY), "done".into());
    let mut swapped = Overrides::default();
    set(&mut swapped, 1, &until_done("deassign a from ann")).unwrap();
    let mut moved = swapped.clone();

    set(&mut swapped, 2, &until_done("assign b to ann")).unwrap();
    swapped.postpone(until_done("disable b"), &mut 2);
    assert_eq!(swapped.awaited().count(), 3);
    assert_eq!(swapped.release(&policy.view(), hour(1), &done, &action("event done", None, 0)), []);
    assert_eq!(swapped, Overrides::default());

    set(&mut moved, 2, &action("assign b to ann", None, 0)).unwrap();
    let blocked = moved.release(&policy.view(), hour(1), &done, &action("event done", None, 0));
    assert!(matches!(&blocked[..], [Note::Blocked { refusal, .. }] if refusal.is(Reason::Ssd)));
    assert_eq!(standing(&moved).len(), 2);
}

#[test]
fn a_delay_keeps_its_length_when_the_clock_is_set() {
    let mut overrides = Overrides::default();
    assert_eq!(
        overrides.postpone(Action { due: hour(2), ..action("disable a", None, 0) }, &mut 6),
        7
    );
    overrides.shift(HOUR);
    let row = format!(
        r#"pending 7 {{"due":{},"effect":{{"event":"disable a","lasting":null,"priority":0,"by":"eve"}},"cause":null}}"#,
        hour(3).0
    );
    assert_eq!(rows(&overrides), [row]);
    assert_eq!([2, 3, 4].map(|hours| overrides.take_due(hour(hours)).len()), [0, 1, 0]);
}
