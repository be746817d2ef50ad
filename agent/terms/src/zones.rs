//! Where the rules of time zones come from.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;

pub trait Zones {
    /// The zone of a policy that names none; [`TimeZone::unknown`] if it cannot be read.
    fn local(&self) -> TimeZone;

    fn named(&self, name: &str) -> Option<TimeZone>;
}

/// This zone is the local one, and names are looked up in the system's database.
impl Zones for TimeZone {
    fn local(&self) -> TimeZone {
        self.clone()
    }

    fn named(&self, name: &str) -> Option<TimeZone> {
        Self::get(name).ok()
    }
}

/// The rules that a policy was read with.
#[derive(Clone, Debug)]
pub struct UsedZones {
    pub local: TimeZone,
    pub named: BTreeMap<String, TimeZone>,
}

impl UsedZones {
    pub fn differ_from(&self, zones: &dyn Zones) -> bool {
        self.local != zones.local()
            || self.named.iter().any(|(name, zone)| zones.named(name).as_ref() != Some(zone))
    }
}
