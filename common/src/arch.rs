//! All that the hooks must know about the processor, and about the 32-bit programs that it runs.

#[cfg(any(target_arch = "aarch64", bpf_target_arch = "aarch64"))]
pub const ARCH: Arch = ARM64;
#[cfg(not(any(target_arch = "aarch64", bpf_target_arch = "aarch64")))]
pub const ARCH: Arch = X86_64;

/// A system call's number, with [`OF_32_BITS`] if a 32-bit program makes it.
pub type Call = u32;
pub const OF_32_BITS: Call = 1 << 29;

pub struct Arch {
    /// As `uname -m` has it.
    pub name: &'static str,
    /// Where Debian keeps the C library.
    pub libc: &'static str,
    /// Whether other cores see each core's loads in their order, and its stores in theirs.
    pub keeps_order: bool,
    /// Whether the hooks may follow any pointer by casting it. On arm64 such a load takes a page
    /// fault for a stray address, and may then wait for a lock.
    pub allows_casts: bool,
    pub o_directory: u32,
    pub registers: Registers,
    pub calls: Calls,
}

/// Members of `pt_regs`, but for `mode`. An index counts words.
pub struct Registers {
    pub call: &'static str,
    /// Bits of `call` that do not belong to its number.
    pub call_flags: u32,
    pub second: &'static str,
    pub second_of_32_bits: &'static str,
    pub third: &'static str,
    pub sixth: &'static str,
    pub status: &'static str,
    /// A mask, and what it leaves of `status` only in a task that has yet to enter user mode. No
    /// debugger can bring that about.
    pub unborn: (u64, u64),
    /// In `task_struct`, with the bit that is set during a 32-bit call.
    pub mode: &'static str,
    pub mode_32_bits: u32,
}

pub struct Calls {
    /// `read` and `readv`.
    pub sequential_reads: &'static [Call],
    /// `write` and `writev`.
    pub sequential_writes: &'static [Call],
    /// `pwrite` and `pwritev`.
    pub placed_writes: &'static [Call],
    /// A 32-bit program's keeps its flags elsewhere.
    pub pwritev2: Call,
    pub copy_file_range: &'static [Call],
    /// `execve` and `execveat`, also as they look once the new program's kind has been set.
    pub execs: &'static [Call],
    /// The kinds of `stat`, `statfs` and `access`, which look at a path and open nothing.
    pub looks: &'static [Call],
    pub open: &'static [Call],
    pub creat: &'static [Call],
    pub openat: &'static [Call],
    pub openat2: Call,
    pub ptrace: &'static [Call],
    pub perf_event_open: &'static [Call],
    pub bpf: &'static [Call],
    pub setns: &'static [Call],
    /// `swapon` and `swapoff`.
    pub swaps: &'static [Call],
    /// `adjtimex` and `clock_adjtime`. A 32-bit program's count as setting the clock.
    pub adjustments: &'static [Call],
    /// A 32-bit program's do not count as the kernel's own loading.
    pub init_module: Call,
    pub finit_module: Call,
}

/// Numbers above 511 are those of the x32 interface.
pub const X86_64: Arch = Arch {
    name: "x86_64",
    libc: "/usr/lib/x86_64-linux-gnu/libc.so.6",
    keeps_order: true,
    allows_casts: true,
    o_directory: 0o200_000,
    registers: Registers {
        call: "orig_ax",
        call_flags: 1 << 30,
        second: "si",
        second_of_32_bits: "cx",
        third: "dx",
        sixth: "r9",
        // User mode always has the interrupt flag.
        status: "flags",
        unborn: (u64::MAX, 0),
        mode: "thread_info.status",
        mode_32_bits: 0x2,
    },
    calls: Calls {
        sequential_reads: &[0, 19, OF_32_BITS | 3, OF_32_BITS | 145],
        sequential_writes: &[1, 20, OF_32_BITS | 4, OF_32_BITS | 146],
        placed_writes: &[18, 296, OF_32_BITS | 181, OF_32_BITS | 334],
        pwritev2: 328,
        copy_file_range: &[326, OF_32_BITS | 377],
        execs: &[59, 322, 520, OF_32_BITS | 11, OF_32_BITS | 358],
        looks: &[4, 6, 21, 137, 262, 269, 332, 439],
        open: &[2, OF_32_BITS | 5],
        creat: &[85, OF_32_BITS | 8],
        openat: &[257, OF_32_BITS | 295],
        openat2: 437,
        ptrace: &[101, 521, OF_32_BITS | 26],
        perf_event_open: &[298, OF_32_BITS | 336],
        bpf: &[321, OF_32_BITS | 357],
        setns: &[308, OF_32_BITS | 346],
        swaps: &[167, 168, OF_32_BITS | 87, OF_32_BITS | 115],
        adjustments: &[159, 305],
        init_module: 175,
        finit_module: 313,
    },
};

pub const ARM64: Arch = Arch {
    name: "aarch64",
    libc: "/usr/lib/aarch64-linux-gnu/libc.so.6",
    keeps_order: false,
    allows_casts: false,
    o_directory: 0o40_000,
    registers: Registers {
        call: "syscallno",
        call_flags: 0,
        second: "regs[1]",
        second_of_32_bits: "regs[1]",
        third: "regs[2]",
        sixth: "regs[5]",
        // The mode is still the kernel's, EL1h.
        status: "pstate",
        unborn: (0x1f, 0x5),
        mode: "thread_info.flags",
        mode_32_bits: 1 << 22,
    },
    calls: Calls {
        sequential_reads: &[63, 65, OF_32_BITS | 3, OF_32_BITS | 145],
        sequential_writes: &[64, 66, OF_32_BITS | 4, OF_32_BITS | 146],
        placed_writes: &[68, 70, OF_32_BITS | 181, OF_32_BITS | 362],
        pwritev2: 287,
        copy_file_range: &[285, OF_32_BITS | 391],
        // An exec changes the mode and not the number. Read the other way, none of them reads a file.
        execs: &[
            221,
            281,
            11,
            387,
            OF_32_BITS | 11,
            OF_32_BITS | 387,
            OF_32_BITS | 221,
            OF_32_BITS | 281,
        ],
        looks: &[43, 48, 79, 291, 439],
        open: &[OF_32_BITS | 5],
        creat: &[OF_32_BITS | 8],
        openat: &[56, OF_32_BITS | 322],
        openat2: 437,
        ptrace: &[117, OF_32_BITS | 26],
        perf_event_open: &[241, OF_32_BITS | 364],
        bpf: &[280, OF_32_BITS | 386],
        setns: &[268, OF_32_BITS | 375],
        swaps: &[224, 225, OF_32_BITS | 87, OF_32_BITS | 115],
        adjustments: &[171, 266],
        init_module: 105,
        finit_module: 273,
    },
};
