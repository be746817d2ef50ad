//! The engine's time is the boot clock plus a skew, so it never jumps. When the wall clock is
//! set, the skew changes and the engine is told by how much.

use std::fs;

use anyhow::{Context, Result};
use rbac_host::since_boot;
use rbac_terms::{Instant, SECOND};
use serde::{Deserialize, Serialize};

/// A smaller difference may be no more than the time between reading the two clocks.
const LEAST_STEP: i64 = SECOND / 1000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Clock {
    pub boot_id: String,
    /// The wall clock less the boot clock, in nanoseconds.
    pub skew: i64,
}

impl Clock {
    pub fn read() -> Result<Self> {
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id")
            .context("cannot read the boot id")?;
        Ok(Self { boot_id: boot_id.trim().to_owned(), skew: measure_skew()?.0 })
    }

    pub fn now(&self) -> Result<Instant> {
        Ok(self.at(since_boot()?))
    }

    pub fn at(&self, boot: i64) -> Instant {
        Instant(boot).plus(self.skew)
    }

    /// How far the wall clock has been set since the skew was taken, if it has.
    pub fn step(&self) -> Result<Option<i64>> {
        let (skew, doubt) = measure_skew()?;
        let step = skew - self.skew;
        Ok((step.abs() > LEAST_STEP + doubt).then_some(step))
    }
}

/// The skew, and how far off it may be.
fn measure_skew() -> Result<(i64, i64)> {
    let mut best = (0, i64::MAX);
    for _ in 0..8 {
        let before = since_boot()?;
        let wall = rbac_host::now().0;
        let doubt = since_boot()? - before;
        if doubt < best.1 {
            best = (wall - before - doubt / 2, doubt);
        }
        if doubt < LEAST_STEP / 20 {
            break;
        }
    }
    Ok(best)
}
