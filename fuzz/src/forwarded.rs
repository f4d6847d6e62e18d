//! The header in which a proxy names its caller.

#[path = "../../infra/service/src/forwarded.rs"]
mod product;

use std::net::{IpAddr, Ipv4Addr};

use self::product::origin;

const PROXY: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));
const CALLER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

/// Nothing that a caller puts in the header changes who it is, with a proxy between or without.
pub(crate) fn parse(data: &[u8]) -> bool {
    let found = |peer, line: &[u8]| origin(&[PROXY], peer, [line].into_iter());
    assert_eq!(found(CALLER, data), CALLER);
    let appended = [data, b", 192.0.2.1"].concat();
    assert_eq!(found(PROXY, &appended), CALLER);
    found(PROXY, data) != PROXY
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let lines = ["192.0.2.7", "unknown, [2001:db8::1]:443,10.0.0.1"];
    lines.map(Vec::from).into()
}
