//! Query plans and their results: the types that the engine, the coordinator and the front ends
//! share.
//!
//! Every request, whether SQL or a command such as `du`, becomes a [`Plan`]. A [`Collector`] turns
//! the entries that one thread read into a [`PartialResult`] result. Partials are merged, between threads
//! and between nodes alike, and the fully merged one becomes the [`Answer`].

pub mod accounts;
mod answer;
mod budget;
mod case_folding;
mod collect;
mod computed;
mod confusables;
mod costly_exprs;
mod distinct_values;
mod entry;
mod expr;
mod features;
mod file_name;
pub mod file_system_plans;
mod folding;
mod groups;
mod growth_causes;
mod hard_links;
pub mod hints;
mod like;
mod local_time;
mod lookup_failures;
mod outline;
mod partial;
mod pattern;
mod plan;
mod precision;
mod prune;
mod ranking;
mod record;
mod reference_file;
mod regex_pattern;
mod report;
mod rewrite;
mod rows;
pub mod shorthand;
mod source;
pub mod spelling;
pub mod sql;
mod text_functions;
mod uncertainty;
mod utc_offsets;
mod validation;
mod value;

pub use answer::{Answer, AnswerRow, ConfidenceInterval, is_never_negative};
pub use budget::{Budget, SamplingMethod, SamplingOptions};
pub use case_folding::case_folded_if_different;
pub use collect::{
    Collector, HardLinkCounting, SharedCollectorState, pack_directory_group_key,
    run_plan_over_records,
};
pub use computed::{ComputedValue, EntryFunction};
pub use confusables::ConfusableChar;
pub use costly_exprs::CostlyExprCounter;
pub use distinct_values::{DistinctValues, ValueDigest};
pub use entry::{AttributeMask, Entry, EntryKind, InodeAttributes, extension};
pub use expr::{EvalInput, Expr, Op};
pub use features::{
    FEATURE_DIMENSIONS, FeatureVector, MaskedFeatures, SimilarityTargetMetadata, file_features,
};
pub use file_name::ParsedFileName;
pub use folding::CaseSensitivity;
pub use folding::strip_case_and_accents;
pub use groups::{AggregateState, GroupByTable, GroupRef, SumAndCount};
pub use growth_causes::{drop_unchanged_rows, retain_rows_explaining_growth};
use hard_links::HardLinkTracker;
pub use like::LikePattern;
pub use local_time::{LocalTimeFunction, LocalTimeOperation, TimeUnit};
pub use lookup_failures::run_checking_account_lookups;
pub use outline::{OutlineStep, PathOutline, WILDCARD_BYTE};
pub use partial::{PartialResult, QueryError};
pub use pattern::{CaseRule, Pattern, PatternError, PatternList, PatternSyntax};
pub use plan::{
    Aggregate, AggregateFunction, Caller, ContributionKnownWithoutStat, ExistsSubquery, GroupKeys,
    Grouping, OutputColumn, Plan, SortKey,
};
pub use precision::{
    group_keys_missing_error_target, meets_error_target, partials_to_keep_sampling,
};
pub use prune::EntrySelector;
pub use record::Record;
pub use reference_file::ReferenceFile;
pub use regex_pattern::{RegexError, RegexPattern};
pub use report::{
    AnswerStatus, CatalogAge, FanOutHop, HopOutcome, NodeReport, PathProblem, QueryCost,
    RootGrowthPeriod, RootTotal, SharedMountReadOffer,
};
pub use rows::PackedRows;
pub use source::{
    Column, EntryKinds, FileSystemSelection, GrowthSource, NearestFilesSource, PathDetail, Source,
    Table, WritersSource, XmlElementsSource,
};
pub use uncertainty::{IntervalEstimate, UnreadEntriesEstimate, z_score_for_confidence};
pub use utc_offsets::{OffsetTransition, UtcOffsets};
pub use value::{Value, ValueType};
