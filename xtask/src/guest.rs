//! One throwaway QEMU guest: files in, a script's output and exit code out.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::arch::Arch;
use crate::kernel::Kernel;
use crate::process::run;
use crate::{image, setup};

/// A boot option.
pub const WITH_SYSTEMD: &str = "guest_init=/lib/systemd/systemd";
/// A boot option that takes Debian 13 for the root filesystem. The kernel passes over it.
pub const ON_TRIXIE: &str = "guest_suite=trixie";

const SELINUX: &str = include_str!("../guest/selinux");
pub const DEMO: &str = include_str!("../guest/demo");

/// A guest that prints nothing for this long has hung.
const SILENCE: Duration = Duration::from_secs(600);
/// A boot that takes longer has probably hung. Its second try is given all of [`SILENCE`].
const FIRST_BOOT: Duration = Duration::from_secs(300);
/// The line that a guest prints when its script starts.
const BOOTED: &str = "xtask: booted";

#[derive(Clone, Copy, PartialEq)]
pub enum Processor {
    Emulated,
    /// One emulated core, which gets more done than two while each of the host's runs a guest.
    EmulatedAlone,
    Kvm,
    /// One emulated core whose clock advances a nanosecond for each instruction.
    Counting,
}

/// Makes what a guest on `kernel` needs, before several would race to. Returns its release.
pub fn prepare(kernel: Kernel) -> Result<String> {
    setup::qemu(kernel.arch)?;
    image::bookworm(kernel.arch)?;
    Ok(kernel.cached()?.release)
}

pub struct Guest {
    work: TempDir,
    kernel: Kernel,
    processor: Processor,
    boot_options: String,
    /// Options of its network. It has none without them.
    forwards: String,
    /// A root disk that keeps what the guest writes.
    own_disk: Option<PathBuf>,
    must_stop: AtomicBool,
}

impl Guest {
    pub fn new(kernel: Kernel, processor: Processor, boot_options: &str) -> Result<Self> {
        ensure!(
            processor != Processor::Kvm || kernel.arch == Arch::HOST,
            "KVM cannot run {kernel}"
        );
        let work = tempfile::tempdir()?;
        let (forwards, own_disk, must_stop) = Default::default();
        Ok(Self {
            work,
            kernel,
            processor,
            boot_options: boot_options.to_owned(),
            forwards,
            own_disk,
            must_stop,
        })
    }

    /// Has `command` serve each connection to this port of 10.0.2.100. The guest's network exists
    /// only inside QEMU, and leads nowhere else.
    pub fn forward(&mut self, port: u16, command: &str) {
        self.forwards +=
            &format!(",guestfwd=tcp:10.0.2.100:{port}-cmd:{}", command.replace(',', ",,"));
    }

    pub fn write_to(&mut self, root: &Path) {
        self.own_disk = Some(root.to_owned());
    }

    pub fn arch(&self) -> Arch {
        self.kernel.arch
    }

    /// Ends [`Self::run`], from another thread.
    pub fn stop(&self) {
        self.must_stop.store(true, Ordering::Relaxed);
    }

    /// Copies a file or a directory to the absolute path `target` in the guest.
    pub fn add(&self, source: &Path, target: &str) -> Result<()> {
        let staged = self.staged(target)?;
        run(Command::new("cp").args(["-rL", "--no-target-directory"]).arg(source).arg(&staged))?;
        run(Command::new("chmod").args(["-R", "u+w,a+rX,go-w"]).arg(staged))
    }

    /// Runs `script` on this terminal and returns its exit code.
    pub fn interact(&self, script: &str) -> Result<u8> {
        run(&mut self.qemu(script, "signal=off")?)?;
        self.exit_code()
    }

    /// Runs `script`, passing on each line that it prints, and returns its exit code.
    pub fn run(&self, script: &str, mut on_line: impl FnMut(&str)) -> Result<u8> {
        let has_selinux = self.boot_options.contains("selinux");
        let first =
            if has_selinux { format!("(\n{SELINUX}\n); (($? == 0)) &&") } else { String::new() };
        let script =
            format!("exec < /dev/null > >(cat) 2>&1\necho {BOOTED}\n{first} (\n{script}\n)");
        let script = format!(
            "{script}\nstatus=$?; exec >&- 2>&-; timeout 5 tail -s 0.05 --pid=$! -f /dev/null; exit $status"
        );
        let mut has_spoken = false;
        let mut ending = self.emulate(&script, FIRST_BOOT, &mut |line| {
            has_spoken = true;
            on_line(line);
        })?;
        // A boot can end or hang. No test has begun then, so a second try hides no failure.
        if !has_spoken
            && !self.must_stop.load(Ordering::Relaxed)
            && let Err(error) = self.exit_code()
        {
            eprintln!("xtask: trying once more, as QEMU ended with {ending} and {error}");
            ending = self.emulate(&script, SILENCE, &mut on_line)?;
        }
        self.exit_code().with_context(|| format!("QEMU ended with {ending}"))
    }

    fn emulate(
        &self,
        script: &str,
        boot_limit: Duration,
        on_line: &mut dyn FnMut(&str),
    ) -> Result<ExitStatus> {
        let mut qemu = self.qemu(script, "signal=on")?;
        let mut qemu = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
        let printed = BufReader::new(qemu.stdout.take().context("QEMU has no output")?);
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            printed.split(b'\n').map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let mut deadline = Instant::now() + boot_limit;
        loop {
            match lines.recv_timeout(Duration::from_millis(500)) {
                Ok(line) => {
                    deadline = Instant::now() + SILENCE;
                    match String::from_utf8_lossy(&line).trim_end_matches('\r') {
                        BOOTED => {}
                        line => on_line(line),
                    }
                }
                Err(RecvTimeoutError::Disconnected) => break,
                Err(_) if Instant::now() < deadline && !self.must_stop.load(Ordering::Relaxed) => {}
                Err(RecvTimeoutError::Timeout) => {
                    qemu.kill()?;
                    break;
                }
            }
        }
        Ok(qemu.wait()?)
    }

    fn staged(&self, target: &str) -> Result<PathBuf> {
        let staged = self.work.path().join("files").join(target.trim_start_matches('/'));
        fs::create_dir_all(staged.parent().context("a guest path has no directory")?)?;
        Ok(staged)
    }

    fn qemu(&self, script: &str, terminal: &str) -> Result<Command> {
        fs::write(self.staged("/guest/run")?, script)?;
        run(Command::new("tar")
            .args(["--create", "--file=files.tar", "--mode=a+rX,go-w", "-C", "files", "."])
            .current_dir(&self.work))?;

        let root = match &self.own_disk {
            Some(disk) => (disk.clone(), "cache=unsafe"),
            None if self.boot_options.contains(ON_TRIXIE) => (image::trixie()?, "snapshot=on"),
            None => (image::bookworm(self.arch())?, "snapshot=on"),
        };
        let kernel = self.kernel.cached()?.directory;
        let mut qemu = setup::qemu(self.arch())?;
        qemu.current_dir(&self.work).args(["-nodefaults", "-display", "none", "-m", "3G"]);
        qemu.args(match self.processor {
            Processor::Emulated => &["-accel", "tcg,thread=multi", "-smp", "2"][..],
            Processor::EmulatedAlone => &["-accel", "tcg", "-smp", "1"],
            Processor::Kvm => &["-accel", "kvm", "-cpu", "host", "-smp", "2"],
            Processor::Counting => &["-accel", "tcg", "-smp", "1", "-icount", "shift=0,sleep=off"],
        });
        if self.arch() == Arch::Amd64
            && matches!(self.processor, Processor::Emulated | Processor::EmulatedAlone)
        {
            // Without it, the first random number costs a second of gathering entropy.
            qemu.args(["-cpu", "qemu64,+rdrand"]);
        }
        qemu.arg("-kernel").arg(kernel.join("vmlinuz"));
        qemu.arg("-initrd").arg(kernel.join("initrd"));
        let options =
            "quiet mitigations=off cryptomgr.notests no_timer_check rcupdate.rcu_expedited=1";
        // Zeroing every allocation is slow under emulation. What is counted keeps Debian's setting.
        let hasty = match self.processor {
            Processor::Emulated | Processor::EmulatedAlone => "init_on_alloc=0",
            Processor::Kvm | Processor::Counting => "",
        };
        // As auditd's own rules set it. A sender that passes the default of 64 can miss its wake-up, and
        // then sleeps for a minute.
        let backlog = "audit_backlog_limit=8192";
        let console = if self.arch() == Arch::Arm64 { "ttyAMA0" } else { "ttyS0" };
        qemu.arg("-append")
            .arg(format!("console={console} {options} {hasty} {backlog} {}", self.boot_options));
        for (disk, access) in
            [root, ("files.tar".into(), "readonly=on"), (kernel.join("modules.img"), "readonly=on")]
        {
            let disk = disk.display().to_string().replace(',', ",,");
            qemu.arg("-drive").arg(format!("file={disk},format=raw,if=virtio,{access}"));
        }
        if !self.forwards.is_empty() {
            qemu.arg("-netdev").arg(format!("user,id=net,restrict=on,ipv6=off{}", self.forwards));
            qemu.args(["-device", "virtio-net-pci,netdev=net,romfile="]);
        }
        qemu.args(["-device", "virtio-rng-pci", "-serial", "file:console"]);
        qemu.arg("-chardev").arg(format!("stdio,id=script,{terminal}"));
        qemu.args(["-chardev", "file,id=exit,path=exit-code"]);
        qemu.args(match self.arch() {
            Arch::Amd64 => &["-serial", "chardev:script", "-serial", "chardev:exit"][..],
            // The first port is only there so that the others get the same names as on x86.
            Arch::Arm64 => &[
                "-machine",
                "virt",
                "-cpu",
                "neoverse-n1",
                "-device",
                "pci-serial",
                "-device",
                "pci-serial,chardev=script",
                "-device",
                "pci-serial,chardev=exit",
            ],
        });
        Ok(qemu)
    }

    fn exit_code(&self) -> Result<u8> {
        let read = |name: &str| {
            let bytes = fs::read(self.work.path().join(name)).unwrap_or_default();
            String::from_utf8_lossy(&bytes).into_owned()
        };
        match read("exit-code").trim().parse() {
            Ok(code) => Ok(code),
            Err(_) => bail!("the guest gave no result. Its console:\n{}", read("console")),
        }
    }
}
