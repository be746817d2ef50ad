//! Routes through the host as a whole: its boot, its programs, people's logins, and where its data lies.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rbac_host::mounts::{self, Mount};
use rbac_host::units::Service;
use rbac_terms::{Mode, ObjectId, Op};

use super::services::changeable_parts;
use super::{Ground, Route};

/// What each is to the daemon, the services and the maintainers.
const TRUSTED: [(&str, &[&str]); 6] = [
    ("where the C library may ask for a user's shell", &["/run/nscd", "/run/userdb"]),
    (
        "where an upgrade puts what it is about to install",
        &["/var/tmp/mkinitramfs*", "/tmp/apt-dpkg-install-*"],
    ),
    ("which the host boots from", &["/boot"]),
    ("which has programs, libraries or settings that every role runs with", &["/usr", "/etc"]),
    (
        "where systemd, udev and their helpers look for units and settings",
        &[
            "/run/systemd/system",
            "/run/systemd/system.attached",
            "/run/systemd/system.control",
            "/run/systemd/system.conf.d",
            "/run/systemd/system-generators",
            "/run/systemd/system-environment-generators",
            "/run/systemd/generator",
            "/run/systemd/generator.early",
            "/run/systemd/generator.late",
            "/run/systemd/transient",
            "/run/udev",
            "/run/modprobe.d",
            "/run/tmpfiles.d",
            "/run/credstore",
            "/run/extensions",
            "/var/lib/extensions",
        ],
    ),
    ("which an upgrade runs with the maintainer's role", &PACKAGES),
];
/// They count only where they exist.
const PACKAGES: [&str; 9] = [
    "/var/lib/ucf",
    "/var/lib/dkms",
    "/var/lib/dpkg",
    "/var/lib/apt",
    "/var/cache/apt",
    "/var/cache/debconf",
    "/var/lib/rpm",
    "/var/lib/dnf",
    "/var/cache/dnf",
];

pub(super) fn routes(ground: &Ground, units: &BTreeMap<String, Service>) -> Vec<Route> {
    let mut routes = of_settings(ground);
    let mut changeable = |path: String, what: &str| {
        routes.push(Route::to_everything(
            format!("root can change {path}, {what}"),
            ground.to_govern(&path),
        ));
    };
    for (what, paths) in TRUSTED {
        let paths = paths.iter().filter(|it| !PACKAGES.contains(it) || Path::new(it).exists());
        paths
            .filter_map(|it| ground.changeable(it.as_ref()))
            .for_each(|path| changeable(path, what));
    }
    let is_early = |unit: &Service| {
        unit.values(|key| key == "DefaultDependencies")
            .any(|it| ["no", "false", "0", "off"].contains(&it))
    };
    let is_told =
        |path: &str| TRUSTED.iter().flat_map(|it| it.1).any(|it| Path::new(path).starts_with(it));
    for (name, unit) in units {
        // Any unit's file can say that it comes first.
        let files = unit.files.iter().filter_map(|it| ground.changeable(it));
        let parts = if is_early(unit) { changeable_parts(ground, unit) } else { files.collect() };
        // What is in /run is gone by then.
        for path in parts.into_iter().filter(|it| !is_told(it) && !it.starts_with("/run/")) {
            changeable(path, &format!("by which {name} can run at boot before rbacd does"));
        }
    }
    routes.extend(of_logins(ground, units));
    routes.extend(of_storage(ground));
    routes
}

fn of_settings(ground: &Ground) -> Vec<Route> {
    let policy = ground.policy;
    let is_named_by_fleet = || {
        fs::read_to_string(rbac_fleet::config::DEFAULT_FILE)
            .is_ok_and(|text| text.lines().any(|it| it.split(['=', ' ']).next() == Some("host")))
    };
    let general = [
        (
            policy.lock.is_none(),
            "there is no lock, so root administers the policy",
            "[lock]\nsigners = [\"ssh-ed25519 AAAA...\"]",
        ),
        (
            policy.lock.is_some() && !policy.is_locked(),
            "the lock is in audit mode",
            "[lock]\nmode = \"enforce\"",
        ),
        (
            !policy.required,
            "if root has rbacd fail at a boot, the host comes up open",
            "required = true",
        ),
        (
            !policy.hosts.patterns.is_empty() && !is_named_by_fleet(),
            "root can rename the host, which changes what `hosts` means",
            "set `host` in fleet.toml, or do without `hosts`",
        ),
        (
            fs::read_to_string("/sys/kernel/kexec_crash_loaded").is_ok_and(|it| it.trim() == "1"),
            "root can crash the host, and kdump then writes all its memory to a file",
            "turn kdump off",
        ),
    ];
    let mut routes = Vec::from_iter(
        general.into_iter().filter(|it| it.0).map(|it| Route::to_everything(it.1, it.2)),
    );
    for (id, object) in policy.objects.iter().filter(|(id, _)| !policy.is_built_in(*id)) {
        let name = policy.objects.name(id);
        if object.mode == Mode::Audit {
            let fix = format!("[objects.{name:?}]\nmode = \"enforce\"");
            routes.push(Route { way: "it is in audit mode".into(), fix, prize: ground.all_of(id) });
        }
        if !object.ports.is_empty() {
            routes.push(Route {
                way: "root can capture what is sent to its ports, and reach them through NAT".into(),
                fix: "use a Unix socket, or rely on the server's own encryption and passwords and remove `tcp`".into(),
                prize: ground.prize_in([(id, Op::Connect)]),
            });
        }
    }
    routes
}

/// Whoever has prepared a login has the roles that its user then signs for.
fn of_logins(ground: &Ground, units: &BTreeMap<String, Service>) -> Vec<Route> {
    let (policy, mut routes) = (ground.policy, Vec::new());
    let holders =
        policy.users.iter().filter(|(_, it)| !it.keys.is_empty()).map(|(name, _)| &**name);
    // They use sudo.
    for user in holders.chain(["root"]) {
        let Ok(Some(account)) = nix::unistd::User::from_name(user) else { continue };
        let files = [account.dir, account.shell].into_iter();
        let open = Vec::from_iter(files.filter_map(|it| ground.changeable(&it)));
        if !open.is_empty() {
            let way = format!(
                "root can change what {user}'s shell runs, and act once someone signs in it"
            );
            let fix = format!(
                "[objects.{:?}]\npaths = {open:?}\npublic = [\"read\", \"execute\"]",
                format!("{user}-login")
            );
            routes.push(Route::to_everything(way, fix));
        }
    }
    let Some(server) =
        ["ssh.service", "sshd.service"].into_iter().find(|it| units.contains_key(*it))
    else {
        return routes;
    };
    if policy.service_of(server).is_none() {
        let way =
            format!("root can put its own code in {server}, which every login passes through");
        routes.push(Route::to_everything(way, format!("[services.{server:?}]")));
    }
    let keys = fs::read_dir("/etc/ssh")
        .into_iter()
        .flatten()
        .flatten()
        .map(|it| it.path().display().to_string());
    let is_readable =
        |path: &String| ground.paths.object_at(path).is_none_or(|it| ground.has(it, Op::Read));
    if keys.filter(|it| it.ends_with("_key")).any(|it| is_readable(&it)) {
        let fix = format!(
            "put /etc/ssh/ssh_host_*_key in an object that only a role of {server} may read"
        );
        routes.push(Route::to_everything(
            "root can read the host's SSH keys, and pose as its server",
            fix,
        ));
    }
    routes
}

/// Filesystems whose data root can come by without a disk.
fn of_storage(ground: &Ground) -> Vec<Route> {
    let table = match mounts::read() {
        Ok(table) => table,
        Err(error) => {
            return vec![Route::to_everything(format!("{error:#}"), "run this on the host itself")];
        }
    };
    let objects_on = |mount: &Mount| {
        let holder =
            |path: &Path| table.iter().rfind(|it| path.starts_with(&it.point)).map(|it| it.id);
        let beneath = ground.paths.paths().filter(|it| holder(it.as_ref()) == Some(mount.id));
        let all = beneath.chain(mount.point.to_str()).filter_map(|it| ground.paths.object_at(it));
        std::collections::BTreeSet::<ObjectId>::from_iter(all)
    };
    let mut routes = Vec::new();
    for mount in &table {
        let (point, kind) = (mount.point.display(), &mount.kind);
        let image = backing_file(mount.device)
            .filter(|it| ground.paths.object_at(&it.to_string_lossy()).is_none());
        let (way, fix) = match image {
            Some(image) => (
                format!("root can read {}, which is mounted at {point}", image.display()),
                format!("[objects.images]\npaths = [{image:?}]"),
            ),
            None if mount.truncates_on_server()
                || kind.starts_with("fuse.")
                || ["ceph", "9p", "virtiofs"].contains(&&**kind) =>
            {
                (
                    format!(
                        "root can ask the server of {point}, which is {kind}, as this host does"
                    ),
                    "keep the files on this host's own disks".into(),
                )
            }
            None => continue,
        };
        let each = objects_on(mount).into_iter();
        routes.extend(each.map(|it| Route {
            way: way.clone(),
            fix: fix.clone(),
            prize: ground.all_of(it),
        }));
    }
    routes
}

fn backing_file(device: u32) -> Option<PathBuf> {
    let disk = format!("/sys/dev/block/{}:{}", device >> 20, device & 0xf_ffff);
    let mut files = ["loop", "../loop"]
        .into_iter()
        .flat_map(|it| fs::read_to_string(format!("{disk}/{it}/backing_file")));
    files.next().map(|it| it.trim_end().into())
}
