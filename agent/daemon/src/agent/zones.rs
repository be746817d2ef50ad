//! Follows changes to the rules of time zones, and to the host's own zone.

use std::sync::Arc;

use rbac_host::zones::HostZones;

use super::origin::Origin;
use super::{Agent, Alarm, Change, Failure};
use crate::store::Policies;

impl Agent {
    /// Returns false if it should be tried again.
    pub fn follow_zones(&mut self) -> bool {
        let known = self.policies.current.zones.clone();
        if self.is_shut || !HostZones::remembering(known).have_changed() {
            self.alarms.remove(&Alarm::Zones);
            return true;
        }
        self.tick();
        let outcome = self.load_zones();
        let fault = outcome.as_ref().err();
        self.set_alarm(
            Alarm::Zones,
            fault.map(|it| format!("cannot follow new time zone rules: {it}")),
        );
        outcome.is_ok()
    }

    /// The text is the same, so objects keep their numbers and the survey stands.
    fn load_zones(&mut self) -> Result<(), Failure> {
        let Origin { loaded, version, condition } =
            Origin::stored(&self.policies.current, self.engine.now())?;
        let mut engine = self.engine.clone();
        engine.reload(Arc::new(loaded.policy), false)?;
        let policies = Arc::new(Policies { current: version, ..(*self.policies).clone() });
        self.commit(Change { policies: Some(policies), is_due: true, ..engine.into() })?;
        self.judge_policy(&condition);
        self.announce_policy("zones", "rbacd", &[]);
        Ok(())
    }
}
