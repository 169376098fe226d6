//! Query plans and their results: the types that the engine, the coordinator and the front ends
//! share.
//!
//! Every request, whether SQL or a command such as `du`, becomes a [`Plan`]. A [`Collector`] turns
//! the entries that one thread read into a [`Partial`] result. Partials are merged, between threads
//! and between nodes alike, and the fully merged one becomes the [`Answer`].

pub mod accounts;
mod answer;
mod budget;
mod case_folding;
mod collect;
mod confusables;
mod entry;
mod expr;
mod features;
mod file_name;
mod folding;
mod groups;
mod growth_causes;
mod hard_links;
pub mod hints;
mod like;
mod lookup_failures;
mod outline;
mod partial;
mod pattern;
mod plan;
mod precision;
mod prune;
mod ranking;
mod reference_file;
mod report;
mod rows;
pub mod shorthand;
mod source;
pub mod spelling;
pub mod sql;
mod uncertainty;
mod validation;
mod value;

pub use answer::{Answer, AnswerRow, Interval, is_never_negative};
pub use budget::{Budget, SamplingMethod, SamplingOptions};
pub use case_folding::fold_case;
pub use collect::{Collector, HardLinkCounting, SharedCollectorState, pack_directory_key};
pub use confusables::ConfusableChar;
pub use entry::{AttributeMask, Entry, EntryKind, InodeAttributes, extension};
pub use expr::{EvalInput, Expr, Op};
pub use features::{
    FEATURE_DIMENSIONS, FeatureVector, KnownMetadata, MaskedFeatures, file_features,
};
pub use file_name::ParsedFileName;
pub use folding::strip_case_and_accents;
pub use groups::{AggregateState, Groups, SumAndCount};
pub use growth_causes::{drop_unchanged_rows, keep_growth_causes};
use hard_links::HardLinkTracker;
pub use like::{CaseSensitivity, LikePattern};
pub use lookup_failures::run_checking_lookups;
pub use outline::{OutlineStep, PathOutline, WILDCARD_BYTE};
pub use partial::{Partial, QueryError};
pub use pattern::{Pattern, PatternError};
pub use plan::{
    Aggregate, AggregateFunction, Caller, ExistsSubquery, GroupKeys, Grouping, KnownFromName,
    OutputColumn, Plan, SortKey,
};
pub use precision::{imprecise_groups, meets_error_target, partials_to_keep_sampling};
pub use prune::EntrySelector;
pub use reference_file::ReferenceFile;
pub use report::{
    AnswerStatus, CatalogAge, HopKind, MountOffer, NodeReport, PathProblem, QueryCost, RootPeriod,
    RootTotal, RouteHop,
};
pub use rows::PackedRows;
pub use source::{
    Column, EntryKinds, GrowthSource, NearestFilesSource, PathDetail, Source, Table,
    XmlElementsSource,
};
pub use uncertainty::{IntervalEstimate, UnreadEstimate, normal_quantile};
pub use value::{Value, ValueType};
