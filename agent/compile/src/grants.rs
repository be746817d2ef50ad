//! Each role's own grants. Inheritance is in the sessions' records.

use std::collections::HashMap;

use rbac_common::limits::GRANT_TIMELINES;
use rbac_common::{Entry, Key, Timeline};
use rbac_engine::{EnforcedTimeline, Engine};
use rbac_terms::Op;

use crate::{TooLarge, bit_of, row_of};

/// Returns the timelines that the entries name, in the order of their numbers.
pub fn compile(
    engine: &Engine,
    entries: &mut Vec<Entry>,
) -> Result<Vec<EnforcedTimeline>, TooLarge> {
    let mut numbers: HashMap<EnforcedTimeline, u32> = HashMap::new();
    let mut timelines = Vec::new();
    for (role, rules) in engine.policy().roles.iter() {
        let mut grants: Vec<_> = engine.view().grants(role).collect();
        grants.sort_by_key(|(object, _)| *object);
        for grants in grants.chunk_by(|first, second| first.0 == second.0) {
            let (object, mut value) = (grants[0].0, 0);
            let is_granted = |op| grants.iter().any(|(_, granted)| *granted == op);
            for op in Op::EVERY.into_iter().filter(|op| op.allowed_by().any(is_granted)) {
                let during = engine.allows(role, op, object);
                let number = if during.timeline.is_never() {
                    Timeline::NEVER
                } else if during.timeline.is_always() {
                    Timeline::ALWAYS
                } else {
                    *numbers.entry(during).or_insert_with_key(|during| {
                        timelines.push(during.clone());
                        Timeline::ALWAYS + timelines.len() as u32
                    })
                };
                if number as usize >= GRANT_TIMELINES {
                    return Err(TooLarge("different windows on grants"));
                }
                if op != Op::Connect {
                    value |= u64::from(number) << (bit_of(op).0.trailing_zeros() * 16);
                } else if number != Timeline::NEVER {
                    let key = Key::connect(role.0 as u32, row_of(object));
                    entries.push(Entry { key, value: number.into() });
                }
            }
            if value != 0 {
                entries.push(Entry {
                    key: Key::grant(role.0 as u32, row_of(object), rules.level.is_some()),
                    value,
                });
            }
        }
    }
    Ok(timelines)
}
