//! Loading the eBPF object and attaching its programs.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use aya::maps::Map;
use aya::programs::links::FdLink;
use aya::programs::{Program, ProgramError};
use aya::{Btf, Ebpf, EbpfLoader, include_bytes_aligned};
use rbac_host::readiness::{KERNEL_BTF, LOAD_REFUSED_FIX};

use super::features::{Features, REVALIDATING_HOOK};
use super::pins::map_pins;
use crate::syscalls::query_clock;

static OBJECT: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));
const CLOCK_PROGRAM: &str = "do_adjtimex";
const EXIT_PROGRAM: &str = "sched_process_exit";

pub struct Programs {
    pub object: Ebpf,
    hooks: Vec<&'static str>,
    trace: bool,
}

/// Tells one build's programs from another's.
pub fn fingerprint(trace: bool) -> String {
    let mut hasher = DefaultHasher::new();
    // Traced programs write to a map that only their own daemon has.
    (OBJECT, trace.then(std::process::id)).hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

impl Programs {
    /// Makes the maps, or takes up those that are pinned. With no `set`, nothing is pinned.
    pub fn open(set: Option<&Path>, trace: bool) -> Result<Self> {
        let features = Features::of(
            &fs::read(KERNEL_BTF).with_context(|| format!("cannot read {KERNEL_BTF}"))?,
        )?;
        let trace_flag = u32::from(trace);
        let mut loader = EbpfLoader::new();
        loader
            // The object has no relocations; the offsets below take their place.
            .btf(None)
            .allow_unsupported_maps()
            .override_global("OFFSETS", features.offsets.as_slice(), true)
            .override_global("DENTRY_ARGUMENTS", features.dentry_arguments.as_slice(), true)
            .override_global("TRACE", &trace_flag, true);
        if !trace {
            loader.map_max_entries("AYA_LOGS", 4096);
        }
        for (name, path) in set.into_iter().flat_map(map_pins) {
            loader.map_pin_path(name, path);
        }
        let patched = super::offsets::apply(OBJECT, &features.offsets)?;
        let object = loader
            .load(bytemuck::cast_slice(&patched))
            .with_context(|| format!("the kernel refused the BPF maps; {LOAD_REFUSED_FIX}"))?;
        Ok(Self { object, hooks: features.hooks, trace })
    }

    pub fn load_all(&mut self) -> Result<()> {
        self.load(&[&self.hooks[..], &[CLOCK_PROGRAM, EXIT_PROGRAM]].concat())
    }

    fn load(&mut self, names: &[&str]) -> Result<()> {
        let btf = Btf::from_sys_fs()?;
        for name in names {
            let loaded = match program(&mut self.object, name)? {
                Program::Lsm(program) => program.load(name, &btf),
                Program::FExit(program) => program.load(name, &btf),
                Program::BtfTracePoint(program) => program.load(name, &btf),
                _ => bail!("the program {name} is of an unexpected type"),
            };
            loaded.map_err(|error| not_loaded(name, error))?;
            if self.trace {
                let steps = program(&mut self.object, name)?.info()?.verified_instruction_count();
                log::debug!("{name}: verified in {} steps", steps.unwrap_or(0));
            }
        }
        Ok(())
    }

    /// Whether nobody has removed one of the set's links.
    pub fn are_all_attached(&self, set: &Path) -> bool {
        let always = self.hooks.iter().filter(|hook| **hook != REVALIDATING_HOOK);
        always.chain(&[CLOCK_PROGRAM, EXIT_PROGRAM]).all(|name| set.join(name).exists())
    }

    pub fn take_map(&mut self, name: &str) -> Result<Map> {
        self.object.take_map(name).with_context(|| format!("the eBPF object has no map {name}"))
    }

    pub fn attach_all(&mut self, set: &Path, revalidate: bool) -> Result<()> {
        self.attach(CLOCK_PROGRAM, set)?;
        query_clock().context("cannot read the TAI offset")?;
        self.attach(EXIT_PROGRAM, set)?;
        for hook in self.hooks.clone().into_iter().filter(|hook| *hook != REVALIDATING_HOOK) {
            self.attach(hook, set)?;
        }
        self.set_revalidation(set, revalidate)
    }

    pub fn set_revalidation(&mut self, set: &Path, wanted: bool) -> Result<()> {
        let pin: PathBuf = set.join(REVALIDATING_HOOK);
        match (wanted, pin.exists()) {
            (true, false) => {
                if program(&mut self.object, REVALIDATING_HOOK)?.fd().is_err() {
                    self.load(&[REVALIDATING_HOOK])?;
                }
                self.attach(REVALIDATING_HOOK, set)
            }
            (false, true) => Ok(fs::remove_file(pin)?),
            _ => Ok(()),
        }
    }

    fn attach(&mut self, name: &str, set: &Path) -> Result<()> {
        let link = match program(&mut self.object, name)? {
            Program::Lsm(program) => {
                program.attach().and_then(|id| program.take_link(id)).map(FdLink::from)
            }
            Program::FExit(program) => {
                program.attach().and_then(|id| program.take_link(id)).map(FdLink::from)
            }
            Program::BtfTracePoint(program) => {
                program.attach().and_then(|id| program.take_link(id)).map(FdLink::from)
            }
            _ => bail!("the program {name} is of an unexpected type"),
        };
        let link = link.with_context(|| {
            format!(
                "cannot attach {name}; the kernel needs CONFIG_DYNAMIC_FTRACE_WITH_DIRECT_CALLS=y"
            )
        })?;
        link.pin(set.join(name)).with_context(|| format!("cannot pin {name}"))?;
        Ok(())
    }
}

fn program<'a>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut Program> {
    object.program_mut(name).with_context(|| format!("the eBPF object has no program {name}"))
}

fn not_loaded(name: &str, error: ProgramError) -> anyhow::Error {
    match error {
        ProgramError::LoadError { io_error, .. }
            if io_error.raw_os_error() == Some(libc::EPERM) =>
        {
            anyhow!("the kernel refuses LSM programs ({name}: {io_error}); {LOAD_REFUSED_FIX}")
        }
        ProgramError::LoadError { io_error, verifier_log } => {
            let log = verifier_log.to_string();
            let lines: Vec<&str> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(60)..].join("\n");
            anyhow!(
                "the hook {name} did not load ({io_error}); upgrade rbacd, or use a supported kernel. The verifier said:\n{end}"
            )
        }
        other => {
            anyhow!(other).context(format!("the hook {name} did not load; use a supported kernel"))
        }
    }
}
