//! Puts the running kernel's struct offsets into the programs' load instructions. rustc emits no
//! CO-RE relocations, and adding an offset from a table would cost four instructions a load.

use anyhow::{Context, Result};
use object::{Object, ObjectSection, SectionKind};
use rbac_common::kernel::{ABSENT, MEMBERS, member_of};

/// `BPF_LDX | BPF_MEM`, and the mask that leaves out the size.
const LOAD: u8 = 0x61;
const WITHOUT_SIZE: u8 = 0xe7;

/// A copy of `object`, in words because its parser needs it aligned.
pub fn apply(object: &[u8], offsets: &[u32]) -> Result<Vec<u64>> {
    let mut words = vec![0u64; object.len().div_ceil(8)];
    let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut words);
    bytes[..object.len()].copy_from_slice(object);

    let file = object::File::parse(object).context("the eBPF object is malformed")?;
    let code = file.sections().filter(|section| section.kind() == SectionKind::Text);
    for (start, length) in code.filter_map(|section| section.file_range()) {
        let section = bytes.get_mut(start as usize..(start + length) as usize);
        let instructions = section.context("the eBPF object is cut short")?.as_chunks_mut().0;
        instructions.iter_mut().try_for_each(|instruction| patch(instruction, offsets))?;
    }
    Ok(words)
}

fn patch(instruction: &mut [u8; 8], offsets: &[u32]) -> Result<()> {
    let field = member_of(i16::from_le_bytes([instruction[2], instruction[3]]));
    let known = MEMBERS.iter().zip(offsets).nth(field);
    // An absent field's load is dead code. Were it not, the verifier would refuse its placeholder.
    if let Some((member, &offset)) = known
        && instruction[0] & WITHOUT_SIZE == LOAD
        && offset != ABSENT
    {
        let offset = i16::try_from(offset).with_context(|| {
            format!("this kernel's {}.{} is out of a load's reach", member.structure, member.path)
        })?;
        instruction[2..4].copy_from_slice(&offset.to_le_bytes());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rbac_common::kernel::Field::{FileDentry, FileFlags, FileInode};

    use super::*;

    fn patched(opcode: u8, offset: i16) -> Result<i16> {
        let [low, high] = offset.to_le_bytes();
        let mut instruction = [opcode, 0x21, low, high, 0, 0, 0, 0];
        patch(&mut instruction, &[64, ABSENT, 40_000])?;
        Ok(i16::from_le_bytes([instruction[2], instruction[3]]))
    }

    #[test]
    fn only_loads_of_known_fields_are_patched() {
        let (load, narrow_load, jump) = (0x79, 0x69, 0x05);
        let [known, absent, distant] =
            [FileInode, FileDentry, FileFlags].map(|it| it.placeholder());
        assert_eq!(patched(load, known).unwrap(), 64);
        assert_eq!(patched(narrow_load, known).unwrap(), 64);
        assert_eq!(patched(jump, known).unwrap(), known);
        assert_eq!(patched(load, -8).unwrap(), -8);
        assert_eq!(patched(load, absent).unwrap(), absent);
        assert!(patched(load, distant).is_err());
    }
}
