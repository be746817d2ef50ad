//! The lock, and the objects that come with it.

pub use rbac_common::BuiltIn;
use rbac_terms::{DomainId, Location, Mode, ObjectId, Op};

use super::{Object, Policy};
use crate::keys::Key;

#[derive(Debug)]
pub struct Lock {
    pub at: Location,
    pub signers: Vec<Key>,
    pub quorum: usize,
    pub mode: Mode,
}

impl Lock {
    pub fn is_enforced(&self) -> bool {
        self.mode == Mode::Enforce
    }
}

/// Its paths, and what is public there. Those that lead through a symlink keep root from changing that.
fn files_of(object: BuiltIn) -> (&'static [&'static str], &'static [Op]) {
    match object {
        BuiltIn::Kernel => {
            (&["/lib/modules", "/usr/lib/modules", "/proc/sys/kernel/modprobe"], &[Op::Read])
        }
        BuiltIn::Disks => (&[], &[]),
        BuiltIn::Clock => (
            &[
                "/etc/localtime",
                "/etc/adjtime",
                "/usr/share/zoneinfo",
                "/usr/lib/clock-epoch",
                "/var/lib/systemd/timesync",
            ],
            &[Op::Read],
        ),
        BuiltIn::Programs => (PROGRAMS, &[Op::Read, Op::Execute]),
        BuiltIn::State => (
            &["/var/lib/rbac", "/run/rbac", "/var/run/rbac", "/sys/fs/bpf/rbacd", "/run/rbac-bpf"],
            &[Op::Read],
        ),
    }
}

const PROGRAMS: &[&str] = &[
    "/sbin/rbacd",
    "/usr/sbin/rbacd",
    "/bin/rbacctl",
    "/usr/bin/rbacctl",
    "/usr/lib/x86_64-linux-gnu/security/pam_rbac.so",
    "/usr/lib/aarch64-linux-gnu/security/pam_rbac.so",
    "/lib64/security/pam_rbac.so",
    "/usr/lib64/security/pam_rbac.so",
    "/etc/pam.d/rbacctl",
    "/etc/rbac/fleet.toml",
    "/usr/lib/systemd/system/rbacd.service",
    "/usr/lib/systemd/system/rbacd.service.d",
    "/usr/lib/systemd/system/rbacd-required.service",
    "/etc/systemd/system/rbacd.service",
    "/etc/systemd/system/rbacd.service.d",
    "/etc/systemd/system/rbacd-required.service",
    "/etc/systemd/system/sysinit.target.wants/rbacd.service",
    "/etc/systemd/system/sysinit.target.wants/rbacd-required.service",
    "/run/systemd/system/rbacd.service",
    "/run/systemd/system/rbacd.service.d",
];

impl Policy {
    pub(crate) fn add_lock(&mut self, lock: Lock) {
        for built_in in BuiltIn::ALL {
            let (paths, public) = files_of(built_in);
            let object = Object {
                at: lock.at,
                paths: paths.iter().map(|path| ((*path).to_owned(), lock.at)).collect(),
                ports: Vec::new(),
                public: public.to_vec(),
                partly_public: Vec::new(),
                mode: lock.mode,
                log_allowed: false,
                sockets: false,
                core_dumps: true,
                domain: DomainId::default(),
                level: None,
                needs_grant: true,
                categories: Default::default(),
                description: None,
            };
            self.objects.push(built_in.name().into(), object);
        }
        self.lock = Some(lock);
    }

    /// Whether it has a lock, and not in audit mode.
    pub fn is_locked(&self) -> bool {
        self.lock.as_ref().is_some_and(Lock::is_enforced)
    }

    pub fn built_in(&self, object: BuiltIn) -> Option<ObjectId> {
        self.lock.as_ref().and_then(|_| self.objects.id(object.name()))
    }

    pub fn is_built_in(&self, object: ObjectId) -> bool {
        BuiltIn::ALL.into_iter().any(|it| self.built_in(it) == Some(object))
    }
}
