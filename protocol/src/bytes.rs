//! Fixed-size byte strings that people see as hex.

use bitcoin::hex::FromHex;

/// Text that is not the expected number of hex digits. It never repeats the text, which may be a
/// secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("expected {expected} hex digits, found {found} characters{}", if .expected == .found { " that are not all hex" } else { "" })]
pub struct HexError {
    expected: usize,
    found: usize,
}

/// Exactly `N` bytes from hex of either case.
pub fn from_hex<const N: usize>(text: &str) -> Result<[u8; N], HexError> {
    let text = text.trim();
    let bytes = Vec::from_hex(text)
        .ok()
        .and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| HexError {
        expected: 2 * N,
        found: text.chars().count(),
    })
}

/// Gives a type with `Display` and `FromStr` the same form in JSON, TOML and OpenAPI.
#[doc(hidden)]
#[macro_export]
macro_rules! as_string {
    ($name:ident, $pattern:expr) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }

        impl utoipa::PartialSchema for $name {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                let string = utoipa::openapi::ObjectBuilder::new()
                    .schema_type(utoipa::openapi::Type::String);
                string.pattern(Some($pattern)).into()
            }
        }

        impl utoipa::ToSchema for $name {}
    };
}

/// Declares a newtype over `[u8; N]`.
#[doc(hidden)]
#[macro_export]
macro_rules! hex_bytes {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $len]);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}", bitcoin::hex::DisplayHex::as_hex(&self.0[..]))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::HexError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::from_hex(text).map(Self)
            }
        }

        $crate::as_string!($name, format!("^[0-9a-fA-F]{{{}}}$", 2 * $len));
    };
}
