use std::rc::Rc;
use std::sync::Arc;

pub use anyhow::Result;
pub use rbac_engine::Engine;
use rbac_fleet::config::Config;
pub use rbac_fleet::member::Link;
pub use rbac_host::since_boot;
use rbac_policy::Policy;
pub use rbac_rig::cluster::{Cluster, PREFIX};
pub use rbac_rig::keys;
pub use rbac_rig::relay::{Relay, Wire};
pub use rbac_rig::simulated::{Machine, Simulated, block_on, effect, policy, wait_until};
use rbac_terms::Event;
pub use rbac_terms::{DAY, HOUR, Instant, Reason, Refusal, SECOND, SessionId};

/// Seconds.
pub const LEASE: i64 = 6;

pub fn at(time: &str) -> Instant {
    time.parse::<jiff::Timestamp>().unwrap().into()
}

pub struct Fleet {
    pub cluster: Cluster,
    pub policy: Arc<Policy>,
    /// The true time less the boot clock. It starts on a Wednesday.
    pub skew: i64,
    pub settings: String,
}

pub struct Host {
    pub machine: Rc<Machine>,
    pub wire: Relay,
    pub config: Config,
    pub daemon: Option<Simulated>,
    pub policy: Arc<Policy>,
}

impl Fleet {
    pub fn new(policy: &str) -> Result<Self> {
        Self::on(Cluster::start(1, false, &[])?, policy)
    }

    pub fn on(cluster: Cluster, policy: &str) -> Result<Self> {
        let skew = at("2027-03-03T12:00Z").since(Instant(since_boot()?));
        let policy = rbac_rig::simulated::policy(policy)?;
        Ok(Self { cluster, policy, skew, settings: format!("lease = '{LEASE}s'") })
    }

    pub fn set_time(&mut self, time: &str) {
        self.skew = at(time).since(Instant(since_boot().unwrap()));
    }

    /// It has no daemon yet. Its agent has the keys of the signer and of bob.
    pub fn machine(&self, name: &str, lead: i64) -> Result<Host> {
        let (wire, cluster) = (Relay::default(), &self.cluster);
        let endpoints = cluster.addresses().into_iter().map(|it| wire.listen(cluster.ip(), it));
        let text = cluster.config(name, &endpoints.collect::<Result<Vec<_>>>()?, &self.settings)?;
        let machine = Machine::at(Instant(since_boot()?).plus(self.skew + lead))?;
        let signer = std::fs::read(cluster.path().join("signer"))?;
        machine.agent.replace(vec![ssh_key::PrivateKey::from_openssh(signer)?, keys::of("bob")]);
        Ok(Host {
            machine,
            wire,
            config: Config::parse(&text, cluster.path())?,
            daemon: None,
            policy: self.policy.clone(),
        })
    }

    pub async fn hosts<const N: usize>(&self, names: [&str; N]) -> Result<[Host; N]> {
        let mut hosts = names.map(|name| self.machine(name, 0).unwrap());
        for host in &mut hosts {
            host.join().await?;
        }
        Ok(hosts)
    }
}

impl Host {
    pub fn start(&mut self, is_member: bool) -> Result<()> {
        self.daemon = None;
        self.daemon =
            Some(self.machine.start(&self.policy, is_member.then(|| self.config.clone()))?);
        Ok(())
    }

    pub async fn join(&mut self) -> Result<()> {
        self.start(true)?;
        self.settled().await
    }

    /// Leaves the keys of these users in its agent.
    pub fn signs_as(&self, users: &[&str]) {
        self.machine.agent.replace(users.iter().map(|it| keys::of(it)).collect());
    }

    /// Has its directory call `written` by the name `real`.
    pub fn spells(&self, written: &str, real: &str) {
        let person = rbac_terms::Person { name: real.into(), groups: vec!["staff".into()] };
        self.machine
            .directory
            .borrow_mut()
            .extend([written, real].map(|it| (it.into(), person.clone())));
    }

    /// Returns once it has taken in all that etcd has now.
    pub async fn hears(&self) -> Result<()> {
        wait_until("it has heard", async || self.share([].into(), |_| Ok(())).await.is_ok()).await
    }

    /// Whether what the event says is so, by all that etcd has now.
    pub async fn finds(&self, event: &str) -> bool {
        self.hears().await.unwrap();
        is_so(&self.current().await.unwrap(), event)
    }

    pub fn link(&self) -> Link {
        self.member.as_ref().unwrap().link.borrow().clone()
    }

    /// It is in touch, and has told the fleet all that it has to tell.
    pub async fn settled(&self) -> Result<()> {
        self.until("the host has settled", |engine| {
            matches!(self.link(), Link::Up(_))
                && engine.unsettled().next().is_none()
                && !engine.has_unsent()
        })
        .await
    }

    pub async fn down_for(&self, cause: &str) -> Result<()> {
        wait_until(cause, async || matches!(self.link(), Link::Down(it) if it.contains(cause)))
            .await
    }

    pub async fn until(&self, what: &str, condition: impl Fn(&Engine) -> bool) -> Result<()> {
        wait_until(what, async || condition(&self.current().await.unwrap())).await
    }

    /// Waits until what the event says is so.
    pub async fn sees(&self, event: &str) -> Result<()> {
        self.until(event, |engine| is_so(engine, event)).await
    }

    pub async fn has(&self, session: SessionId, role: &str) -> bool {
        has(&self.current().await.unwrap(), session, role)
    }

    pub async fn loses(&self, session: SessionId, role: &str) -> Result<()> {
        self.until(&format!("{role} has ended"), |engine| !has(engine, session, role)).await
    }

    /// Activates the role and gives it back.
    pub async fn uses(&self, user: &str, role: &str) -> Result<()> {
        self.close(self.open(user, &[role]).await?).await?;
        if self.member.is_some() { self.settled().await } else { Ok(()) }
    }

    pub async fn gets(&self, user: &str, role: &str) -> Result<SessionId> {
        let mut session = None;
        wait_until(&format!("{user} gets {role}"), async || {
            session = self.open(user, &[role]).await.ok();
            session.is_some()
        })
        .await?;
        Ok(session.unwrap())
    }

    pub async fn refuses(&self, user: &str, role: &str, reason: Reason) {
        is_refused(self.open(user, &[role]).await, reason);
    }

    /// Returns when the host has run for this many more seconds.
    pub async fn runs_for(&self, seconds: i64) -> Result<()> {
        let end = since_boot()? + seconds * SECOND;
        wait_until("the time has passed", async || since_boot().unwrap() > end).await
    }
}

impl std::ops::Deref for Host {
    type Target = Simulated;

    fn deref(&self) -> &Simulated {
        self.daemon.as_ref().unwrap()
    }
}

pub fn has(engine: &Engine, session: SessionId, role: &str) -> bool {
    engine.session(session).is_ok_and(|it| it.activation(role).is_some())
}

pub fn is_so(engine: &Engine, event: &str) -> bool {
    let Ok(Event::Set(fact, value)) = event.parse() else { panic!("{event} sets nothing") };
    engine.is_so(&fact) == value
}

#[track_caller]
pub fn is_refused<T: std::fmt::Debug>(outcome: Result<T>, reason: Reason) {
    let refusal = outcome.unwrap_err().downcast::<Refusal>().unwrap();
    assert_eq!(refusal.rule(), reason, "{refusal}");
}
