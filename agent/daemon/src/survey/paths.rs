//! The policy's paths, with their symlinks resolved.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::path::Path;

use rbac_analysis::lint::Vital;
use rbac_policy::Policy;
use rbac_policy::paths::{key_of, shown, standing};
use rbac_terms::{Location, ObjectId, Op, Report};

use super::targets::Targets;
use super::worker::Lead;

/// Keyed as [`Claims`](rbac_compile::Claims) are.
pub type Paths = BTreeMap<OsString, (ObjectId, Location)>;

pub struct Written<'a> {
    pub text: &'a str,
    pub key: Cow<'a, OsStr>,
    object: ObjectId,
    at: Location,
}

pub fn written(policy: &Policy) -> Vec<Written<'_>> {
    let paths = policy.objects.iter().flat_map(|(object, it)| {
        it.paths.iter().map(move |(text, at)| Written { text, key: key_of(text), object, at: *at })
    });
    paths.collect()
}

/// Why the paths are resolved.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// An administrator loads the policy, and sees where its paths lead.
    Load,
    /// A start or a rollback.
    Restoration,
    Mount,
    /// A hook has told of a new name.
    Notice,
}

pub struct Resolved {
    pub paths: Paths,
    pub targets: Targets,
    /// Earlier targets that have been deleted.
    pub deleted: BTreeSet<OsString>,
}

pub struct Resolver<'a> {
    pub occasion: Occasion,
    pub policy: &'a Policy,
    /// From the surveys before this one.
    pub earlier: &'a Targets,
    /// The paths in force. One of them stays as it was if its mount is silent; a new one is an error.
    pub governed: &'a Paths,
    pub report: &'a mut Report,
}

impl Resolver<'_> {
    pub fn resolve(
        mut self,
        written: &[Written],
        mut leads: BTreeMap<usize, Vec<Lead>>,
    ) -> Resolved {
        let (mut paths, mut targets, mut warned) =
            (Paths::new(), Targets::default(), BTreeSet::new());
        let (mut unfollowed, mut deleted, mut layers) = (Vec::new(), BTreeSet::new(), Vec::new());
        for (index, it) in written.iter().enumerate() {
            let (mut real, mut matched) = (it.key.to_os_string(), Vec::new());
            let mut former: BTreeSet<&OsStr> = self.earlier.all_of(it.text).collect();
            let mut own_layers: BTreeSet<OsString> =
                self.earlier.layers_of(it.text).map(Into::into).collect();
            for lead in leads.remove(&index).unwrap_or_default() {
                match lead {
                    Lead::To(path) if self.may_follow(it, &path) => real = path,
                    Lead::To(_) => real = self.earlier.last_of(it.text).unwrap_or(&it.key).into(),
                    Lead::Also(path) => matched.extend(self.may_follow(it, &path).then_some(path)),
                    Lead::Layer(path) => _ = own_layers.insert(path),
                    Lead::HiddenLayer(layer) => self.report.warn(
                        it.at,
                        format!(
                            "{} has an overlay whose layer {} cannot be found",
                            it.text,
                            shown(layer)
                        ),
                        "mount it with absolute paths, or add the layer to the object",
                    ),
                    Lead::NoLonger(path) => {
                        own_layers.remove(&path);
                        former.remove(&*path);
                        deleted.insert(path);
                    }
                    Lead::Unfollowed(link, target) => unfollowed.push((it, link, target)),
                    Lead::Fault(cause) => {
                        let message = format!("cannot resolve {}: {cause}", it.text);
                        self.report.error(it.at, message, "correct the path or the symlinks on it");
                        real = self.earlier.last_of(it.text).unwrap_or(&it.key).into();
                    }
                    Lead::Silent(point) => {
                        real = self.earlier.last_of(it.text).unwrap_or(&it.key).into();
                        self.tell_of_silence(it, &real, point, &mut warned);
                    }
                }
            }
            matched.iter().chain([&real]).for_each(|path| _ = former.remove(&**path));
            former.retain(|path| !covers_the_system(path));
            if !self.policy.is_built_in(it.object) {
                self.tell_of_symlinks(it, &real, &matched, &former);
            }
            let (owner, _) = *paths.entry(real.clone()).or_insert((it.object, it.at));
            if owner != it.object {
                report_rivals(self.policy, [owner, it.object], real.as_ref(), it.at, self.report);
            }
            layers.extend(own_layers.into_iter().map(|layer| (it, real.clone(), layer)));
            matched.extend(former.into_iter().map(OsString::from));
            targets.insert(it.text, Some(real).filter(|real| **real != *it.key), matched);
        }
        add_further(&mut paths, written, &targets);
        layers.retain(|(it, real, layer)| takes_in(&paths, it.object, real.as_ref(), layer));
        layers.into_iter().for_each(|(it, _, layer)| targets.add_layer(it.text, layer));
        add_further(&mut paths, written, &targets);
        unfollowed.retain(|(.., target)| {
            target.as_ref().is_none_or(|it| owner_of(&paths, it.as_ref()).is_none())
        });
        unfollowed.dedup_by_key(|(it, ..)| it.text);
        for (it, link, target) in unfollowed {
            let target = target.map_or("what it leads to".into(), shown);
            self.report.warn(
                it.at,
                format!(
                    "{} leads through the symlink {}, so {target} is not governed",
                    it.text,
                    link.display()
                ),
                "to govern that too, add its real path to the object",
            );
        }
        Resolved { paths, targets, deleted }
    }

    /// Changing a link may take no role, so unless an administrator asks, it must neither take
    /// files from another object nor shut the host.
    fn may_follow(&mut self, it: &Written, target: &OsStr) -> bool {
        let last = self.earlier.last_of(it.text);
        let object = &self.policy.objects[it.object];
        let is_anyones = object.public_ops().any(|op| op == Op::Write || op.is_part_of_write());
        // No signature covers a link, and root can put one there.
        if self.policy.is_locked() && is_anyones && *target != *it.key {
            let message = format!(
                "{} leads to {}, which is not followed: under a lock, anyone can change that link",
                it.text,
                shown(target)
            );
            let advice = "to govern it, write the real path";
            match object.is_public(Op::Read) && object.is_public(Op::Write) {
                true => self.report.warn(it.at, message, advice),
                false => self.report.error(it.at, message, advice),
            }
            return false;
        }
        let is_trusted = match self.occasion {
            Occasion::Load => true,
            Occasion::Restoration => last.is_none(),
            Occasion::Mount | Occasion::Notice => false,
        };
        if is_trusted || self.earlier.has(it.text, target) {
            return true;
        }
        let holder = |path: &Path| {
            self.governed.get(path.as_os_str()).copied().or_else(|| owner_of(self.governed, path))
        };
        let holder = |path: &Path| holder(path).map(|(object, _)| object);
        let taken_from = holder(target.as_ref()).filter(|other| *other != it.object);
        // Releases lie side by side, so the object around the last one may be around the next.
        let mut around = Path::new(last.unwrap_or(&it.key)).ancestors().filter_map(holder);
        let is_expected = taken_from == around.find(|other| *other != it.object)
            && !self.governed.contains_key(target);
        let fault = if covers_the_system(target) {
            "holds the system's own files"
        } else if taken_from.is_some() && !is_expected {
            "is in another object"
        } else {
            return true;
        };
        let message = format!(
            "{} now leads to {}, which {fault}, so it is not followed",
            it.text,
            shown(target)
        );
        self.report.error(it.at, message, "correct the symlink, or reload to accept it");
        false
    }

    fn tell_of_silence(
        &mut self,
        it: &Written,
        last: &OsStr,
        point: OsString,
        warned: &mut BTreeSet<OsString>,
    ) {
        let message = format!("cannot resolve {}: {} does not answer", it.text, point.display());
        if !self.governed.contains_key(last) {
            self.report.error(it.at, message, "check that filesystem or its server");
        } else if warned.insert(point) {
            self.report.warn(it.at, message, "it stays governed as it was");
        }
    }

    fn tell_of_symlinks(
        &mut self,
        it: &Written,
        real: &OsStr,
        matched: &[OsString],
        former: &BTreeSet<&OsStr>,
    ) {
        let (path, is_moved) = (it.text, *real != *it.key);
        let Some(target) = is_moved
            .then_some(real)
            .or(matched.first().map(|it| &**it))
            .or(former.first().copied())
        else {
            return;
        };
        let (target, others) =
            (shown(target), matched.len() + former.len() - usize::from(!is_moved));
        let mut message = match is_moved {
            true => format!("{path} has a symlink in it; {target} is what is governed"),
            false => {
                format!("{path} leads or once led through a symlink, so {target} is governed too")
            }
        };
        if others > 0 {
            message += &format!(", and {others} more that it leads or once led to");
        }
        let advice = match gapless_pattern(path, &target) {
            Some(pattern) => format!(
                "if the link changes, the new target is open until rbacd has followed it; \
                 write {pattern}, which leaves no gap, or the real path"
            ),
            None => "write the real path, so that changing the link cannot move the object".into(),
        };
        self.report.warn(it.at, message, advice);
    }
}

/// Whether another name for the files at `real` goes into its object. It stays in one that the policy has
/// put it in, unless that is around `real` too.
pub fn takes_in(paths: &Paths, object: ObjectId, real: &Path, other_name: &OsStr) -> bool {
    const SHARED: [&str; 7] = ["/home", "/run", "/tmp", "/var", "/var/lib", "/var/tmp", "/dev/shm"];
    let is_systems = covers_the_system(other_name) || SHARED.iter().any(|it| other_name == *it);
    let holder = |path: &Path| owner_of(paths, path).map(|(object, _)| object);
    let is_around = |other| other != object && real.ancestors().any(|it| holder(it) == Some(other));
    !is_systems && holder(other_name.as_ref()).is_none_or(is_around)
}

fn covers_the_system(target: &OsStr) -> bool {
    let Vital { agent, control, library, accounts, policy } =
        Vital::usual(rbac_host::DEFAULT_POLICY, rbac_host::c_library());
    [agent, control, library, accounts, policy].iter().any(|it| Path::new(it).starts_with(target))
}

/// `real`, with a pattern for the last name that a symlink has changed.
fn gapless_pattern(written: &str, real: &str) -> Option<String> {
    let (mut names, mut theirs) = (real.split('/').collect::<Vec<_>>(), written.rsplit('/'));
    let mut old = "";
    let at = names.iter().rposition(|name| {
        old = theirs.next().unwrap_or_default();
        old != *name
    });
    // At the top of the tree, a symlink is the distribution's, as /bin is.
    let at = at.filter(|at| *at > 1)?;
    let halves = (1..=old.len()).rev().filter_map(|cut| old.split_at_checked(cut));
    let mut fitting = halves
        .filter(|(head, tail)| names[at].strip_prefix(head).is_some_and(|it| it.ends_with(tail)));
    let pattern = fitting.next().map_or("*".into(), |(head, tail)| format!("{head}*{tail}"));
    names[at] = &pattern;
    Some(names.join("/"))
}

/// Without touching a filesystem: each path leads where it last did.
pub fn as_last_time(written: &[Written], targets: &Targets) -> Paths {
    let mut paths = Paths::new();
    for it in written {
        let last = targets.last_of(it.text).unwrap_or(&it.key);
        paths.entry(last.into()).or_insert((it.object, it.at));
    }
    add_further(&mut paths, written, targets);
    paths
}

/// They give way to any path that the policy has itself.
fn add_further(paths: &mut Paths, written: &[Written], targets: &Targets) {
    for it in written {
        for path in targets.all_of(it.text).chain(targets.layers_of(it.text)) {
            paths.entry(path.into()).or_insert((it.object, it.at));
        }
    }
}

/// What the key that claims `path` has.
pub fn owner_of<T: Copy>(paths: &BTreeMap<OsString, T>, path: &Path) -> Option<T> {
    standing(paths, path).claim.map(|(_, it)| *it)
}

pub fn report_rivals(
    policy: &Policy,
    objects: [ObjectId; 2],
    path: &Path,
    at: Location,
    report: &mut Report,
) {
    let [first, second] = objects.map(|object| policy.objects.name(object));
    let message = format!(
        "objects `{first}` and `{second}` both claim {}, through a symlink or a bind mount",
        shown(path)
    );
    report.error(at, message, "a file is in one object; remove one of the paths");
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_pattern_that_is_offered_covers_the_next_target() {
        for (written, real, offered) in [
            ("/shop/current/config", "/shop/releases/1/config", Some("/shop/releases/*/config")),
            ("/shop/current", "/shop/releases/c0ffee", Some("/shop/releases/*")),
            ("/live/a/privkey.pem", "/archive/a/privkey1.pem", Some("/archive/a/privkey*.pem")),
            ("/bin/tool", "/usr/bin/tool", None),
            ("/var/run/app", "/run/app", None),
        ] {
            assert_eq!(super::gapless_pattern(written, real).as_deref(), offered);
        }
    }
}
