//! Building blocks that know nothing of queries, nodes or the network.

pub mod clock;
pub mod envelope;
pub mod integrity;
pub mod migration;
pub mod path;
pub mod timed_calls;
pub mod times;
pub mod units;
pub mod worker;
