//! Converts between the types that prost generates from `proto/` and the crate's own.
//!
//! Whatever arrives may come from another version, or be damaged. Each decoder therefore checks
//! everything that later code relies on.

mod expr;
pub mod fingerprints;
pub mod hierarchy;
mod local_time;
mod node_report;
pub mod partial;
pub mod plan;
pub mod status;
pub mod store_commands;
mod store_objects;
pub mod store_requests;
pub mod sub_query;
#[cfg(test)]
mod tests;

use super::error::{RpcError, malformed};
use crate::cluster::membership::NodeId;
use crate::query::{PackedRows, Value};

/// The types that prost generates from the `.proto` files.
#[allow(clippy::all)]
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/glance.v1.rs"));
}

/// Checks that a key or a hash has exactly `N` bytes.
pub fn decode_array<const N: usize>(bytes: &[u8]) -> Result<[u8; N], RpcError> {
    bytes.try_into().map_err(|_| malformed("a key or hash of the wrong length"))
}

pub fn decode_node_id(bytes: &[u8]) -> Result<NodeId, RpcError> {
    decode_array(bytes).map(NodeId)
}

fn encode_node_ids(nodes: &[NodeId]) -> Vec<Vec<u8>> {
    nodes.iter().map(|node| node.0.to_vec()).collect()
}

fn decode_node_ids(ids: &[Vec<u8>]) -> Result<Vec<NodeId>, RpcError> {
    ids.iter().map(|id| decode_node_id(id)).collect()
}

/// Decodes every item of a repeated field, and stops at the first error.
fn decode_all<A, B>(
    items: Vec<A>,
    decode: impl FnMut(A) -> Result<B, RpcError>,
) -> Result<Vec<B>, RpcError> {
    items.into_iter().map(decode).collect()
}

fn encode_value(value: &Value<'_>) -> Vec<u8> {
    let mut rows = PackedRows::default();
    rows.push([value.as_borrowed()]);
    rows.into_packed()
}

/// Decodes bytes that must hold exactly one value, in the binary encoding of rows.
fn decode_value(packed: Vec<u8>) -> Result<Value<'static>, RpcError> {
    let rows = PackedRows::from_packed(packed, 1).filter(|rows| rows.len() == 1);
    let value = rows.and_then(|rows| rows.values().next().map(Value::into_owned));
    value.ok_or_else(|| malformed("a value"))
}

/// Maps the variants of an enum to the strings that stand for them on the wire. The first field says
/// what the enum is, for the error about a string that this version does not know.
pub struct EnumWireNames<T: 'static>(pub &'static str, pub &'static [(T, &'static str)]);

impl<T: Copy + PartialEq> EnumWireNames<T> {
    pub fn encode(&self, value: T) -> String {
        let Self(_, names) = self;
        let found = names.iter().find(|(variant, _)| *variant == value);
        found.map_or("", |(_, name)| name).into()
    }

    pub fn decode(&self, name: &str) -> Result<T, RpcError> {
        let Self(what, names) = self;
        match names.iter().find(|(_, known)| *known == name) {
            Some((variant, _)) => Ok(*variant),
            None => Err(malformed(format!("the unknown {what} {name:.40?}"))),
        }
    }
}
