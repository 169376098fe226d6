//! Arranges the nodes in trees, keeps summaries of their files flowing up those trees, and uses the
//! summaries to route each query only to the nodes that may have an answer.
//!
//! Nodes with similar files gather in the same tree, and the roots of all trees are connected to each
//! other. A [`Hierarchy`] is one node's part in this. It is a state machine with no sockets, threads or
//! clock: messages and the time go in, and [`HierarchyAction`]s come out. Any message may be lost,
//! late or out of order.
//!
//! | module | its one job |
//! | --- | --- |
//! | [`state_machine`] | pass each input to the parts below, and collect their actions |
//! | [`position`] | keep this node's links to its parent, its children and the other roots |
//! | [`parent_search`] | find the best parent |
//! | [`summary_store`] | hold this node's summaries, its copies of others', and their recent changes |
//! | [`subscriptions`], [`publisher`] | the two ends of keeping a copy of a summary current |
//! | [`routing`] | divide a query's nodes among neighbours, or rule them out |
//! | [`shared_file_systems`], [`claims`] | give each file system that several nodes mount to one of them |

mod action;
mod claims;
mod message;
mod neighbour;
mod parent_search;
mod position;
mod publisher;
mod routing;
mod search_backoff;
mod settings;
mod shared_file_systems;
mod state_machine;
mod sub_query;
mod subscriptions;
mod summary_store;

pub use action::{HierarchyAction, UnfinishedSummaryUpdate};
pub use message::{
    ChildCapacity, ChildProbeHint, CoveredNode, HierarchyMessage, NodeFreshness, ParentHeartbeat,
    ProbeReply, SubscribeRequest, SubtreeShape, SummaryScope, SummaryUpdateForSubscriber,
};
pub use routing::{NodePruningCriteria, RoutingDecision, SkippedNode, SkippedSubtree};
pub use settings::{AttachmentPolicy, HierarchySettings};
pub use shared_file_systems::SharedReadAssignment;
pub use state_machine::Hierarchy;
pub use sub_query::{RouteDirection, SubQuery};
