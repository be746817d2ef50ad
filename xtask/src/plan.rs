//! Which guest tests run on which kernel, and in which boot.

use crate::guest::{ON_TRIXIE, WITH_SYSTEMD};
use crate::kernel::Kernel;

/// The tests under this prefix need a boot of their own.
const OWN_BOOT: &str = "boot::";
/// These need data that is not in the repository.
const REAL_DATA: &str = "hp_labs::";
/// What depends most on the kernel: each hook, each filesystem, and each way of being off.
const SHORT_SET: [&str; 22] = [
    "caches::a_",
    "connections::",
    "filesystems::",
    "kernels::",
    "mappings::",
    "memory::",
    "names::",
    "narrower::",
    "network::",
    "operations::",
    "patterns::a_policy_path_owns",
    "races::",
    "record::an_access",
    "revocation::",
    "searches::a_start",
    "searches::during",
    "snapshots::",
    "starts::with_a_corrupt_store",
    "switching_off::ftrace",
    "switching_off::with_nothing",
    "symlinks::with_the_daemon_dead",
    "zones::a_zone_whose",
];

/// What depends most on the processor: the system calls' numbers and registers, and the caches.
const ARM64_SET: [&str; 7] = [
    "caches::",
    "kernels::",
    "mappings::children",
    "network::",
    "operations::",
    "revocation::",
    "tracing::a",
];

/// What tests the daemon and not the kernel. Many of these load the programs again, which takes
/// the newest kernel three times as long as the oldest.
const DAEMON_ONLY: [&str; 17] = [
    "bad_policies::",
    "caches::no_place_is_remembered",
    "composed::",
    "delegation::",
    "directory::",
    "examples::",
    "failures::",
    "leavers::",
    "mounts::a_dead_nfs_server",
    "passwords::",
    "roles::",
    "roll_out::",
    "signatures::",
    "socket::",
    "starts::",
    "temporal::",
    "zones::",
];

/// These race one core against another. Other tests get one core, which the host emulates faster.
const ON_TWO_CORES: [&str; 7] = [
    "caches::",
    "failures::a_flood",
    "failures::no_verdict",
    "interruptions::",
    "lifetimes::renames_beside",
    "races::",
    "revocation::",
];

/// So many tests take longer than a boot and a start.
const WORTH_A_BOOT: usize = 20;

fn is_in(set: &[&str], test: &str) -> bool {
    set.iter().any(|it| test.starts_with(it))
}

/// A module of tests with a guest to itself.
struct OwnBoot {
    module: &'static str,
    options: &'static [&'static str],
    /// With more than one, the tests named `boot_N_...` run in the Nth.
    boots: usize,
}

const WITHOUT_BPF: &str = "lsm=landlock,yama";
pub const WITH_SELINUX: &str = "lsm=landlock,lockdown,yama,integrity,selinux,bpf";
const OWN_BOOTS: [OwnBoot; 3] = [
    OwnBoot { module: "boot::without_bpf_lsm::", options: &[WITHOUT_BPF], boots: 1 },
    OwnBoot { module: "boot::switched_off::", options: &["rbacd=off"], boots: 1 },
    OwnBoot { module: "boot::across_a_reboot::", options: &[], boots: 2 },
];
const PACKAGED: OwnBoot =
    OwnBoot { module: "boot::packaged::", options: &[WITH_SYSTEMD], boots: 2 };
/// With systemd 252.
const SERVICES: OwnBoot =
    OwnBoot { module: "boot::services::", options: &[WITH_SYSTEMD], boots: 2 };
/// With systemd 257, which starts a unit in another way.
const SERVICES_ON_TRIXIE: OwnBoot = OwnBoot { options: &[WITH_SYSTEMD, ON_TRIXIE], ..SERVICES };
/// The roll-out on Debian's own servers.
const SERVER: OwnBoot = OwnBoot { module: "boot::server::", options: &[WITH_SYSTEMD], boots: 3 };
const EXAMPLES: OwnBoot =
    OwnBoot { module: "boot::examples::", options: &[WITH_SYSTEMD], boots: 2 };
/// A week of requests, a power cut and the report.
const EVIDENCE: OwnBoot =
    OwnBoot { module: "boot::evidence::", options: &[WITH_SYSTEMD], boots: 2 };
const LOCKED: OwnBoot = OwnBoot { module: "boot::locked::", options: &[], boots: 2 };
const LOCKED_BUT_OFF: OwnBoot =
    OwnBoot { module: "boot::locked_but_off::", options: &["rbacd=off"], boots: 2 };
const LOCKED_SERVER: OwnBoot =
    OwnBoot { module: "boot::locked_server::", options: &[WITH_SYSTEMD], boots: 2 };
const TOOLS: OwnBoot = OwnBoot { module: "boot::tools::", options: &[WITH_SYSTEMD], boots: 1 };
const WITHOUT_TRAMPOLINES: OwnBoot =
    OwnBoot { module: "boot::without_trampolines::", options: &[], boots: 1 };
/// From the last release, with live sessions.
const UPGRADE: OwnBoot =
    OwnBoot { module: "boot::maintenance::", options: &[WITH_SYSTEMD], boots: 1 };
/// The package's scripts and units, which are the same on every kernel.
const PACKAGING: [OwnBoot; 4] = [
    OwnBoot { module: "boot::beside_selinux::", options: &[WITH_SYSTEMD, WITH_SELINUX], boots: 1 },
    OwnBoot { module: "boot::rpm::", options: &[WITH_SYSTEMD], boots: 1 },
    OwnBoot { module: "boot::required::", options: &[WITH_SYSTEMD, WITHOUT_BPF], boots: 3 },
    OwnBoot { module: "boot::required_but_off::", options: &[WITH_SYSTEMD, "rbacd=off"], boots: 2 },
];

/// The work of one guest.
pub struct Job {
    pub kernel: Kernel,
    pub options: String,
    pub has_two_cores: bool,
    pub work: Work,
}

pub enum Work {
    /// The names of the tests for each boot.
    Tests(Vec<Vec<String>>),
    Demo,
}

impl Job {
    pub fn needs_package(&self) -> bool {
        self.options.contains(WITH_SYSTEMD)
    }

    pub fn needs_last_release(&self) -> bool {
        self.runs(&UPGRADE)
    }

    pub fn needs_more_packages(&self) -> bool {
        self.runs(&EXAMPLES)
    }

    fn runs(&self, boot: &OwnBoot) -> bool {
        matches!(&self.work, Work::Tests(boots) if boots.concat().iter().any(|test| test.starts_with(boot.module)))
    }
}

pub struct Plan {
    /// All that there are.
    pub tests: Vec<String>,
    /// How many guests run at once.
    pub guests: usize,
    pub has_data: bool,
    pub jobs: Vec<Job>,
}

impl Plan {
    /// What `cargo xtask test` runs.
    pub fn suite(&mut self, kernel: Kernel) {
        self.share_out(kernel, self.guests + 1, |test| !test.starts_with(REAL_DATA));
        self.boot(kernel, &LOCKED);
        OWN_BOOTS.iter().for_each(|boot| self.boot(kernel, boot));
        self.demo(kernel);
    }

    /// What `cargo xtask test --rest` runs.
    pub fn rest(&mut self) {
        self.boot(Kernel::NEWEST, &SERVER);
        self.boot(Kernel::NEWEST, &EXAMPLES);
        self.boot(Kernel::OLDEST, &EXAMPLES);
        self.boot(Kernel::OLDEST, &LOCKED_SERVER);
        self.boot(Kernel::NEWEST, &LOCKED);
        self.boot(Kernel::OLDEST, &LOCKED_BUT_OFF);
        self.boot(Kernel::OLDEST, &SERVICES);
        self.boot(Kernel::NEWEST, &SERVICES_ON_TRIXIE);
        self.boot(Kernel::OLDEST, &UPGRADE);
        PACKAGING.iter().for_each(|boot| self.boot(Kernel::OLDEST, boot));
        self.boot(Kernel::OLDEST, &EVIDENCE);
        self.boot(Kernel::NEWEST, &TOOLS);
        self.boot(Kernel::OLDEST, &TOOLS);
        self.share_out(Kernel::ARM64, 1, |test| {
            is_in(&ARM64_SET, test) && !is_in(&DAEMON_ONLY, test)
        });
        self.share_out(Kernel::NEWEST, self.guests, |test| is_in(&SHORT_SET, test));
        self.demo(Kernel::ARM64);
        self.demo(Kernel::NEWEST);
    }

    /// What `--long` adds to that, and CI has no time for.
    pub fn long(&mut self) {
        self.share_out(Kernel::NEWEST, self.guests, |test| {
            !(is_in(&SHORT_SET, test) || is_in(&DAEMON_ONLY, test) || test.starts_with(REAL_DATA))
        });
        for kernel in Kernel::BETWEEN {
            self.share_out(kernel, 1, |test| is_in(&SHORT_SET, test));
        }
        self.boot(Kernel::OLDEST, &SERVER);
        self.boot(Kernel::NEWEST, &UPGRADE);
        self.boot(Kernel::NEWEST, &LOCKED_SERVER);
        self.boot(Kernel::ARM64_TOO_OLD, &WITHOUT_TRAMPOLINES);
        OWN_BOOTS.iter().for_each(|boot| self.boot(Kernel::NEWEST, boot));
        self.share_out(Kernel::NEWEST, 1, |test| is_in(&[REAL_DATA, "failures::no_verdict"], test));
    }

    /// A module with a boot of its own is one story, so it runs whole or not at all.
    pub fn matching(&mut self, kernel: Kernel, filters: &[String]) {
        let services = if kernel == Kernel::NEWEST { &SERVICES_ON_TRIXIE } else { &SERVICES };
        let too_old = (kernel == Kernel::ARM64_TOO_OLD).then_some(&WITHOUT_TRAMPOLINES);
        let others = [services, &PACKAGED, &SERVER, &EXAMPLES, &EVIDENCE, &TOOLS, &UPGRADE]
            .into_iter()
            .chain([&LOCKED, &LOCKED_BUT_OFF, &LOCKED_SERVER])
            .chain(too_old);
        for boot in OWN_BOOTS.iter().chain(others).chain(&PACKAGING) {
            if filters.iter().any(|it| it.starts_with(OWN_BOOT) && boot.module.starts_with(it)) {
                self.boot(kernel, boot);
            }
        }
        self.share_out(kernel, self.guests, |test| filters.iter().any(|it| test.contains(it)));
    }

    fn demo(&mut self, kernel: Kernel) {
        self.jobs.push(Job {
            kernel,
            options: String::new(),
            has_two_cores: false,
            work: Work::Demo,
        });
    }

    fn share_out(&mut self, kernel: Kernel, guests: usize, is_wanted: impl Fn(&str) -> bool) {
        let can_run = |test: &str| {
            !test.starts_with(OWN_BOOT) && (self.has_data || !test.starts_with(REAL_DATA))
        };
        let wanted: Vec<_> = self.tests.iter().filter(|it| can_run(it) && is_wanted(it)).collect();
        let (racing, plain): (Vec<_>, Vec<_>) =
            wanted.into_iter().partition(|test| is_in(&ON_TWO_CORES, test));
        let guests = guests.min(plain.len().div_ceil(WORTH_A_BOOT));
        // The shares shrink, so that those which start late end with the others.
        let (mut shares, turns) = (vec![Vec::new(); guests], (0..guests).flat_map(|last| 0..=last));
        turns.cycle().zip(plain).for_each(|(share, test)| shares[share].push(test));
        for (tests, has_two_cores) in
            [(racing, true)].into_iter().chain(shares.into_iter().map(|share| (share, false)))
        {
            if !tests.is_empty() {
                let work = Work::Tests(vec![tests.into_iter().cloned().collect()]);
                self.jobs.push(Job { kernel, options: String::new(), has_two_cores, work });
            }
        }
    }

    fn boot(&mut self, kernel: Kernel, OwnBoot { module, options, boots }: &OwnBoot) {
        let tests_of = |boot: usize| {
            let prefix =
                if *boots == 1 { (*module).into() } else { format!("{module}boot_{boot}_") };
            self.tests.iter().filter(|test| test.starts_with(&prefix)).cloned().collect()
        };
        let work = Work::Tests((1..=*boots).map(tests_of).collect());
        self.jobs.push(Job { kernel, options: options.join(" "), has_two_cores: false, work });
    }
}
