//! The TCP ports of objects.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use rbac_terms::{Mistake, ObjectId, Op};

use super::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port {
    pub number: u16,
    /// `None` for every address of this host.
    pub network: Option<Network>,
}

/// One of IPv4 is that of the IPv6 addresses which map its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Network {
    pub length: u32,
    pub address: u128,
}

/// The bits that all mapped IPv4 addresses share.
const MAPPED: u32 = 96;

impl Network {
    fn shortened(self, length: u32) -> Self {
        Self { length, address: self.address & !u128::MAX.checked_shr(length).unwrap_or(0) }
    }

    fn first(self) -> IpAddr {
        Ipv6Addr::from_bits(self.address).to_canonical()
    }

    fn is_loopback(self) -> bool {
        self.first().is_loopback()
            && self.length >= if self.first().is_ipv4() { MAPPED + 8 } else { 128 }
    }
}

impl Port {
    /// This host's own port counts as that of 127.0.0.1.
    pub fn covers(self, other: Self) -> bool {
        let own = Network {
            length: 128,
            address: std::net::Ipv4Addr::LOCALHOST.to_ipv6_mapped().to_bits(),
        };
        let inner = other.network.unwrap_or(own);
        let is_within =
            |outer: Network| outer.length <= inner.length && inner.shortened(outer.length) == outer;
        self.number == other.number && self.network.map_or(other.network.is_none(), is_within)
    }
}

impl FromStr for Port {
    type Err = Mistake;

    fn from_str(text: &str) -> Result<Self, Mistake> {
        let wrong = |fault: &str, advice: &str| {
            Mistake::new(format!("`{}` {fault}", text.escape_debug()), advice)
        };
        let forms = r#"write "localhost:5432", "192.0.2.0/24:5432" or "[2001:db8::/32]:5432""#;
        let (host, number) =
            text.trim().rsplit_once(':').ok_or_else(|| wrong("has no host", forms))?;
        let number = number.parse().ok().filter(|it| *it != 0);
        let number = number
            .ok_or_else(|| wrong("has no port from 1 to 65535", "list each port by its number"))?;
        if host.eq_ignore_ascii_case("localhost") {
            return Ok(Self { number, network: None });
        }
        if host.contains(':') && !host.starts_with('[') {
            return Err(wrong(
                "could be all address",
                "put an IPv6 address in brackets, before its port",
            ));
        }
        let host = host.replace(['[', ']'], "");
        let (address, length) =
            host.split_once('/').map_or((&*host, None), |it| (it.0, Some(it.1)));
        let (address, skipped) = match address.parse() {
            Ok(IpAddr::V4(address)) => (address.to_ipv6_mapped(), MAPPED),
            Ok(IpAddr::V6(address)) => (address, 0),
            Err(_) => return Err(wrong("has no address, and names are not looked up", forms)),
        };
        let length =
            length.map_or(Some(128), |it| Some(u32::from(it.parse::<u8>().ok()?) + skipped));
        let length = length
            .filter(|it| *it <= 128)
            .ok_or_else(|| wrong("has a prefix of no length that fits", forms))?;
        let network = Network { length, address: address.to_bits() };
        let whole = Self { number, network: Some(network.shortened(length)) };
        if network.is_loopback() {
            Ok(Self { number, network: None })
        } else if length == 128 && network.first().is_unspecified() {
            let advice =
                format!(r#"write "localhost:{number}" for this one, or "[::/0]:{number}" for all"#);
            Err(wrong("could mean this host or every host", &advice))
        } else if whole.network != Some(network) {
            Err(wrong(
                "could mean one host or its network",
                &format!(r#"write "{whole}", or leave out the prefix"#),
            ))
        } else {
            Ok(whole)
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let number = self.number;
        let Some(network @ Network { length, .. }) = self.network else {
            return write!(out, "localhost:{number}");
        };
        match network.first() {
            IpAddr::V4(address) if length == 128 => write!(out, "{address}:{number}"),
            IpAddr::V4(address) => {
                write!(out, "{address}/{}:{number}", length.saturating_sub(MAPPED))
            }
            IpAddr::V6(address) if length == 128 => write!(out, "[{address}]:{number}"),
            IpAddr::V6(address) => write!(out, "[{address}/{length}]:{number}"),
        }
    }
}

/// What a question about `connect` names, if that is no path.
pub fn port_asked(op: Op, target: &str) -> Option<Result<Port, Mistake>> {
    (op == Op::Connect && !target.starts_with(['/', '.']) && target.contains(':'))
        .then(|| target.parse())
}

impl Policy {
    pub fn ports(&self) -> impl Iterator<Item = (Port, ObjectId)> {
        self.objects
            .iter()
            .flat_map(|(id, object)| object.ports.iter().map(move |(port, _)| (*port, id)))
    }

    /// `localhost` wins, and then the smallest network.
    pub fn object_with(&self, port: Port) -> Option<ObjectId> {
        let covering = self.ports().filter(|(it, _)| it.covers(port));
        covering.max_by_key(|(it, _)| it.network.map_or(u32::MAX, |it| it.length)).map(|it| it.1)
    }
}
