//! Runs a plan over the file systems of this machine.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::machine::Executor;
use super::share::QueryShare;
use crate::base::path;
use crate::engine::file_systems::{
    FileSystemListing, FileSystemRequest, FileSystemUsage, MountedFileSystem, list_file_systems,
};
use crate::engine::walk::WalkControl;
use crate::query::{Column, PartialResult, Plan, QueryError, Record, Value, run_plan_over_records};

/// However short a query's time limit is, a mount has this long before it counts as not responding.
const MIN_MOUNT_TIMEOUT: Duration = Duration::from_millis(20);

/// Returns this machine's partial result for `glance df` or the table `filesystems`.
pub fn run(
    executor: &Executor,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let listing = list_for_plan(executor, plan, share, control)?;
    let needs_identity = plan.reads_column_where(|column| column == Column::FileSystemIdentity);
    let records = listing.file_systems.iter().map(|file_system| {
        let record = file_system_record(executor, file_system);
        if !needs_identity {
            return record;
        }
        let identity = file_system.identity(executor.roots(), &listing.mount_table);
        record.with(Column::FileSystemIdentity, Value::text(identity.encode()))
    });
    let mut partial = run_plan_over_records(plan, records, control.emit_rows);
    listing.add_to_partial(&mut partial, &executor.node_name);
    Ok(partial)
}

/// Lists the file systems that a plan selects on this machine, as its caller may see them.
///
/// `share` names, by their mount points, the file systems that another node answers for. They are
/// left out.
pub(super) fn list_for_plan(
    executor: &Executor,
    plan: &Plan,
    share: &QueryShare,
    control: &WalkControl<'_>,
) -> Result<FileSystemListing, QueryError> {
    let (path_indexes, paths): (Vec<u32>, Vec<Vec<u8>>) = plan
        .search_paths_on(&executor.node_name)
        .map(|(index, path)| (index, path.to_vec()))
        .unzip();
    if paths.is_empty() && !plan.search_paths.is_empty() {
        // Every path was given for another node.
        return Ok(FileSystemListing::default());
    }
    let request = FileSystemRequest {
        paths,
        includes_all: plan.source.file_system_selection().unwrap_or_default().includes_all,
        excluded_globs: plan.excluded_globs.clone(),
        viewer: executor.viewer_of(plan),
        // A mount that hangs must leave time to answer for the others.
        deadline: control.deadline.map(halfway_to),
    };
    let mut listing = list_file_systems(&request)?;

    let found = listing.found_path_indexes.iter().map(|&found| path_indexes[found as usize]);
    listing.found_path_indexes = found.collect::<BTreeSet<u32>>();
    listing.file_systems.retain(|file_system| {
        let mut mounts = file_system.mounts.iter();
        mounts.all(|mount| share.includes_path_in_root(&mount.mount_point, None))
    });
    // An operator expects a node to show every disk, while `--local` shows what GNU `df` would.
    if executor.roots.is_some() && request.viewer.is_none() {
        for mount_point in &listing.forbidden_mount_points {
            listing.warnings.push(format!(
                "{}:{} is left out, since the user that glanced runs as may not reach it.",
                executor.node_name,
                path::as_std_path(mount_point).display()
            ));
        }
    }
    Ok(listing)
}

fn halfway_to(deadline: Instant) -> Instant {
    let now = Instant::now();
    now + (deadline.saturating_duration_since(now) / 2).max(MIN_MOUNT_TIMEOUT)
}

fn file_system_record(executor: &Executor, file_system: &MountedFileSystem) -> Record {
    let MountedFileSystem { mount, usage, .. } = file_system;
    let number_or_null = |number: Option<f64>| number.map_or(Value::Null, Value::from_f64);
    let forecast = executor.file_system_monitor.forecast_of(file_system);
    let runs_out_of = forecast.runs_out_of.map(|resource| Value::text(resource.name()));
    usage_record(executor, file_system, usage)
        .with(Column::Type, Value::text(mount.file_system_type.as_str()))
        .with(Column::Percent, number_or_null(usage.percent()))
        .with(Column::BytesPerDay, number_or_null(forecast.bytes_per_day))
        .with(Column::DaysLeft, number_or_null(forecast.days_left))
        .with(Column::RunsOutOf, runs_out_of.unwrap_or(Value::Null))
        .with(Column::InodesPercent, number_or_null(usage.inodes_percent()))
        .with(Column::Device, Value::text(mount.source.as_str()))
        .with(Column::DeviceId, Value::text(mount.device.as_str()))
}

/// Returns a record with the columns that the file systems and their history have in common.
pub(super) fn usage_record(
    executor: &Executor,
    file_system: &MountedFileSystem,
    usage: &FileSystemUsage,
) -> Record {
    Record::default()
        .with(Column::Node, Value::text(executor.node_name.as_str()))
        .with(Column::Mount, Value::text(file_system.mount.mount_point.as_slice()))
        .with(Column::Size, usage.size)
        .with(Column::Used, usage.used)
        .with(Column::Available, usage.available)
        .with(Column::Inodes, usage.inodes)
        .with(Column::InodesUsed, usage.inodes_used)
}
