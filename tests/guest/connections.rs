//! Unix sockets in objects with `sockets = true`.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};

use nix::sys::socket::{self as net, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};

use crate::support::*;
use crate::syscall;

const DATABASE: &str = r#"
[objects]
db = { paths = ["$D/db"], sockets = true }
secret = ["$D/secret"]
lobby = { paths = ["$D/lobby"], sockets = true, public = ["connect"] }
watched = { paths = ["$D/watched"], sockets = true, mode = "audit" }

[roles]
dba = { allow = { db = ["connect"] } }
owner = { allow = { db = ["read", "write"] } }

[groups.testers]
roles = ["dba", "owner"]

[users.cat]
confined = true
"#;

fn on_call() -> String {
    format!("timezone = 'UTC'\n{}", DATABASE.replace("dba = {", "dba = { when = '13:00-14:00',"))
}

fn socket(kind: SockType, path: Option<&str>) -> UnixStream {
    let socket = net::socket(AddressFamily::Unix, kind, SockFlag::SOCK_CLOEXEC, None).unwrap();
    if let Some(path) = path {
        fs::create_dir_all(path.split('/').next().unwrap()).unwrap();
        net::bind(socket.as_raw_fd(), &UnixAddr::new(path).unwrap()).unwrap();
    }
    socket.into()
}

fn serve(kind: SockType, path: &str) -> UnixListener {
    let server = socket(kind, Some(path));
    if kind != SockType::Datagram {
        net::listen(&server, Backlog::MAXCONN).unwrap();
    }
    std::os::fd::OwnedFd::from(server).into()
}

fn connect(client: UnixStream, path: &str) -> nix::Result<UnixStream> {
    net::connect(client.as_raw_fd(), &UnixAddr::new(path).unwrap()).map(|()| client)
}

#[test]
fn each_kind_of_socket_needs_connect_by_whatever_name() {
    let test = Test::with_files();
    let kinds = [SockType::Stream, SockType::SeqPacket, SockType::Datagram];
    let _servers = kinds.map(|kind| serve(kind, &format!("db/{kind:?}")));
    let _others = ["open/linked", "open/moved"].map(|path| serve(SockType::Stream, path));
    sh("ln db/Stream open/link; ln open/linked open/moved db; rm open/moved; ln -s db sym")
        .succeeds();
    test.bind("db", "bound");
    test.load(DATABASE);
    for kind in kinds {
        needs("dba", "owner", || connect(socket(kind, None), &format!("db/{kind:?}")));
    }
    needs("dba", "owner", || UnixDatagram::unbound().unwrap().send_to(b".", "db/Datagram"));
    for path in ["bound/Stream", "sym/Stream", "open/link", "open/linked", "db/linked", "db/moved"]
    {
        println!("{path}");
        needs("dba", "owner", || UnixStream::connect(path));
    }
    ctl("log --denied").succeeds().says("access=connect object=db").says("/db/SeqPacket");
    let unused = json("review unused");
    let unused = |op| unused.as_array().unwrap().iter().any(|it| it["op"] == op);
    assert!(!unused("connect") && unused("read"));
}

#[test]
fn other_sockets_stay_open_to_everyone_and_public_ones_to_the_unconfined() {
    let test = Test::with_files();
    let paths = ["open/s", "secret/s", "watched/s", "lobby/s"];
    let _servers = paths.map(|path| serve(SockType::Stream, path));
    test.load(DATABASE);
    let talk = |path| UnixStream::connect(path).and_then(|mut it| it.write(b"."));
    paths.into_iter().for_each(|path| allowed(talk(path)));
    in_session("cat", &[], || {
        paths[..3].iter().for_each(|path| allowed(talk(path)));
        denied(talk("lobby/s"));
    });
    ctl("log").succeeds().says("would-deny connect").says("object=watched");
}

#[test]
fn with_the_daemon_dead_a_connection_is_of_no_use_without_the_role_and_the_server_needs_none() {
    let test = Test::with_files();
    let listener = serve(SockType::Stream, "db/s");
    let _datagrams = serve(SockType::Datagram, "db/d");
    let bound_client = socket(SockType::Stream, Some("db/client"));
    set_clock("2027-01-04T13:00:00Z");
    test.load(&on_call());
    let mut client = spawn_in("ann", &["dba"], |parent| {
        let mut stream = connect(bound_client, "db/s").unwrap();
        let mut datagrams = connect(socket(SockType::Datagram, None), "db/d").unwrap();
        let (file, (_reader, pipe)) = (File::open("open/file").unwrap(), io::pipe().unwrap());
        parent.pause();
        let socket = stream.as_raw_fd();
        let mut uses = || {
            [
                stream.write(b".").errno(),
                stream.read(&mut [0]).errno(),
                nix::unistd::write(&stream, b".").errno(),
                syscall!(SYS_sendfile, socket, file.as_raw_fd(), 0, 1).errno(),
                syscall!(SYS_splice, socket, 0, pipe.as_raw_fd(), 0, 1, 0).errno(),
                datagrams.write(b".").errno(),
            ]
        };
        assert_eq!(uses(), [None; 6]);
        parent.pause();
        assert_eq!(uses(), [Some(Errno::EACCES); 6]);
    });
    let _served = client.meanwhile(|| {
        let (mut served, _) = listener.accept().unwrap();
        served.write_all(b"answers").unwrap();
        served
    });
    client.meanwhile(|| {
        daemon::kill_9();
        set_clock("2027-01-04T14:00:00Z");
    });
    client.finish();
}

#[test]
fn both_ends_see_a_connection_close_with_its_role() {
    let test = Test::with_files();
    let [listener, lobby] = ["db/s", "lobby/s"].map(|path| serve(SockType::Stream, path));
    test.load(DATABASE);
    let mut client = spawn_in("ann", &["dba"], |parent| {
        let [mut lost, mut public] = ["db/s", "lobby/s"].map(|it| UnixStream::connect(it).unwrap());
        allowed(lost.write(b"."));
        parent.pause();
        assert_eq!(lost.read(&mut [0]).unwrap(), 0);
        fails(Errno::EPIPE, lost.write(b"."));
        allowed(public.write(b"."));
    });
    let _served = client.meanwhile(|| {
        let [mut served, public] = [&listener, &lobby].map(|it| it.accept().unwrap().0);
        served.write_all(b"unread").unwrap();
        served.read_exact(&mut [0]).unwrap();
        served.set_nonblocking(true).unwrap();
        fails(Errno::EAGAIN, served.read(&mut [0]));
        ctl("deassign ann dba").succeeds();
        assert_eq!(served.read(&mut [0]).unwrap(), 0);
        [served, public]
    });
    logged(serde_json::json!({ "op": "end-connection", "pid": client.pid.as_raw() }));
    client.finish();
}

#[test]
fn a_connection_stops_when_the_window_closes_unless_revalidation_is_off() {
    let test = Test::with_files();
    let _listener = serve(SockType::Stream, "db/s");
    for revalidate in [true, false] {
        set_clock("2027-01-04T13:30:00Z");
        test.load(&format!("revalidate = {revalidate}\n{}", on_call()));
        in_session("root", &["dba"], || {
            let mut stream = UnixStream::connect("db/s").unwrap();
            set_clock("2027-01-04T13:59:59Z");
            if revalidate {
                let denied_if_shut = |error: io::Error| match error.kind() {
                    io::ErrorKind::BrokenPipe => Errno::EACCES.into(),
                    _ => error,
                };
                closes_at("2027-01-04T14:00:00Z", || stream.write(b".").map_err(denied_if_shut));
                wait_until("it is shut", || stream.read(&mut [0]).is_ok_and(|read| read == 0));
            } else {
                closes_at("2027-01-04T14:00:00Z", || UnixStream::connect("db/s"));
                allowed(stream.write(b"."));
            }
        });
    }
}
