//! Loads the list of disks, and the causes of one disk's used space.

use std::path::Path;

use anyhow::Result;

use super::job::LoadJob;
use super::rows::{NamedCells, missing_node_rows};
use crate::engine::walk::to_absolute_path;
use crate::frontend::cli::browse::listing::{CauseDetails, Coverage, Listing, Row, Subject, Usage};
use crate::frontend::cli::browse::place::{Disk, Selection};
use crate::query::{Answer, Column, Expr, NodeReport, Plan, SortKey, Table, shorthand};

const DISK_COLUMNS: [Column; 10] = [
    Column::Node,
    Column::Mount,
    Column::Type,
    Column::Size,
    Column::Used,
    Column::Available,
    Column::Percent,
    Column::InodesPercent,
    Column::BytesPerDay,
    Column::DaysLeft,
];
const CAUSE_COLUMNS: [Column; 4] = [Column::Cause, Column::Bytes, Column::Detail, Column::Advice];

pub fn load_disks(job: &LoadJob) -> Result<Listing> {
    let (label, selection) = if job.runner.is_local() {
        // The working directory may have been deleted, and the disks can be listed without it.
        let dir = to_absolute_path(Path::new(".")).ok();
        ("The current directory", dir.map(|dir| Selection::default().with_path(&dir)))
    } else {
        ("All roots", Some(Selection::default()))
    };
    job.load_listing(disks_plan(), &Selection::default(), &|answer| {
        let mut rows: Vec<Row> = missing_node_rows(&answer.node_reports).collect();
        if selection.is_some() {
            rows.push(Row::new(label, Subject::WholeSelection, Usage::default()));
        }
        for disk in disks_in(answer) {
            let node = (!job.runner.is_local()).then(|| disk.node.clone());
            let usage = Usage { bytes: disk.used, ..Usage::default() };
            rows.push(Row {
                node,
                ..Row::new(disk.mount.clone(), Subject::Disk(disk.into()), usage)
            });
        }
        Listing::new(rows, selection.clone(), Coverage::of_answer(answer))
    })
}

pub fn load_causes(job: &LoadJob, disk: &Disk) -> Result<Listing> {
    let plan = records_plan(Table::UsedSpaceCauses, &CAUSE_COLUMNS);
    let selection = Selection::on_node(&disk.node).with_path(&disk.mount);
    let answer = job.run(plan, &selection)?;
    let mut coverage = Coverage::of_answer(&answer);
    let mut rows = Vec::new();
    for row in &answer.rows {
        let cells = NamedCells { columns: &CAUSE_COLUMNS, row };
        let cause = CauseDetails {
            detail: cells.text(Column::Detail).to_vec(),
            advice: cells.text(Column::Advice).to_vec(),
        };
        if cells.text(Column::Cause) == b"unexplained" {
            coverage.unexplained_detail = Some(cause.detail.clone());
        }
        // A cause may have several rows, which only their details tell apart.
        let label = [cells.text(Column::Cause), b"  ", &cause.detail].concat();
        let usage = Usage { bytes: cells.number(Column::Bytes), ..Usage::default() };
        rows.push(Row::new(label, Subject::Cause(cause.into()), usage));
    }
    let mut listing = Listing::new(rows, None, coverage);
    listing.disk = disks_in(&job.run(disks_plan(), &selection)?).pop();
    Ok(listing)
}

pub fn disks_of_node(job: &LoadJob, node: &str) -> Result<Vec<Disk>> {
    Ok(disks_in(&job.run(disks_plan(), &Selection::on_node(node))?))
}

pub fn disks_plan() -> Plan {
    records_plan(Table::FileSystems, &DISK_COLUMNS)
}

/// Returns a plan for these columns of a table. It is sorted, so that its rows come in one answer.
fn records_plan(table: Table, columns: &[Column]) -> Plan {
    let by_mount =
        SortKey { expr: Expr::Column(Column::Mount), descending: false, nulls_first: false };
    Plan {
        output_columns: shorthand::output_columns(columns.iter().copied()),
        sort_keys: vec![by_mount],
        ..Plan::scan_of_table(table)
    }
}

fn disks_in(answer: &Answer) -> Vec<Disk> {
    let cells = answer.rows.iter().map(|row| NamedCells { columns: &DISK_COLUMNS, row });
    cells.map(|cells| disk_of_row(&cells, &answer.node_reports)).collect()
}

fn disk_of_row(cells: &NamedCells<'_>, reports: &[NodeReport]) -> Disk {
    let mount = cells.text(Column::Mount).to_vec();
    let sharing = reports.iter().filter(|report| report.paths_left_to_other_nodes.contains(&mount));
    Disk {
        node: cells.node(),
        other_nodes: sharing.map(|report| report.node_name.clone()).collect(),
        mount,
        file_system_type: cells.text(Column::Type).to_vec(),

        size: cells.number(Column::Size),
        used: cells.number(Column::Used),
        available: cells.number(Column::Available),
        percent_of_bytes: cells.number(Column::Percent),
        percent_of_inodes: cells.number(Column::InodesPercent),
        bytes_per_day: cells.number(Column::BytesPerDay),
        days_left: cells.number(Column::DaysLeft),
    }
}
