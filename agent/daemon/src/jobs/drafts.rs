//! Puts a draft in force, and searches the trees that it leaves unsearched.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::ensure;
use rbac_protocol::Progress;
use tokio::sync::{MutexGuard, watch};

use crate::background;
use crate::core::{Alarm, Basis, Core, Draft, NewPolicy};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::policies::Version;
use crate::survey::{SearchId, Survey, Worker};

/// The right to make the next draft.
pub struct Drafter<'a> {
    daemon: &'a Rc<Daemon>,
    pub basis: Arc<Basis>,
    _drafting: MutexGuard<'a, ()>,
}

impl<'a> Drafter<'a> {
    pub async fn take(daemon: &'a Rc<Daemon>) -> Self {
        let _drafting = daemon.drafting.lock().await;
        let basis = Arc::new(daemon.core.lock().await.basis());
        Self { daemon, basis, _drafting }
    }

    pub async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Basis, &mut Worker) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let (basis, exemption) = (self.basis.clone(), self.daemon.exemption.clone());
        background::run(move || work(&basis, &mut Worker::new(exemption))).await
    }

    /// Returns the searches that this draft has made necessary. `policy` is asked at the last moment,
    /// and `adopted` is called before anyone else sees the core.
    pub async fn adopt(
        &self,
        draft: Draft,
        policy: impl FnOnce(&Core) -> Option<NewPolicy>,
        adopted: impl FnOnce(&mut Core),
    ) -> Result<Vec<Search>, Failure> {
        self.daemon.settle().await;
        let mut core = self.daemon.current().await;
        let (policy, survey) = (policy(&core), draft.survey.clone());
        core.adopt_draft(draft, policy).await?;
        self.daemon.alarms.set(Alarm::Mounts, survey.fault());
        adopted(&mut core);
        drop(core);
        // A link or a move that began under the old image must have ended before a search begins.
        self.daemon.settle().await;
        self.daemon.must_survey.notify_one();
        self.daemon.must_copy.notify_one();
        Ok(start_searches(self.daemon, &survey))
    }

    /// For a draft that has the policy in force. What its survey has found of the paths is stored.
    pub async fn adopt_survey(
        &self,
        draft: Draft,
        adopted: impl FnOnce(&mut Core),
    ) -> Result<(), Failure> {
        let targets = draft.survey.targets.clone();
        let revised = |core: &Core| {
            let current = &core.policies().current;
            let version =
                (targets != current.targets).then(|| Version { targets, ..current.clone() })?;
            Some(NewPolicy {
                policies: core.policies().revised(version),
                is_strict: false,
                records: Vec::new(),
            })
        };
        self.adopt(draft, revised, adopted).await.map(drop)
    }

    /// The basis is by now the last holder of what has been replaced.
    pub async fn end(self) {
        let Self { basis, _drafting, .. } = self;
        drop(_drafting);
        background::discard(basis).await;
    }
}

/// Its sender is dropped once the result is in force.
pub type Search = watch::Receiver<Progress>;

pub async fn wait_for(searches: Vec<Search>, mut watch: impl FnMut(Progress)) {
    for mut search in searches {
        while search.changed().await.is_ok() {
            watch(*search.borrow_and_update());
        }
    }
}

/// Also ends those that no tree waits for any more.
pub fn start_searches(daemon: &Rc<Daemon>, survey: &Arc<Survey>) -> Vec<Search> {
    let (wanted, mut running) = (survey.trees.searches(), daemon.searches.borrow_mut());
    running.retain(|id, _| wanted.contains(id));
    let missing: Vec<SearchId> =
        wanted.into_iter().filter(|id| !running.contains_key(id)).collect();
    let start = |id| {
        let (progress, search) = watch::channel(Progress { scanned: 0, at_most: 0 });
        let (wanted, is_wanted) = watch::channel(());
        running.insert(id, wanted);
        tokio::task::spawn_local(search_and_record(
            daemon.clone(),
            survey.clone(),
            id,
            progress,
            is_wanted,
        ));
        search
    };
    missing.into_iter().map(start).collect()
}

async fn search_and_record(
    daemon: Rc<Daemon>,
    survey: Arc<Survey>,
    id: SearchId,
    progress: watch::Sender<Progress>,
    is_wanted: watch::Receiver<()>,
) {
    let (exemption, reporter) = (daemon.exemption.clone(), progress.clone());
    let found = background::run(move || {
        Ok::<_, Failure>(survey.search(id, &mut Worker::new(exemption), |so_far| {
            reporter.send_replace(so_far);
            ensure!(is_wanted.has_changed().is_ok(), "it is no longer needed");
            Ok(())
        }))
    });
    let found = found.await;
    let drafter = Drafter::take(&daemon).await;
    if daemon.searches.borrow().contains_key(&id) {
        let record = move |basis: &Basis, _: &mut Worker| {
            let mut survey = basis.survey();
            Arc::make_mut(&mut survey).record(found?);
            let must_compile = survey.targets != basis.policies.current.targets;
            basis.draft(survey, must_compile)
        };
        let recorded =
            async { drafter.adopt_survey(drafter.work(record).await?, |_| {}).await }.await;
        if let Err(failure) = recorded {
            daemon.searches.borrow_mut().remove(&id);
            let message = format!("cannot look for hard links: {failure}; rbacd keeps trying");
            daemon.alarms.raise(Alarm::Survey, message);
            daemon.must_survey.notify_one();
        }
    }
    drafter.end().await;
}
