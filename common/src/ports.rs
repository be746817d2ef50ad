//! Which object a TCP endpoint is in.

use core::ops::ControlFlow::{self, Break, Continue};

use bytemuck::{Pod, Zeroable};

use crate::image::{Image, Place, Step};
use crate::table::Key;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Endpoint {
    /// The high and the low half of an IPv6 address, or of the one that maps an IPv4 address.
    pub address: [u64; 2],
    pub port: u64,
}

impl Endpoint {
    const MAPPED: u64 = 0xffff << 32;

    pub const fn of_ipv4(address: u32, port: u16) -> Self {
        Self { address: [0, Self::MAPPED | address as u64], port: port as u64 }
    }

    pub const fn ipv4(&self) -> Option<u32> {
        let [high, low] = self.address;
        if high == 0 && low >> 32 == Self::MAPPED >> 32 { Some(low as u32) } else { None }
    }

    /// Or the address of no host, which the kernel takes to mean the same.
    pub const fn is_loopback(&self) -> bool {
        let [high, low] = self.address;
        high == 0 && (low <= 1 || low == Self::MAPPED || low >> 24 == Self::MAPPED >> 24 | 127)
    }

    pub const fn prefix(&self, length: u32) -> [u64; 2] {
        const fn first(bits: u32) -> u64 {
            if bits >= 64 { u64::MAX } else { !(u64::MAX >> bits) }
        }
        [self.address[0] & first(length), self.address[1] & first(length.saturating_sub(64))]
    }
}

/// Tries the networks that have an endpoint's port in an object, from the smallest.
#[repr(C)]
pub struct Networks {
    endpoint: Endpoint,
    tried: u32,
    /// In the unknown row at first, and after a fault.
    pub place: Place,
}

impl Networks {
    pub fn around(endpoint: Endpoint) -> Self {
        Self { endpoint, tried: 0, place: Place::UNKNOWN }
    }
}

impl<I: Image> Step<I> for Networks {
    fn step(&mut self, image: &I) -> ControlFlow<()> {
        let port = self.endpoint.port as u16;
        let length = match image.find(&Key::prefix_length(port, self.tried)) {
            Ok(0) => {
                self.place = Place::OUTSIDE;
                return Break(());
            }
            Ok(found) => found - 1,
            Err(_) => return Break(()),
        };
        self.tried = self.tried.wrapping_add(1);
        match image.find(&Key::network(port, length, self.endpoint.prefix(length))) {
            Ok(0) => return Continue(()),
            Ok(place) => self.place = Place(place),
            Err(_) => {}
        }
        Break(())
    }
}
