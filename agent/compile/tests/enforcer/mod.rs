//! An image in memory, kept up to date as the daemon does, under the kernel's verdict function.

use std::collections::HashMap;

use rbac_common::{Actor, Clock, Image, MemoKey, Ops, Ticket, Validity, Verdict, decide};
use rbac_compile::{Bytes, Compiled, Layout, bit_of, compile, front, label_of, row_of};
use rbac_engine::{Engine, Session};
use rbac_policy::Circumstances;
use rbac_terms::{Instant, ObjectId, Op};

const SKEW: i64 = 1_700_000_000_000_000_000;

pub struct Enforcer {
    image: Compiled,
    shown: Engine,
    /// What one task of each session remembers in this image, by its slot's content and the access.
    memos: HashMap<(u64, u32, u32, u64), Validity>,
}

struct At(Instant);

impl Clock for At {
    fn wall(&self) -> i64 {
        self.0.0
    }

    fn boot(&self) -> i64 {
        self.0.0 - SKEW
    }
}

impl Enforcer {
    pub fn new(engine: &Engine) -> Self {
        let mut enforcer = Self {
            image: compile(engine, &Layout::default(), SKEW).unwrap(),
            shown: engine.clone(),
            memos: HashMap::new(),
        };
        enforcer.follow(engine);
        enforcer
    }

    pub fn follow(&mut self, engine: &Engine) {
        if engine.revision() == self.shown.revision() {
            let patch = self.image.heap.patch(engine, self.shown.state());
            assert_eq!(patch.at, self.image.cells.len());
            self.image.cells.extend(patch.cells);
            patch.slots.into_iter().for_each(|(index, slot)| {
                front(&mut self.image.cells).slots[index as usize] = slot
            });
        } else {
            self.image = compile(engine, &Layout::default(), SKEW).unwrap();
            self.memos.clear();
        }
        self.shown = engine.clone();
    }

    pub fn allows(
        &mut self,
        id: u64,
        session: &Session,
        (op, object): (Op, ObjectId),
        given: Circumstances,
        at: Instant,
    ) -> bool {
        let program = given.program.map_or(0, |it| label_of(self.shown.policy().objects.name(it)));
        let ticket = Ticket::new(id, session.slot, session.confined, session.sealed);
        let (image, clock, row, op) = (
            Bytes(&self.image.cells),
            At(at),
            row_of(object),
            bit_of(op) | Ops::OWNED.when(given.is_owner),
        );
        let key = (id, image.slot(session.slot).0, MemoKey::new(row, op).0, program);
        let is_remembered = self.memos.get(&key).is_some_and(|validity| {
            (validity.wall_from..validity.wall_until).contains(&clock.wall())
                && clock.boot() < validity.boot_until
        });
        let (verdict, validity) = decide(&image, &clock, Actor { ticket, program }, row, op);
        self.memos.extend(validity.map(|validity| (key, validity)));
        let allows = matches!(verdict, Verdict::Allow | Verdict::Ungoverned);
        assert!(allows || !is_remembered, "a remembered verdict has outlived its grounds");
        allows
    }
}
