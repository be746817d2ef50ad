//! `cargo xtask`: every command installs what it lacks, and says so.

mod apt;
mod arch;
mod bench;
mod build;
mod cache;
mod dist;
mod fleet;
mod from_git;
mod guest;
mod image;
mod kernel;
mod plan;
mod process;
mod setup;
mod testing;

use std::process::ExitCode;

use anyhow::Result;
use arch::Arch;
use build::Built;
use clap::{Parser, Subcommand};
use guest::{Guest, Processor};
use kernel::Kernel;

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
struct Arguments {
    /// Run guests with KVM instead of software emulation
    #[arg(long, global = true)]
    kvm: bool,
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Show the agent at work on the clinic policy, in a throwaway guest
    Demo {
        #[arg(long, default_value = "newest")]
        kernel: Kernel,
        /// Show two hosts on etcd instead
        #[arg(long)]
        fleet: bool,
    },
    /// Run the unit tests, then tests/ in guests on one kernel
    Test(testing::Options),
    /// Count the instructions that rbacd and its peers add to the same work
    Bench(bench::Options),
    /// Check verdicts and growth under logins, forks, activations, reloads and kills
    Soak {
        #[arg(long, default_value = "newest")]
        kernel: Kernel,
        #[arg(long, default_value_t = 30)]
        minutes: u32,
    },
    /// Build rbacd and rbacctl
    Build {
        #[arg(long, default_value = "amd64")]
        arch: Arch,
        #[arg(long)]
        release: bool,
    },
    /// Give a shell, or run a command, in a guest with them installed
    Vm {
        #[arg(long, default_value = "newest")]
        kernel: Kernel,
        #[arg(long)]
        release: bool,
        /// Boot with systemd, sshd, cron and auditd
        #[arg(long)]
        systemd: bool,
        #[arg(last = true, value_name = "CMD")]
        command: Vec<String>,
    },
    /// Write a .deb, an .rpm and a tarball for each processor to target/dist
    Dist {
        #[arg(long, default_values = ["amd64", "arm64"])]
        arch: Vec<Arch>,
    },
    /// Have a release write its stored files to tests/stored, in a guest
    Record {
        /// The directory with its rbacd and rbacctl
        programs: std::path::PathBuf,
        /// The directory with its example policies
        policies: std::path::PathBuf,
    },
    /// Install only what building rbacd needs
    Toolchain,
    /// Run rustfmt, clippy, rustdoc and the licence check on all the code
    Lint,
    /// Install the eBPF toolchain, QEMU, etcd, the guest images and the kernels
    Setup,
}

fn main() -> ExitCode {
    perform(Arguments::parse()).map(ExitCode::from).unwrap_or_else(|error| {
        eprintln!("xtask: {error:#}");
        ExitCode::FAILURE
    })
}

fn perform(Arguments { kvm, task }: Arguments) -> Result<u8> {
    let processor = if kvm { Processor::Kvm } else { Processor::Emulated };
    let guest = |kernel: Kernel, release, options| -> Result<Guest> {
        let guest = Guest::new(kernel, processor, options)?;
        Built::with_guest_tests(kernel.arch, release)?.install(&guest)?;
        Ok(guest)
    };
    let print = |line: &str| println!("{line}");
    match task {
        Task::Demo { kernel, fleet: true } => {
            let built = Built::with_guest_tests(Arch::HOST, false)?;
            let mut demo = std::process::Command::new(built.path("rbac-rig")?);
            fleet::drive(&built, false, [kernel; 2], processor, demo.arg("demo"))?;
        }
        Task::Demo { kernel, fleet: false } => {
            return guest(kernel, false, "")?.run(guest::DEMO, print);
        }
        Task::Vm { kernel, release, systemd, command } => {
            let guest = guest(kernel, release, if systemd { guest::WITH_SYSTEMD } else { "" })?;
            return match &command[..] {
                [] => guest.interact("exec bash --login"),
                [script] => guest.run(script, print),
                words => guest.run(
                    &words
                        .iter()
                        .map(|word| process::shell_quote(word))
                        .collect::<Vec<_>>()
                        .join(" "),
                    print,
                ),
            };
        }
        Task::Test(options) => testing::test(&options, processor)?,
        Task::Bench(options) => bench::bench(&options)?,
        Task::Soak { kernel, minutes } => return testing::soak(kernel, processor, minutes),
        Task::Build { release, arch } => {
            let built = Built::product(arch, release)?;
            println!("{}\n{}", built.path("rbacd")?.display(), built.path("rbacctl")?.display());
        }
        Task::Dist { arch } => {
            let (native, directory) =
                (Built::product(Arch::HOST, true)?, build::target_dir().join("dist"));
            for arch in arch {
                let dist::Packages { deb, rpm, tarball } =
                    dist::dist(&Built::product(arch, true)?, &native, &directory)?;
                [deb, rpm, tarball].iter().for_each(|path| println!("{}", path.display()));
            }
        }
        Task::Record { programs, policies } => {
            dist::record::record(&programs, &policies, processor)?
        }
        Task::Lint => build::lint()?,
        Task::Toolchain => drop(setup::toolchain()?),
        Task::Setup => {
            setup::toolchain()?;
            setup::etcd()?;
            for kernel in
                [Kernel::OLDEST, Kernel::NEWEST, Kernel::ARM64].into_iter().chain(Kernel::BETWEEN)
            {
                println!("{}", guest::prepare(kernel)?);
            }
        }
    }
    Ok(0)
}
