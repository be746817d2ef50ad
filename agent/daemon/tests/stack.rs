//! How much of BPF's stack the hooks leave free, counted as Linux 6.1 counts it. Later kernels are
//! more generous.

use std::collections::{BTreeSet, HashSet};

use aya_obj::Object;
use aya_obj::generated::{BPF_PSEUDO_CALL, BPF_PSEUDO_FUNC, bpf_insn};

/// The build for kernels without casts, as 6.1 is.
static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

const STACK_BYTES: usize = 512;
const MOST_FRAMES: usize = 8;
const FRAME_ALIGNMENT: usize = 32;
const FRAME_POINTER: u8 = 10;

#[test]
fn the_deepest_chain_of_calls_leaves_64_bytes_free() {
    let mut object = Object::parse(OBJECT).unwrap();
    let text: HashSet<usize> = object.functions.keys().map(|(section, _)| *section).collect();
    object.relocate_calls(&text).unwrap();
    let used = |(name, program): (&String, &aya_obj::Program)| {
        let code = &object.functions[&program.function_key()].instructions;
        let frames = deepest_chain(code, 0, |_| 1);
        assert!(frames <= MOST_FRAMES, "{name} has a chain of {frames} calls");
        (deepest_chain(code, 0, rounded_frame), frames, name.clone())
    };
    let mut chains: Vec<(usize, usize, String)> = object.programs.iter().map(used).collect();
    chains.sort();
    for (bytes, frames, name) in &chains {
        println!(
            "{name} leaves {} bytes and {} frames free",
            STACK_BYTES as isize - *bytes as isize,
            MOST_FRAMES - frames
        );
    }
    let (most, _, name) = chains.last().unwrap();
    assert!(chains.len() > 40 && *most > STACK_BYTES / 2, "the programs were not understood");
    assert!(*most <= STACK_BYTES - 64, "{name} uses {most} of {STACK_BYTES} bytes");
}

/// From the function that begins at `start`.
fn deepest_chain(code: &[bpf_insn], start: usize, weight: fn(&[bpf_insn]) -> usize) -> usize {
    let callees = |range: std::ops::Range<usize>| -> BTreeSet<usize> {
        range.filter_map(|at| callee(code, at)).collect()
    };
    let end = callees(0..code.len()).into_iter().find(|next| *next > start).unwrap_or(code.len());
    let beneath =
        callees(start..end).into_iter().map(|next| deepest_chain(code, next, weight)).max();
    weight(&code[start..end]) + beneath.unwrap_or(0)
}

fn rounded_frame(function: &[bpf_insn]) -> usize {
    frame(function).max(1).next_multiple_of(FRAME_ALIGNMENT)
}

/// The function that an instruction calls, or hands to `bpf_loop`.
fn callee(code: &[bpf_insn], at: usize) -> Option<usize> {
    let kind = (code[at].code, u32::from(code[at].src_reg()));
    let is_call = matches!(kind, (0x85, BPF_PSEUDO_CALL) | (0x18, BPF_PSEUDO_FUNC));
    is_call.then(|| at.strict_add_signed(code[at].imm as isize + 1))
}

/// The lowest address that a function loads, stores, or makes a pointer to.
fn frame(function: &[bpf_insn]) -> usize {
    let depth = |(at, instruction): (usize, &bpf_insn)| match instruction.code {
        code if code & 7 == 1 && instruction.src_reg() == FRAME_POINTER => instruction.off.into(),
        code if matches!(code & 7, 2 | 3) && instruction.dst_reg() == FRAME_POINTER => {
            instruction.off.into()
        }
        // A copy of the frame pointer, to which the next use of that register adds.
        0xbf if instruction.src_reg() == FRAME_POINTER => {
            let mut uses =
                function[at + 1..].iter().filter(|next| next.dst_reg() == instruction.dst_reg());
            uses.next().filter(|next| next.code == 0x07).map_or(0, |next| next.imm)
        }
        _ => 0,
    };
    function.iter().enumerate().map(depth).min().unwrap_or(0).unsigned_abs() as usize
}
