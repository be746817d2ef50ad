//! This host's part in a fleet: joining it, keeping the core in step with it, and asking it for a request.

mod consultation;
mod host;
mod releases;
mod settings;

use std::cell::RefCell;
use std::rc::Rc;

pub use consultation::{Consultation, explained, unreachable};
use rbac_fleet::member::{Link, Member};
pub use settings::Settings;
use tokio::task::spawn_local;

use crate::core::Alarm;
use crate::daemon::Daemon;

const MEANWHILE: &str =
    "roles that the fleet constrains are refused, and its changes do not arrive";

pub struct Fleet {
    daemon: Rc<Daemon>,
    settings: Settings,
    /// The digest of the last head that has been dealt with, and why that was not followed.
    answer: RefCell<(Option<String>, Option<String>)>,
}

impl Fleet {
    pub fn join(daemon: &Rc<Daemon>, settings: Settings) -> Rc<Self> {
        let fleet = Rc::new(Self { daemon: daemon.clone(), settings, answer: RefCell::default() });
        match &fleet.settings.member {
            Ok(member) => {
                let (running, host) = (member.clone(), fleet.clone());
                spawn_local(async move { running.run(&*host).await });
                spawn_local(show_link(daemon.clone(), member.clone()));
                spawn_local(releases::follow(fleet.clone(), member.clone()));
            }
            Err(cause) => {
                let meanwhile = match fleet.settings.membership {
                    Some(_) => MEANWHILE,
                    None => "every constraint counts on this host alone",
                };
                let message = format!(
                    "THIS HOST IS NOT IN ITS FLEET, so {meanwhile}; mend this and restart rbacd: {cause}"
                );
                daemon.alarms.raise(Alarm::Fleet, message);
            }
        }
        fleet
    }

    pub fn is_in_touch(&self) -> bool {
        let member = self.settings.member.as_ref();
        member.is_ok_and(|member| matches!(*member.link.borrow(), Link::Up(_)))
    }
}

async fn show_link(daemon: Rc<Daemon>, member: Rc<Member>) {
    let mut links = member.link.subscribe();
    while links.changed().await.is_ok() {
        match &*links.borrow_and_update() {
            Link::Connecting => {}
            Link::Up(_) => {
                daemon.alarms.end(Alarm::Fleet);
                log::info!("in touch with the fleet {}", member.config.membership.fleet);
                member.changed.notify_one();
            }
            Link::Down(cause) => {
                let message =
                    format!("this host is out of touch with its fleet, so {MEANWHILE}: {cause}");
                daemon.alarms.raise_once(Alarm::Fleet, message);
            }
        }
    }
}
