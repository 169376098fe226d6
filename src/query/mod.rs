//! The vocabulary that every other module speaks: entries, plans and partials.
//!
//! Every question is a [`Plan`]. A [`Collector`] turns the entries that one thread saw into a
//! [`Partial`]. Partials merge, between threads and between nodes alike, and the last one
//! standing is finished into an [`Answer`].

pub mod accounts;
mod answer;
mod budget;
mod case_folding;
mod collect;
mod confusables;
mod entry;
mod expr;
mod features;
mod folding;
mod groups;
mod growth_causes;
mod hard_links;
pub mod hints;
mod like;
mod outline;
mod partial;
mod pattern;
mod plan;
mod precision;
mod prune;
mod ranking;
mod report;
mod rows;
pub mod shorthand;
pub mod spelling;
pub mod sql;
mod uncertainty;
mod value;

pub use crate::base::timed_calls::TimedCalls;
pub use answer::{Answer, AnswerRow, Interval, is_never_negative};
pub use budget::{Budget, Method, Sampling};
pub use case_folding::fold_case;
pub use collect::{Charge, Collector, Commons, directory_key};
pub use confusables::Lookalike;
pub use entry::{Attributes, Column, Entry, Fields, Kind, extension};
pub use expr::{Expr, Op, Subject};
pub use features::{DIMENSIONS, Likeness, Original, Point, Reading, Traits, point_of};
pub use folding::skeleton;
pub use groups::{Groups, Tally, Total};
pub use growth_causes::{drop_unchanged, keep_causes};
use hard_links::HardLinks;
pub use like::{Case, Like};
pub use outline::{GAP, Outline, Step};
pub use partial::{Partial, QueryError};
pub use pattern::Pattern;
pub use plan::{
    Aggregate, Caller, Foresight, Function, Grouping, Keys, Output, Plan, Probe, SortKey, Table,
};
pub use precision::{is_tight, loose_groups, widest};
pub use prune::Selector;
pub use report::{
    Cost, Hop, HopKind, NodeReport, Offer, Problem, Recency, RootPeriod, RootTotal, Status,
};
pub use rows::Rows;
pub use uncertainty::{Guess, Unseen, normal_quantile};
pub use value::{Type, Value};
