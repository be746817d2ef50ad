//! Compiles the eBPF objects that `rbacd` embeds.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use object::build::elf::{Builder, SectionData};
use rbac_common::arch::{ARM64, X86_64};
use rbac_toolchain::Toolchain;

fn main() -> Result<()> {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize()?;
    for input in ["ebpf", "common", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", workspace.join(input).display());
    }
    // Beside the profiles' directories, so that debug, release and clippy builds share it.
    let out = PathBuf::from(env::var_os("OUT_DIR").context("cargo did not set OUT_DIR")?);
    let target_dir =
        out.ancestors().nth(4).context("OUT_DIR is not in a target directory")?.join("bpf");

    // The etcd client's build script may fail first, and then names only protoc.
    ensure!(rbac_toolchain::has_protoc(), "the build needs protoc. {}", rbac_toolchain::remedy());
    let (toolchain, mut hasher) = (Toolchain::find()?, DefaultHasher::new());
    let target = env::var("CARGO_CFG_TARGET_ARCH")?;
    let allows_casts = [X86_64, ARM64].iter().any(|it| it.name == target && it.allows_casts);
    let casts = if allows_casts { "casts" } else { "" };
    for (name, features) in [("programs.o", ""), ("programs-with-casts.o", casts)] {
        let status =
            toolchain.build(&workspace, &target_dir).args(["--features", features]).status()?;
        ensure!(status.success(), "the eBPF programs did not compile");
        let object = without_debug_info(&fs::read(rbac_toolchain::object(&target_dir))?)?;
        object.hash(&mut hasher);
        fs::write(out.join(name), object)?;
    }
    println!("cargo::rustc-env=PROGRAMS_HASH={:016x}", hasher.finish());
    Ok(())
}

/// The linker needs DWARF to make BTF. After that it is most of the object, and of no use. The table of
/// source lines goes too: the kernel would check it, and move it at each instruction that it patches.
fn without_debug_info(object: &[u8]) -> Result<Vec<u8>> {
    let mut builder = Builder::read(object)?;
    for section in &mut builder.sections {
        let described = section.name.strip_prefix(b".rel").unwrap_or(&section.name);
        section.delete = described.starts_with(b".debug_") || *section.name == *b".rel.BTF.ext";
        if let (b".BTF.ext", SectionData::Data(data)) = (&*section.name, &mut section.data) {
            *data = with_functions_only(data).context("the object's .BTF.ext is malformed")?.into();
        }
    }
    builder.delete_orphans();
    // LLVM keeps the sections' names among the symbols'; the builder wants them apart.
    let names = builder.sections.add();
    names.name = ".shstrtab".into();
    names.sh_type = object::elf::SHT_STRTAB;
    names.data = SectionData::SectionString;
    let mut stripped = Vec::new();
    builder.write(&mut stripped)?;
    Ok(stripped)
}

/// The header has its own length, and then the start and the length of each table, functions first.
fn with_functions_only(tables: &[u8]) -> Option<Vec<u8>> {
    let word =
        |index| Some(u32::from_le_bytes(*tables.as_chunks().0.get::<usize>(index)?) as usize);
    let mut kept = tables.get(..word(1)? + word(2)? + word(3)?)?.to_vec();
    kept.get_mut(16..word(1)?)?.fill(0);
    Some(kept)
}
