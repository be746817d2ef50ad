//! Names for the uids in audit records, which a hung directory must not hold up.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use nix::unistd::User;

const PATIENCE: Duration = Duration::from_secs(1);
const MOST_HUNG: usize = 32;

#[derive(Default)]
pub struct Namer {
    /// The lookups that were not answered in time. They are not waited for again.
    hung: HashMap<u32, Receiver<Option<String>>>,
}

impl Namer {
    pub fn name_of(&mut self, uid: u32) -> Option<String> {
        if let Some(lookup) = self.hung.get(&uid) {
            let name = lookup.try_recv().ok()?;
            self.hung.remove(&uid);
            return name;
        }
        if self.hung.len() >= MOST_HUNG {
            self.hung.retain(|_, lookup| lookup.try_recv().is_err());
            return None;
        }
        let (reply, lookup) = mpsc::channel();
        let look_up =
            move || reply.send(User::from_uid(uid.into()).ok().flatten().map(|user| user.name));
        std::thread::Builder::new().name("names".into()).spawn(look_up).ok()?;
        let name = lookup.recv_timeout(PATIENCE);
        if name == Err(RecvTimeoutError::Timeout) {
            self.hung.insert(uid, lookup);
        }
        name.ok()?
    }
}
