//! Services whose roles root can have, by choosing what they run.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rbac_host::units::{COMMAND_FLAGS, Service};
use rbac_policy::{BuiltIn, glob};
use rbac_terms::{INIT, Name, ObjectId, Op, Person, SLICE_SUFFIX};

use super::roles::given_by;
use super::{Ground, Prize, Route, environment};

/// Where systemd looks for a program that has no path.
const SEARCHED: [&str; 4] = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin"];
/// Services that do as they are told, each with the socket at which they are. D-Bus has none of its own.
const OBEDIENT: [(&str, Option<&str>); 9] = [
    ("docker", Some("/run/docker.sock")),
    ("containerd", Some("/run/containerd/containerd.sock")),
    ("podman", Some("/run/podman/podman.sock")),
    ("libvirtd", Some("/run/libvirt/libvirt-sock")),
    ("chrony", Some("/run/chrony/chronyd.sock")),
    ("chronyd", Some("/run/chrony/chronyd.sock")),
    ("systemd-udevd", Some("/run/udev/control")),
    ("systemd-timedated", None),
    ("systemd-timesyncd", None),
];
/// What systemd itself makes, and takes only as units or sockets.
const SYSTEMDS_OWN: [&str; 3] = ["/run/systemd/", "/run/udev", "/run/chrony"];
/// Where `systemctl set-property` has systemd write lines of root's choice for other units, each with a path that covers it.
const DICTATED: [(&str, &str); 2] = [
    ("/run/systemd/system.control", "/run/systemd/system.control"),
    ("/run/systemd/transient/systemd-.service.d", "/run/systemd/transient/*-.service*"),
];

pub(super) fn routes(ground: &Ground, units: &BTreeMap<String, Service>) -> Vec<Route> {
    let (view, mut routes) = (ground.engine.view(), Vec::new());
    let given = |entry: &str| given_by(&view, view.assigned_roles(&Person::named(entry)));
    let by_init = given(INIT);
    let systemd_writes = |path: &str| {
        ground.paths.object_at(path).is_none_or(|it| {
            ground.has(it, Op::Write)
                || by_init.contains(&(it, Op::Write))
                || by_init.contains(&(it, Op::Append))
        })
    };
    let reserving =
        |path: &str| format!("[objects.reserved-units]\npaths = [{path:?}]\npublic = [\"read\"]");
    for entry in ground.policy.services.keys() {
        let mut access = given(entry);
        if &**entry == INIT {
            access.retain(|(object, op)| !is_systemds_own(ground, *object) || *op == Op::Connect);
        }
        let prize = ground.prize_in(access.iter().copied());
        let mut add =
            |way: String, fix: String| routes.push(Route { way, fix, prize: prize.clone() });
        if &**entry == INIT {
            let way = "root can have systemd read a file for a transient unit, or remove one";
            add(way.into(), "give `init` roles only for its own directories in /run".into());
            continue;
        }
        if entry.ends_with(SLICE_SUFFIX) {
            add(
                format!("root can start any command in {entry}"),
                "give the roles to single services".into(),
            );
            continue;
        }
        // systemd refuses a transient unit that has the name of a file, or of a template's instance.
        let transient = format!("/run/systemd/transient/{entry}");
        if systemd_writes(&transient) && !units.contains_key(&entry.replace("@*.", "@.")) {
            add(format!("root can start a transient unit called {entry}"), reserving(&transient));
        }
        for (_, path) in DICTATED.into_iter().filter(|it| systemd_writes(it.0)) {
            add(
                format!("root can have systemd write a drop-in for {entry} in {path}"),
                reserving(path),
            );
        }
        for (name, unit) in units.iter().filter(|(name, _)| glob::matches(&**entry, name)) {
            weaknesses(ground, name, unit).into_iter().for_each(|(way, fix)| add(way, fix));
            let clock = ground.policy.built_in(BuiltIn::Clock).map(|it| (it, Op::Write));
            if let Some(clock) =
                clock.filter(|it| access.contains(it) && !takes_only_signed_time(entry))
            {
                routes.push(Route {
                    way: format!("root can redirect the network, and so tell {name} the time"),
                    fix:
                        "use chrony with NTS and `authselectmode require`, or leave it only slewing"
                            .into(),
                    prize: Prize::These([clock].into()),
                });
                break;
            }
        }
    }
    routes
}

fn is_systemds_own(ground: &Ground, object: ObjectId) -> bool {
    let paths = &ground.policy.objects[object].paths;
    !paths.is_empty()
        && paths.iter().all(|(path, _)| SYSTEMDS_OWN.iter().any(|it| path.starts_with(it)))
}

fn takes_only_signed_time(entry: &Name) -> bool {
    let settings =
        ["/etc/chrony/chrony.conf", "/etc/chrony.conf"].into_iter().flat_map(fs::read_to_string);
    let requires = |text: String| {
        text.lines().any(|it| it.split_whitespace().eq(["authselectmode", "require"]))
    };
    entry.starts_with("chrony") && settings.into_iter().any(requires)
}

/// Each with its fix.
fn weaknesses(ground: &Ground, name: &str, unit: &Service) -> Vec<(String, String)> {
    let mut found = Vec::from_iter(changeable_parts(ground, unit).into_iter().map(|path| {
        (
            format!("root can change {path}, which {name} runs or is set up by"),
            ground.to_govern(&path),
        )
    }));
    found.extend(environment::drop_in(name, unit).map(|lines| {
        (
            format!("root can add to the environment of {name}, with `systemctl set-environment`"),
            lines,
        )
    }));
    let listens = OBEDIENT.iter().find(|it| name.strip_suffix(".service") == Some(it.0));
    let is_shut = |socket: &str| {
        let object = ground.paths.object_at(socket);
        object.is_some_and(|it| ground.policy.objects[it].sockets && !ground.has(it, Op::Connect))
    };
    match listens {
        Some((_, Some(socket))) if !is_shut(socket) => found.push((
            format!("{name} does as root tells it at {socket}"),
            format!(
                "[objects.{:?}]\npaths = [{socket:?}]\nsockets = true",
                format!("{name}-socket")
            ),
        )),
        Some((_, None)) => found
            .push((format!("{name} does as root tells it over D-Bus"), "give it no role".into())),
        _ => {}
    }
    found
}

/// Of its own files, its programs and the files that those are given.
pub(super) fn changeable_parts(ground: &Ground, unit: &Service) -> Vec<String> {
    let named = unit.values(|key| matches!(key, "EnvironmentFile" | "RootDirectory" | "RootImage"));
    let named =
        named.map(|it| PathBuf::from(it.trim_start_matches('-'))).filter(|it| it.is_absolute());
    let scripts = unit.commands().flat_map(|it| it.1.split_whitespace().skip(1)).map(PathBuf::from);
    let scripts = scripts.filter(|it| {
        it.is_absolute() && it.is_file() && !it.starts_with("/proc") && !it.starts_with("/sys")
    });
    let all = unit.files.iter().cloned().chain(named).chain(programs(unit)).chain(scripts);
    let mut found = Vec::from_iter(all.filter_map(|it| ground.changeable(&it)));
    found.sort();
    found.dedup();
    found
}

fn programs(unit: &Service) -> impl Iterator<Item = PathBuf> {
    unit.commands().filter_map(|(_, command)| {
        let word = command.split_whitespace().next()?.trim_start_matches(COMMAND_FLAGS);
        let word = word.trim_matches(['"', '\'']);
        let mut places = SEARCHED.iter().map(|directory| Path::new(directory).join(word));
        if word.starts_with('/') { Some(word.into()) } else { places.find(|it| it.exists()) }
    })
}
