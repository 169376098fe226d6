//! The tables of members and of disks. For people, the members are drawn as their hierarchy.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;

use super::{Heading, branches};
use crate::cluster::membership::NodeId;
use crate::query::{AnswerRow, Type, Value};
use crate::rpc::{Address, MemberStatus, Members, Presence};
use crate::store::DiskReport;

pub type Sheet = (Vec<Heading>, Vec<AnswerRow>);

struct Line<'a> {
    member: &'a MemberStatus,
    now: &'a Presence,
    parent: Option<&'a str>,
    branch: String,
}

type Column = (&'static str, Type, fn(&Line<'_>) -> Value<'static>);

const COLUMNS: [Column; 16] = [
    ("node", Type::Text, |it| Value::text(format!("{}{}", it.branch, it.member.name))),
    ("state", Type::Text, |it| Value::text(if it.now.trouble.is_none() { "up" } else { "down" })),
    ("weight", Type::Number, |it| Value::real(it.member.weight.as_f64())),
    ("parent", Type::Text, |it| it.parent.map_or(Value::Null, Value::text)),
    ("files", Type::Number, |it| it.now.health.files.map_or(Value::Null, Value::from)),
    ("blocks", Type::Number, |it| it.now.blocks.into()),
    ("stored_bytes", Type::Bytes, |it| it.now.stored_bytes.into()),
    ("similarity", Type::Number, |it| {
        it.now
            .parent
            .map_or(Value::Null, |(_, it)| Value::real((f64::from(it) * 100.0).round() / 100.0))
    }),
    ("id", Type::Text, |it| Value::text(it.now.id.to_string())),
    ("address", Type::Text, |it| {
        let addresses = it.member.addresses.iter();
        Value::text(addresses.filter_map(|text| text.parse::<Address>().ok()).join(" "))
    }),
    ("roots", Type::Text, |it| Value::text(it.member.roots.join(&b' '))),
    ("catalog", Type::Text, |it| text_or_null(it.now.health.state.clone())),
    ("summary", Type::Text, |it| text_or_null(it.now.summary.clone())),
    ("summary_bytes", Type::Bytes, |it| it.now.summary_bytes.into()),
    ("moving", Type::Text, |it| text_or_null(it.now.moving.clone())),
    ("trouble", Type::Text, |it| {
        text_or_null(it.now.trouble.clone().unwrap_or(it.now.health.troubles.join("; ")))
    }),
];

fn text_or_null(text: String) -> Value<'static> {
    if text.is_empty() { Value::Null } else { Value::text(text) }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    Person,
    Program,
}

pub fn status(Members { members, .. }: &Members, reader: Reader) -> Sheet {
    let names: HashMap<_, _> = members.iter().map(|it| (it.presence.id, &*it.name)).collect();
    let order = match reader {
        Reader::Program => members.iter().map(|member| (member, 0)).collect(),
        Reader::Person => by_hierarchy(members),
    };
    let prefixes = branches(&order.iter().map(|(_, level)| *level).collect_vec());
    let lines = order.iter().zip(prefixes).map(|(&(member, _), branch)| {
        let parent = member.presence.parent.and_then(|(node, _)| names.get(&node).copied());
        Line { member, now: &member.presence, parent, branch }
    });
    let lines = lines.collect_vec();

    let says_something = |(name, _, cell): &&Column| match *name {
        "weight" => true,
        "parent" | "summary_bytes" => false,
        "summary" => members.iter().any(|it| !["", "current"].contains(&&*it.presence.summary)),
        _ => lines.iter().any(|line| !matches!(cell(line), Value::Null | Value::Int(0))),
    };
    let columns: Vec<&Column> = COLUMNS
        .iter()
        .filter(|column| reader == Reader::Program || says_something(column))
        .collect();
    let row = |line| AnswerRow {
        cells: columns.iter().map(|(_, _, cell)| cell(line)).collect(),
        intervals: Vec::new(),
    };
    let headings = columns.iter().map(|(name, value_type, _)| Heading::new(name, *value_type));
    (headings.collect(), lines.iter().map(row).collect())
}

pub fn disks<'a>(disks: impl Iterator<Item = &'a DiskReport>) -> Sheet {
    let columns = [
        ("path", Type::Text),
        ("weight", Type::Number),
        ("state", Type::Text),
        ("blocks", Type::Number),
        ("stored_bytes", Type::Bytes),
        ("capacity", Type::Bytes),
        ("bandwidth", Type::Bytes),
    ];
    let row = |it: &DiskReport| {
        let cells = vec![
            Value::text(it.path.as_os_str().as_encoded_bytes().to_vec()),
            Value::real((it.weight * 1e4).round() / 1e4),
            Value::text(it.state.clone()),
            it.blocks.into(),
            it.bytes.into(),
            it.capacity.into(),
            it.bandwidth.into(),
        ];
        AnswerRow { cells, intervals: Vec::new() }
    };
    (
        columns.map(|(name, value_type)| Heading::new(name, value_type)).into(),
        disks.map(row).collect(),
    )
}

/// A node that is down cannot say which disks it has, so it gets one row with the state `down`.
pub fn all_disks(Members { members, .. }: &Members) -> Sheet {
    let (mut headings, mut rows) = disks(std::iter::empty());
    for MemberStatus { name, presence, .. } in members {
        let (_, mut own_rows) = disks(presence.disks.iter());
        if presence.trouble.is_some() {
            let cell = |heading: &Heading| match &*heading.name {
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
    headings.insert(0, Heading::new("node", Type::Text));
    (headings, rows)
}

/// Each with its level, and before its children. One whose parent is not listed is at the top.
fn by_hierarchy(members: &[MemberStatus]) -> Vec<(&MemberStatus, usize)> {
    let parent = |member: &MemberStatus| member.presence.parent.map(|(node, _)| node);
    let children: HashMap<Option<NodeId>, Vec<_>> =
        members.iter().into_group_map_by(|it| parent(it));
    let tops = children.get(&None).into_iter().flatten().copied().chain(members);
    let mut waiting = tops.map(|member| (member, 0)).collect_vec();
    waiting.reverse();
    let (mut order, mut seen) = (Vec::new(), HashSet::new());
    while let Some((member, level)) = waiting.pop() {
        if seen.insert(member.presence.id) {
            order.push((member, level));
            let below = children.get(&Some(member.presence.id)).into_iter().flatten();
            waiting.extend(below.rev().map(|&child| (child, level + 1)));
        }
    }
    order
}
