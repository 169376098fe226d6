//! Plans on the wire.

use std::time::Duration;

use super::proto::{self, expr::Kind};
use super::{Names, decode_value, encode_value, malformed};
use crate::query::{
    Aggregate, Budget, Caller, Case, Column, DIMENSIONS, Expr, Function, Grouping, Keys, Like,
    Likeness, Method, Op, Original, Output, Pattern, Plan, Point, Probe, Sampling, SortKey, Table,
    Type,
};
use crate::rpc::NetError;

const REVISION: u32 = 1;
/// Each pattern is compiled to an automaton, so a plan may not bring any number of them.
const MAX_PATTERNS: usize = 1024;

const TABLES: Names<Table> = Names(
    "table",
    &[
        (Table::Files, "files"),
        (Table::Dirs, "dirs"),
        (Table::Entries, "entries"),
        (Table::Objects, "objects"),
    ],
);
const METHODS: Names<Method> = Names(
    "method",
    &[
        (Method::Adaptive, "adaptive"),
        (Method::BreadthFirst, "breadth-first"),
        (Method::Descent, "descent"),
    ],
);
const FUNCTIONS: Names<Function> = Names(
    "aggregate",
    &[
        (Function::Count, "count"),
        (Function::Sum, "sum"),
        (Function::Avg, "avg"),
        (Function::Min, "min"),
        (Function::Max, "max"),
        (Function::SumOnce, "sum-once"),
    ],
);
const TYPES: Names<Type> = Names(
    "type",
    &[
        (Type::Null, "null"),
        (Type::Bool, "bool"),
        (Type::Number, "number"),
        (Type::Bytes, "bytes"),
        (Type::Mode, "mode"),
        (Type::Time, "time"),
        (Type::Duration, "duration"),
        (Type::Text, "text"),
    ],
);
const OPS: Names<Op> = Names(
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
        table,
        filter,
        probes,
        grouping,
        outputs,
        order,
        offset,
        limit,
        budget,
        growth,
        elements,
        is_approximate,
        original,
        caller,
    } = plan;
    let probe = |Probe { table, filter }: &Probe| proto::Probe {
        table: TABLES.name(*table),
        filter: filter.as_ref().map(encode_expr),
    };
    let output = |Output { name, value_type, expr }: &Output| proto::Output {
        name: name.clone(),
        r#type: TYPES.name(*value_type),
        expr: Some(encode_expr(expr)),
    };
    let sort_key = |&SortKey { ref expr, descending, nulls_first }| proto::SortKey {
        expr: Some(encode_expr(expr)),
        descending,
        nulls_first,
    };
    proto::Plan {
        revision: REVISION,
        paths: paths.clone(),
        table: TABLES.name(*table),
        filter: filter.as_ref().map(encode_expr),
        probes: probes.iter().map(probe).collect(),
        grouping: grouping.as_ref().map(encode_grouping),
        outputs: outputs.iter().map(output).collect(),
        order: order.iter().map(sort_key).collect(),
        offset: *offset,
        limit: *limit,
        budget: Some(encode_budget(budget)),
        growth_millis: growth.map(|period| period.as_millis() as u64),
        elements: elements.as_ref().map(|pattern| pattern.source().to_vec()),
        is_approximate: *is_approximate,
        original: original.as_ref().map(|it| proto::Original {
            machine: it.machine.clone(),
            condition: Some(encode_expr(&it.condition)),
        }),
        caller: caller.as_ref().map(|caller| proto::Caller { name: caller.name.clone() }),
    }
}

fn encode_grouping(Grouping { keys, aggregates, having }: &Grouping) -> proto::Grouping {
    let (keys, directory_depth) = match keys {
        Keys::Values(keys) => (keys.iter().map(encode_expr).collect(), None),
        Keys::Directories { depth } => (Vec::new(), Some(*depth)),
    };
    let aggregate = |Aggregate { function, argument }: &Aggregate| proto::Aggregate {
        function: FUNCTIONS.name(*function),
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
            ignores_case: like.case == Case::Ignore,
        }),
        Expr::Distance(from) => Kind::Distance(
            [from.point, from.mask].as_flattened().iter().map(|&it| it as u8).collect(),
        ),
        Expr::Call(op, _) => Kind::Call(OPS.name(*op)),
    };
    proto::Expr { kind: Some(kind), arguments: expr.arguments().iter().map(encode_expr).collect() }
}

fn encode_budget(budget: &Budget) -> proto::Budget {
    let Budget { timeout, error, max_dirs, max_stats, max_age, is_watched, ref sampling } = *budget;
    proto::Budget {
        timeout_micros: timeout.map(|timeout| timeout.as_micros() as u64),
        error,
        max_dirs,
        max_stats,
        is_watched,
        max_age_micros: max_age.map(|age| age.as_micros() as u64),
        method: METHODS.name(sampling.method),
        seed: sampling.seed,
        confidence: sampling.confidence,
        crawled_levels: sampling.crawled_levels,
        selection: sampling.selection,
        min_selected: sampling.min_selected,
        descents: sampling.descents,
        pruning_ratio: sampling.pruning_ratio,
    }
}

fn decode_budget(budget: proto::Budget) -> Result<Budget, NetError> {
    let sampling = Sampling {
        method: METHODS.value(&budget.method)?,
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
    Ok(Budget { timeout, error, max_dirs, max_stats, max_age, is_watched, sampling })
}

pub fn decode(plan: proto::Plan) -> Result<Plan, NetError> {
    let proto::Plan {
        revision,
        paths,
        table,
        filter,
        probes,
        grouping,
        outputs,
        order,
        offset,
        limit,
        budget,
        growth_millis,
        elements,
        is_approximate,
        original,
        caller,
    } = plan;
    if revision > REVISION {
        return Err(malformed(format!(
            "a plan of revision {revision}, where this node knows {REVISION}"
        )));
    }
    let decoder = Decoder { probes: probes.len(), patterns: 0.into() };
    let probe = |probe: proto::Probe| {
        Ok(Probe { table: TABLES.value(&probe.table)?, filter: decoder.optional(probe.filter)? })
    };
    let output = |proto::Output { name, r#type, expr }| {
        Ok(Output { name, value_type: TYPES.value(&r#type)?, expr: decoder.required(expr)? })
    };
    let sort_key = |proto::SortKey { expr, descending, nulls_first }| {
        Ok(SortKey { expr: decoder.required(expr)?, descending, nulls_first })
    };
    let plan = Plan {
        paths,
        table: TABLES.value(&table)?,
        filter: decoder.optional(filter)?,
        probes: each(probes, probe)?,
        grouping: grouping.map(|grouping| decoder.grouping(grouping)).transpose()?,
        outputs: each(outputs, output)?,
        order: each(order, sort_key)?,
        offset,
        limit,
        budget: decode_budget(budget.ok_or_else(|| malformed("no budget"))?)?,
        growth: growth_millis.map(Duration::from_millis),
        elements: elements
            .map(|source| Pattern::elements(&source))
            .transpose()
            .map_err(malformed)?,
        is_approximate,
        original: original
            .map(|it| {
                decoder
                    .required(it.condition)
                    .map(|condition| Original { machine: it.machine, condition })
            })
            .transpose()?,
        caller: caller.map(|proto::Caller { name }| Caller { name, here: None }),
    };
    plan.check().map_err(malformed)?;
    Ok(plan)
}

fn each<A, B>(
    items: Vec<A>,
    decode: impl FnMut(A) -> Result<B, NetError>,
) -> Result<Vec<B>, NetError> {
    items.into_iter().map(decode).collect()
}

struct Decoder {
    probes: usize,
    patterns: std::cell::Cell<usize>,
}

impl Decoder {
    fn grouping(&self, grouping: proto::Grouping) -> Result<Grouping, NetError> {
        let proto::Grouping { keys, directory_depth, aggregates, having } = grouping;
        let keys = match directory_depth {
            Some(depth) => Keys::Directories { depth },
            None => Keys::Values(each(keys, |key| self.expr(key, 1))?),
        };
        let aggregate = |proto::Aggregate { function, argument }| {
            Ok(Aggregate {
                function: FUNCTIONS.value(&function)?,
                argument: self.required(argument)?,
            })
        };
        Ok(Grouping {
            keys,
            aggregates: each(aggregates, aggregate)?,
            having: self.optional(having)?,
        })
    }

    fn optional(&self, expr: Option<proto::Expr>) -> Result<Option<Expr>, NetError> {
        expr.map(|expr| self.expr(expr, 1)).transpose()
    }

    fn required(&self, expr: Option<proto::Expr>) -> Result<Expr, NetError> {
        self.optional(expr)?.ok_or_else(|| malformed("a missing expression"))
    }

    fn expr(
        &self,
        proto::Expr { kind, arguments }: proto::Expr,
        depth: usize,
    ) -> Result<Expr, NetError> {
        self.patterns.set(
            self.patterns.get()
                + usize::from(matches!(kind, Some(Kind::Like(_) | Kind::Matches(_)))),
        );
        if depth > Expr::MAX_DEPTH || self.patterns.get() > MAX_PATTERNS {
            return Err(malformed("a plan that nests too deeply or has too many patterns"));
        }
        let mut arguments = each(arguments, |argument| self.expr(argument, depth + 1))?;
        Ok(match (kind.ok_or_else(|| malformed("an unknown expression"))?, arguments.len()) {
            (Kind::Literal(packed), 0) => Expr::Literal(decode_value(packed)?),
            (Kind::Column(name), 0) => Expr::Column(
                Column::named(&name)
                    .ok_or_else(|| malformed(format!("the unknown column {name:?}")))?,
            ),
            (Kind::Slot(slot), 0) => Expr::Slot(slot as usize),
            (Kind::Exists(probe), 0) if (probe as usize) < self.probes => {
                Expr::Exists(probe as usize)
            }
            (Kind::Distance(bytes), 0) => {
                let [point, mask]: [Point; 2] =
                    bytemuck::cast(super::array::<{ 2 * DIMENSIONS }>(&bytes)?);
                Expr::Distance(Likeness { point, mask: mask.map(|it| -i8::from(it != 0)) }.into())
            }
            (Kind::Matches(source), 0) => {
                Expr::Matches(Pattern::search(&source).map_err(malformed)?)
            }
            (Kind::Like(proto::Like { pattern, escape, ignores_case }), 1) => {
                let like = Like::new(
                    &pattern,
                    escape.and_then(char::from_u32),
                    if ignores_case { Case::Ignore } else { Case::Mind },
                );
                Expr::Like(Box::new(arguments.remove(0)), like.map_err(malformed)?)
            }
            (Kind::Call(name), count) if OPS.value(&name)?.takes(count) => {
                Expr::Call(OPS.value(&name)?, arguments)
            }
            _ => return Err(malformed("an expression with the wrong arguments")),
        })
    }
}
