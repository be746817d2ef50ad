//! Unit tests here, then the black-box tests in a guest for each kernel.

use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Result, anyhow, ensure};
use clap::Args;

use crate::build::{Built, cargo, workspace};
use crate::guest::{DEMO, Guest, Processor, WITH_SYSTEMD};
use crate::image::{Image, Kernel};
use crate::process::{run, shell_quote};
use crate::setup;

pub const DATA_VARIABLE: &str = "RBAC_HP_LABS";

#[derive(Args)]
pub struct Options {
    /// Only this kernel
    #[arg(long)]
    kernel: Option<Kernel>,
    /// Only the guest tests whose names contain one of these, and no unit tests
    filters: Vec<String>,
}

/// Tests that need a boot of their own. Each runs the module of its name.
struct Boot {
    module: &'static str,
    options: &'static str,
    /// What to run; `tests` is the test program with this boot's selection.
    script: &'static str,
}

const SPECIAL_BOOTS: &[Boot] = &[
    Boot { module: "boot::without_bpf_lsm", options: "lsm=landlock,yama", script: "tests" },
    Boot { module: "boot::switched_off", options: "rbacd=off", script: "tests" },
    Boot { module: "boot::across_a_reboot", options: "", script: TWO_BOOTS },
    Boot { module: "boot::packaged", options: WITH_SYSTEMD, script: TWO_BOOTS },
];

const TWO_BOOTS: &str = "
if [ -e /guest/rebooted ]; then tests --skip ::before_; exit; fi
tests --skip ::after_ || exit
touch /guest/rebooted
# With systemd, an orderly reboot; without it, as if the power had gone.
if [ -d /run/systemd/system ]; then systemctl reboot; else sync; sleep 0.5; busybox reboot -f; fi
sleep infinity";

#[derive(Default)]
struct Tally {
    passed: usize,
    failed: usize,
    boots_failed: usize,
}

pub fn test(options: &Options, processor: Processor) -> Result<()> {
    let data = real_data();
    let built = Built::with_guest_tests()?;
    if options.filters.is_empty() {
        let mut unit =
            cargo(&["test", "--workspace", "--exclude", "xtask", "--lib", "--bins", "--tests"]);
        run(&mut unit)?;
        if let Some(data) = &data {
            run(unit.args(["--", "--ignored", "hp_labs"]).env(DATA_VARIABLE, data))?;
        }
    }
    // Once, before the guests would race to do it.
    Image::cached()?;
    setup::qemu()?;

    let packaged = tempfile::tempdir()?;
    let [package, _] = crate::dist::dist(&built, &packaged.path().join("dist"))?;
    let kernels = options.kernel.map_or(Kernel::ALL.to_vec(), |kernel| vec![kernel]);
    let suite = Suite {
        built: &built,
        package: &package,
        data: data.as_ref(),
        filters: &options.filters,
        processor,
    };
    let tallies = thread::scope(|scope| {
        let running: Vec<_> =
            kernels.iter().map(|kernel| scope.spawn(|| suite.on(*kernel))).collect();
        running
            .into_iter()
            .map(|it| it.join().map_err(|_| anyhow!("a guest's thread panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;

    if data.is_none() {
        println!(
            "left out: the tests on the HP Labs data, for want of {DATA_VARIABLE}; see docs/development.md"
        );
    }
    let total = |count: fn(&Tally) -> usize| tallies.iter().map(count).sum::<usize>();
    println!("guests: {} passed, {} failed", total(|it| it.passed), total(|it| it.failed));
    ensure!(total(|it| it.failed + it.boots_failed) == 0, "tests failed in a guest");
    ensure!(tallies.iter().all(|it| it.passed > 0), "no test ran in a guest");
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

struct Suite<'a> {
    built: &'a Built,
    package: &'a Path,
    data: Option<&'a PathBuf>,
    filters: &'a [String],
    processor: Processor,
}

impl Suite<'_> {
    fn on(&self, kernel: Kernel) -> Result<Tally> {
        let mut tally = Tally::default();
        let is_special = |filter: &String| filter.starts_with("boot::");
        if self.filters.is_empty() || !self.filters.iter().all(is_special) {
            let filters: Vec<String> =
                self.filters.iter().map(|filter| shell_quote(filter)).collect();
            let data = if self.data.is_some() { "--include-ignored" } else { "" };
            self.boot(
                kernel,
                "",
                &format!("{} --skip boot:: {data}", filters.join(" ")),
                "tests",
                &mut tally,
            )?;
        }
        for boot in SPECIAL_BOOTS {
            if self.filters.is_empty()
                || self
                    .filters
                    .iter()
                    .any(|filter| is_special(filter) && boot.module.starts_with(filter))
            {
                let before = tally.passed;
                self.boot(kernel, boot.options, boot.module, boot.script, &mut tally)?;
                tally.boots_failed += usize::from(tally.passed == before);
            }
        }
        if self.filters.is_empty() {
            let guest = Guest::new(kernel, self.processor, "")?;
            self.built.install(&guest)?;
            // The demo checks each step of its own story.
            let code = guest.run(DEMO, |line| println!("[{}] {line}", kernel.version()))?;
            tally.boots_failed += usize::from(code != 0);
        }
        Ok(tally)
    }

    fn boot(
        &self,
        kernel: Kernel,
        options: &str,
        selection: &str,
        script: &str,
        tally: &mut Tally,
    ) -> Result<()> {
        let guest = Guest::new(kernel, self.processor, options)?;
        if options == WITH_SYSTEMD {
            guest.add(self.package, "/guest/rbacd.deb")?;
        } else {
            self.built.install(&guest)?;
        }
        guest.add(self.built.path("guest")?, "/guest/tests")?;
        if let Some(data) = self.data {
            guest.add(data, "/guest/hp-labs")?;
        }
        let script = format!(
            "export {DATA_VARIABLE}=/guest/hp-labs; modprobe loop\n\
             tests() {{ /guest/tests --test-threads=1 {selection} \"$@\"; }}\n\
             {script}"
        );
        let mut previous = std::time::Instant::now();
        let code = guest.run(&script, |line| {
            let is_test = line.starts_with("test ") && !line.starts_with("test result");
            tally.passed += usize::from(is_test && line.ends_with(" ok"));
            tally.failed += usize::from(is_test && line.ends_with(" FAILED"));
            let took =
                std::mem::replace(&mut previous, std::time::Instant::now()).elapsed().as_secs_f32();
            if !line.is_empty() {
                println!(
                    "[{}] {line}{}",
                    kernel.version(),
                    if is_test { format!(" ({took:.1}s)") } else { String::new() }
                );
            }
        })?;
        tally.boots_failed += usize::from(code != 0);
        Ok(())
    }
}
