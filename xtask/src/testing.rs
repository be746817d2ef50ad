//! Unit tests here, then the black-box tests in as many guests at once as there are cores.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use clap::Args;

use crate::build::{Built, cargo, workspace};
use crate::guest::{DEMO, Guest, Processor};
use crate::kernel::Kernel;
use crate::plan::{Job, Plan, Work};
use crate::process::{output, run};
use crate::{dist, fleet, setup};

pub const DATA_VARIABLE: &str = "RBAC_HP_LABS";
/// A filter that starts so is for the tests with two guests.
const FLEET: &str = "fleet::";
/// Each takes 3 GB.
const MOST_GUESTS: usize = 4;

#[derive(Args)]
pub struct Options {
    /// A series such as 6.12, or `newest`; repeat it for several. The oldest loads programs fastest
    #[arg(long, default_value = "6.1")]
    kernel: Vec<Kernel>,
    /// Run what is otherwise left out: the other kernels, the fleet, the package and the real data
    #[arg(long, conflicts_with_all = ["kernel", "filters"])]
    rest: bool,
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
    let (built, data) = (Built::with_guest_tests()?, real_data());
    let in_fleet = |kernels, filters: &[&str]| {
        let mut tests = Command::new(built.path("guests")?);
        fleet::drive(&built, kernels, processor, tests.arg("--test-threads=1").args(filters))
    };
    let of_fleet: Vec<&str> =
        options.filters.iter().filter_map(|it| it.strip_prefix(FLEET)).collect();
    if !of_fleet.is_empty() {
        return options.kernel.iter().try_for_each(|it| in_fleet([*it; 2], &of_fleet));
    }
    let listed = output(Command::new(built.path("guest")?).args(["--list", "--format=terse"]))?;
    let mut plan = Plan {
        tests: listed.lines().filter_map(|it| it.strip_suffix(": test")).map(Into::into).collect(),
        guests: thread::available_parallelism()?.get().min(MOST_GUESTS),
        has_data: data.is_some(),
        jobs: Vec::new(),
    };
    let mut unit =
        cargo(&["test", "--workspace", "--exclude", "xtask", "--lib", "--bins", "--tests"]);
    if options.rest {
        match &data {
            Some(data) => run(unit.args(["--", "--ignored", "hp_labs"]).env(DATA_VARIABLE, data))?,
            None => println!(
                "left out: the tests on the HP Labs data, for want of {DATA_VARIABLE}; see docs/development.md"
            ),
        }

        plan.rest();
    } else if options.filters.is_empty() {
        setup::etcd()?;
        run(&mut unit)?;
        options.kernel.iter().for_each(|kernel| plan.suite(*kernel));
    } else {
        options.kernel.iter().for_each(|kernel| plan.matching(*kernel, &options.filters));
    }

    // Once, before the guests would race to do it.
    setup::qemu()?;
    plan.jobs.iter().try_for_each(|job| job.kernel.cached().map(drop))?;
    let scratch = tempfile::tempdir()?;
    let mut packages = Vec::new();
    if plan.jobs.iter().any(Job::needs_package) {
        let [package, _] = dist::dist(&built, &scratch.path().join("dist"))?;
        dist::lint(&package)?;
        packages = vec![(package, "/guest/rbacd.deb"), (dist::released()?, "/guest/released.deb")];
    }

    let tally = Guests { built: &built, packages, data, processor }.run_all(&plan)?;
    tally.failed.iter().for_each(|failure| println!("failed: {failure}"));
    println!("guests: {} passed, {} failed", tally.passed, tally.failed.len());
    ensure!(tally.failed.is_empty(), "tests failed in a guest");
    ensure!(tally.passed > 0, "no test ran in a guest");
    if options.rest {
        in_fleet([Kernel::Newest, Kernel::OLDEST], &[])?;
    }
    Ok(())
}

pub fn soak(kernel: Kernel, processor: Processor, minutes: u32) -> Result<u8> {
    let (built, guest) = (Built::with_guest_tests()?, Guest::new(kernel, processor, "")?);
    built.install(&guest)?;
    guest.add(built.path("guest")?, "/guest/tests")?;
    let script =
        format!("RBAC_SOAK_MINUTES={minutes} /guest/tests --test-threads=1 --nocapture boot::soak");
    guest.run(&script, |line| println!("{line}"))
}

pub fn real_data() -> Option<PathBuf> {
    let beside = workspace().join("../shared/data/hp-labs");
    std::env::var_os(DATA_VARIABLE).map(PathBuf::from).or(beside.is_dir().then_some(beside))
}

struct Guests<'a> {
    built: &'a Built,
    /// Each with its place in a guest.
    packages: Vec<(PathBuf, &'static str)>,
    data: Option<PathBuf>,
    processor: Processor,
}

impl Guests<'_> {
    fn run_all(&self, plan: &Plan) -> Result<Tally> {
        let queue = Mutex::new(plan.jobs.iter().enumerate());
        let work = || {
            let mut tally = Tally::default();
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
        // The tests that race two cores need no package.
        let is_alone = job.needs_package() && self.processor == Processor::Emulated;
        let processor = if is_alone { Processor::EmulatedAlone } else { self.processor };
        let guest = Guest::new(job.kernel, processor, &job.options)?;
        if job.needs_package() {
            self.packages.iter().try_for_each(|(package, place)| guest.add(package, place))?;
        } else {
            self.built.install(&guest)?;
        }
        let Work::Tests(boots) = &job.work else {
            // The demo checks each step of its own story.
            let code = guest.run(DEMO, |line| println!("{label} {line}"))?;
            ensure!(code == 0, "the demo failed");
            return Ok(());
        };
        ensure!(boots.iter().all(|tests| !tests.is_empty()), "a boot has no test");
        guest.add(self.built.path("guest")?, "/guest/tests")?;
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
