//! Lets a stored type change, while everything that earlier releases wrote still opens.
//!
//! Each version of a format is a type of its own. It names the version before it, and gives a
//! function that converts from that one. [`decode_and_migrate`] follows this chain back to the version that the
//! bytes were written in, and converts forward from there.
//!
//! To change a format, keep its present struct unchanged under a name such as `InvitesV1`, and
//! implement [`Versioned`] for the new struct with `type Previous = InvitesV1`. Every type that the
//! old struct contains must stay unchanged too, since postcard identifies fields by position.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// One version of a stored format. The first version implements [`FirstVersion`] instead.
pub trait Versioned: Serialize + DeserializeOwned {
    /// The number that is written with the data.
    const VERSION: u32 = Self::Previous::VERSION + 1;

    /// The type that held this data in the version before.
    type Previous: Versioned;

    /// Converts a value of the previous version into this version.
    fn migrate(previous: Self::Previous) -> Self;
}

/// Marks a type as version 1 of its format, which has nothing to migrate from.
pub trait FirstVersion: Serialize + DeserializeOwned {}

impl<T: FirstVersion> Versioned for T {
    type Previous = NoEarlierVersion;

    fn migrate(previous: NoEarlierVersion) -> Self {
        match previous {}
    }
}

/// The end of every migration chain. It has no values, so no bytes decode to it.
#[derive(Serialize, Deserialize)]
pub enum NoEarlierVersion {}

impl Versioned for NoEarlierVersion {
    const VERSION: u32 = 0;

    type Previous = Self;

    fn migrate(previous: Self) -> Self {
        previous
    }
}

/// The reason why stored bytes could not be decoded.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MigrationError {
    #[error("the data is from a newer version of Glance")]
    NewerVersion,
    #[error("the data does not match its format version")]
    Malformed,
}

/// Decodes postcard bytes that were written as `version`, and migrates the value up to `T`.
pub fn decode_and_migrate<T: Versioned>(version: u32, bytes: &[u8]) -> Result<T, MigrationError> {
    if version > T::VERSION {
        return Err(MigrationError::NewerVersion);
    }
    if version == T::VERSION {
        return postcard::from_bytes(bytes).map_err(|_| MigrationError::Malformed);
    }
    let previous = decode_and_migrate::<T::Previous>(version, bytes)?;
    Ok(T::migrate(previous))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct QuotaV1 {
        kibibytes: u32,
    }

    impl FirstVersion for QuotaV1 {}

    #[derive(Serialize, Deserialize)]
    struct QuotaV2 {
        bytes: u64,
    }

    impl Versioned for QuotaV2 {
        type Previous = QuotaV1;

        fn migrate(previous: QuotaV1) -> Self {
            Self { bytes: u64::from(previous.kibibytes) * 1024 }
        }
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Quota {
        is_enforced: bool,
        bytes: u64,
    }

    impl Versioned for Quota {
        type Previous = QuotaV2;

        fn migrate(previous: QuotaV2) -> Self {
            Self { is_enforced: true, bytes: previous.bytes }
        }
    }

    #[test]
    fn every_earlier_version_decodes_to_the_current_type() {
        let expected = Ok(Quota { is_enforced: true, bytes: 2048 });

        // postcard writes 2048 as the two bytes 0x80 and 0x10.
        assert_eq!(decode_and_migrate(1, &[2]), expected);
        assert_eq!(decode_and_migrate(2, &[0x80, 0x10]), expected);
        assert_eq!(decode_and_migrate(3, &[1, 0x80, 0x10]), expected);
    }

    #[test]
    fn a_newer_version_is_refused() {
        assert_eq!(
            decode_and_migrate::<Quota>(4, &[1, 0x80, 0x10]),
            Err(MigrationError::NewerVersion)
        );
        assert_eq!(decode_and_migrate::<QuotaV1>(2, &[2]), Err(MigrationError::NewerVersion));
    }

    #[test]
    fn version_zero_and_truncated_bytes_are_malformed() {
        assert_eq!(decode_and_migrate::<Quota>(0, &[2]), Err(MigrationError::Malformed));
        assert_eq!(decode_and_migrate::<Quota>(2, &[0x80]), Err(MigrationError::Malformed));
    }
}
