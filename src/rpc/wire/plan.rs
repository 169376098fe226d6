//! Plans on the wire.

use std::time::Duration;

use super::proto::{self, expr::Kind};
use super::{WireNames, decode_value, encode_value, malformed};
use crate::query::{
    Aggregate, AggregateFunction, Budget, Caller, CaseSensitivity, Column, ExistsSubquery, Expr,
    FEATURE_DIMENSIONS, FeatureVector, GroupKeys, Grouping, GrowthSource, LikePattern,
    MaskedFeatures, NearestFilesSource, Op, OutputColumn, Pattern, Plan, ReferenceFile,
    SamplingMethod, SamplingOptions, SortKey, Source, Table, ValueType, XmlElementsSource,
};
use crate::rpc::RpcError;

const PLAN_REVISION: u32 = 1;
/// Each pattern is compiled to an automaton, so a plan may not bring any number of them.
const MAX_PATTERNS: usize = 1024;

const TABLE_NAMES: WireNames<Table> = WireNames("table", &Table::NAMES);
const SAMPLING_METHOD_NAMES: WireNames<SamplingMethod> = WireNames(
    "method",
    &[
        (SamplingMethod::Adaptive, "adaptive"),
        (SamplingMethod::BreadthFirst, "breadth-first"),
        (SamplingMethod::Descent, "descent"),
    ],
);
const AGGREGATE_FUNCTION_NAMES: WireNames<AggregateFunction> = WireNames(
    "aggregate",
    &[
        (AggregateFunction::Count, "count"),
        (AggregateFunction::Sum, "sum"),
        (AggregateFunction::Avg, "avg"),
        (AggregateFunction::Min, "min"),
        (AggregateFunction::Max, "max"),
        (AggregateFunction::SumOnce, "sum-once"),
    ],
);
const TYPE_NAMES: WireNames<ValueType> = WireNames(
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
const OPERATOR_NAMES: WireNames<Op> = WireNames(
    "operator",
    &[
        (Op::And, "and"),
        (Op::Or, "or"),
        (Op::Not, "not"),
        (Op::Eq, "="),
        (Op::Ne, "<>"),
        (Op::Lt, "<"),
        (Op::Le, "<="),
        (Op::Gt, ">"),
        (Op::Ge, ">="),
        (Op::In, "in"),
        (Op::IsNull, "is-null"),
        (Op::Case, "case"),
        (Op::Coalesce, "coalesce"),
        (Op::Add, "+"),
        (Op::Subtract, "-"),
        (Op::Multiply, "*"),
        (Op::Divide, "/"),
        (Op::Remainder, "%"),
        (Op::BitAnd, "&"),
        (Op::BitOr, "|"),
        (Op::Abs, "abs"),
        (Op::Round, "round"),
        (Op::Lower, "lower"),
        (Op::Upper, "upper"),
        (Op::Length, "length"),
    ],
);

pub fn encode(plan: &Plan) -> proto::Plan {
    let Plan {
        paths,
        source,
        filter,
        subqueries: probes,
        grouping,
        outputs,
        order,
        offset,
        limit,
        budget,
        caller,
    } = plan;
    let probe = |ExistsSubquery { table, filter }: &ExistsSubquery| proto::Probe {
        table: TABLE_NAMES.encode(*table),
        filter: filter.as_ref().map(encode_expr),
    };
    let output = |OutputColumn { name, value_type, expr }: &OutputColumn| proto::Output {
        name: name.clone(),
        r#type: TYPE_NAMES.encode(*value_type),
        expr: Some(encode_expr(expr)),
    };
    let sort_key = |&SortKey { ref expr, descending, nulls_first }| proto::SortKey {
        expr: Some(encode_expr(expr)),
        descending,
        nulls_first,
    };
    proto::Plan {
        revision: PLAN_REVISION,
        paths: paths.clone(),
        filter: filter.as_ref().map(encode_expr),
        probes: probes.iter().map(probe).collect(),
        grouping: grouping.as_ref().map(encode_grouping),
        outputs: outputs.iter().map(output).collect(),
        order: order.iter().map(sort_key).collect(),
        offset: *offset,
        limit: *limit,
        budget: Some(encode_budget(budget)),
        caller: caller.as_ref().map(|caller| proto::Caller { name: caller.name.clone() }),
        ..encode_source(source)
    }
}

/// Returns a message in which only the fields that describe the source are set.
fn encode_source(source: &Source) -> proto::Plan {
    let mut message =
        proto::Plan { table: TABLE_NAMES.encode(source.table()), ..Default::default() };
    match source {
        Source::Entries(_) | Source::Objects => {}
        Source::Growth(growth) => message.growth_millis = Some(growth.period.as_millis() as u64),
        Source::XmlElements(xml) => message.elements = Some(xml.pattern.source().to_vec()),
        Source::NearestFiles(nearest) => {
            message.is_approximate = nearest.is_approximate;
            message.original = nearest.reference_file.as_ref().map(|file| proto::Original {
                machine: file.machine.clone(),
                condition: Some(encode_expr(&file.condition)),
            });
        }
    }
    message
}

/// Returns the source of a plan. The message has no field for the source itself, since released
/// nodes send a table and some optional fields, of which those of at most one source may be set.
fn decode_source(plan: &proto::Plan, decoder: &ExprDecoder) -> Result<Source, RpcError> {
    let table = TABLE_NAMES.decode(&plan.table)?;
    let first_sort_key = plan.order.first().and_then(|key| key.expr.as_ref()?.kind.as_ref());
    let sorts_by_distance = matches!(first_sort_key, Some(Kind::Distance(_)));
    let is_nearest_files = plan.is_approximate || plan.original.is_some() || sorts_by_distance;
    let source = match (plan.growth_millis, &plan.elements, is_nearest_files) {
        (None, None, false) => table.source(),
        (Some(millis), None, false) => {
            Source::Growth(GrowthSource { period: Duration::from_millis(millis) })
        }
        (None, Some(pattern), false) => {
            let pattern = Pattern::for_xml_elements(pattern).map_err(malformed)?;
            Source::XmlElements(XmlElementsSource { pattern })
        }
        (None, None, true) => {
            let reference_file = match plan.original.clone() {
                Some(file) => {
                    let condition = decoder.decode_required(file.condition)?;
                    Some(ReferenceFile { machine: file.machine, condition })
                }
                None => None,
            };
            let is_approximate = plan.is_approximate;
            Source::NearestFiles(NearestFilesSource { is_approximate, reference_file })
        }
        _ => return Err(malformed("a plan with more than one source")),
    };
    if source.table() != table {
        return Err(malformed("a plan whose table does not go with its source"));
    }
    Ok(source)
}

fn encode_grouping(Grouping { keys, aggregates, having }: &Grouping) -> proto::Grouping {
    let (keys, directory_depth) = match keys {
        GroupKeys::Values(keys) => (keys.iter().map(encode_expr).collect(), None),
        GroupKeys::Directories { depth } => (Vec::new(), Some(*depth)),
    };
    let aggregate = |Aggregate { function, argument }: &Aggregate| proto::Aggregate {
        function: AGGREGATE_FUNCTION_NAMES.encode(*function),
        argument: Some(encode_expr(argument)),
    };
    proto::Grouping {
        keys,
        directory_depth,
        aggregates: aggregates.iter().map(aggregate).collect(),
        having: having.as_ref().map(encode_expr),
    }
}

fn encode_expr(expr: &Expr) -> proto::Expr {
    let kind = match expr {
        Expr::Literal(value) => Kind::Literal(encode_value(value)),
        Expr::Column(column) => Kind::Column(column.name().into()),
        Expr::Slot(slot) => Kind::Slot(*slot as u32),
        Expr::Exists(probe) => Kind::Exists(*probe as u32),
        Expr::Matches(pattern) => Kind::Matches(pattern.source().to_vec()),
        Expr::Like(_, like) => Kind::Like(proto::Like {
            pattern: like.source.clone(),
            escape: like.escape.map(u32::from),
            ignores_case: like.case == CaseSensitivity::Insensitive,
        }),
        Expr::Distance(from) => Kind::Distance(
            [from.point, from.mask].as_flattened().iter().map(|&it| it as u8).collect(),
        ),
        Expr::Call(op, _) => Kind::Call(OPERATOR_NAMES.encode(*op)),
    };
    proto::Expr { kind: Some(kind), arguments: expr.arguments().iter().map(encode_expr).collect() }
}

fn encode_budget(budget: &Budget) -> proto::Budget {
    let Budget {
        timeout,
        error,
        max_dirs,
        max_stats,
        max_age,
        wants_progress: is_watched,
        ref sampling,
    } = *budget;
    proto::Budget {
        timeout_micros: timeout.map(|timeout| timeout.as_micros() as u64),
        error,
        max_dirs,
        max_stats,
        is_watched,
        max_age_micros: max_age.map(|age| age.as_micros() as u64),
        method: SAMPLING_METHOD_NAMES.encode(sampling.method),
        seed: sampling.seed,
        confidence: sampling.confidence,
        crawled_levels: sampling.crawled_levels,
        selection: sampling.selection,
        min_selected: sampling.min_selected,
        descents: sampling.descents,
        pruning_ratio: sampling.pruning_ratio,
    }
}

fn decode_budget(budget: proto::Budget) -> Result<Budget, RpcError> {
    let sampling = SamplingOptions {
        method: SAMPLING_METHOD_NAMES.decode(&budget.method)?,
        seed: budget.seed,
        confidence: budget.confidence,
        crawled_levels: budget.crawled_levels,
        selection: budget.selection,
        min_selected: budget.min_selected,
        descents: budget.descents,
        pruning_ratio: budget.pruning_ratio,
    };
    let proto::Budget { timeout_micros, error, max_dirs, max_stats, is_watched, .. } = budget;
    let timeout = timeout_micros.map(Duration::from_micros);
    let max_age = budget.max_age_micros.map(Duration::from_micros);
    Ok(Budget {
        timeout,
        error,
        max_dirs,
        max_stats,
        max_age,
        wants_progress: is_watched,
        sampling,
    })
}

pub fn decode(plan: proto::Plan) -> Result<Plan, RpcError> {
    let revision = plan.revision;
    if revision > PLAN_REVISION {
        return Err(malformed(format!(
            "a plan of revision {revision}, where this node knows {PLAN_REVISION}"
        )));
    }
    let decoder = ExprDecoder { probe_count: plan.probes.len(), pattern_count: 0.into() };
    let source = decode_source(&plan, &decoder)?;
    let proto::Plan {
        paths,
        filter,
        probes,
        grouping,
        outputs,
        order,
        offset,
        limit,
        budget,
        caller,
        ..
    } = plan;
    let probe = |probe: proto::Probe| {
        Ok(ExistsSubquery {
            table: TABLE_NAMES.decode(&probe.table)?,
            filter: decoder.decode_optional(probe.filter)?,
        })
    };
    let output = |proto::Output { name, r#type, expr }| {
        Ok(OutputColumn {
            name,
            value_type: TYPE_NAMES.decode(&r#type)?,
            expr: decoder.decode_required(expr)?,
        })
    };
    let sort_key = |proto::SortKey { expr, descending, nulls_first }| {
        Ok(SortKey { expr: decoder.decode_required(expr)?, descending, nulls_first })
    };
    let plan = Plan {
        paths,
        source,
        filter: decoder.decode_optional(filter)?,
        subqueries: decode_all(probes, probe)?,
        grouping: grouping.map(|grouping| decoder.decode_grouping(grouping)).transpose()?,
        outputs: decode_all(outputs, output)?,
        order: decode_all(order, sort_key)?,
        offset,
        limit,
        budget: decode_budget(budget.ok_or_else(|| malformed("no budget"))?)?,
        caller: caller.map(|proto::Caller { name }| Caller { name, local_ids: None }),
    };
    plan.validate().map_err(malformed)?;
    Ok(plan)
}

fn decode_all<A, B>(
    items: Vec<A>,
    decode: impl FnMut(A) -> Result<B, RpcError>,
) -> Result<Vec<B>, RpcError> {
    items.into_iter().map(decode).collect()
}

struct ExprDecoder {
    probe_count: usize,
    pattern_count: std::cell::Cell<usize>,
}

impl ExprDecoder {
    fn decode_grouping(&self, grouping: proto::Grouping) -> Result<Grouping, RpcError> {
        let proto::Grouping { keys, directory_depth, aggregates, having } = grouping;
        let keys = match directory_depth {
            Some(depth) => GroupKeys::Directories { depth },
            None => GroupKeys::Values(decode_all(keys, |key| self.decode_expr(key, 1))?),
        };
        let aggregate = |proto::Aggregate { function, argument }| {
            Ok(Aggregate {
                function: AGGREGATE_FUNCTION_NAMES.decode(&function)?,
                argument: self.decode_required(argument)?,
            })
        };
        Ok(Grouping {
            keys,
            aggregates: decode_all(aggregates, aggregate)?,
            having: self.decode_optional(having)?,
        })
    }

    fn decode_optional(&self, expr: Option<proto::Expr>) -> Result<Option<Expr>, RpcError> {
        expr.map(|expr| self.decode_expr(expr, 1)).transpose()
    }

    fn decode_required(&self, expr: Option<proto::Expr>) -> Result<Expr, RpcError> {
        self.decode_optional(expr)?.ok_or_else(|| malformed("a missing expression"))
    }

    fn decode_expr(
        &self,
        proto::Expr { kind, arguments }: proto::Expr,
        depth: usize,
    ) -> Result<Expr, RpcError> {
        self.pattern_count.set(
            self.pattern_count.get()
                + usize::from(matches!(kind, Some(Kind::Like(_) | Kind::Matches(_)))),
        );
        if depth > Expr::MAX_DEPTH || self.pattern_count.get() > MAX_PATTERNS {
            return Err(malformed("a plan that nests too deeply or has too many patterns"));
        }
        let mut arguments =
            decode_all(arguments, |argument| self.decode_expr(argument, depth + 1))?;
        Ok(match (kind.ok_or_else(|| malformed("an unknown expression"))?, arguments.len()) {
            (Kind::Literal(packed), 0) => Expr::Literal(decode_value(packed)?),
            (Kind::Column(name), 0) => Expr::Column(
                Column::from_name(&name)
                    .ok_or_else(|| malformed(format!("the unknown column {name:?}")))?,
            ),
            (Kind::Slot(slot), 0) => Expr::Slot(slot as usize),
            (Kind::Exists(probe), 0) if (probe as usize) < self.probe_count => {
                Expr::Exists(probe as usize)
            }
            (Kind::Distance(bytes), 0) => {
                let [point, mask]: [FeatureVector; 2] =
                    bytemuck::cast(super::decode_array::<{ 2 * FEATURE_DIMENSIONS }>(&bytes)?);
                Expr::Distance(
                    MaskedFeatures { point, mask: mask.map(|it| -i8::from(it != 0)) }.into(),
                )
            }
            (Kind::Matches(source), 0) => {
                Expr::Matches(Pattern::for_find(&source).map_err(malformed)?)
            }
            (Kind::Like(proto::Like { pattern, escape, ignores_case }), 1) => {
                let like = LikePattern::new(
                    &pattern,
                    escape.and_then(char::from_u32),
                    if ignores_case {
                        CaseSensitivity::Insensitive
                    } else {
                        CaseSensitivity::Sensitive
                    },
                );
                Expr::Like(Box::new(arguments.remove(0)), like.map_err(malformed)?)
            }
            (Kind::Call(name), count)
                if OPERATOR_NAMES.decode(&name)?.accepts_argument_count(count) =>
            {
                Expr::Call(OPERATOR_NAMES.decode(&name)?, arguments)
            }
            _ => return Err(malformed("an expression with the wrong arguments")),
        })
    }
}
