//! Just enough of a BTF reader to find struct members and function arguments.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, bail, ensure};
use rbac_common::kernel::FUNCTIONS;

use super::hooks::{LSM_PREFIX, TRACED, TRACEPOINT_PREFIX};

const MAGIC_AND_VERSION: u32 = 0x01_eb9f;
/// Bounds chains of typedefs and nested anonymous members, which bad data could make endless.
const DEPTH: usize = 32;

const POINTER: u32 = 2;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const TYPEDEF: u32 = 8;
const FUNCTION: u32 = 12;
const PROTOTYPE: u32 = 13;

#[derive(Clone, Copy)]
struct Type<'a> {
    id: u32,
    name: u32,
    kind: u32,
    /// With the kind flag, a member's offset shares its word with a bitfield's size.
    packs_bitfields: bool,
    /// The type that it refers to, for the kinds that do.
    target: u32,
    /// Its members or arguments.
    items: &'a [u8],
}

#[derive(Clone, Default)]
pub struct Btf<'a> {
    /// From id 1.
    types: Vec<Type<'a>>,
    /// The kernel's, then a module's, whose offsets carry on from them.
    strings: Vec<&'a [u8]>,
    /// Structs, and the functions and tracepoints that programs attach to.
    by_name: HashMap<(u32, &'a [u8]), Type<'a>>,
}

impl<'a> Btf<'a> {
    pub fn parse(data: &'a [u8]) -> Result<Self> {
        Self::default().extended(data)
    }

    /// With the types of a module.
    pub fn extended(mut self, data: &'a [u8]) -> Result<Self> {
        let field = |index: usize| word(data, index).context("the BTF header is cut short");
        ensure!(field(0)? & 0xff_ffff == MAGIC_AND_VERSION, "this is not BTF");
        let section = |offset: usize| -> Result<&'a [u8]> {
            let start = field(1)? as usize + field(offset)? as usize;
            data.get(start..start + field(offset + 1)? as usize)
                .context("a BTF section is cut short")
        };
        self.strings.push(section(4)?);

        let mut rest = section(2)?;
        while !rest.is_empty() {
            let (head, tail) = rest.split_at_checked(12).context("a BTF type is cut short")?;
            let [name, info, target] = [0, 1, 2].map(|index| word(head, index).unwrap_or_default());
            let (kind, count) = (info >> 24 & 0x1f, info as usize & 0xffff);
            let length = match kind {
                1 | 14 | 17 => 4,
                3 => 12,
                STRUCT | UNION | 15 | 19 => 12 * count,
                6 | PROTOTYPE => 8 * count,
                POINTER | 7..=FUNCTION | 16 | 18 => 0,
                _ => bail!("BTF kind {kind} is unknown"),
            };
            let (items, tail) = tail.split_at_checked(length).context("a BTF type is cut short")?;
            let id = self.types.len() as u32 + 1;
            let found = Type { id, name, kind, packs_bitfields: info >> 31 != 0, target, items };
            if kind == STRUCT
                || (matches!(kind, FUNCTION | TYPEDEF) && is_of_interest(self.from(name)))
            {
                self.by_name.entry((kind, self.string(name))).or_insert(found);
            }
            self.types.push(found);
            rest = tail;
        }
        Ok(self)
    }

    /// In bytes. `path` is member names separated by dots, and may end in the index of a word.
    pub fn offset(&self, structure: &str, path: &str) -> Option<u32> {
        let mut current = *self.by_name.get(&(STRUCT, structure.as_bytes()))?;
        let (path, mut bits) = match path.strip_suffix(']').and_then(|it| it.split_once('[')) {
            Some((array, index)) => (array, index.parse::<u32>().ok()?.checked_mul(u64::BITS)?),
            None => (path, 0),
        };
        for name in path.split('.') {
            let (offset, member) = self.member(current, name, &mut 4096, DEPTH)?;
            (current, bits) = (member, bits.checked_add(offset)?);
        }
        bits.is_multiple_of(8).then_some(bits / 8)
    }

    pub fn struct_id(&self, name: &str) -> Option<u32> {
        self.id(STRUCT, name)
    }

    pub fn function_id(&self, name: &str) -> Option<u32> {
        self.id(FUNCTION, name)
    }

    /// Those of these functions and tracepoints that the kernel has.
    pub fn targets(&self, names: impl Iterator<Item = String>) -> Targets {
        let find = |name: String| {
            let mut kinds = [FUNCTION, TYPEDEF].into_iter();
            let (id, kind) = kinds.find_map(|kind| Some((self.id(kind, &name)?, kind)))?;
            Some((id, (kind, name)))
        };
        Targets(names.filter_map(find).collect())
    }

    fn id(&self, kind: u32, name: &str) -> Option<u32> {
        let by_name: &HashMap<(u32, &[u8]), Type> = &self.by_name;
        Some(by_name.get(&(kind, name.as_bytes()))?.id)
    }

    /// For each argument of an LSM hook, the struct that it points to, or nothing.
    pub fn hook_arguments(&self, hook: &str) -> Option<Vec<&'a str>> {
        self.arguments(&format!("{LSM_PREFIX}{hook}"))
    }

    /// The same for one of [`TRACED`].
    pub fn arguments(&self, name: &str) -> Option<Vec<&'a str>> {
        let by_name: &HashMap<(u32, &[u8]), Type> = &self.by_name;
        let prototype = self
            .resolve(by_name.get(&(FUNCTION, name.as_bytes()))?.target)
            .filter(|it| it.kind == PROTOTYPE)?;
        let pointee = |argument: &[u8]| {
            let pointer = self.resolve(word(argument, 1)?).filter(|it| it.kind == POINTER)?;
            let target = self.resolve(pointer.target).filter(|it| it.kind == STRUCT)?;
            std::str::from_utf8(self.string(target.name)).ok()
        };
        Some(
            prototype
                .items
                .chunks(8)
                .map(|argument| pointee(argument).unwrap_or_default())
                .collect(),
        )
    }

    /// Looks inside anonymous structs and unions too, visiting at most `budget` members.
    fn member(
        &self,
        parent: Type<'a>,
        name: &str,
        budget: &mut usize,
        depth: usize,
    ) -> Option<(u32, Type<'a>)> {
        if !matches!(parent.kind, STRUCT | UNION) {
            return None;
        }
        parent.items.chunks(12).find_map(|member| {
            *budget = budget.checked_sub(1)?;
            let (own_name, inner, offset) =
                (self.string(word(member, 0)?), self.resolve(word(member, 1)?)?, word(member, 2)?);
            let offset = if parent.packs_bitfields { offset & 0xff_ffff } else { offset };
            if !own_name.is_empty() {
                return (own_name == name.as_bytes()).then_some((offset, inner));
            }
            let (within, found) = self.member(inner, name, budget, depth.checked_sub(1)?)?;
            Some((offset.checked_add(within)?, found))
        })
    }

    /// Past typedefs, qualifiers and tags.
    fn resolve(&self, id: u32) -> Option<Type<'a>> {
        let get = |id: u32| self.types.get((id as usize).checked_sub(1)?).copied();
        std::iter::successors(get(id), |it| get(it.target))
            .take(DEPTH)
            .find(|it| !matches!(it.kind, 8..=11 | 18))
    }

    fn string(&self, offset: u32) -> &'a [u8] {
        self.from(offset).split(|byte| *byte == 0).next().unwrap_or_default()
    }

    fn from(&self, offset: u32) -> &'a [u8] {
        let mut offset = offset as usize;
        for section in &self.strings {
            match offset.checked_sub(section.len()) {
                Some(beyond) => offset = beyond,
                None => return &section[offset..],
            }
        }
        &[]
    }
}

/// What the programs attach to: the kind and the name of each, by its number.
#[derive(Default)]
pub struct Targets(BTreeMap<u32, (u32, String)>);

impl Targets {
    /// BTF that has these under their own numbers, and void pointers between them. aya needs no more,
    /// and would otherwise search all of the kernel's names for each program.
    pub fn to_btf(&self) -> Vec<u8> {
        const HEADER_BYTES: u32 = 24;
        let (mut types, mut names) = (Vec::new(), vec![0]);
        for (id, (kind, name)) in &self.0 {
            types.resize(*id as usize - 1, [0, POINTER << 24, 0]);
            types.push([names.len() as u32, kind << 24, 0]);
            names.extend(name.bytes().chain([0]));
        }
        let length = size_of_val(&types[..]) as u32;
        let header = [MAGIC_AND_VERSION, HEADER_BYTES, 0, length, length, names.len() as u32];
        [bytemuck::cast_slice(&header), bytemuck::cast_slice(&types), &names[..]].concat()
    }
}

/// Indexing all of the kernel's functions would take several times as long as the rest.
fn is_of_interest(name: &[u8]) -> bool {
    [LSM_PREFIX, TRACEPOINT_PREFIX]
        .iter()
        .chain(&TRACED)
        .chain(&FUNCTIONS)
        .any(|known| name.starts_with(known.as_bytes()))
}

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    bytes.as_chunks().0.get(index).copied().map(u32::from_le_bytes)
}

#[cfg(test)]
mod tests;
