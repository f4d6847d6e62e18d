//! The form in which a coordinator stores requests and packages.

#[path = "../../coordinator/src/store/packing.rs"]
mod product;

use self::product::{pack, unpack};
use crate::fixtures::PACKAGE_FILES;

/// Any text comes back as it was, and any bytes are read or refused.
pub(crate) fn parse(data: &[u8]) -> bool {
    let text = String::from_utf8_lossy(data);
    assert_eq!(unpack(&pack(&text)).as_deref(), Some(&*text));
    unpack(data).is_some() || text.starts_with('{')
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let both_forms = PACKAGE_FILES.map(|json| [json.into(), pack(json)]);
    both_forms.concat()
}
