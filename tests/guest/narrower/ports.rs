//! `tcp`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};

use io_uring::{IoUring, opcode, types};
use nix::sys::socket as net;
use serde_json::json;

use crate::support::*;
use crate::syscall;

const DATABASE: &str = r#"timezone = "UTC"
[objects]
db      = { tcp = ["localhost:15432", "198.51.100.0/24:15433", "[2001:db8:1::/48]:15433"] }
lobby   = { tcp = ["198.51.100.8/29:15433"], public = ["connect"] }
watched = { tcp = ["localhost:15434"], mode = "audit" }

[roles]
dba   = { allow = { db = ["connect"] }, when = "13:00-14:00" }
other = { allow = { lobby = ["connect"] } }

[groups.testers]
roles = ["dba", "other"]
"#;
const LOCAL: &str = "127.0.0.1:15432";

/// This host has 192.0.2.1 and 2001:db8::1. The other networks' addresses are those of a namespace.
fn with_network() -> Test {
    let test = Test::with_files();
    test.afterwards("ip link del near; ip netns del far");
    sh("ip link set lo up; ip netns add far; ip link add near type veth peer name far netns far
        ip address add 192.0.2.1/24 dev near; ip address add 2001:db8::1/64 dev near nodad; ip link set near up
        ip route add 198.51.100.0/23 dev near; ip route add 2001:db8::/32 dev near
        for it in 198.51.100.1/23 198.51.100.9/23 198.51.101.1/23; do ip -n far address add $it dev far; done
        for it in 2001:db8:1::1/32 2001:db8:2::1/32; do ip -n far address add $it dev far nodad; done
        ip -n far link set far up; ip -n far link set lo up; ip -n far route add 192.0.2.0/24 dev far")
    .succeeds();
    set_clock("2027-01-04T13:00:00Z");
    test.load(DATABASE);
    test
}

fn serve(port: u16) -> TcpListener {
    let listener = TcpListener::bind(("::", port)).unwrap();
    net::listen(&listener, net::Backlog::MAXCONN).unwrap();
    listener
}

fn far_away<T>(act: impl FnOnce() -> T) -> T {
    let enter = |namespace: &File| {
        nix::sched::setns(namespace, nix::sched::CloneFlags::CLONE_NEWNET).unwrap()
    };
    let home = File::open("/proc/self/ns/net").unwrap();
    enter(&File::open("/run/netns/far").unwrap());
    let result = act();
    enter(&home);
    result
}

fn socket(protocol: i32) -> OwnedFd {
    adopt(syscall!(SYS_socket, libc::AF_INET, libc::SOCK_STREAM, protocol).unwrap()).into()
}

#[test]
fn a_port_of_this_host_needs_connect_by_each_address_and_call() {
    let _test = with_network();
    let _servers = [15432, 15434, 15435].map(serve);
    for host in [
        "127.0.0.1",
        "127.8.9.10",
        "0.0.0.0",
        "192.0.2.1",
        "[::1]",
        "[::]",
        "[2001:db8::1]",
        "[::ffff:127.0.0.1]",
        "[::ffff:0.0.0.0]",
        "[::ffff:192.0.2.1]",
    ] {
        println!("{host}");
        needs("dba", "other", || TcpStream::connect(format!("{host}:15432")));
        allowed(TcpStream::connect(format!("{host}:15435")));
    }
    let sin_addr = libc::in_addr { s_addr: libc::INADDR_LOOPBACK.to_be() };
    let address =
        libc::sockaddr_in { sin_family: 2, sin_port: 15432u16.to_be(), sin_addr, sin_zero: [0; 8] };
    let (name, size) = (&raw const address, size_of_val(&address) as u32);
    needs("dba", "other", || {
        let socket = socket(0);
        syscall!(SYS_sendto, socket.as_raw_fd(), name, 1, libc::MSG_FASTOPEN, name, size)
    });
    needs("dba", "other", || {
        let socket = socket(libc::IPPROTO_MPTCP);
        syscall!(SYS_connect, socket.as_raw_fd(), name, size)
    });
    needs("dba", "other", || {
        let socket = socket(0);
        let request = opcode::Connect::new(types::Fd(socket.as_raw_fd()), name.cast(), size);
        through_ring(&mut IoUring::new(2).unwrap(), &request.build())
    });
    needs("dba", "other", || far_away(|| TcpStream::connect("192.0.2.1:15432")));
    fails(Errno::ECONNREFUSED, far_away(|| TcpStream::connect(LOCAL)));
    allowed(UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b".", LOCAL));
    allowed(TcpStream::connect("127.0.0.1:15434"));
    logged(
        json!({ "result": "denied", "op": "connect", "object": "db", "path": "[2001:db8::1]:15432" }),
    );
    logged(json!({ "result": "would-deny", "object": "watched", "path": "127.0.0.1:15434" }));
}

#[test]
fn another_hosts_port_is_in_the_object_with_the_smallest_network() {
    let _test = with_network();
    let _servers = (far_away(|| [15432, 15433].map(serve)), serve(15433));
    for host in ["198.51.100.1", "[::ffff:198.51.100.1]", "[2001:db8:1::1]"] {
        needs("dba", "other", || TcpStream::connect(format!("{host}:15433")));
        allowed(TcpStream::connect(format!("{host}:15432")).and_then(|mut it| it.write(b".")));
    }
    denied(TcpStream::connect("0.0.0.0:15433"));
    for host in ["198.51.100.9", "198.51.101.1", "[2001:db8:2::1]", "127.0.0.1"] {
        allowed(TcpStream::connect(format!("{host}:15433")).and_then(|mut it| it.write(b".")));
    }
}

#[test]
fn with_the_daemon_dead_a_connection_is_of_no_use_without_the_role_and_the_server_needs_none() {
    let _test = with_network();
    let listener = serve(15432);
    let mut client = spawn_in("ann", &["dba"], |parent| {
        let streams = [LOCAL, "[2001:db8::1]:15432"].map(|it| TcpStream::connect(it).unwrap());
        let (file, (_reader, pipe)) = (File::open("open/file").unwrap(), io::pipe().unwrap());
        parent.pause();
        let uses = |mut stream: &TcpStream| {
            let socket = stream.as_raw_fd();
            [
                stream.write(b".").errno(),
                stream.read(&mut [0]).errno(),
                nix::unistd::write(stream, b".").errno(),
                syscall!(SYS_sendfile, socket, file.as_raw_fd(), 0, 1).errno(),
                syscall!(SYS_splice, socket, 0, pipe.as_raw_fd(), 0, 1, 0).errno(),
            ]
        };
        assert_eq!(streams.each_ref().map(uses), [[None; 5]; 2]);
        parent.pause();
        assert_eq!(streams.each_ref().map(uses), [[Some(Errno::EACCES); 5]; 2]);
    });
    let _served = client.meanwhile(|| {
        [0, 1].map(|_| {
            listener.accept().and_then(|(mut it, _)| it.write(b"answers").map(|_| it)).unwrap()
        })
    });
    client.meanwhile(|| {
        daemon::kill_9();
        set_clock("2027-01-04T14:00:00Z");
    });
    client.finish();
}

#[test]
fn both_ends_see_a_connection_close_with_its_role() {
    let _test = with_network();
    let [listener, free] = [15432, 15435].map(serve);
    let mut client = spawn_in("ann", &["dba"], |parent| {
        let [mut kept, mut lost @ ..] =
            ["[::1]:15435", LOCAL, "[::1]:15432"].map(|it| TcpStream::connect(it).unwrap());
        parent.pause();
        for stream in &mut lost {
            assert!(!matches!(stream.read(&mut [0]), Ok(1)) && stream.write(b".").is_err());
        }
        allowed(kept.write(b"."));
    });
    let _served = client.meanwhile(|| {
        let mut served = [&listener, &listener, &free].map(|it| it.accept().unwrap().0);
        served[0].write_all(b"unread").unwrap();
        ctl("deassign ann dba").succeeds();
        for stream in &mut served[..2] {
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            let end = stream.read(&mut [0]);
            assert!(matches!(end, Ok(0)) || end.errno() == Some(Errno::ECONNRESET));
        }
        served
    });
    logged(json!({ "op": "end-connection", "pid": client.pid.as_raw() }));
    client.finish();
}

#[test]
fn a_policy_attaches_only_the_hooks_of_the_grants_that_it_has() {
    let test = Test::standard();
    let attached = || {
        let pins = sh("ls -R /sys/fs/bpf/rbacd").succeeds().stdout;
        ["socket_connect", "send_to_port", "bprm_creds_from_file", "guard_owner", "d_instantiate"]
            .map(|hook| pins.lines().any(|it| it == hook))
    };
    assert_eq!(attached(), [false; 5]);
    test.load(DATABASE);
    assert_eq!(attached(), [true, true, false, false, false]);
    test.load(STANDARD);
    assert_eq!(attached(), [false; 5]);
}
