//! The vocabulary that every other module speaks: entries, plans and partials.
//!
//! Every question is a [`Plan`]. A [`Collector`] turns the entries that one thread saw into a
//! [`Partial`]. Partials merge, between threads and between nodes alike, and the last one
//! standing is finished into an [`Answer`].

mod answer;
mod budget;
mod case_folding;
mod causes;
mod collect;
mod entry;
mod expr;
mod folding;
mod groups;
mod like;
mod likeness;
mod links;
mod lookalikes;
mod outline;
mod partial;
mod pattern;
mod plan;
mod prune;
mod ranking;
mod report;
mod rows;
mod tightness;
mod timed_calls;
mod times;
mod uncertainty;
mod value;

pub mod accounts;
pub mod hints;
pub mod path;
pub mod shorthand;
pub mod spelling;
pub mod sql;
pub mod units;

pub use answer::{Answer, AnswerRow, Interval, is_never_negative};
pub use budget::{Budget, Method, Sampling};
pub use case_folding::fold_case;
pub use causes::{drop_unchanged, keep_causes};
pub use collect::{Charge, Collector, Commons, directory_key};
pub use entry::{Attributes, Column, Entry, Fields, Kind, extension};
pub use expr::{Expr, Op, Subject};
pub use folding::skeleton;
pub use groups::{Groups, Tally, Total};
pub use like::{Case, Like};
pub use likeness::{DIMENSIONS, Likeness, Original, Point, Reading, Traits, point_of};
use links::HardLinks;
pub use lookalikes::Lookalike;
pub use outline::{GAP, Outline, Step};
pub use partial::{Partial, QueryError};
pub use pattern::Pattern;
pub use plan::{
    Aggregate, Caller, Foresight, Function, Grouping, Keys, Output, Plan, Probe, SortKey, Table,
};
pub use prune::Selector;
pub use report::{
    Cost, Hop, HopKind, NodeReport, Offer, Problem, Recency, RootPeriod, RootTotal, Status,
};
pub use rows::Rows;
pub use tightness::{is_tight, loose_groups, widest};
pub use timed_calls::TimedCalls;
pub use uncertainty::{Guess, Unseen, normal_quantile};
pub use value::{Type, Value};
