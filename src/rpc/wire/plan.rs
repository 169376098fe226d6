//! Converts a query plan to and from protobuf. A plan that decodes has passed `Plan::validate`.

use std::time::Duration;

use super::expr::{ExprDecoder, encode_expr};
use super::proto::{self, expr::Kind};
use super::{EnumWireNames, decode_all};
use crate::query::{
    Aggregate, AggregateFunction, Budget, Caller, ExistsSubquery, GroupKeys, Grouping,
    GrowthSource, NearestFilesSource, OutputColumn, Pattern, Plan, ReferenceFile, SamplingMethod,
    SamplingOptions, SortKey, Source, Table, ValueType, XmlElementsSource,
};
use crate::rpc::error::{RpcError, malformed};

/// The newest revision of the plan message that this version understands. A plan of a later revision
/// is refused, because its unknown fields would be dropped silently and the answer would be wrong.
const PLAN_REVISION: u32 = 2;

const TABLE_NAMES: EnumWireNames<Table> = EnumWireNames("table", &Table::NAMES);
const SAMPLING_METHOD_NAMES: EnumWireNames<SamplingMethod> = EnumWireNames(
    "method",
    &[
        (SamplingMethod::Adaptive, "adaptive"),
        (SamplingMethod::BreadthFirst, "breadth-first"),
        (SamplingMethod::Descent, "descent"),
    ],
);
const AGGREGATE_FUNCTION_NAMES: EnumWireNames<AggregateFunction> = EnumWireNames(
    "aggregate",
    &[
        (AggregateFunction::Count, "count"),
        (AggregateFunction::CountDistinct, "count-distinct"),
        (AggregateFunction::Sum, "sum"),
        (AggregateFunction::Avg, "avg"),
        (AggregateFunction::Min, "min"),
        (AggregateFunction::Max, "max"),
        (AggregateFunction::SumCountingHardLinksOnce, "sum-once"),
    ],
);
const TYPE_NAMES: EnumWireNames<ValueType> = EnumWireNames(
    "type",
    &[
        (ValueType::Null, "null"),
        (ValueType::Bool, "bool"),
        (ValueType::Number, "number"),
        (ValueType::Bytes, "bytes"),
        (ValueType::Mode, "mode"),
        (ValueType::Time, "time"),
        (ValueType::Duration, "duration"),
        (ValueType::Text, "text"),
    ],
);

pub fn encode(plan: &Plan) -> proto::Plan {
    let Plan {
        search_paths: paths,
        path_nodes,
        excluded_globs,
        source,
        filter,
        subqueries,
        grouping,
        output_columns: outputs,
        sort_keys: order,
        offset,
        limit,
        budget,
        unprivileged_caller: caller,
    } = plan;
    let encode_subquery =
        |ExistsSubquery { table, filter }: &ExistsSubquery| proto::ExistsSubquery {
            table: TABLE_NAMES.encode(*table),
            filter: filter.as_ref().map(encode_expr),
        };
    let encode_output =
        |OutputColumn { name, value_type, expr }: &OutputColumn| proto::OutputColumn {
            name: name.clone(),
            value_type: TYPE_NAMES.encode(*value_type),
            expr: Some(encode_expr(expr)),
        };
    let encode_sort_key = |key: &SortKey| proto::SortKey {
        expr: Some(encode_expr(&key.expr)),
        descending: key.descending,
        nulls_first: key.nulls_first,
    };
    proto::Plan {
        revision: required_revision(plan),
        paths: paths.clone(),
        path_nodes: path_nodes.clone().into_iter().collect(),
        excluded_globs: excluded_globs.iter().map(|glob| glob.glob_text().to_vec()).collect(),
        filter: filter.as_ref().map(encode_expr),
        subqueries: subqueries.iter().map(encode_subquery).collect(),
        grouping: grouping.as_ref().map(encode_grouping),
        outputs: outputs.iter().map(encode_output).collect(),
        order: order.iter().map(encode_sort_key).collect(),
        offset: *offset,
        limit: *limit,
        budget: Some(encode_budget(budget)),
        caller: caller.as_ref().map(|caller| proto::Caller { name: caller.name.clone() }),
        ..encode_source(source)
    }
}

/// Returns the oldest revision that has every field which the plan sets, so that older nodes refuse
/// only what they would get wrong.
fn required_revision(plan: &Plan) -> u32 {
    let needs_revision_2 = !plan.path_nodes.is_empty()
        || !plan.excluded_globs.is_empty()
        || !plan.further_directory_keys().is_empty();
    if needs_revision_2 { 2 } else { 1 }
}

pub fn decode(plan: proto::Plan) -> Result<Plan, RpcError> {
    let revision = plan.revision;
    if revision > PLAN_REVISION {
        return Err(malformed(format!(
            "a plan of revision {revision}, where this node knows {PLAN_REVISION}"
        )));
    }
    let decoder = ExprDecoder::new(plan.subqueries.len());
    let source = decode_source(&plan, &decoder)?;
    let decode_subquery = |proto::ExistsSubquery { table, filter }| {
        Ok(ExistsSubquery {
            table: TABLE_NAMES.decode(&table)?,
            filter: decoder.decode_optional(filter)?,
        })
    };
    let decode_output = |proto::OutputColumn { name, value_type, expr }| {
        Ok(OutputColumn {
            name,
            value_type: TYPE_NAMES.decode(&value_type)?,
            expr: decoder.decode_required(expr)?,
        })
    };
    let decode_sort_key = |proto::SortKey { expr, descending, nulls_first }| {
        Ok(SortKey { expr: decoder.decode_required(expr)?, descending, nulls_first })
    };
    if plan.excluded_globs.len() > Plan::MAX_EXCLUDED_GLOBS {
        return Err(malformed("a plan with too many exclusions"));
    }
    let decode_glob = |glob: Vec<u8>| Pattern::for_exclude(&glob).map_err(malformed);
    let plan = Plan {
        search_paths: plan.paths,
        path_nodes: plan.path_nodes.into_iter().collect(),
        excluded_globs: decode_all(plan.excluded_globs, decode_glob)?,
        source,
        filter: decoder.decode_optional(plan.filter)?,
        subqueries: decode_all(plan.subqueries, decode_subquery)?,
        grouping: plan.grouping.map(|grouping| decode_grouping(grouping, &decoder)).transpose()?,
        output_columns: decode_all(plan.outputs, decode_output)?,
        sort_keys: decode_all(plan.order, decode_sort_key)?,
        offset: plan.offset,
        limit: plan.limit,
        budget: decode_budget(plan.budget.ok_or_else(|| malformed("no budget"))?)?,
        unprivileged_caller: plan
            .caller
            .map(|proto::Caller { name }| Caller { name, local_uid_and_gids: None }),
    };
    plan.validate().map_err(malformed)?;
    Ok(plan)
}

/// Returns a message in which only the fields that describe the source are set.
fn encode_source(source: &Source) -> proto::Plan {
    let mut message =
        proto::Plan { table: TABLE_NAMES.encode(source.table()), ..Default::default() };
    match source {
        Source::Entries(_) | Source::Objects => {}
        Source::FileSystems(selection)
        | Source::FileSystemHistory(selection)
        | Source::UsedSpaceCauses(selection) => {
            message.includes_all_file_systems = selection.includes_all
        }
        Source::Writers(writers) => message.writers_millis = writers.period.as_millis() as u64,
        Source::Growth(growth) => {
            message.growth_millis = Some(growth.lookback_period.as_millis() as u64)
        }
        Source::XmlElements(xml) => {
            message.xml_elements = Some(xml.element_path_pattern.glob_text().to_vec())
        }
        Source::NearestFiles(nearest) => {
            message.is_approximate = nearest.allows_approximate_search;
            message.reference_file =
                nearest.reference_file.as_ref().map(|file| proto::ReferenceFile {
                    machine: file.running_kernel_id.clone(),
                    condition: Some(encode_expr(&file.identifying_condition)),
                });
        }
    }
    message
}

/// Returns the source that yields a table's rows, with the parameters that the plan gives for it.
fn decode_table_source(table: Table, plan: &proto::Plan) -> Source {
    let mut source = table.source();
    match &mut source {
        Source::FileSystems(selection)
        | Source::FileSystemHistory(selection)
        | Source::UsedSpaceCauses(selection) => {
            selection.includes_all = plan.includes_all_file_systems
        }
        Source::Writers(writers) => writers.period = Duration::from_millis(plan.writers_millis),
        _ => {}
    }
    source
}

/// Returns the source of a plan. The message has no field for the source itself, since released
/// nodes send a table and some optional fields, of which those of at most one source may be set.
fn decode_source(plan: &proto::Plan, decoder: &ExprDecoder) -> Result<Source, RpcError> {
    let table = TABLE_NAMES.decode(&plan.table)?;
    let first_sort_key = plan.order.first().and_then(|key| key.expr.as_ref()?.kind.as_ref());
    let sorts_by_distance = matches!(first_sort_key, Some(Kind::Distance(_)));
    let is_nearest_files =
        plan.is_approximate || plan.reference_file.is_some() || sorts_by_distance;
    let source = match (plan.growth_millis, &plan.xml_elements, is_nearest_files) {
        (None, None, false) => decode_table_source(table, plan),
        (Some(millis), None, false) => {
            Source::Growth(GrowthSource { lookback_period: Duration::from_millis(millis) })
        }
        (None, Some(pattern), false) => {
            let pattern = Pattern::for_xml_elements(pattern).map_err(malformed)?;
            Source::XmlElements(XmlElementsSource { element_path_pattern: pattern })
        }
        (None, None, true) => {
            let reference_file = match plan.reference_file.clone() {
                Some(file) => {
                    let condition = decoder.decode_required(file.condition)?;
                    Some(ReferenceFile {
                        running_kernel_id: file.machine,
                        identifying_condition: condition,
                    })
                }
                None => None,
            };
            let is_approximate = plan.is_approximate;
            Source::NearestFiles(NearestFilesSource {
                allows_approximate_search: is_approximate,
                reference_file,
            })
        }
        _ => return Err(malformed("a plan with more than one source")),
    };
    if source.table() != table {
        return Err(malformed("a plan whose table does not go with its source"));
    }
    Ok(source)
}

fn encode_grouping(Grouping { keys, aggregates, having }: &Grouping) -> proto::Grouping {
    let directory_depth = match keys {
        GroupKeys::Values(_) => None,
        GroupKeys::Directories { depth, .. } => Some(*depth),
    };
    let encode_aggregate = |Aggregate { function, argument }: &Aggregate| proto::Aggregate {
        function: AGGREGATE_FUNCTION_NAMES.encode(*function),
        argument: Some(encode_expr(argument)),
    };
    proto::Grouping {
        keys: keys.exprs().iter().map(encode_expr).collect(),
        directory_depth,
        aggregates: aggregates.iter().map(encode_aggregate).collect(),
        having: having.as_ref().map(encode_expr),
    }
}

fn decode_grouping(grouping: proto::Grouping, decoder: &ExprDecoder) -> Result<Grouping, RpcError> {
    let proto::Grouping { keys, directory_depth, aggregates, having } = grouping;
    let exprs = decode_all(keys, |key| decoder.decode(key))?;
    let keys = match directory_depth {
        Some(depth) => GroupKeys::Directories { depth, further_keys: exprs },
        None => GroupKeys::Values(exprs),
    };
    let decode_aggregate = |proto::Aggregate { function, argument }| {
        Ok(Aggregate {
            function: AGGREGATE_FUNCTION_NAMES.decode(&function)?,
            argument: decoder.decode_required(argument)?,
        })
    };
    Ok(Grouping {
        keys,
        aggregates: decode_all(aggregates, decode_aggregate)?,
        having: decoder.decode_optional(having)?,
    })
}

fn encode_budget(budget: &Budget) -> proto::Budget {
    let Budget {
        timeout,
        target_relative_error: error,
        max_dirs_read: max_dirs,
        max_stat_calls: max_stats,
        max_catalog_age: max_age,
        wants_running_estimates: wants_progress,
        ref sampling,
    } = *budget;
    proto::Budget {
        timeout_micros: timeout.map(|timeout| timeout.as_micros() as u64),
        error,
        max_dirs,
        max_stats,
        wants_progress,
        max_age_micros: max_age.map(|age| age.as_micros() as u64),
        method: SAMPLING_METHOD_NAMES.encode(sampling.method),
        seed: sampling.seed,
        confidence: sampling.confidence,
        crawled_levels: sampling.fully_read_top_levels,
        selection: sampling.subdir_sample_fraction,
        min_selected: sampling.min_sampled_subdirs,
        descents: sampling.random_descent_count,
        pruning_ratio: sampling.top_k_pruning_ratio,
    }
}

fn decode_budget(budget: proto::Budget) -> Result<Budget, RpcError> {
    let sampling = SamplingOptions {
        method: SAMPLING_METHOD_NAMES.decode(&budget.method)?,
        seed: budget.seed,
        confidence: budget.confidence,
        fully_read_top_levels: budget.crawled_levels,
        subdir_sample_fraction: budget.selection,
        min_sampled_subdirs: budget.min_selected,
        random_descent_count: budget.descents,
        top_k_pruning_ratio: budget.pruning_ratio,
    };
    Ok(Budget {
        timeout: budget.timeout_micros.map(Duration::from_micros),
        target_relative_error: budget.error,
        max_dirs_read: budget.max_dirs,
        max_stat_calls: budget.max_stats,
        max_catalog_age: budget.max_age_micros.map(Duration::from_micros),
        wants_running_estimates: budget.wants_progress,
        sampling,
    })
}
