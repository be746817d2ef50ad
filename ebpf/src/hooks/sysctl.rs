//! Keeps the hooks switched on. They are called through ftrace, so on most kernels setting
//! `kernel.ftrace_enabled` to 0 stops them all without detaching any.

use aya_ebpf::helpers::generated::{bpf_sysctl_get_name, bpf_sysctl_get_new_value};
use aya_ebpf::macros::cgroup_sysctl;
use aya_ebpf::programs::SysctlContext;
use rbac_common::{Action, Cause, Image, Ops, Row, Verdict};

use crate::report::send::{Decision, record};
use crate::sys::{Address, Current};

const ALLOW: i32 = 1;
const REFUSE: i32 = 0;
const BASE_NAME: u64 = 1;
const SWITCH: [u64; 2] = [u64::from_ne_bytes(*b"ftrace_e"), u64::from_ne_bytes(*b"nabled\0\0")];

/// Unlike a hook on the file, this sees the value, so tracing tools may still write 1.
#[cgroup_sysctl]
pub fn guard_sysctl(context: SysctlContext) -> i32 {
    let (mut name, mut value) = ([0u64; 2], 0u64);
    // SAFETY: the context is this program's, and each buffer is passed with its own size.
    unsafe {
        if (*context.sysctl).write == 0 {
            return ALLOW;
        }
        bpf_sysctl_get_name(context.sysctl, name.as_mut_ptr().cast(), 16, BASE_NAME);
        bpf_sysctl_get_new_value(context.sysctl, (&raw mut value).cast(), 8);
    }
    if (name[0] ^ SWITCH[0]) | (name[1] ^ SWITCH[1]) != 0 || matches!(value as u8, b'1'..=b'9') {
        return ALLOW;
    }
    let flags_in = |image: Current| image.row(Row::OUTSIDE).map_or(u16::MAX, |row| row.flags);
    let flags = Current::get().map_or(u16::MAX, flags_in);
    if flags & (Row::HOOKS_NEEDED | Row::HOOKS_WATCH) == 0 {
        return ALLOW;
    }
    let verdict = if flags & Row::HOOKS_NEEDED != 0 { Verdict::Deny } else { Verdict::WouldDeny };
    let decision = Decision {
        label: 0,
        dentry: Address::NULL,
        ops: Ops::WRITE.0,
        action: Action::Sysctl as u32,
        verdict: verdict as u32,
        cause: Cause::Unmediated as u32,
    };
    // This kind of program cannot read task storage on every kernel.
    record(decision, || 0);
    if verdict == Verdict::Deny { REFUSE } else { ALLOW }
}
