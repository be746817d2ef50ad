//! `init`, `schema`, and the files that the package is built from.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use rbac_policy::load;
use rbac_terms::{Reason, Refusal};
use serde_json::json;

use crate::cli::Arguments;
use crate::failure::{Outcome, YES};
use crate::output::Output;

const STARTER: &str = include_str!("../../../../policies/starter.toml");

pub fn init(out: &Output, file: &Path, force: bool) -> Outcome {
    if file == Path::new("-") {
        out.lines(STARTER.trim_end());
        return Ok(YES);
    }
    let shown = file.display().to_string();
    if !force && file.exists() && fs::read(file).ok().as_deref() != Some(STARTER.as_bytes()) {
        return Err(Refusal::new(
            Reason::Invalid,
            format!("{shown} holds a policy already"),
            "name another file, or add --force",
        )
        .into());
    }
    let write = || {
        DirBuilder::new().recursive(true).mode(0o755).create(file.with_file_name("policy.d"))?;
        fs::write(file, STARTER)?;
        fs::set_permissions(file, Permissions::from_mode(0o644))
    };
    write().with_context(|| format!("cannot write {shown}"))?;
    out.report(&json!({ "policy": shown }), |_| {
        out.line(&format!(
            "wrote {shown}; edit it, then run `rbacctl check {shown}` and `rbacctl reload`"
        ))
    });
    Ok(YES)
}

pub fn schema(out: &Output) -> Outcome {
    out.report(&load::schema(), |schema| out.lines(&format!("{schema:#}")));
    Ok(YES)
}

pub fn generate(share: &Path) -> Outcome {
    let write = || {
        let shells = [
            (Shell::Bash, "bash-completion/completions/rbacctl"),
            (Shell::Zsh, "zsh/vendor-completions/_rbacctl"),
            (Shell::Fish, "fish/vendor_completions.d/rbacctl.fish"),
        ];
        for (shell, name) in shells {
            let path = share.join(name);
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            clap_complete::generate(
                shell,
                &mut Arguments::command(),
                "rbacctl",
                &mut File::create(path)?,
            );
        }
        fs::create_dir_all(share.join("rbacd"))?;
        fs::write(share.join("rbacd/policy.schema.json"), format!("{:#}\n", load::schema()))?;
        fs::create_dir_all(share.join("man/man1"))?;
        clap_mangen::generate_to(Arguments::command(), share.join("man/man1"))
    };
    write().with_context(|| format!("cannot write to {}", share.display()))?;
    Ok(YES)
}
