//! Maintains one node's links to its parent, its children and the other roots.
//!
//! A parent always joined the cluster before its child. There can therefore never be a cycle,
//! however messages race. A joining node is the newest of all, so the rule does not narrow its
//! choice. An older node that finds no room evicts a newer one, and a node that resembles no older
//! node becomes a root, to which similar nodes then attach.
//!
//! All three files implement [`TreePosition`]: `state` defines it, `links` keeps up the links that
//! exist, and `reattach` moves the node to a better parent.

mod links;
mod reattach;
mod state;

pub use state::TreePosition;
