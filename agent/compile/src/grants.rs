//! Each role's own grants. Inheritance is in the sessions' records.

use std::collections::{BTreeSet, HashMap};

use rbac_common::limits::GRANT_TIMELINES;
use rbac_common::{Entry, Hold, Key, Ops, Row, Timeline};
use rbac_engine::{EnforcedTimeline, Engine};
use rbac_policy::{Circumstances, Policy};
use rbac_terms::{ObjectId, Op};

use crate::{TooLarge, bit_of, label_of, row_of};

struct Grants<'a> {
    policy: &'a Policy,
    entries: &'a mut Vec<Entry>,
    numbers: HashMap<EnforcedTimeline, u32>,
    timelines: Vec<EnforcedTimeline>,
}

/// Returns the timelines that the entries name, in the order of their numbers.
pub fn compile(
    engine: &Engine,
    entries: &mut Vec<Entry>,
) -> Result<Vec<EnforcedTimeline>, TooLarge> {
    let policy = engine.policy();
    let mut all = Grants { policy, entries, numbers: HashMap::new(), timelines: Vec::new() };
    for (role, rules) in policy.roles.iter() {
        let kind = if rules.level.is_some() { Key::BY_LEVEL } else { Key::ON_FILES };
        let mut grants: Vec<_> = engine.view().grants(role).collect();
        grants.sort_by_key(|(object, _)| *object);
        for grants in grants.chunk_by(|first, second| first.0 == second.0) {
            let (object, ops) = (grants[0].0, grants.iter().map(|it| it.1));
            let narrow = rules
                .grants_on(object)
                .iter()
                .map(|it| it.only)
                .filter(|it| *it != Circumstances::NONE);
            for only in BTreeSet::from_iter(narrow).into_iter().chain([Circumstances::NONE]) {
                all.add((role.0 as u32, kind), (object, only), ops.clone(), |op| {
                    engine.allows(role, op, object, only)
                })?;
            }
        }
    }
    for (object, rules) in policy.objects.iter() {
        let creates = rules.public.contains(&Op::Create).then_some(Circumstances::NONE);
        let ops = Vec::from_iter(
            rules.public_ops().filter(|_| creates.is_some() || !rules.partly_public.is_empty()),
        );
        for only in BTreeSet::from_iter(rules.partly_public.iter().map(|it| it.only).chain(creates))
        {
            let during = |op| {
                let is_public = rules.is_public_in(op, Some(only));
                let timeline = if is_public {
                    rbac_terms::Timeline::always()
                } else {
                    rbac_terms::Timeline::never()
                };
                EnforcedTimeline { timeline, elapsing: false }
            };
            all.add(
                (Hold::PUBLIC.role, Key::ON_FILES),
                (object, only),
                ops.iter().copied(),
                during,
            )?;
        }
    }
    Ok(all.timelines)
}

/// As the hooks have them.
pub fn narrowing_of(only: Circumstances) -> u8 {
    Ops::OWNED.when(only.is_owner).0 as u8 | only.program.map_or(0, |_| Row::BY_PROGRAM)
}

impl Grants<'_> {
    /// `create` becomes `write` on the files that the session has made.
    fn add(
        &mut self,
        (role, kind): (u32, u32),
        (object, only): (ObjectId, Circumstances),
        granted: impl Iterator<Item = Op> + Clone,
        during: impl Fn(Op) -> EnforcedTimeline,
    ) -> Result<(), TooLarge> {
        let is_granted = |op| granted.clone().any(|it| it == op);
        let field = |op: Op, number: u32| u64::from(number) << (bit_of(op).0.trailing_zeros() * 16);
        let (mut on_files, mut on_sockets, mut on_made) = (0, 0, 0);
        for op in Op::EVERY {
            let is_needed =
                if op == Op::Create { is_granted(op) } else { op.allowed_by().any(is_granted) };
            let number = if is_needed { self.number(during(op))? } else { Timeline::NEVER };
            match op {
                Op::Connect => on_sockets = number.into(),
                Op::Create => on_made = field(Op::Write, number) | field(Op::Append, number),
                _ => on_files |= field(op, number),
            }
        }
        let program = only.program.map_or(0, |it| label_of(self.policy.objects.name(it)));
        let parts = [
            (kind, 0, on_files),
            (Key::ON_SOCKETS, 0, on_sockets),
            (kind, Ops::MADE.0 as u8, on_made),
        ];
        self.entries.extend(parts.into_iter().filter(|it| it.2 != 0).map(|(kind, made, value)| {
            Entry {
                key: Key::grant(role, row_of(object), kind, narrowing_of(only) | made, program),
                value,
            }
        }));
        Ok(())
    }

    fn number(&mut self, during: EnforcedTimeline) -> Result<u32, TooLarge> {
        let number = if during.timeline.is_never() {
            Timeline::NEVER
        } else if during.timeline.is_always() {
            Timeline::ALWAYS
        } else {
            *self.numbers.entry(during).or_insert_with_key(|during| {
                self.timelines.push(during.clone());
                Timeline::ALWAYS + self.timelines.len() as u32
            })
        };
        if number as usize >= GRANT_TIMELINES {
            Err(TooLarge("different windows on grants"))
        } else {
            Ok(number)
        }
    }
}
