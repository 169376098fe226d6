//! What a node publishes about itself in a member record, and how that is encoded.
//!
//! An encoded description has two parts:
//!
//! 1. [`FixedDescriptionFields`], in postcard. Postcard is positional, so this part can never change.
//! 2. [`DescriptionExtensionFields`], in protobuf, up to the end of the record. Nodes at feature level 0 stop
//!    reading after the first part, and other nodes skip the fields that they do not know.
//!
//! To add a field, add it to [`NodeDescription`] and, with a new tag, to [`DescriptionExtensionFields`]. Its
//! default must describe a node that does not publish it. If older nodes must not ignore it, also
//! add a [`FeatureLevel`](super::FeatureLevel).
//!
//! A node signs a new description at start-up only if its last one differs from what it would
//! publish. After a downgrade to level 0 it must do so, or it would go on claiming the higher
//! level, but it cannot see the second part. An extended description therefore also has
//! [`EXTENSION_MARKER`] among its addresses, which a level 0 node does see and never publishes.

use prost::Message;
use serde::{Deserialize, Serialize};

use super::software::SoftwareVersion;
use super::weight::Weight;
use crate::engine::walk::Volume;

/// The last "address" of every description that has extension fields. It does not parse as an
/// address, so nodes at feature level 0 neither dial it nor show it.
const EXTENSION_MARKER: &str = "extended-description";

/// What a node says about itself to the rest of the cluster.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeDescription {
    pub name: String,
    /// The multiaddresses at which peers can dial the node.
    pub addresses: Vec<String>,
    pub roots: Vec<PublishedRoot>,
    /// The globs of the paths that the node leaves out of its roots.
    pub exclude_globs: Vec<Vec<u8>>,
    /// The node's last `--weight`, or else the capacity of its disks. The node sets its own weight
    /// again only when this value changes, so that a restart does not undo an operator's choice.
    pub configured_weight: Option<Weight>,
    pub software: SoftwareVersion,
}

/// One of the directory trees that a node answers queries about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PublishedRoot {
    /// The path as it is configured.
    pub path: Vec<u8>,
    /// The same path with its symbolic links resolved.
    pub canonical_path: Vec<u8>,
    /// Identifies the underlying file system, so that a tree which two nodes mount is counted once.
    pub volume: Option<Volume>,
    /// Whether the node indexes the XML documents in this root.
    pub reads_xml: bool,
}

/// The part of a description that every version reads. Its fields and their order are frozen.
#[derive(Serialize, Deserialize)]
struct FixedDescriptionFields {
    name: String,
    addresses: Vec<String>,
    roots: Vec<PublishedRoot>,
    exclude_globs: Vec<Vec<u8>>,
    configured_weight: Option<Weight>,
}

/// The part of a description that can gain fields. Never reuse a tag.
#[derive(Message)]
struct DescriptionExtensionFields {
    #[prost(string, tag = "1")]
    version: String,
    #[prost(uint32, tag = "2")]
    feature_level: u32,
}

impl NodeDescription {
    pub(super) fn encode(&self) -> postcard::Result<Vec<u8>> {
        let Self {
            name,
            mut addresses,
            roots,
            exclude_globs: excludes,
            configured_weight,
            software,
        } = self.clone();
        let extension = DescriptionExtensionFields {
            version: software.version.unwrap_or_default(),
            feature_level: software.feature_level.0,
        };
        let extension = extension.encode_to_vec();
        if !extension.is_empty() {
            addresses.push(EXTENSION_MARKER.into());
        }
        let fixed = FixedDescriptionFields {
            name,
            addresses,
            roots,
            exclude_globs: excludes,
            configured_weight,
        };
        let mut bytes = postcard::to_stdvec(&fixed)?;
        bytes.extend(extension);
        Ok(bytes)
    }

    pub(super) fn decode(bytes: &[u8]) -> postcard::Result<Self> {
        let (fixed, extension) = postcard::take_from_bytes(bytes)?;
        let FixedDescriptionFields {
            name,
            mut addresses,
            roots,
            exclude_globs: excludes,
            configured_weight,
        } = fixed;
        addresses.pop_if(|address| address == EXTENSION_MARKER);
        // Nodes at level 0 accept the record whatever follows the fixed fields. All nodes must
        // accept the same records, so a malformed extension counts as an absent one.
        let extension = DescriptionExtensionFields::decode(extension).unwrap_or_default();
        let software = SoftwareVersion::from_untrusted(extension.version, extension.feature_level);
        Ok(Self { name, addresses, roots, exclude_globs: excludes, configured_weight, software })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The description as a node at feature level 0 declares it.
    type Level0Description =
        (String, Vec<String>, Vec<PublishedRoot>, Vec<Vec<u8>>, Option<Weight>);

    const ADDRESS: &str = "/ip4/127.0.0.1/tcp/1";

    fn level_0_description() -> Level0Description {
        ("alpha".into(), vec![ADDRESS.into()], Vec::new(), vec!["/tmp".into()], Some(Weight(3)))
    }

    fn description(software: SoftwareVersion) -> NodeDescription {
        let (name, addresses, roots, excludes, configured_weight) = level_0_description();
        NodeDescription {
            name,
            addresses,
            roots,
            exclude_globs: excludes,
            configured_weight,
            software,
        }
    }

    #[test]
    fn a_description_decodes_equal_so_that_a_restart_signs_nothing() {
        let current = description(SoftwareVersion::current());
        assert_eq!(NodeDescription::decode(&current.encode().unwrap()).unwrap(), current);
    }

    #[test]
    fn a_description_from_level_0_has_no_software_version() {
        let bytes = postcard::to_stdvec(&level_0_description()).unwrap();
        let decoded = NodeDescription::decode(&bytes).unwrap();

        assert_eq!(decoded, description(SoftwareVersion::default()));
        assert_eq!(decoded.encode().unwrap(), bytes);
    }

    #[test]
    fn a_node_downgraded_to_level_0_reads_its_description_and_finds_it_outdated() {
        let bytes = description(SoftwareVersion::current()).encode().unwrap();
        let mut seen: Level0Description = postcard::from_bytes(&bytes).unwrap();

        assert_ne!(seen, level_0_description());
        assert_eq!(seen.1.pop().as_deref(), Some(EXTENSION_MARKER));
        assert_eq!(seen, level_0_description());
    }

    #[test]
    fn extension_fields_from_a_later_version_are_skipped() {
        let current = description(SoftwareVersion::current());
        let mut bytes = current.encode().unwrap();
        prost::encoding::string::encode(9, &"zone".to_string(), &mut bytes);

        assert_eq!(NodeDescription::decode(&bytes).unwrap(), current);
    }

    #[test]
    fn a_malformed_extension_counts_as_level_0() {
        let mut bytes = description(SoftwareVersion::current()).encode().unwrap();
        bytes.push(0xff);

        assert_eq!(NodeDescription::decode(&bytes).unwrap().software, SoftwareVersion::default());
    }

    #[test]
    fn a_version_with_control_characters_is_unknown() {
        let software = SoftwareVersion { version: Some("\x1b[2J".into()), ..Default::default() };
        let bytes = description(software).encode().unwrap();

        assert_eq!(NodeDescription::decode(&bytes).unwrap().software.version, None);
    }
}
