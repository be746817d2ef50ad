//! Loading the eBPF object and attaching its programs.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use aya::maps::Map;
use aya::programs::Program;
use aya::programs::links::FdLink;
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use rbac_common::arch::ARCH;
use rbac_common::kernel::Function;
use rbac_host::pinned::VITAL;
use rbac_host::readiness::{KERNEL_BTF, LOAD_REFUSED_FIX};

use super::btf::Targets;
use super::caches::Caches;
use super::features::Features;
use super::hooks::{COMMANDS, HARMLESS, Hook, Needs, SENDING, UPKEEP, Wanted};
use super::pins::{CACHES, Standby, map_pins, own_map};
use super::{bpf, cgroup, pins, verifier};

static OBJECT: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));
/// The same programs, with cheaper loads that older kernels refuse.
static WITH_CASTS: &[u8] =
    include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs-with-casts.o"));

pub struct Programs {
    pub object: Ebpf,
    pub caches: Arc<Caches>,
    hooks: Vec<&'static Hook>,
    targets: Targets,
    /// The programs that this kernel will never take, each with the reason.
    misfits: BTreeMap<&'static str, String>,
    /// The programs that are needed and are not attached, each with the reason.
    pub gaps: BTreeMap<&'static str, String>,
}

/// Tells one build's programs from another's.
pub fn fingerprint(trace: bool) -> String {
    let mut hasher = DefaultHasher::new();
    // Traced programs write to a map that only their own daemon has.
    (env!("PROGRAMS_HASH"), trace.then(std::process::id)).hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

impl Programs {
    /// Makes the maps, or takes up those that are pinned. With no `set`, nothing is pinned.
    pub fn open(set: Option<&Path>, trace: bool) -> Result<Self> {
        let features = Features::of(
            &fs::read(KERNEL_BTF).with_context(|| format!("cannot read {KERNEL_BTF}"))?,
        )?;
        let [trace_flag, xattr_flag] = [trace, features.skips_xattr_check].map(u32::from);
        let mut loader = EbpfLoader::new();
        loader
            // The object has no relocations; the offsets below take their place.
            .btf(None)
            .allow_unsupported_maps()
            .override_global("DENTRY_ARGUMENTS", features.dentry_arguments.as_slice(), true)
            .override_global("XATTR_CHECK_IS_SKIPPED", &xattr_flag, true)
            .override_global("TRACE", &trace_flag, true);
        if !trace {
            loader.map_max_entries("AYA_LOGS", 4096);
        }
        for (name, path) in set.into_iter().flat_map(map_pins) {
            loader.map_pin_path(name, path);
        }
        let refused = || format!("the kernel refused the BPF maps; {LOAD_REFUSED_FIX}");
        let caches =
            Caches::open(set.map(|set| own_map(set, CACHES)).as_deref()).with_context(refused)?;
        let object = if features.functions[Function::Cast as usize].is_some() && ARCH.allows_casts {
            WITH_CASTS
        } else {
            OBJECT
        };
        let patched = super::offsets::apply(object, &features, caches.descriptor())?;
        let object = loader.load(bytemuck::cast_slice(&patched)).with_context(refused)?;
        Ok(Self {
            caches: Arc::new(caches),
            object,
            hooks: features.hooks,
            targets: features.targets,
            misfits: features.misfits,
            gaps: BTreeMap::new(),
        })
    }

    /// One that does not load becomes a gap, unless nothing can be shut without it. That one is
    /// tried first, since a kernel that refuses it is likely to refuse them all.
    pub fn load(&mut self, needs: Needs) -> Result<()> {
        let hooks = self.hooks.iter().copied().filter(|hook| needs.include(hook));
        let (vital, others): (Vec<_>, Vec<_>) = hooks.partition(|hook| hook.program == VITAL);
        self.load_all(&vital)?;
        self.load_all(&others)
    }

    /// Whether nobody has removed one of the set's links.
    pub fn are_all_attached(&self, set: &Path) -> bool {
        let mut always = self.hooks.iter().filter(|hook| hook.wanted == Wanted::Always);
        always.all(|hook| set.join(hook.program).exists())
    }

    pub fn take_map(&mut self, name: &str) -> Result<Map> {
        self.object.take_map(name).with_context(|| format!("the eBPF object has no map {name}"))
    }

    /// Attaches what is needed and missing, and unpins what is not needed.
    pub fn attach(&mut self, set: &Path, needs: Needs) -> Result<()> {
        self.attach_each(self.hooks.clone(), set, needs)
    }

    /// The same for [`COMMANDS`] and those before it.
    pub fn attach_for_tasks(&mut self, set: &Path, needs: Needs) -> Result<()> {
        let first = self.hooks.split_inclusive(|hook| hook.program == COMMANDS).next();
        self.attach_each(first.unwrap_or_default().to_vec(), set, needs)
    }

    /// Only others read the list, so no hook waits for it.
    pub fn list_needed(&self, set: &Path, needs: Needs) {
        let needed = self.hooks.iter().filter(|hook| needs.include(hook)).map(|hook| hook.program);
        pins::list_needed(set, &needed.collect::<Vec<_>>())
            .unwrap_or_else(|error| log::warn!("cannot list the needed hooks: {error:#}"));
    }

    fn attach_each(&mut self, hooks: Vec<&Hook>, set: &Path, needs: Needs) -> Result<()> {
        self.list_needed(set, needs);
        let is_missing = |hook: &&Hook| needs.include(hook) && !set.join(hook.program).exists();
        let missing: Vec<&Hook> = hooks.iter().copied().filter(is_missing).collect();
        let mut refused = self.verify(&missing)?;
        for hook in hooks {
            let pin = set.join(hook.program);
            let outcome = match (needs.include(hook), pin.exists()) {
                (true, false) => {
                    refused.remove(hook.program).map_or_else(|| self.attach_one(hook, set), Err)
                }
                (false, true) => Ok(fs::remove_file(pin)?),
                _ => Ok(()),
            };
            self.note(hook, outcome)?;
        }
        Ok(())
    }

    fn load_all(&mut self, hooks: &[&Hook]) -> Result<()> {
        let mut refused = self.verify(hooks)?;
        hooks
            .iter()
            .try_for_each(|hook| self.note(hook, refused.remove(hook.program).map_or(Ok(()), Err)))
    }

    fn note(&mut self, hook: &Hook, outcome: Result<()>) -> Result<()> {
        match outcome {
            Ok(()) => drop(self.gaps.remove(hook.program)),
            Err(error) if hook.program == VITAL => return Err(error),
            Err(error) => drop(self.gaps.insert(hook.program, format!("{error:#}"))),
        }
        self.caches.bar(UPKEEP.iter().any(|program| self.gaps.contains_key(program)));
        Ok(())
    }

    /// Has the kernel load those of `hooks` that it has not loaded yet, and returns those that it refuses.
    fn verify(&mut self, hooks: &[&Hook]) -> Result<BTreeMap<&'static str, anyhow::Error>> {
        let (mut refused, mut waiting) = (BTreeMap::new(), Vec::new());
        let mut programs: BTreeMap<&str, &mut Program> = self.object.programs_mut().collect();
        for hook in hooks {
            let name = hook.program;
            match (self.misfits.get(name), programs.remove(name)) {
                (Some(misfit), _) => _ = refused.insert(name, anyhow!(misfit.clone())),
                (_, None) => bail!("the eBPF object has no program {name}"),
                (_, Some(program)) if program.fd().is_err() => waiting.push((*hook, program)),
                _ => {}
            }
        }
        for (name, failure) in verifier::load_all(waiting, &self.targets)? {
            if failure.is_final {
                self.misfits.insert(name, format!("{:#}", failure.error));
            }
            refused.insert(name, failure.error);
        }
        Ok(refused)
    }

    fn attach_one(&mut self, hook: &Hook, set: &Path) -> Result<()> {
        let name = hook.program;
        let not_pinned = || format!("cannot pin {name}");
        if name == SENDING {
            Standby::prepare(set)?;
            return program(&mut self.object, name)?.pin(set.join(name)).with_context(not_pinned);
        }
        // aya cannot pin this kind's link.
        if let Program::CgroupSysctl(it) = program(&mut self.object, name)? {
            let root = cgroup::root(&set.join("cgroup"))?;
            let link = bpf::link_to_sysctls(it.fd()?.as_fd(), root.as_fd()).with_context(|| {
                format!("cannot attach {name}; the kernel needs CONFIG_CGROUP_BPF=y")
            })?;
            return bpf::pin(link.as_fd(), &set.join(name)).with_context(not_pinned);
        }
        self.link(name)?.pin(set.join(name)).with_context(not_pinned)?;
        Ok(())
    }

    /// A kernel may load every program and attach none.
    pub fn try_attaching(&mut self) -> Result<()> {
        self.link(HARMLESS).map(drop)
    }

    fn link(&mut self, name: &str) -> Result<FdLink> {
        let link = match program(&mut self.object, name)? {
            Program::Lsm(it) => it.attach().and_then(|id| it.take_link(id)).map(FdLink::from),
            Program::FEntry(it) => it.attach().and_then(|id| it.take_link(id)).map(FdLink::from),
            Program::FExit(it) => it.attach().and_then(|id| it.take_link(id)).map(FdLink::from),
            Program::BtfTracePoint(it) => {
                it.attach().and_then(|id| it.take_link(id)).map(FdLink::from)
            }
            _ => bail!("the program {name} is of an unexpected type"),
        };
        link.with_context(|| {
            format!(
                "cannot attach {name}; the kernel needs CONFIG_DYNAMIC_FTRACE_WITH_DIRECT_CALLS=y. \
                 On arm64, use Linux 6.12 or later"
            )
        })
    }
}

fn program<'a>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut Program> {
    object.program_mut(name).with_context(|| format!("the eBPF object has no program {name}"))
}
