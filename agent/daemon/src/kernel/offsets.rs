//! Puts into the programs' instructions what only the running kernel can tell: struct offsets, the
//! numbers of its functions and structs, and the address of the caches. rustc emits no CO-RE relocations, and reading each
//! from a table would cost instructions both to verify and to run.

use std::os::fd::RawFd;

use anyhow::{Context, Result};
use object::{Object, ObjectSection, SectionKind};
use rbac_common::Caches;
use rbac_common::kernel::{ABSENT, FUNCTION_PLACEHOLDER, Field, MEMBERS, Meaning, meaning_of};

use super::features::Features;

/// `BPF_LDX | BPF_MEM`, and the mask that leaves out the size.
const LOAD: u8 = 0x61;
const WITHOUT_SIZE: u8 = 0xe7;
/// The load of a 64-bit constant, which takes two instructions.
const LOAD_WIDE: u8 = 0x18;
/// `BPF_PSEUDO_MAP_VALUE` as its source: the constant is then a map's descriptor and an offset.
const MAP_VALUE: u8 = 2 << 4;
/// Of a 32-bit constant to a register, and the mask for that register.
const MOVE: u8 = 0xb4;
const DESTINATION: u8 = 0xf;
const CALL: u8 = 0x85;
/// `BPF_PSEUDO_KFUNC_CALL` as its source.
const KERNEL_FUNCTION: u8 = 2 << 4;
/// `r0 = r1`
const RETURN_ARGUMENT: [u8; 8] = [0xbf, 0x10, 0, 0, 0, 0, 0, 0];

/// A copy of `object`, in words because its parser needs it aligned.
pub fn apply(object: &[u8], features: &Features, caches: RawFd) -> Result<Vec<u64>> {
    let mut words = vec![0u64; object.len().div_ceil(8)];
    let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut words);
    bytes[..object.len()].copy_from_slice(object);

    let file = object::File::parse(object).context("the eBPF object is malformed")?;
    let code = file.sections().filter(|section| section.kind() == SectionKind::Text);
    for (start, length) in code.filter_map(|section| section.file_range()) {
        let section = bytes.get_mut(start as usize..(start + length) as usize);
        let instructions = section.context("the eBPF object is cut short")?.as_chunks_mut().0;
        for instruction in &mut *instructions {
            patch(instruction, features)?;
        }
        patch_caches(instructions, caches);
    }
    Ok(words)
}

fn patch_caches(mut instructions: &mut [[u8; 8]], caches: RawFd) {
    while let [first, rest @ ..] = instructions
        && let Some(second) = rest.first_mut()
    {
        let constant = u64::from_le_bytes(*first) >> 32 | u64::from_le_bytes(*second) >> 32 << 32;
        let offset = constant.wrapping_sub(Caches::PLACEHOLDER);
        if first[0] == LOAD_WIDE && offset < size_of::<Caches>() as u64 {
            first[1] |= MAP_VALUE;
            first[4..].copy_from_slice(&caches.to_le_bytes());
            second[4..].copy_from_slice(&(offset as u32).to_le_bytes());
        }
        instructions = rest;
    }
}

fn patch(instruction: &mut [u8; 8], features: &Features) -> Result<()> {
    if let [CALL, 0, 0, 0, constant @ ..] = *instruction
        && let Some(index) = u32::from_le_bytes(constant).checked_sub(FUNCTION_PLACEHOLDER)
        && let Some(function) = features.functions.get(index as usize)
    {
        // Only a cast can be done without. A program that needs another is not loaded.
        let call = |function| with_constant(CALL, KERNEL_FUNCTION, function);
        *instruction = function.map_or(RETURN_ARGUMENT, call);
    }
    let meant = meaning_of(i16::from_le_bytes([instruction[2], instruction[3]]));
    let Some((meaning, field)) = meant.filter(|_| instruction[0] & WITHOUT_SIZE == LOAD) else {
        return Ok(());
    };
    let table = if meaning == Meaning::Struct { &features.structs } else { &features.offsets };
    let (member, &number) =
        MEMBERS.iter().zip(table).nth(field).context("a load names no field")?;
    let constant = |value| with_constant(MOVE, instruction[1] & DESTINATION, value);
    match (meaning, number) {
        (Meaning::Offset | Meaning::Struct, _) => *instruction = constant(number),
        // No hook should pay for asking whether the kernel has login uids.
        (_, ABSENT) if field == Field::TaskLoginUid as usize => *instruction = constant(u32::MAX),
        // Another absent field's load is dead code. Were it not, the verifier would refuse its placeholder.
        (_, ABSENT) => {}
        _ => {
            let offset = i16::try_from(number).with_context(|| {
                format!(
                    "this kernel's {}.{} is out of a load's reach",
                    member.structure, member.path
                )
            })?;
            instruction[2..4].copy_from_slice(&offset.to_le_bytes());
        }
    }
    Ok(())
}

fn with_constant(opcode: u8, registers: u8, constant: u32) -> [u8; 8] {
    let [first, second, third, fourth] = constant.to_le_bytes();
    [opcode, registers, 0, 0, first, second, third, fourth]
}

#[cfg(test)]
mod tests {
    use rbac_common::kernel::Field::{FileDentry, FileFlags, FileInode};

    use super::*;

    const WIDE: u8 = 0x79;

    fn patched(mut instruction: [u8; 8], cast: Option<u32>) -> Result<[u8; 8]> {
        let mut offsets = vec![ABSENT; MEMBERS.len()];
        offsets[..3].copy_from_slice(&[64, ABSENT, 40_000]);
        let mut features = Features { offsets, structs: vec![7, 8, 9], ..Features::default() };
        features.functions[0] = cast;
        patch(&mut instruction, &features).map(|()| instruction)
    }

    fn with_offset(opcode: u8, offset: i16) -> [u8; 8] {
        let [low, high] = offset.to_le_bytes();
        [opcode, 0x63, low, high, 0, 0, 0, 0]
    }

    #[test]
    fn without_login_uids_every_task_reads_as_having_none() {
        let load = with_offset(LOAD, Field::TaskLoginUid.placeholder(Meaning::Value));
        assert_eq!(patched(load, None).unwrap(), [MOVE, 0x03, 0, 0, 0xff, 0xff, 0xff, 0xff]);
    }

    #[test]
    fn only_loads_of_known_fields_are_patched() {
        let (narrow, jump) = (0x69, 0x05);
        let [known, absent, distant] =
            [FileInode, FileDentry, FileFlags].map(|field| field.placeholder(Meaning::Value));
        for (opcode, before, after) in [
            (WIDE, known, 64),
            (narrow, known, 64),
            (jump, known, known),
            (WIDE, -8, -8),
            (WIDE, absent, absent),
        ] {
            assert_eq!(
                patched(with_offset(opcode, before), None).unwrap(),
                with_offset(opcode, after)
            );
        }
        assert!(patched(with_offset(WIDE, distant), None).is_err());
    }

    #[test]
    fn offsets_structs_and_casts_get_this_kernels_numbers() {
        for (field, meaning, number) in [
            (FileFlags, Meaning::Offset, 40_000),
            (FileDentry, Meaning::Offset, ABSENT),
            (FileDentry, Meaning::Struct, 8),
        ] {
            let load = with_offset(WIDE, field.placeholder(meaning));
            assert_eq!(patched(load, None).unwrap(), with_constant(MOVE, 0x03, number));
        }
        let (cast, other) =
            (with_constant(CALL, 0, FUNCTION_PLACEHOLDER), with_constant(CALL, 0, 1));
        assert_eq!(patched(cast, Some(5)).unwrap(), [CALL, KERNEL_FUNCTION, 0, 0, 5, 0, 0, 0]);
        assert_eq!(patched(cast, None).unwrap(), RETURN_ARGUMENT);
        assert_eq!(patched(other, Some(5)).unwrap(), other);
    }
}
