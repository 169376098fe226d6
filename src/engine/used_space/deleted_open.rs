//! Lists the files that have been deleted, but keep their space because a process still has them
//! open or mapped.

use std::cmp::Reverse;

use itertools::Itertools;

use super::counted_files::CountedFiles;
use super::findings::{Cause, CauseRow, Findings, Remedy};
use super::investigation::Investigation;
use super::loop_devices;
use crate::base::units::{count_of, format_size};
use crate::engine::processes::{Holder, OpenFile};

/// The most deleted files of one file system that get a row each. The others share one row.
const MAX_ROWS: usize = 100;
/// The most processes that are named for one file.
const MAX_NAMED_PROCESSES: usize = 200;

/// Returns the deleted files that take space on the file system, largest first.
pub fn files_of<'a>(investigation: &Investigation<'a>) -> Vec<&'a OpenFile> {
    let device = investigation.mount.device_number();
    let all = investigation.deleted_files.files.iter();
    all.filter(|file| file.file_system_device == device && file.status.allocated > 0)
        .sorted_by_key(|file| Reverse(file.status.allocated))
        .collect()
}

/// Adds a row `deleted-open` for each file.
pub fn measure(investigation: &Investigation<'_>, counted: &CountedFiles, findings: &mut Findings) {
    let mut files = files_of(investigation);
    let others = files.split_off(files.len().min(MAX_ROWS));
    for file in files {
        findings.add(CauseRow {
            cause: Cause::DeletedOpen,
            bytes: file.status.allocated.into(),
            detail: describe(file, counted),
            advice: Some(advice(&file.holders)),
        });
    }
    if !others.is_empty() {
        let all_holders = others.iter().flat_map(|file| &file.holders);
        let holders: Vec<&Holder> = all_holders.unique_by(|holder| holder.process.pid).collect();
        let count = count_of(others.len() as u64, "more deleted file", "more deleted files");
        let mut detail = format!("{count}, held by ").into_bytes();
        detail.extend(describe_holders(&holders));
        findings.add(CauseRow {
            cause: Cause::DeletedOpen,
            bytes: others.iter().map(|file| i128::from(file.status.allocated)).sum(),
            detail,
            advice: Some("Restart those processes, or have them reopen their files.".into()),
        });
    }
    if investigation.viewer.is_none() {
        report_loop_devices(investigation, findings);
    }
    let gaps = &investigation.deleted_files.gaps;
    for gap in gaps.descriptions() {
        let description =
            format!("deleted files that are open (deleted-open) may be missing ({gap})");
        let remedy = if gaps.is_cut_short { Remedy::MoreTime } else { Remedy::MoreRights };
        findings.add_missed_check(description, remedy);
    }
}

/// Names each loop device that keeps a deleted file of the file system, unless that file has a row.
fn report_loop_devices(investigation: &Investigation<'_>, findings: &mut Findings) {
    let files_with_rows = files_of(investigation);
    for device in loop_devices::with_deleted_files() {
        let mount = investigation.mounts.visible_mount_at(&device.former_path);
        let is_here = mount.is_some_and(|mount| mount.device == investigation.mount.device);
        if is_here && files_with_rows.iter().all(|file| file.path != device.former_path) {
            let length = format_size(device.length_bytes as f64);
            let description =
                format!("/dev/{} keeps a deleted file of up to {length}", device.name);
            findings.add_missed_check(description, Remedy::None);
        }
    }
}

/// Returns the file's former path, and the processes that hold it.
fn describe(file: &OpenFile, counted: &CountedFiles) -> Vec<u8> {
    let is_excluded = file.local_paths.iter().any(|path| counted.is_excluded(path));
    let mut detail = if is_excluded { b"an excluded file".to_vec() } else { file.path.clone() };
    if !is_excluded && file.path_in_process != file.path {
        detail.extend([b" (", &file.path_in_process[..], b" to the process)"].concat());
    }
    detail.extend(b", held by ");
    detail.extend(describe_holders(&file.holders.iter().collect::<Vec<_>>()));
    detail
}

fn describe_holders(holders: &[&Holder]) -> Vec<u8> {
    let describe_holder = |holder: &&Holder| {
        let process = &holder.process;
        let mut facts = vec![format!("pid {}", process.pid)];
        facts.extend(process.container.as_ref().map(|name| format!("container {name}")));
        if holder.descriptor.is_none() {
            facts.push("mapped".into());
        }
        [&process.command[..], format!(" ({})", facts.join(", ")).as_bytes()].concat()
    };
    let named: Vec<Vec<u8>> =
        holders.iter().take(MAX_NAMED_PROCESSES).map(describe_holder).collect();
    let mut text = named.join(&b", "[..]);
    if holders.len() > named.len() {
        text.extend(format!(" and {} more", holders.len() - named.len()).bytes());
    }
    text
}

fn advice(holders: &[Holder]) -> String {
    let descriptor_path =
        |holder: &Holder| Some(format!("/proc/{}/fd/{}", holder.process.pid, holder.descriptor?));
    let (processes, pronoun, possessive) = match holders {
        [_] => ("the process", "it", "its"),
        _ => ("these processes", "them", "their"),
    };
    match holders.iter().find_map(descriptor_path) {
        Some(path) => format!(
            "Restart {processes}, or have {pronoun} reopen {possessive} files. Until then, \
             `less {path}` shows the content."
        ),
        None => format!("Restart {processes}."),
    }
}
