//! A new policy or survey is drafted off the core's thread, while sessions come and go.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::anyhow;
use rbac_engine::Engine;
use rbac_host::mounts::{self, Mount};
use rbac_policy::Policy;

use super::commit::{Change, Surveyed};
use super::{Alarm, Core};
use crate::audit::Record;
use crate::failure::Failure;
use crate::kernel::Image;
use crate::policies::{Condition, Policies};
use crate::survey::Survey;

/// What a draft rests on. Only one is made at a time, so the survey and the policy stay as they are.
pub struct Basis {
    engine: Engine,
    skew: i64,
    survey: Arc<Survey>,
    /// The survey's filesystems that are no more.
    gone: BTreeSet<u32>,
    pub policies: Arc<Policies>,
}

pub struct Draft {
    pub survey: Arc<Survey>,
    /// With the survey's policy in force.
    engine: Engine,
    skew: i64,
    /// `None` if the image in force will do.
    image: Option<Image>,
    inherited: BTreeSet<u32>,
}

pub struct NewPolicy {
    pub policies: Policies,
    /// The way back from a lockout must not be refused, so only a strict change is.
    pub is_strict: bool,
    pub records: Vec<Record>,
}

/// Reasons to survey again.
#[derive(Clone, Copy, Default)]
pub struct Doubts {
    /// A link may have crossed an object's edge unseen, so every tree must be searched again.
    pub links: bool,
    /// A policy path may lead elsewhere than the survey says.
    pub paths: bool,
}

impl Basis {
    pub fn policy(&self) -> &Policy {
        self.engine.policy()
    }

    /// The survey in force, less what has gone.
    pub fn survey(&self) -> Arc<Survey> {
        let mut survey = self.survey.clone();
        if !self.gone.is_empty() {
            Arc::make_mut(&mut survey).forget(&self.gone);
        }
        survey
    }

    pub fn is_outdated_by(&self, table: &[Mount]) -> bool {
        self.gone.iter().any(|device| self.survey.has_claims_on(*device))
            || self.survey.is_outdated_by(table)
    }

    /// Compiles, unless the image would be the same and `must_compile` is false.
    pub fn draft(&self, survey: Arc<Survey>, must_compile: bool) -> Result<Draft, Failure> {
        let mut engine = self.engine.clone();
        let is_new_policy = !Arc::ptr_eq(engine.policy(), &survey.policy);
        if is_new_policy {
            engine.reload(survey.policy.clone(), false)?;
        }
        let is_same = !is_new_policy && self.gone.is_empty() && survey.layout == self.survey.layout;
        let image = (must_compile || !is_same)
            .then(|| Image::of(&engine, &survey.layout, self.skew))
            .transpose()?;
        let inherited = self
            .survey
            .layout
            .filesystems
            .keys()
            .filter(|it| !self.gone.contains(it))
            .copied()
            .collect();
        Ok(Draft { survey, engine, skew: self.skew, image, inherited })
    }
}

impl Core {
    pub fn basis(&self) -> Basis {
        Basis {
            engine: self.engine.clone(),
            skew: self.clock.skew,
            gone: self.publisher.gone_filesystems(&self.survey.layout),
            survey: self.survey.clone(),
            policies: self.policies.clone(),
        }
    }

    /// The draft's image is used if nothing but sessions has changed since. On an error, nothing
    /// has changed.
    pub async fn adopt_draft(
        &mut self,
        draft: Draft,
        policy: Option<NewPolicy>,
    ) -> Result<(), Failure> {
        let Draft { survey, engine: drafted, skew, image, inherited } = draft;
        self.doubts.paths |= survey.watches_more_than(&self.survey);
        if image.is_none() {
            self.kernel.provide(survey.needs())?;
            self.survey = survey;
            return Ok(());
        }
        if !Arc::ptr_eq(self.engine.policy(), drafted.policy()) {
            self.kernel.expects_servers = false;
            self.links_unseen = self.links_unseen.or(self.kernel.links_unseen().ok());
        }
        let is_strict = policy.as_ref().is_some_and(|it| it.is_strict);
        let mut engine = self.engine.clone();
        if policy.is_some() && !Arc::ptr_eq(engine.policy(), drafted.policy()) {
            engine.reload_as(&drafted, is_strict)?;
        }
        let image = image.filter(|_| skew == self.clock.skew && engine.compiles_like(&drafted));
        let fresh: Vec<Mount> =
            survey.mounts.iter().filter(|it| !inherited.contains(&it.device)).cloned().collect();

        // The hooks of both, for as long as either may be the one in force.
        let was_complete = self.kernel.gap().is_none();
        self.kernel.provide(survey.needs().or(self.survey.needs()))?;
        let committed = match self.kernel.gap() {
            Some(gap) if was_complete && is_strict => Err(anyhow!(gap)),
            _ => {
                let (policies, records) =
                    policy.map(|it| (Arc::new(it.policies), it.records)).unzip();
                let surveyed = Surveyed { survey, image, inherited };
                self.commit(Change {
                    engine,
                    policies,
                    surveyed: Some(surveyed),
                    is_due: !is_strict,
                    records: records.unwrap_or_default(),
                })
                .await
            }
        };
        self.kernel
            .provide(self.survey.needs())
            .unwrap_or_else(|error| log::warn!("cannot detach a hook: {error:#}"));
        committed?;
        self.erase_unmounted(&fresh);
        // One of them may have been on its way out of a new object, and ended after its search had passed.
        if let Some(before) = self.links_unseen.take_if(|_| self.survey.trees.count_awaiting() == 0)
        {
            self.doubts.links |= self.kernel.links_unseen().ok() != Some(before);
        }
        Ok(())
    }

    /// No hook could erase a filesystem that went before any image listed it, and the next one to
    /// be mounted may get its device number.
    fn erase_unmounted(&mut self, fresh: &[Mount]) {
        if fresh.is_empty() {
            return;
        }
        // Erasing one that is still there would leave its files ungoverned. The next survey tells.
        let Ok(table) = mounts::read() else {
            self.doubts.paths = true;
            return;
        };
        let mounted: BTreeSet<_> = table.iter().map(|it| (it.id, it.device, &it.point)).collect();
        let is_mounted = |it: &&Mount| mounted.contains(&(it.id, it.device, &it.point));
        let alive: BTreeSet<u32> = fresh.iter().filter(is_mounted).map(|it| it.device).collect();
        fresh
            .iter()
            .filter(|it| !alive.contains(&it.device))
            .for_each(|it| self.publisher.erase_filesystem(it.device));
    }

    /// For a policy that has just been put in force.
    pub fn begin_policy(&mut self, condition: &Condition) {
        self.mounts = self.survey.mounts.clone();
        self.is_shut = condition.is_shut();
        self.alarms.set(Alarm::StoredPolicy, condition.alarm());
        self.audit.forget_observed();
        let (policy, now) = (self.engine.policy(), self.engine.now());
        self.audit.keep_for(policy.evidence.history.after(now, &policy.zone).since(now));
        self.check_hooks();
        self.mark_lock();
    }

    /// Records name their paths by this table, even where it makes no difference to the survey.
    pub fn note_mounts(&mut self, table: Vec<Mount>) {
        self.mounts = table;
    }

    pub fn has_doubts(&self) -> bool {
        self.doubts.links || self.doubts.paths
    }

    /// From now on, the hooks tell of the next doubt.
    pub fn take_doubts(&mut self) -> Doubts {
        self.publisher.rearm_paths_notice();
        std::mem::take(&mut self.doubts)
    }

    /// After a survey that began with [`Self::take_doubts`].
    pub fn end_doubts(&self) {
        self.publisher.end_paths_notice();
    }

    /// While a switch of images has yet to settle, what to wait for before [`Self::settle`].
    pub fn settling(&self) -> Option<impl Future<Output = ()> + use<>> {
        self.publisher.settling()
    }

    /// Once a switch of images has settled.
    pub fn settle(&mut self) {
        if self.publisher.can_settle() {
            self.publisher.settle();
            self.audit.note_use(self.publisher.take_used());
        }
    }
}
