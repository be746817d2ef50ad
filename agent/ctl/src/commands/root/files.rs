//! Which files root can change.

use std::path::Path;

use rbac_analysis::lint::is_interpreter;
use rbac_policy::Grant;
use rbac_terms::{ObjectId, Op};

use super::Ground;

/// No program takes code or commands from these. The policy counts only by its signatures.
const HARMLESS: [&str; 10] = [
    "/etc/rbac",
    "/etc/resolv.conf",
    "/etc/hosts",
    "/etc/hostname",
    "/etc/motd",
    "/etc/issue",
    "/etc/shadow",
    "/etc/gshadow",
    "/etc/.pwd.lock",
    "/etc/.updated",
];
/// With these, root could give someone else's account another shell or home.
const ACCOUNT_EDITORS: [&str; 5] = ["usermod", "userdel", "chsh", "vipw", "newusers"];

impl Ground<'_> {
    /// The file itself, or the first path beneath it, that root can change.
    pub(super) fn changeable(&self, path: &Path) -> Option<String> {
        let real = rbac_host::paths::resolve(path).unwrap_or_else(|_| path.into());
        let is_harmless = |path: &str| HARMLESS.iter().any(|it| path.starts_with(it));
        let beneath = self.paths.paths().filter(|it| Path::new(it).starts_with(&real));
        let text = real.to_string_lossy();
        let all = [text.into_owned()].into_iter().chain(beneath.map(str::to_owned));
        // A masked unit leads to /dev/null.
        let mut all = all.filter(|it| !is_harmless(it) && it != "/dev/null");
        all.find(|it| self.paths.object_at(it).is_none_or(|it| self.may_write(it)))
    }

    fn may_write(&self, object: ObjectId) -> bool {
        let is_editor = |path: &str| {
            let may_match = |name| {
                rbac_policy::glob::matches(path.rsplit('/').next().unwrap_or_default(), name)
            };
            is_interpreter(path)
                || ACCOUNT_EDITORS.into_iter().any(may_match)
                || Path::new(path).is_dir()
        };
        let lets_root = |grant: &Grant| {
            let programs = grant.only.program.map(|it| &self.policy.objects[it].paths);
            (grant.op == Op::Write || grant.op.is_part_of_write())
                && programs.is_none_or(|paths| paths.iter().any(|(path, _)| is_editor(path)))
        };
        [Op::Write, Op::Append, Op::Create].into_iter().any(|op| self.has(object, op))
            || self.policy.objects[object].partly_public.iter().any(lets_root)
    }

    /// How to keep root from changing a path that [`Self::changeable`] has given.
    pub(super) fn to_govern(&self, path: &str) -> String {
        match self.paths.object_at(path) {
            Some(object) => format!(
                "enforce `{}`, and leave `write` on it only to roles that need a key",
                self.policy.objects.name(object)
            ),
            None => format!(
                "[objects.{:?}]\npaths = [{path:?}]\npublic = [\"read\", \"execute\"]",
                path.trim_start_matches('/').replace(|it: char| !it.is_alphanumeric(), "-")
            ),
        }
    }
}
