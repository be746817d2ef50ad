//! A sample of the random histories, replayed with real opens against the reference model.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;

use rbac_protocol::Request;
use rbac_terms::Wanted;
use rbac_tests::reference::World;
use rbac_tests::scenario::{
    Given, OBJECTS, OPS, PORT, SESSIONS, Scenario, Step, USERS, WITH_SOCKETS,
};
use serde_json::Value;

use crate::support::*;
use crate::syscall;

const HISTORIES: usize = 3;
const STEPS: usize = 110;

/// The verdicts that a session gives each time: for each access, on another's file and on its user's.
const VERDICTS: usize = OPS.len() * OBJECTS * 2;

/// An operation, an object, and whether the user owns the file.
fn access(index: usize) -> (usize, usize, bool) {
    (index / 2 / OBJECTS, index / 2 % OBJECTS, index % 2 == 1)
}

fn is_allowed(user: &str, (op, object, is_owner): (usize, usize, bool)) -> bool {
    let directory = format!("o{object}/{}", if is_owner { user } else { "root" });
    let (path, new) = (format!("{directory}/file"), format!("{directory}/new"));
    let (name, no_arguments) = (c(&path), [0usize]);
    let errno = match OPS[op] {
        "read" => open(&path, libc::O_RDONLY).errno(),
        "write" => open(&path, libc::O_WRONLY).errno(),
        "append" => open(&path, libc::O_WRONLY | libc::O_APPEND).errno(),
        "create" => open(&new, libc::O_WRONLY | libc::O_CREAT)
            .map(|_| fs::remove_file(&new).unwrap())
            .errno(),
        "connect" => {
            UnixDatagram::unbound().unwrap().connect(format!("{directory}/socket")).errno()
        }
        _ => syscall!(SYS_execve, name.as_ptr(), no_arguments.as_ptr(), 0).errno(),
    };
    if (OPS[op], object, is_owner) == ("connect", WITH_SOCKETS, false) {
        assert_eq!(TcpStream::connect(PORT).errno().filter(|it| *it == Errno::EACCES), errno);
    }
    // An empty file that may be executed gets as far as its format.
    assert!(matches!(errno, None | Some(Errno::EACCES | Errno::ENOEXEC)), "{errno:?}");
    errno != Some(Errno::EACCES)
}

/// A process in a session, which tries every access each time it is asked.
fn prober(user: usize) -> (u64, Child) {
    let child = spawn_in(USERS[user], &[], |parent| {
        while parent.0.read_exact(&mut [0]).is_ok() {
            let verdicts: [u8; VERDICTS] =
                std::array::from_fn(|it| is_allowed(USERS[user], access(it)).into());
            parent.0.write_all(&verdicts).unwrap();
        }
    });
    let sessions: Vec<Value> = client().call(Request::Sessions).unwrap();
    (sessions.last().unwrap()["id"].as_u64().unwrap(), child)
}

fn take(step: &Step, world: &World, sessions: &mut [Option<(u64, Child)>; SESSIONS]) -> bool {
    let id = |session: usize| sessions[session].as_ref().map(|(id, _)| *id);
    let accepts = |user: &str, request: Request| {
        let mut caller = spawn(|parent| {
            become_uid(uid_of(user));
            parent.0.write_all(&[client().call::<Value>(request).is_ok().into()]).unwrap();
        });
        let mut answer = [0];
        caller.channel.read_exact(&mut answer).unwrap();
        answer == [1]
    };
    match *step {
        Step::NextSecond => true,
        Step::Decide { .. } => unreachable!("these histories have no approvals"),
        Step::NextHour => {
            set_clock(
                &jiff::Timestamp::from_nanosecond(world.end_of(step).into()).unwrap().to_string(),
            );
            true
        }
        Step::Open { session, user } => {
            sessions[session] = None;
            sessions[session] = Some(prober(user));
            true
        }
        Step::Close { session } => sessions[session].take().is_some(),
        Step::Activate { session, role, keep, .. } => {
            let roles = Wanted { keep, ..roles(&[&format!("r{role}")]) };
            id(session).is_some()
                && accepts(
                    USERS[world.user(session)],
                    Request::Activate { roles, session: id(session) },
                )
        }
        Step::Deactivate { session, role } => {
            id(session).is_some()
                && accepts(
                    "root",
                    Request::Deactivate {
                        roles: vec![format!("r{role}").into()],
                        session: id(session),
                    },
                )
        }
        Step::Command(effect) => {
            let event = effect.event.to_string().parse().unwrap();
            let (lasting, after, priority, reason) = (None, None, effect.priority, String::new());
            let request = match effect.until_outside {
                true => Request::EventUntil {
                    event,
                    until_event: "outside".into(),
                    lasting,
                    after,
                    priority,
                    reason,
                },
                false => Request::Event { event, lasting, after, priority, reason },
            };
            accepts("root", request)
        }
    }
}

/// Returns how many accesses were allowed, or `None` if the policy is one that is refused.
fn replay(seed: u64) -> Option<usize> {
    let (scenario, test) = (Scenario::random(seed, false), Test::without_daemon());
    let mut servers = Vec::new();
    for (object, user) in
        (0..OBJECTS).flat_map(|it| ["root"].iter().chain(&USERS).map(move |user| (it, user)))
    {
        let directory = format!("o{object}/{user}");
        fs::create_dir_all(&directory).unwrap();
        servers.push(UnixDatagram::bind(format!("{directory}/socket")).unwrap());
        sh(&format!("install -m 777 /dev/null {directory}/file; chown -R {user} {directory}"))
            .succeeds();
    }
    daemon::forget();
    set_clock(&scenario.start.to_string());
    write_policy(&scenario.policy(test.directory.to_str().unwrap()));
    if ctl(&format!("check {POLICY}")).code != 0 {
        return None;
    }
    daemon::start();

    let (mut world, mut sessions, mut allowed) = (World::new(&scenario), Default::default(), 0);
    for (index, step) in scenario.steps.iter().take(STEPS).enumerate() {
        assert_eq!(
            take(step, &world, &mut sessions),
            world.take(step),
            "seed {seed}, step {index}: {step:?}"
        );
        // Once it has answered, the daemon has caught up with the clock.
        daemon::status().unwrap();
        for (session, child) in sessions
            .iter_mut()
            .enumerate()
            .filter_map(|(place, it)| Some((place, &mut it.as_mut()?.1)))
        {
            let mut verdicts = [0; VERDICTS];
            child.resume();
            child.channel.read_exact(&mut verdicts).unwrap();
            let expected: [u8; VERDICTS] = std::array::from_fn(|it| {
                let (op, object, is_owner) = access(it);
                world.permits(session, op, object, Given { program: None, is_owner }).into()
            });
            assert_eq!(
                verdicts, expected,
                "seed {seed}, step {index}: {step:?}, session {session}"
            );
            // The two sockets that are not governed are always allowed.
            allowed += verdicts.iter().filter(|it| **it == 1).count() - 2;
        }
    }
    Some(allowed)
}

#[test]
fn real_opens_agree_with_the_reference_model() {
    let allowed: Vec<usize> = (0..).filter_map(replay).take(HISTORIES).collect();
    assert!(allowed.iter().sum::<usize>() > 100, "{allowed:?}");
}
