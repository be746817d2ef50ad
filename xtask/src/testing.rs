//! The tests of this machine and of the guests, in one queue.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use clap::Args;

use crate::arch::Arch;
use crate::build::{Built, cargo, workspace};
use crate::guest::{DEMO, Guest, ON_TRIXIE, Processor, WITH_SYSTEMD, prepare};
use crate::kernel::Kernel;
use crate::plan::{Job, Plan, WITH_SELINUX, Work};
use crate::process::{output, run};
use crate::{dist, fleet, from_git, setup};

pub const DATA_VARIABLE: &str = "RBAC_HP_LABS";
/// A filter that starts so is for the tests with two guests.
const FLEET: &str = "fleet::";
/// Each takes 3 GB.
const MOST_GUESTS: usize = 4;

#[derive(Args)]
pub struct Options {
    /// A series such as 6.12, or `newest`, with `-arm64` for that processor; repeat it for several. The oldest loads programs fastest
    #[arg(long, default_value = "6.1")]
    kernel: Vec<Kernel>,
    /// Run what is otherwise left out: the other kernels, arm64, the fleet, the packages and the real data
    #[arg(long, conflicts_with_all = ["kernel", "filters"])]
    rest: bool,
    /// With --rest, what is left for a release, and all of it on the release build
    #[arg(long, requires = "rest")]
    long: bool,
    /// Have SELinux enforce a policy in the guests too
    #[arg(long, conflicts_with = "rest")]
    selinux: bool,
    /// Only build with `cargo install --git`, and run the demo on that
    #[arg(long, conflicts_with_all = ["rest", "filters", "selinux"])]
    from_git: bool,
    /// Only the guest tests whose names contain one of these, and no unit tests
    filters: Vec<String>,
}

/// Follows the definition of `boots`, which holds each boot's tests.
const BOOT_AFTER_BOOT: &str = r#"
modprobe loop
echo >> /guest/boots
boot=$(wc -l < /guest/boots)
/guest/tests --test-threads=1 --include-ignored --exact ${boots[boot - 1]} || exit
((boot < ${#boots[@]})) || exit 0
[ -e /run/power-cut ] && sleep 0.5 && busybox reboot -n -f
# With systemd, an orderly reboot; without it, as if the power had gone.
if [ -d /run/systemd/system ]; then systemctl reboot; else sync; sleep 0.5; busybox reboot -f; fi
sleep infinity"#;

#[derive(Default)]
struct Tally {
    passed: usize,
    /// Tests, and guests that did not run all of theirs.
    failed: Vec<String>,
}

pub fn test(options: &Options, processor: Processor) -> Result<()> {
    if options.from_git {
        return options.kernel.iter().try_for_each(|kernel| from_git::test(*kernel, processor));
    }
    let (has_host_tests, data) = (options.filters.is_empty(), real_data());
    let built = Built::with_guest_tests(Arch::HOST, options.long)?;
    let in_fleet = |kernels, filters: &[&str]| {
        let mut tests = Command::new(built.path("guests")?);
        fleet::drive(&built, true, kernels, processor, tests.arg("--test-threads=1").args(filters))
    };
    let of_fleet: Vec<&str> =
        options.filters.iter().filter_map(|it| it.strip_prefix(FLEET)).collect();
    if !of_fleet.is_empty() {
        return options.kernel.iter().try_for_each(|it| in_fleet([*it; 2], &of_fleet));
    }
    let listed = output(Command::new(built.path("guest")?).args(["--list", "--format=terse"]))?;
    let mut plan = Plan {
        tests: listed.lines().filter_map(|it| it.strip_suffix(": test")).map(Into::into).collect(),
        // A guest waits for half of its time, and for less with systemd.
        guests: (thread::available_parallelism()?.get() * 2 - usize::from(options.rest))
            .min(MOST_GUESTS),
        has_data: data.is_some(),
        jobs: Vec::new(),
    };
    let mut on_host = has_host_tests.then(|| {
        cargo(&["test", "--workspace", "--exclude", "xtask", "--tests", "--no-fail-fast"])
    });
    if options.rest {
        on_host = on_host.zip(data.as_ref()).map(|(mut tests, data)| {
            tests.args(["--", "--ignored", "hp_labs"]).env(DATA_VARIABLE, data);
            tests
        });
        if data.is_none() {
            println!(
                "left out: the tests on the HP Labs data, for want of {DATA_VARIABLE}; see docs/development.md"
            );
        }
        plan.rest();
        if options.long {
            plan.long();
        }
    } else if options.filters.is_empty() {
        setup::etcd()?;
        options.kernel.iter().for_each(|kernel| plan.suite(*kernel));
    } else {
        options.kernel.iter().for_each(|kernel| plan.matching(*kernel, &options.filters));
    }

    plan.jobs.iter().try_for_each(|job| prepare(job.kernel).map(drop))?;
    if options.selinux {
        // A boot that chooses its own security modules keeps them, and Debian 13's image has no compiler for the policy.
        let free = plan
            .jobs
            .iter_mut()
            .filter(|job| !job.options.contains("lsm=") && !job.options.contains(ON_TRIXIE));
        free.for_each(|job| job.options += &format!(" {WITH_SELINUX}"));
    }
    let (scratch, mut wares) = (tempfile::tempdir()?, BTreeMap::new());
    for arch in plan.jobs.iter().map(|job| job.kernel.arch).collect::<BTreeSet<_>>() {
        let own = Built::with_guest_tests(arch, options.long)?;
        let mut jobs = plan.jobs.iter().filter(|job| job.kernel.arch == arch);
        let mut packages = Vec::new();
        if options.rest || jobs.clone().any(Job::needs_package) {
            let dist::Packages { deb, rpm, .. } = dist::dist(&own, &built, scratch.path())?;
            if options.rest {
                dist::lint(&deb)?;
            }
            packages = vec![(deb, "/guest/rbacd.deb"), (rpm, "/guest/rbacd.rpm")];
        }
        if jobs.clone().any(Job::needs_more_packages) {
            packages.push((setup::packages_for_examples()?, "/guest/packages"));
        }
        if jobs.any(Job::needs_last_release) {
            packages.push((dist::released()?, "/guest/released.deb"));
        }
        wares.insert(arch, Wares { built: own, packages });
    }

    let tally = Guests { wares, data, processor }.run_all(on_host, &plan)?;
    tally.failed.iter().for_each(|failure| println!("failed: {failure}"));
    println!("guests: {} passed, {} failed", tally.passed, tally.failed.len());
    ensure!(tally.failed.is_empty(), "tests failed");
    ensure!(tally.passed > 0, "no test ran in a guest");
    if options.rest {
        in_fleet([Kernel::NEWEST, Kernel::OLDEST], &[])?;
    }
    Ok(())
}

pub fn soak(kernel: Kernel, processor: Processor, minutes: u32) -> Result<u8> {
    let (built, guest) =
        (Built::with_guest_tests(kernel.arch, true)?, Guest::new(kernel, processor, WITH_SYSTEMD)?);
    ensure!(kernel.arch == Arch::HOST, "the soak runs only on this processor");
    built.install(&guest)?;
    let etcd = setup::etcd()?.join("usr/bin/etcd");
    guest.add(&etcd, "/usr/bin/etcd")?;
    guest.add(built.path("guest")?, "/guest/tests")?;
    let script =
        format!("RBAC_SOAK_MINUTES={minutes} /guest/tests --test-threads=1 --nocapture boot::soak");
    guest.run(&script, |line| println!("{line}"))
}

pub fn real_data() -> Option<PathBuf> {
    let beside = workspace().join("../shared/data/hp-labs");
    std::env::var_os(DATA_VARIABLE).map(PathBuf::from).or(beside.is_dir().then_some(beside))
}

/// What the guests on one processor get.
struct Wares {
    built: Built,
    /// Each with its place in a guest.
    packages: Vec<(PathBuf, &'static str)>,
}

struct Guests {
    wares: BTreeMap<Arch, Wares>,
    data: Option<PathBuf>,
    processor: Processor,
}

impl Guests {
    /// The first to be free also runs `on_host`.
    fn run_all(&self, on_host: Option<Command>, plan: &Plan) -> Result<Tally> {
        let (on_host, queue) = (Mutex::new(on_host), Mutex::new(plan.jobs.iter().enumerate()));
        let work = || {
            let mut tally = Tally::default();
            if let Some(mut tests) = on_host.lock().ok().and_then(|mut tests| tests.take()) {
                let start = Instant::now();
                tally.failed.extend(run(&mut tests).err().map(|error| format!("[host] {error:#}")));
                println!("[host] ended after {} s", start.elapsed().as_secs());
            }
            while let Some((number, job)) = queue.lock().ok().and_then(|mut jobs| jobs.next()) {
                let (label, start) = (format!("[{} #{number}]", job.kernel), Instant::now());
                if let Err(error) = self.run(job, &label, &mut tally) {
                    tally.failed.push(format!("{label} {error:#}"));
                }
                println!("{label} ended after {} s", start.elapsed().as_secs());
            }
            tally
        };
        thread::scope(|scope| {
            let workers: Vec<_> = (0..plan.guests).map(|_| scope.spawn(work)).collect();
            workers.into_iter().try_fold(Tally::default(), |mut all, worker| {
                let tally = worker.join().map_err(|_| anyhow!("a guest's thread panicked"))?;
                all.passed += tally.passed;
                all.failed.extend(tally.failed);
                Ok(all)
            })
        })
    }

    fn run(&self, job: &Job, label: &str, tally: &mut Tally) -> Result<()> {
        println!("{label} Linux {} {}", job.kernel.cached()?.release, job.options);
        let Wares { built, packages } = &self.wares[&job.kernel.arch];
        let processor = match self.processor {
            Processor::Kvm if job.kernel.arch == Arch::HOST => Processor::Kvm,
            _ if job.has_two_cores => Processor::Emulated,
            _ => Processor::EmulatedAlone,
        };
        let guest = Guest::new(job.kernel, processor, &job.options)?;
        if job.needs_package() {
            packages.iter().try_for_each(|(package, place)| guest.add(package, place))?;
        } else {
            built.install(&guest)?;
        }
        let Work::Tests(boots) = &job.work else {
            // The demo checks each step of its own story.
            let code = guest.run(DEMO, |line| println!("{label} {line}"))?;
            ensure!(code == 0, "the demo failed");
            return Ok(());
        };
        ensure!(boots.iter().all(|tests| !tests.is_empty()), "a boot has no test");
        guest.add(built.path("guest")?, "/guest/tests")?;
        self.data.iter().try_for_each(|data| guest.add(data, "/guest/hp-labs"))?;

        let quoted: Vec<String> = boots.iter().map(|it| format!("'{}'", it.join(" "))).collect();
        let script = format!(
            "export {DATA_VARIABLE}=/guest/hp-labs; boots=({}){BOOT_AFTER_BOOT}",
            quoted.join(" ")
        );
        let (before, mut previous) = (tally.passed + tally.failed.len(), Instant::now());
        let code = guest.run(&script, |line| {
            let took = std::mem::replace(&mut previous, Instant::now()).elapsed().as_secs_f32();
            match line.strip_prefix("test ").and_then(|it| it.split_once(" ... ")) {
                Some((_, "ok")) => tally.passed += 1,
                Some((test, _)) => tally.failed.push(format!("{label} {test}")),
                None if line.is_empty() => return,
                None => return println!("{label} {line}"),
            }
            println!("{label} {line} ({took:.1}s)");
        })?;
        let (ran, all) = (tally.passed + tally.failed.len() - before, boots.concat().len());
        ensure!(ran == all, "only {ran} of {all} tests ran");
        ensure!(code == 0 || !tally.failed.is_empty(), "the guest's script exited {code}");
        Ok(())
    }
}
