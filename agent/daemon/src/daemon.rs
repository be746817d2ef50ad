//! The parts, and what the jobs and requests that join them share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Weak;

use rbac_engine::Revocations;
use rbac_host::spare::Boot;
use rbac_policy::Policy;
use tokio::sync::{Mutex, MutexGuard, Notify, watch};

use crate::accounts::Accounts;
use crate::attempts::Attempts;
use crate::cli::Arguments;
use crate::core::{Alarms, Core};
use crate::kernel::Exemption;
use crate::policies::Policies;
use crate::policies::lock::require_usual_places;
use crate::survey::SearchId;

/// What the spare was last written with.
#[derive(Default)]
pub struct Noted {
    pub boot: Boot,
    /// Those for which `boot` was made.
    pub policies: Weak<Policies>,
    pub revocations: Option<Revocations>,
}

/// Lives on the main thread. Locks are taken in the order of these fields.
pub struct Daemon {
    /// Held while a policy's files are read, so that reloads take effect in order.
    pub loading: Mutex<()>,
    /// Held from a draft's basis until its adoption.
    pub drafting: Mutex<()>,
    /// Held while the files beside the ledger are written.
    pub copying: Mutex<Noted>,
    pub core: Mutex<Core>,

    pub accounts: Accounts,
    pub alarms: Rc<Alarms>,
    /// `fleet.toml` was there at the start, usable or not.
    pub is_in_fleet: bool,
    /// The policy that is about to take effect, whose confined users must stay listed.
    pub next_policy: RefCell<Weak<Policy>>,
    pub exemption: Exemption,
    pub attempts: Attempts,
    /// The searches that are running. Dropping a sender ends one.
    pub searches: RefCell<BTreeMap<SearchId, watch::Sender<()>>>,
    /// The core may have something new to wake up for.
    pub changed: Notify,
    /// The survey in force may need to be made again.
    pub must_survey: Notify,
    pub must_copy: Notify,
    pub has_opened_session: Notify,
    /// The mounts must be read again.
    pub have_mounts_changed: Cell<bool>,
    /// During the first start after a boot with `rbacd=off`.
    pub was_switched_off: Cell<bool>,

    /// Or why this daemon cannot have a lock.
    pub has_usual_places: Result<(), String>,
    pub policy_path: String,
    pub state_directory: PathBuf,
    pub max_user_sessions: usize,
}

impl Daemon {
    pub fn new(
        core: Core,
        accounts: Accounts,
        alarms: Rc<Alarms>,
        is_in_fleet: bool,
        exemption: Exemption,
        policy_path: String,
        arguments: &Arguments,
    ) -> Self {
        Self {
            loading: Mutex::default(),
            drafting: Mutex::default(),
            copying: Mutex::default(),
            core: Mutex::new(core),
            accounts,
            alarms,
            is_in_fleet,
            next_policy: RefCell::default(),
            exemption,
            attempts: Attempts::default(),
            searches: RefCell::default(),
            changed: Notify::new(),
            must_survey: Notify::new(),
            must_copy: Notify::new(),
            has_opened_session: Notify::new(),
            have_mounts_changed: Cell::new(false),
            was_switched_off: Cell::new(false),
            has_usual_places: require_usual_places(arguments).map_err(|it| it.to_string()),
            policy_path,
            state_directory: arguments.state.clone(),
            max_user_sessions: arguments.max_user_sessions,
        }
    }

    /// The core, brought up to the present.
    pub async fn current(&self) -> MutexGuard<'_, Core> {
        let mut core = self.core.lock().await;
        core.tick().await;
        self.changed.notify_one();
        core
    }

    /// Whether a policy that the fleet has released is in force, and not the host's own file.
    pub fn follows_fleet(&self, core: &Core) -> bool {
        self.is_in_fleet && core.policies().current.digest.is_some()
    }

    /// Returns once the last switch of images has settled.
    pub async fn settle(&self) {
        loop {
            let Some(settling) = self.core.lock().await.settling() else { return };
            settling.await;
            self.core.lock().await.settle();
        }
    }
}
