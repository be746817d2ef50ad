//! Where the rules of time zones come from.

use jiff::tz::TimeZone;

pub trait Zones {
    /// The zone of a policy that names none.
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
