//! Converts to and from protobuf the parts of a request that say which nodes it covers, and which of
//! its files each node is to count.

use super::{decode_node_id, decode_node_ids, encode_node_ids, proto};
use crate::cluster::hierarchy::{RouteDirection, SubQuery};
use crate::cluster::membership::NodeId;
use crate::engine::executor::{QueryPathInRoot, QueryShare};
use crate::rpc::error::{RpcError, malformed};

/// The most times that a request may be forwarded. Any real route is far shorter, so this only stops
/// a request that goes round in a loop.
const MAX_HOPS: u32 = 64;

pub fn encode(SubQuery { to, nodes, direction, hops_so_far: hops }: SubQuery) -> proto::SubQuery {
    proto::SubQuery {
        to: to.0.to_vec(),
        nodes: encode_node_ids(&nodes),
        may_go_up: direction == RouteDirection::Up,
        hops,
    }
}

pub fn decode(sub_query: proto::SubQuery) -> Result<SubQuery, RpcError> {
    let proto::SubQuery { to, nodes, may_go_up, hops } = sub_query;
    // A node that was listed twice would be counted twice.
    let mut nodes = decode_node_ids(&nodes)?;
    nodes.sort_unstable();
    nodes.dedup();
    if hops > MAX_HOPS {
        return Err(malformed("a call that has been passed on too often"));
    }
    let direction = if may_go_up { RouteDirection::Up } else { RouteDirection::Down };
    Ok(SubQuery { to: decode_node_id(&to)?, nodes, direction, hops_so_far: hops })
}

pub fn encode_query_share((node, share): (NodeId, QueryShare)) -> proto::Share {
    let only = matches!(share, QueryShare::Only(_));
    let (QueryShare::AllBut(parts) | QueryShare::Only(parts)) = share;
    let encode_part = |QueryPathInRoot { root_path: root, path_index: position }| {
        proto::SharePart { root, position }
    };
    let parts = parts.into_iter().map(encode_part).collect();
    proto::Share { node: node.0.to_vec(), parts, only }
}

pub fn decode_query_share(share: proto::Share) -> Result<(NodeId, QueryShare), RpcError> {
    let proto::Share { node, parts, only } = share;
    let decode_part = |proto::SharePart { root, position }| QueryPathInRoot {
        root_path: root,
        path_index: position,
    };
    let parts = parts.into_iter().map(decode_part).collect();
    let share = if only { QueryShare::Only(parts) } else { QueryShare::AllBut(parts) };
    Ok((decode_node_id(&node)?, share))
}
