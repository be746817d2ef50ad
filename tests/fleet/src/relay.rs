//! The wire between one host and etcd, which can fail without a word.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;

use anyhow::Result;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Wire {
    #[default]
    Whole,
    /// What is sent arrives only once it is mended.
    Cut,
    /// The same, but only for replies.
    Deaf,
    /// The same, but only for requests.
    Mute,
    /// What was under way stays held up, and new connections work.
    Rerouted,
}

#[derive(Default)]
struct Shared {
    /// Also how often it has been rerouted.
    wire: Mutex<(Wire, u64)>,
    changed: Condvar,
}

#[derive(Clone, Default)]
pub struct Relay(Arc<Shared>);

impl Relay {
    pub fn set(&self, wire: Wire) {
        let mut state = self.0.wire.lock().unwrap_or_else(PoisonError::into_inner);
        *state = (wire, state.1 + u64::from(wire == Wire::Rerouted));
        self.0.changed.notify_all();
    }

    /// Returns the address that leads to `target`.
    pub fn listen(&self, ip: Ipv4Addr, target: SocketAddr) -> Result<SocketAddr> {
        let (listener, relay) = (TcpListener::bind((ip, 0))?, self.clone());
        let address = listener.local_addr()?;
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|it| _ = relay.carry(it, target))
        });
        Ok(address)
    }

    pub fn listen_at(&self, socket: &Path, target: SocketAddr) -> Result<()> {
        let (listener, relay) = (UnixListener::bind(socket)?, self.clone());
        // Reading, writing and shutting down are the same for both kinds of socket.
        let carry = move |it| _ = relay.carry(TcpStream::from(OwnedFd::from(it)), target);
        thread::spawn(move || listener.incoming().flatten().for_each(carry));
        Ok(())
    }

    fn carry(&self, host: TcpStream, target: SocketAddr) -> Result<()> {
        let etcd = TcpStream::connect(target)?;
        [&host, &etcd].iter().for_each(|it| _ = it.set_nodelay(true));
        let route = self.0.wire.lock().unwrap_or_else(PoisonError::into_inner).1;
        let ways = [(host.try_clone()?, etcd.try_clone()?, Wire::Mute), (etcd, host, Wire::Deaf)];
        for (mut from, mut to, fault) in ways {
            let shared = self.0.clone();
            thread::spawn(move || {
                let mut buffer = [0; 1 << 14];
                loop {
                    let length = from.read(&mut buffer).unwrap_or(0);
                    let is_held = |(wire, latest): &mut (Wire, u64)| {
                        [Wire::Cut, fault].contains(wire)
                            || (*wire == Wire::Rerouted && *latest != route)
                    };
                    let state = shared.wire.lock().unwrap_or_else(PoisonError::into_inner);
                    drop(shared.changed.wait_while(state, is_held));
                    if length == 0 || to.write_all(&buffer[..length]).is_err() {
                        return to.shutdown(Shutdown::Write);
                    }
                }
            });
        }
        Ok(())
    }
}
