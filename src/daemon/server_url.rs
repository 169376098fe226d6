//! Builds the URL that users are given for one of this node's HTTP servers.

use super::config;
use crate::rpc::NodeAddress;

/// Returns the URL of a server that listens on `address`. If the server listens on all interfaces,
/// the URL has this machine's host name.
pub fn server_url(address: &NodeAddress) -> String {
    if address.is_unspecified() {
        format!("http://{}:{}", config::default_node_name(), address.port)
    } else {
        format!("http://{address}")
    }
}
