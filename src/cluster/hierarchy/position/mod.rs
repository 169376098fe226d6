//! Maintains one node's links to its parent, its children and the other roots.
//!
//! A parent is always senior to its child, meaning that it joined the cluster earlier. There can therefore
//! never be a cycle, however messages race. A joining node is junior to all, so the rule does not narrow
//! its choice. A senior node that finds no room evicts a junior one, and a node that resembles none of its
//! seniors becomes a root, to which similar nodes then attach.
//!
//! All three files implement [`TreePosition`]: `state` defines it, `links` keeps up the links that exist,
//! and `reattach` moves the node to a better parent.

mod links;
mod reattach;
mod state;

pub use state::TreePosition;
