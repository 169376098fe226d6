//! A seeded simulator of a fleet of nodes, for testing and measuring the hierarchy.
//!
//! The member records, the hierarchy, the summaries and the wire format are the shipped code. Only the
//! clock, the network and the disks are simulated. Hosts are identified by the order in which they joined.
//!
//! Three files implement [`SimulatedFleet`]: `network` defines it and carries the hierarchy's messages,
//! `search` sends queries through it, and `event_loop` advances its time.

mod event_loop;
mod host;
mod network;
mod search;
mod search_state;
#[cfg(test)]
mod tests;

pub use host::FilePaths;
pub use network::SimulatedFleet;
pub use search_state::{HostResult, SimulatedQueryOutcome};
