//! Builds the tables that `glance status` prints: of members, of disks and of background workers.

use std::collections::{HashMap, HashSet};
use std::time::UNIX_EPOCH;

use itertools::Itertools;

use super::row_writer::ColumnHeading;
use super::tree::tree_prefixes;
use crate::base::worker::WorkerReport;
use crate::cluster::membership::NodeId;
use crate::query::{AnswerRow, Value, ValueType};
use crate::rpc::{ClusterStatus, MemberStatus, NodeAddress, NodeStatus};
use crate::store::DiskReport;

/// A table whose rows are all known before it is printed.
pub struct StatusTable {
    pub headings: Vec<ColumnHeading>,
    pub rows: Vec<AnswerRow>,
}

impl StatusTable {
    fn new(columns: &[(&str, ValueType)]) -> Self {
        Self { headings: ColumnHeading::for_columns(columns), rows: Vec::new() }
    }

    fn push(&mut self, cells: impl IntoIterator<Item = Value<'static>>) {
        self.rows.push(AnswerRow {
            cells: cells.into_iter().collect(),
            confidence_intervals: Vec::new(),
        });
    }

    /// Adds a row for a node that reported nothing. It has only the node's name and a state.
    fn push_state_only_row(&mut self, node: &str, state: &'static str) {
        let cell = |heading: &ColumnHeading| match heading.name.as_str() {
            "node" => Value::text(node.to_owned()),
            "state" => Value::text(state),
            _ => Value::Null,
        };
        self.push(self.headings.iter().map(cell).collect_vec());
    }
}

/// Who reads the table of members.
#[derive(Clone, Copy, PartialEq)]
pub enum TableAudience {
    /// A person sees the members drawn as their hierarchy, without the columns that are empty.
    Person,
    /// A program gets every column, and plain node names.
    Program,
}

/// The data for one row of the table of members.
struct MemberRow<'a> {
    member: &'a MemberStatus,
    status: &'a NodeStatus,
    parent_name: Option<&'a str>,
    /// The box-drawing characters that show the member's place in the hierarchy.
    tree_prefix: String,
}

/// One column of the table of members, with the function that computes its cell in each row.
struct MemberColumn {
    name: &'static str,
    value_type: ValueType,
    compute_cell: fn(&MemberRow<'_>) -> Value<'static>,
}

const fn column(
    name: &'static str,
    value_type: ValueType,
    cell: fn(&MemberRow<'_>) -> Value<'static>,
) -> MemberColumn {
    MemberColumn { name, value_type, compute_cell: cell }
}

/// The columns of `glance status`. New ones go at the end, because scripts read them by position.
const MEMBER_COLUMNS: &[MemberColumn] = &[
    column("node", ValueType::Text, |row| {
        Value::text(format!("{}{}", row.tree_prefix, row.member.name))
    }),
    column("state", ValueType::Text, |row| {
        Value::text(if row.status.down_reason.is_none() { "up" } else { "down" })
    }),
    column("weight", ValueType::Number, |row| Value::from_f64(row.member.weight.as_f64())),
    column("parent", ValueType::Text, |row| row.parent_name.map_or(Value::Null, Value::text)),
    column("files", ValueType::Number, |row| {
        row.status.catalog_health.file_count.map_or(Value::Null, Value::from)
    }),
    column("blocks", ValueType::Number, |row| row.status.stored_block_count.into()),
    column("stored_bytes", ValueType::Bytes, |row| row.status.stored_bytes.into()),
    column("similarity", ValueType::Number, |row| match row.status.parent_and_closeness {
        Some((_, similarity)) => Value::from_f64((f64::from(similarity) * 100.0).round() / 100.0),
        None => Value::Null,
    }),
    column("id", ValueType::Text, |row| Value::text(row.status.id.to_string())),
    column("address", ValueType::Text, |row| {
        let addresses = row.member.addresses.iter();
        Value::text(addresses.filter_map(|text| text.parse::<NodeAddress>().ok()).join(" "))
    }),
    column("roots", ValueType::Text, |row| Value::text(row.member.root_directories.join(&b' '))),
    column("catalog", ValueType::Text, |row| {
        text_or_null(&row.status.catalog_health.phase_description)
    }),
    column("summary", ValueType::Text, |row| text_or_null(&row.status.summary_state)),
    column("summary_bytes", ValueType::Bytes, |row| row.status.summary_bytes.into()),
    column("moving", ValueType::Text, |row| text_or_null(&row.status.resync_progress_text)),
    column("trouble", ValueType::Text, |row| match &row.status.down_reason {
        Some(reason) => text_or_null(reason),
        None => text_or_null(&row.status.catalog_health.warnings.join("; ")),
    }),
    // A node at feature level 0 publishes no version. If the node that was asked is itself at that
    // level, it reports neither value for any member.
    column("version", ValueType::Text, |row| {
        let version = row.status.software.as_ref().and_then(|software| software.version.as_deref());
        text_or_null(version.unwrap_or_default())
    }),
    column("feature_level", ValueType::Number, |row| match &row.status.software {
        Some(software) => u64::from(software.feature_level.0).into(),
        None => Value::Null,
    }),
];

fn text_or_null(text: &str) -> Value<'static> {
    if text.is_empty() { Value::Null } else { Value::text(text.to_owned()) }
}

/// Returns the table of `glance status`, with a row for each member.
pub fn member_table(cluster: &ClusterStatus, audience: TableAudience) -> StatusTable {
    let members = &cluster.members;
    let names: HashMap<NodeId, &str> =
        members.iter().map(|member| (member.status.id, &*member.name)).collect();
    let ordered = match audience {
        TableAudience::Program => members.iter().map(|member| (member, 0)).collect(),
        TableAudience::Person => in_hierarchy_order(members),
    };
    let prefixes = tree_prefixes(&ordered.iter().map(|(_, depth)| *depth).collect_vec());
    let mut rows = Vec::new();
    for (&(member, _), tree_prefix) in ordered.iter().zip(prefixes) {
        let parent_name = parent_id(member).and_then(|parent| names.get(&parent).copied());
        rows.push(MemberRow { member, status: &member.status, parent_name, tree_prefix });
    }

    let is_shown = |column: &&MemberColumn| {
        audience == TableAudience::Program || is_column_worth_showing(column, &rows)
    };
    let columns = MEMBER_COLUMNS.iter().filter(is_shown).collect_vec();
    let mut table = StatusTable::new(
        &columns.iter().map(|column| (column.name, column.value_type)).collect_vec(),
    );
    for row in &rows {
        table.push(columns.iter().map(|column| (column.compute_cell)(row)));
    }
    table
}

/// Returns whether a column tells a person enough to be worth its width.
fn is_column_worth_showing(column: &MemberColumn, rows: &[MemberRow<'_>]) -> bool {
    match column.name {
        "weight" | "version" | "feature_level" => true,
        "parent" | "summary_bytes" => false,
        "summary" => rows.iter().any(|row| !matches!(&*row.status.summary_state, "" | "current")),
        _ => rows
            .iter()
            .any(|row| !matches!((column.compute_cell)(row), Value::Null | Value::Int(0))),
    }
}

fn parent_id(member: &MemberStatus) -> Option<NodeId> {
    member.status.parent_and_closeness.map(|(parent, _)| parent)
}

/// Returns the members in depth-first order of the hierarchy, each with its depth. A member whose
/// parent is not in the list is shown at the top level.
fn in_hierarchy_order(members: &[MemberStatus]) -> Vec<(&MemberStatus, usize)> {
    let children = members.iter().into_group_map_by(|member| parent_id(member));
    let top_level = children.get(&None).into_iter().flatten().copied();
    // All members follow the top-level ones, so that none is lost if it cannot be reached from those.
    let mut stack = top_level.chain(members).map(|member| (member, 0)).collect_vec();
    stack.reverse();
    let mut ordered = Vec::new();
    let mut seen = HashSet::new();
    while let Some((member, depth)) = stack.pop() {
        if seen.insert(member.status.id) {
            ordered.push((member, depth));
            let own_children = children.get(&Some(member.status.id)).into_iter().flatten();
            stack.extend(own_children.rev().map(|&child| (child, depth + 1)));
        }
    }
    ordered
}

const DISK_COLUMNS: [(&str, ValueType); 7] = [
    ("path", ValueType::Text),
    ("weight", ValueType::Number),
    ("state", ValueType::Text),
    ("blocks", ValueType::Number),
    ("stored_bytes", ValueType::Bytes),
    ("capacity", ValueType::Bytes),
    ("bandwidth", ValueType::Bytes),
];

fn disk_cells(disk: &DiskReport) -> [Value<'static>; DISK_COLUMNS.len()] {
    [
        Value::text(disk.path.as_os_str().as_encoded_bytes().to_vec()),
        Value::from_f64((disk.weight * 1e4).round() / 1e4),
        Value::text(disk.state.clone()),
        disk.blocks.into(),
        disk.bytes.into(),
        disk.capacity.into(),
        disk.bandwidth.into(),
    ]
}

/// Returns the table of `glance disk list`, with a row for each disk of one node.
pub fn disk_table(disks: &[DiskReport]) -> StatusTable {
    let mut table = StatusTable::new(&DISK_COLUMNS);
    for disk in disks {
        table.push(disk_cells(disk));
    }
    table
}

/// Returns the table of `glance status --disks`, with a row for each disk of each node.
///
/// A node that is down cannot say which disks it has, so it gets one row with the state `down`.
pub fn cluster_disk_table(cluster: &ClusterStatus) -> StatusTable {
    let mut table = StatusTable::new(&[&[("node", ValueType::Text)], &DISK_COLUMNS[..]].concat());
    for MemberStatus { name, status, .. } in &cluster.members {
        for disk in &status.disks {
            table.push([Value::text(name.clone())].into_iter().chain(disk_cells(disk)));
        }
        if status.down_reason.is_some() {
            table.push_state_only_row(name, "down");
        }
    }
    table
}

const WORKER_COLUMNS: [(&str, ValueType); 6] = [
    ("node", ValueType::Text),
    ("worker", ValueType::Text),
    ("state", ValueType::Text),
    ("progress", ValueType::Text),
    ("last_error_time", ValueType::Time),
    ("last_error", ValueType::Text),
];

fn worker_cells(node: &str, worker: &WorkerReport) -> [Value<'static>; WORKER_COLUMNS.len()] {
    let error = worker.last_error.as_ref();
    let error_since_epoch = error.and_then(|error| error.time.duration_since(UNIX_EPOCH).ok());
    [
        Value::text(node.to_owned()),
        Value::text(worker.name.clone()),
        Value::text(worker.state.as_str()),
        text_or_null(worker.progress.as_deref().unwrap_or_default()),
        error_since_epoch.map_or(Value::Null, |elapsed| Value::Int(elapsed.as_nanos() as i128)),
        error.map_or(Value::Null, |error| text_or_null(&error.message)),
    ]
}

/// Returns the table of `glance status --workers`, with a row for each background worker of each node.
///
/// A node that lists no workers still gets one row. Its state is `down` if the node is down, and
/// otherwise `unknown`, as for a node whose version cannot report workers.
pub fn worker_table(cluster: &ClusterStatus) -> StatusTable {
    let mut table = StatusTable::new(&WORKER_COLUMNS);
    for MemberStatus { name, status, .. } in &cluster.members {
        for worker in &status.workers {
            table.push(worker_cells(name, worker));
        }
        if status.workers.is_empty() {
            table.push_state_only_row(
                name,
                if status.down_reason.is_some() { "down" } else { "unknown" },
            );
        }
    }
    table
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use jiff::tz::TimeZone;

    use super::*;
    use crate::base::worker::{WorkerError, WorkerState};
    use crate::cluster::membership::{FeatureLevel, SoftwareVersion, Weight};
    use crate::frontend::output::cell::{CellStyle, SizeUnits};
    use crate::frontend::output::row_writer::RowWriter;
    use crate::frontend::output::table::TableWriter;

    /// Returns a cluster of the nodes `a`, `b` and `c`, which are up and report nothing else.
    fn three_nodes() -> ClusterStatus {
        let member = |name: char| MemberStatus {
            name: name.into(),
            weight: Weight::ONE,
            addresses: Vec::new(),
            root_directories: Vec::new(),
            status: NodeStatus::without_details(NodeId([name as u8; 32]), None),
        };
        ClusterStatus { members: ['a', 'b', 'c'].map(member).into(), is_settled: true }
    }

    /// Returns the lines of the table as a terminal gets them, with single spaces between words.
    fn printed_lines(table: StatusTable) -> Vec<String> {
        let style = CellStyle { size_units: SizeUnits::Binary, time_zone: TimeZone::UTC };
        let mut writer = TableWriter::new(table.headings, style, false);
        let mut out = Vec::new();
        for row in &table.rows {
            writer.write_row(row.into(), &mut out).unwrap();
        }
        writer.flush_rows(&mut out).unwrap();
        String::from_utf8(out)
            .unwrap()
            .lines()
            .map(|line| line.split_whitespace().join(" "))
            .collect()
    }

    #[test]
    fn every_node_has_a_row_of_workers_and_a_peer_s_text_cannot_control_the_terminal() {
        let mut cluster = three_nodes();
        cluster.members[0].status.workers.push(WorkerReport {
            name: "catalog /\n".into(),
            state: WorkerState::Busy,
            progress: Some("\u{202e}3".into()),
            last_error: Some(WorkerError {
                message: "\x1b[2J".into(),
                time: UNIX_EPOCH + Duration::from_secs(60),
            }),
        });
        cluster.members[1].status.down_reason = Some("it refused the connection".into());

        assert_eq!(
            printed_lines(worker_table(&cluster)),
            [
                "node worker state progress last_error_time last_error",
                r"a catalog /\x0a busy \xe2\x80\xae3 1970-01-01 00:01:00 \x1b[2J",
                "b - down - - -",
                "c - unknown - - -",
            ]
        );
    }

    #[test]
    fn a_version_that_a_node_did_not_publish_is_shown_as_missing() {
        let mut cluster = three_nodes();
        let published =
            SoftwareVersion { version: Some("1.2.3".into()), feature_level: FeatureLevel(4) };
        cluster.members[0].status.software = Some(published);
        cluster.members[1].status.software = Some(SoftwareVersion::default());

        for audience in [TableAudience::Person, TableAudience::Program] {
            let lines = printed_lines(member_table(&cluster, audience));
            for (line, ending) in
                lines.iter().zip_eq([" version feature_level", " 1.2.3 4", " - 0", " - -"])
            {
                assert!(line.ends_with(ending), "{line}");
            }
        }
    }
}
