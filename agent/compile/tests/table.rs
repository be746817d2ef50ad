//! The image's table, as the hooks read it.

use std::sync::Arc;

use rbac_common::{Image, Key, Malformed};
use rbac_compile::{Bytes, Layout, compile, front};
use rbac_engine::Engine;
use rbac_policy::load::load_snapshot;
use rbac_terms::{Instant, Snapshot};

#[test]
fn a_bucket_outside_the_image_is_not_taken_for_a_missing_key() {
    let now = Instant(1_700_000_000_000_000_000);
    let loaded =
        load_snapshot(&Snapshot::of_text("p.toml", "version = 1"), &jiff::tz::TimeZone::UTC, now);
    let engine = Engine::new(Arc::new(loaded.unwrap().policy), now);
    let layout = Layout { filesystems: [(7, Default::default())].into(), ..Layout::default() };
    let mut cells = compile(&engine, &layout, 0).unwrap().cells;
    assert_ne!(Bytes(&cells).find(&Key::filesystem(7)).unwrap(), 0);
    assert_eq!(Bytes(&cells).find(&Key::filesystem(8)), Ok(0));

    front(&mut cells).header.table = 1 << 20;
    assert_eq!(Bytes(&cells).find(&Key::filesystem(8)), Err(Malformed));
}
