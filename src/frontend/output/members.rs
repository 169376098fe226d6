//! The tables of members and of disks. For people, the members are drawn as their hierarchy.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;

use super::{ColumnHeading, tree_prefixes};
use crate::cluster::membership::NodeId;
use crate::query::{AnswerRow, Value, ValueType};
use crate::rpc::{Address, ClusterStatus, MemberStatus, NodeStatus};
use crate::store::DiskReport;

pub type StatusTable = (Vec<ColumnHeading>, Vec<AnswerRow>);

struct Line<'a> {
    member: &'a MemberStatus,
    now: &'a NodeStatus,
    parent: Option<&'a str>,
    branch: String,
}

type Column = (&'static str, ValueType, fn(&Line<'_>) -> Value<'static>);

const COLUMNS: [Column; 16] = [
    ("node", ValueType::Text, |it| Value::text(format!("{}{}", it.branch, it.member.name))),
    ("state", ValueType::Text, |it| {
        Value::text(if it.now.down_reason.is_none() { "up" } else { "down" })
    }),
    ("weight", ValueType::Number, |it| Value::from_f64(it.member.weight.as_f64())),
    ("parent", ValueType::Text, |it| it.parent.map_or(Value::Null, Value::text)),
    ("files", ValueType::Number, |it| it.now.health.file_count.map_or(Value::Null, Value::from)),
    ("blocks", ValueType::Number, |it| it.now.blocks.into()),
    ("stored_bytes", ValueType::Bytes, |it| it.now.stored_bytes.into()),
    ("similarity", ValueType::Number, |it| {
        it.now
            .parent
            .map_or(Value::Null, |(_, it)| Value::from_f64((f64::from(it) * 100.0).round() / 100.0))
    }),
    ("id", ValueType::Text, |it| Value::text(it.now.id.to_string())),
    ("address", ValueType::Text, |it| {
        let addresses = it.member.addresses.iter();
        Value::text(addresses.filter_map(|text| text.parse::<Address>().ok()).join(" "))
    }),
    ("roots", ValueType::Text, |it| Value::text(it.member.roots.join(&b' '))),
    ("catalog", ValueType::Text, |it| text_or_null(it.now.health.state.clone())),
    ("summary", ValueType::Text, |it| text_or_null(it.now.summary_state.clone())),
    ("summary_bytes", ValueType::Bytes, |it| it.now.summary_bytes.into()),
    ("moving", ValueType::Text, |it| text_or_null(it.now.resync_state.clone())),
    ("trouble", ValueType::Text, |it| {
        text_or_null(it.now.down_reason.clone().unwrap_or(it.now.health.warnings.join("; ")))
    }),
];

fn text_or_null(text: String) -> Value<'static> {
    if text.is_empty() { Value::Null } else { Value::text(text) }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    Person,
    Program,
}

pub fn member_table(
    ClusterStatus { members, .. }: &ClusterStatus,
    reader: Audience,
) -> StatusTable {
    let names: HashMap<_, _> = members.iter().map(|it| (it.status.id, &*it.name)).collect();
    let order = match reader {
        Audience::Program => members.iter().map(|member| (member, 0)).collect(),
        Audience::Person => by_hierarchy(members),
    };
    let prefixes = tree_prefixes(&order.iter().map(|(_, level)| *level).collect_vec());
    let lines = order.iter().zip(prefixes).map(|(&(member, _), branch)| {
        let parent = member.status.parent.and_then(|(node, _)| names.get(&node).copied());
        Line { member, now: &member.status, parent, branch }
    });
    let lines = lines.collect_vec();

    let says_something = |(name, _, cell): &&Column| match *name {
        "weight" => true,
        "parent" | "summary_bytes" => false,
        "summary" => members.iter().any(|it| !["", "current"].contains(&&*it.status.summary_state)),
        _ => lines.iter().any(|line| !matches!(cell(line), Value::Null | Value::Int(0))),
    };
    let columns: Vec<&Column> = COLUMNS
        .iter()
        .filter(|column| reader == Audience::Program || says_something(column))
        .collect();
    let row = |line| AnswerRow {
        cells: columns.iter().map(|(_, _, cell)| cell(line)).collect(),
        intervals: Vec::new(),
    };
    let headings =
        columns.iter().map(|(name, value_type, _)| ColumnHeading::new(name, *value_type));
    (headings.collect(), lines.iter().map(row).collect())
}

pub fn disk_table<'a>(disks: impl Iterator<Item = &'a DiskReport>) -> StatusTable {
    let columns = [
        ("path", ValueType::Text),
        ("weight", ValueType::Number),
        ("state", ValueType::Text),
        ("blocks", ValueType::Number),
        ("stored_bytes", ValueType::Bytes),
        ("capacity", ValueType::Bytes),
        ("bandwidth", ValueType::Bytes),
    ];
    let row = |it: &DiskReport| {
        let cells = vec![
            Value::text(it.path.as_os_str().as_encoded_bytes().to_vec()),
            Value::from_f64((it.weight * 1e4).round() / 1e4),
            Value::text(it.state.clone()),
            it.blocks.into(),
            it.bytes.into(),
            it.capacity.into(),
            it.bandwidth.into(),
        ];
        AnswerRow { cells, intervals: Vec::new() }
    };
    (
        columns.map(|(name, value_type)| ColumnHeading::new(name, value_type)).into(),
        disks.map(row).collect(),
    )
}

/// A node that is down cannot say which disks it has, so it gets one row with the state `down`.
pub fn cluster_disk_table(ClusterStatus { members, .. }: &ClusterStatus) -> StatusTable {
    let (mut headings, mut rows) = disk_table(std::iter::empty());
    for MemberStatus { name, status: presence, .. } in members {
        let (_, mut own_rows) = disk_table(presence.disks.iter());
        if presence.down_reason.is_some() {
            let cell = |heading: &ColumnHeading| match &*heading.name {
                "state" => Value::text("down"),
                _ => Value::Null,
            };
            let cells = headings.iter().map(cell).collect();
            own_rows.push(AnswerRow { cells, intervals: Vec::new() });
        }
        for row in &mut own_rows {
            row.cells.insert(0, Value::text(name.clone()));
        }
        rows.extend(own_rows);
    }
    headings.insert(0, ColumnHeading::new("node", ValueType::Text));
    (headings, rows)
}

/// Each with its level, and before its children. One whose parent is not listed is at the top.
fn by_hierarchy(members: &[MemberStatus]) -> Vec<(&MemberStatus, usize)> {
    let parent = |member: &MemberStatus| member.status.parent.map(|(node, _)| node);
    let children: HashMap<Option<NodeId>, Vec<_>> =
        members.iter().into_group_map_by(|it| parent(it));
    let tops = children.get(&None).into_iter().flatten().copied().chain(members);
    let mut waiting = tops.map(|member| (member, 0)).collect_vec();
    waiting.reverse();
    let (mut order, mut seen) = (Vec::new(), HashSet::new());
    while let Some((member, level)) = waiting.pop() {
        if seen.insert(member.status.id) {
            order.push((member, level));
            let below = children.get(&Some(member.status.id)).into_iter().flatten();
            waiting.extend(below.rev().map(|&child| (child, level + 1)));
        }
    }
    order
}
