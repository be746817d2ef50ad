//! Which place a TCP endpoint has.

use core::ops::ControlFlow::{self, Break, Continue};

use rbac_common::kernel::Field::*;
use rbac_common::limits::STEPS;
use rbac_common::{Endpoint, Key, Networks, Place, Repeat, Row};

use crate::sys::abi::*;
use crate::sys::{Address, Generation, caches, current, exists, repeat, steps};

/// An [`Endpoint`], as a global function takes it.
pub type Words = *mut [u64; size_of::<Endpoint>() / 8];

pub fn words(endpoint: &mut Endpoint) -> Words {
    core::ptr::from_mut(endpoint).cast()
}

pub fn endpoint_in(words: Words) -> Option<Endpoint> {
    // SAFETY: each caller passes an endpoint on its own stack.
    unsafe { words.cast::<Endpoint>().as_ref() }.copied()
}

/// That of a `sockaddr`. Its port is zero if it is of another family.
pub fn endpoint_named(name: Address) -> Endpoint {
    let port = u16::from_be(name.plus(2).load());
    match name.load::<u16>() {
        AF_INET => Endpoint::of_ipv4(u32::from_be(name.plus(4).load()), port),
        family => ipv6_at(name.plus(8), if family == AF_INET6 { port } else { 0 }),
    }
}

/// Where a socket has connected to. Its port is zero if it has been accepted, or has no more to give.
pub fn endpoint_of(sock: Address) -> Endpoint {
    let is_ended = exists(SockShutdown)
        && sock.read::<u8>(SockShutdown) == SHUT_BOTH_WAYS
        && sock.read::<u32>(SockQueued) == 0;
    let port =
        if has_listened(sock) || is_ended { 0 } else { u16::from_be(sock.read(SockPeerPort)) };
    if exists(SockPeerIpv6) && sock.read::<u16>(SockFamily) == AF_INET6 {
        return ipv6_at(sock.member(SockPeerIpv6), port);
    }
    Endpoint::of_ipv4(u32::from_be(sock.read(SockPeerIpv4)), port)
}

pub fn is_tcp(sock: Address) -> bool {
    matches!(sock.read::<u16>(SockFamily), AF_INET | AF_INET6)
        && matches!(sock.read::<u16>(SockProtocol), IPPROTO_TCP | IPPROTO_MPTCP)
}

/// An accepted socket has its listener's backlog.
pub fn has_listened(sock: Address) -> bool {
    sock.read::<u32>(SockBacklog) != 0
}

fn ipv6_at(address: Address, port: u16) -> Endpoint {
    let address = [u64::from_be(address.load()), u64::from_be(address.plus(8).load())];
    Endpoint { address, port: port.into() }
}

/// As `sock` would reach it.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_place_of_endpoint(generation: u32, endpoint: Words, sock: u64) -> u32 {
    let Some(known) = endpoint_in(endpoint) else { return Place::UNKNOWN.0 };
    let own = match Generation(generation).find(&Key::port(known.port as u16)) {
        Ok(0) => return Place::OUTSIDE.0,
        found => Place(found.unwrap_or(Place::UNKNOWN.0)),
    };
    if own.row() != Row::OUTSIDE && rbac_is_this_host(endpoint, sock) != 0 {
        return own.0;
    }
    // The kernel would put in an address that depends on the socket's own.
    if own.row() == Row::OUTSIDE && known.ipv4() == Some(0) {
        return Place::UNKNOWN.0;
    }
    let mut networks = Networks::around(known);
    Generation(generation).repeat(&mut networks);
    networks.place.0
}

steps!(rbac_step_networks, Networks);

/// A container's loopback is its own, though it can reach the host's other addresses.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_this_host(endpoint: Words, sock: u64) -> u32 {
    let Some(endpoint) = endpoint_in(endpoint) else { return 1 };
    let (sock, hosts) = (Address(sock), Address(rbac_hosts_network()));
    let is_on_host = !exists(SockNetwork) || hosts.is_null() || sock.follow(SockNetwork) == hosts;
    if endpoint.is_loopback() {
        return is_on_host.into();
    }
    // A connection's route knows, unless it leads into a VRF, or is still that to another address.
    let flags: u32 = sock.follow(SockRoute).follow(RouteDevice).read(DeviceFlags);
    if is_on_host && flags != 0 && flags & IFF_MASTER == 0 && is_connected_to(sock, &endpoint) {
        return u32::from(flags & IFF_LOOPBACK != 0);
    }
    let (head, null) = (hosts.member(NetworkDevices), Address::NULL);
    let mut search =
        OwnAddresses { endpoint, head, device: head, next: null, last: null, is_found: 1 };
    Generation(0).repeat(&mut search);
    search.is_found as u32
}

fn is_connected_to(sock: Address, endpoint: &Endpoint) -> bool {
    let Endpoint { address: [high, low], port } = endpoint_of(sock);
    (high ^ endpoint.address[0]) | (low ^ endpoint.address[1]) | (port ^ endpoint.port) == 0
}

/// The namespace of the task that all others descend from.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_hosts_network() -> u64 {
    // SAFETY: the word is in a live map, and every writer stores the same.
    let known = unsafe { &mut (*caches()).network_namespace };
    if *known == 0 {
        let mut task = current().address();
        repeat(STEPS, &mut task, |task| {
            let child = core::mem::replace(task, task.follow(TaskParent));
            u64::from(child == *task)
        });
        *known = task.follow(TaskNamespaces).follow(NamespacesNetwork).0;
    }
    *known
}

steps!(rbac_step_own_addresses, OwnAddresses, |_, search| search.step().is_break());

/// Goes through the addresses of each of the host's devices.
#[repr(C)]
pub struct OwnAddresses {
    endpoint: Endpoint,
    /// Places in the list of devices, and in that of one device's addresses.
    head: Address,
    device: Address,
    next: Address,
    last: Address,
    /// Also after a fault.
    is_found: u64,
}

impl OwnAddresses {
    fn step(&mut self) -> ControlFlow<()> {
        if self.next.is_null() || self.next == self.last {
            return self.next_device();
        }
        let is_equal = match self.endpoint.ipv4() {
            Some(address) => {
                // The loopback device has the whole of each of its networks.
                let flags: u32 = self.device.container(DeviceList).read(DeviceFlags);
                let mask =
                    if flags & IFF_LOOPBACK == 0 { u32::MAX } else { self.next.read(Ipv4Mask) };
                let own: u32 = self.next.read(Ipv4Address);
                self.next = self.next.follow(Ipv4Next);
                (own ^ address.to_be()) & mask == 0
            }
            None => {
                let [high, low] =
                    ipv6_at(self.next.container(Ipv6List).member(Ipv6Address), 0).address;
                self.next = self.next.load();
                (high ^ self.endpoint.address[0]) | (low ^ self.endpoint.address[1]) == 0
            }
        };
        if is_equal { Break(()) } else { Continue(()) }
    }

    fn next_device(&mut self) -> ControlFlow<()> {
        self.device = self.device.load();
        if self.device.is_null() || self.device == self.head {
            self.is_found = self.device.is_null().into();
            return Break(());
        }
        let device = self.device.container(DeviceList);
        let (ipv4, ipv6) =
            (device.follow(DeviceIpv4).follow(Ipv4Addresses), device.follow(DeviceIpv6));
        self.last = ipv6.member(Ipv6Addresses);
        self.next = if self.endpoint.ipv4().is_some() { ipv4 } else { self.last.load() };
        Continue(())
    }
}
