//! Has the kernel verify programs. That is most of a cold start, so each core takes a share.

use std::sync::{Mutex, mpsc};
use std::thread;

use anyhow::{Result, anyhow};
use aya::programs::{Program, ProgramError};
use aya::{Btf, Endianness};
use rbac_host::readiness::LOAD_REFUSED_FIX;

use super::btf::Targets;
use super::hooks::Hook;

/// With more, the longest program alone sets the pace.
const MOST_THREADS: usize = 8;

pub struct Failure {
    pub error: anyhow::Error,
    /// Asking again would take as long, for the same answer.
    pub is_final: bool,
}

/// Returns the programs that did not load.
pub fn load_all(
    programs: Vec<(&Hook, &mut Program)>,
    targets: &Targets,
) -> Result<Vec<(&'static str, Failure)>> {
    if programs.is_empty() {
        return Ok(Vec::new());
    }
    let btf = Btf::parse(&targets.to_btf(), Endianness::default())?;
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let threads = cores.min(MOST_THREADS).min(programs.len());
    let (queue, (report, failures)) = (Mutex::new(programs), mpsc::channel());
    let work = || {
        while let Some((hook, program)) = queue.lock().ok().and_then(|mut queue| queue.pop()) {
            if let Err(error) = load(hook, program, &btf) {
                _ = report.send((hook.program, Failure::of(hook.program, error)));
            }
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            // The others do the share of a thread that cannot start.
            _ = thread::Builder::new().name("verifier".into()).spawn_scoped(scope, work);
        }
        work();
    });
    Ok(failures.try_iter().collect())
}

fn load(hook: &Hook, program: &mut Program, btf: &Btf) -> Result<(), ProgramError> {
    match program {
        Program::Lsm(program) => program.load(hook.target(), btf),
        Program::FEntry(program) => program.load(hook.target(), btf),
        Program::FExit(program) => program.load(hook.target(), btf),
        Program::BtfTracePoint(program) => program.load(hook.target(), btf),
        Program::CgroupSysctl(program) => program.load(),
        _ => Err(ProgramError::UnexpectedProgramType),
    }?;
    if log::log_enabled!(log::Level::Debug) {
        let steps = program.info()?.verified_instruction_count();
        log::debug!("{}: verified in {} steps", hook.program, steps.unwrap_or(0));
    }
    Ok(())
}

impl Failure {
    fn of(name: &str, error: ProgramError) -> Self {
        let may_pass = matches!(&error, ProgramError::LoadError { io_error, .. }
            if matches!(io_error.raw_os_error(), Some(libc::ENOMEM | libc::EMFILE | libc::ENFILE)));
        Self { error: not_loaded(name, error), is_final: !may_pass }
    }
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
