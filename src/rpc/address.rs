//! Parses, prints and resolves the TCP addresses at which nodes listen and are dialled.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use libp2p::multiaddr::{Multiaddr, Protocol};

/// A host and a TCP port. It parses from `HOST:PORT` or from a libp2p multiaddress.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeAddress {
    /// An IP address or a host name.
    host: String,
    pub port: u16,
}

/// Text that is not a network address.
#[derive(Debug, thiserror::Error)]
#[error("'{0}' is not an address; write HOST:PORT, [IPv6]:PORT or /ip4/ADDRESS/tcp/PORT")]
pub struct InvalidAddress(String);

impl NodeAddress {
    pub fn any_loopback_port() -> Self {
        Self { host: "127.0.0.1".into(), port: 0 }
    }

    /// Returns the address as a multiaddress, which is how member records and invites hold it.
    pub fn to_multiaddress(&self) -> String {
        match self.host.parse::<IpAddr>() {
            Ok(ip) => to_multiaddr(SocketAddr::new(ip, self.port)).to_string(),
            Err(_) => format!("/dns/{}/tcp/{}", self.host, self.port),
        }
    }

    /// Returns whether the address stands for all of a machine's interfaces, as `0.0.0.0` does, and
    /// so cannot be dialled.
    pub fn is_unspecified(&self) -> bool {
        self.host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified())
    }

    pub fn is_loopback(&self) -> bool {
        self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }

    /// Looks the host up with the system's resolver, so `/etc/hosts` works without a name server.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host((self.host.as_str(), self.port)).await?.collect())
    }

    /// Converts a multiaddress, if it consists of a host and a TCP port.
    pub(super) fn from_multiaddr(address: &Multiaddr) -> Option<Self> {
        let (host, port) = match &address.iter().collect::<Vec<_>>()[..] {
            [Protocol::Ip4(ip), Protocol::Tcp(port)] => (ip.to_string(), *port),
            [Protocol::Ip6(ip), Protocol::Tcp(port)] => (ip.to_string(), *port),
            [
                Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name),
                Protocol::Tcp(port),
            ] => (name.to_string(), *port),
            _ => return None,
        };
        Some(Self { host, port })
    }

    fn parse_host_name_and_port(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let is_allowed =
            |character: char| character.is_ascii_alphanumeric() || "-._".contains(character);
        if host.is_empty() || !host.chars().all(is_allowed) {
            return None;
        }
        Some(Self { host: host.into(), port: port.parse().ok()? })
    }
}

pub(super) fn to_multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

impl From<SocketAddr> for NodeAddress {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl FromStr for NodeAddress {
    type Err = InvalidAddress;

    fn from_str(text: &str) -> Result<Self, InvalidAddress> {
        let text = text.trim();
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(address.into());
        }
        Self::parse_host_name_and_port(text)
            .or_else(|| Self::from_multiaddr(&text.parse().ok()?))
            .ok_or_else(|| InvalidAddress(text.into()))
    }
}

impl fmt::Display for NodeAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(formatter, "[{}]:{}", self.host, self.port)
        } else {
            write!(formatter, "{}:{}", self.host, self.port)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_name_the_same_address() {
        for (plain, multi) in [
            ("127.0.0.1:7", "/ip4/127.0.0.1/tcp/7"),
            ("[::1]:7", "/ip6/::1/tcp/7"),
            ("localhost:7", "/dns/localhost/tcp/7"),
        ] {
            assert_eq!(plain.parse::<NodeAddress>().unwrap().to_multiaddress(), multi);
            assert_eq!(multi.parse::<NodeAddress>().unwrap().to_string(), plain);
        }
        for text in ["", "localhost", ":7", "localhost:70000", "/ip4/127.0.0.1/udp/7"] {
            assert!(text.parse::<NodeAddress>().is_err(), "{text}");
        }
    }
}
