//! The version of Glance that a node runs, and the formats and rules that it understands.
//!
//! A node publishes both in its signed description, so every member knows them for every other,
//! even for one that is down. It also states its feature level when it greets a peer on a
//! connection.

use std::fmt;

/// A number that says which formats and rules a node understands. Each level includes all below it.
///
/// | level | a node at this level |
/// | --- | --- |
/// | 0 | publishes no version or level, and speaks only postcard in the store's calls |
/// | 1 | publishes its version and level, and also speaks protobuf in the store's calls |
///
/// Add a level for any change that an older node would get wrong by ignoring it. Send a new kind of
/// message only to a peer at that level. Bring a new rule into force only once
/// [`Roster::all_members_support`](super::Roster::all_members_support) the level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FeatureLevel(pub u32);

impl FeatureLevel {
    /// The level of a node that publishes none.
    pub const BASELINE: Self = Self(0);
    /// The first level at which store requests and store commands may be sent as protobuf.
    pub const PROTOBUF_STORE_CALLS: Self = Self(1);
    /// The level of this build.
    pub const CURRENT: Self = Self::PROTOBUF_STORE_CALLS;
}

impl Default for FeatureLevel {
    fn default() -> Self {
        Self::BASELINE
    }
}

impl fmt::Display for FeatureLevel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// What a node publishes about the build that it runs. The default stands for a node that
/// publishes nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SoftwareVersion {
    /// The package version, such as `0.1.0`. It is only for display: decisions use the level.
    pub version: Option<String>,
    pub feature_level: FeatureLevel,
}

impl SoftwareVersion {
    const MAX_VERSION_BYTES: usize = 64;

    /// Returns the version and feature level of this build.
    pub fn current() -> Self {
        Self {
            version: Some(env!("CARGO_PKG_VERSION").into()),
            feature_level: FeatureLevel::CURRENT,
        }
    }

    /// Takes the values that another node has sent. A version that is empty, too long or unsafe to
    /// print on a terminal is treated as unknown.
    pub fn from_untrusted(version: String, feature_level: u32) -> Self {
        let is_printable = (1..=Self::MAX_VERSION_BYTES).contains(&version.len())
            && version.bytes().all(|byte| byte.is_ascii_graphic());
        Self {
            version: is_printable.then_some(version),
            feature_level: FeatureLevel(feature_level),
        }
    }
}
