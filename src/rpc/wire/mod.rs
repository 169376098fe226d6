//! Between prost's generated types and our own. Decoding checks all that later code relies on.

pub mod fingerprints;
pub mod hierarchy;
pub mod partial;
pub mod plan;
pub mod status;
#[cfg(test)]
mod tests;

use std::fmt::Display;

use super::RpcError;
use crate::cluster::membership::NodeId;
use crate::query::{PackedRows, Value};

#[allow(clippy::all)]
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/glance.v1.rs"));
}

pub fn malformed(what: impl Display) -> RpcError {
    RpcError::Malformed(what.to_string())
}

pub fn decode_array<const N: usize>(bytes: &[u8]) -> Result<[u8; N], RpcError> {
    bytes.try_into().map_err(|_| malformed("a key or hash of the wrong length"))
}

pub fn decode_node_ids(ids: &[Vec<u8>]) -> Result<Vec<NodeId>, RpcError> {
    ids.iter().map(|id| decode_array(id).map(NodeId)).collect()
}

fn encode_value(value: &Value<'_>) -> Vec<u8> {
    let mut rows = PackedRows::default();
    rows.push([value.as_borrowed()]);
    rows.into_packed()
}

fn decode_value(packed: Vec<u8>) -> Result<Value<'static>, RpcError> {
    let rows = PackedRows::from_packed(packed, 1).filter(|rows| rows.len() == 1);
    rows.and_then(|rows| rows.values().next().map(Value::into_owned))
        .ok_or_else(|| malformed("a value"))
}

/// What an enum is called, and the name of each variant on the wire.
pub struct WireNames<T: 'static>(pub &'static str, pub &'static [(T, &'static str)]);

impl<T: Copy + PartialEq> WireNames<T> {
    pub fn encode(&self, value: T) -> String {
        self.1.iter().find(|(known, _)| *known == value).map_or("", |(_, name)| name).into()
    }

    pub fn decode(&self, name: &str) -> Result<T, RpcError> {
        let found = self.1.iter().find(|(_, known)| *known == name);
        found
            .map(|(value, _)| *value)
            .ok_or_else(|| malformed(format!("the unknown {} {name:.40?}", self.0)))
    }
}
