//! Measures each cause of one file system's used space in turn, and says what is left over.

use std::sync::Arc;

use super::counted_files::CountedFiles;
use super::findings::{Cause, CauseRow, Explanation, Findings, Remedy};
use super::investigation::Investigation;
use super::metadata::{self, Sharing};
use super::reflinks::{self, FileLocations};
use super::{btrfs, deleted_open, not_covered, shell, subtrees, under_mount};
use crate::base::units::count_of;
use crate::query::QueryError;

/// A remainder below this percentage of the file system's size needs no advice.
const NEGLIGIBLE_PERCENT: f64 = 0.1;

const LIVE_ADVICE: &str = "`--live` reads the disk, in case the catalog is out of date.";

/// Returns the causes of the file system's used space.
///
/// `count_files` runs `du` over the roots on the file system, and `largest_files` lists the largest
/// files that the catalogs know in them.
pub fn explain(
    investigation: &Investigation<'_>,
    count_files: impl FnOnce() -> Result<CountedFiles, QueryError>,
    largest_files: &dyn Fn() -> Vec<Vec<u8>>,
) -> Result<Explanation, QueryError> {
    let mut findings = Findings::new(investigation.used_bytes);
    let is_remote = investigation.mount.is_remote();
    let sharing =
        if is_remote { Sharing::None } else { metadata::measure(investigation, &mut findings) };
    let counted = count_files()?;
    counted.report(investigation, &mut findings);
    deleted_open::measure(investigation, &counted, &mut findings);
    if is_remote {
        not_covered::report_without_reading(investigation, &counted, &mut findings);
    } else {
        let is_from_catalog = counted.catalog_age.is_some();
        let largest_files = || if is_from_catalog { largest_files() } else { Vec::new() };
        measure_what_du_misses(investigation, &counted, sharing, &largest_files, &mut findings)?;
    }
    add_limits_of_view(investigation, &mut findings);
    let unexplained = CauseRow {
        cause: Cause::Unexplained,
        bytes: findings.remainder(),
        detail: describe_remainder(investigation, &findings).into(),
        advice: advise_on_remainder(investigation, &counted, &findings),
    };
    findings.add(unexplained);
    Ok(findings.into_explanation())
}

/// Measures the files that `du` does not reach, and the space that it counts wrongly.
fn measure_what_du_misses(
    investigation: &Investigation<'_>,
    counted: &CountedFiles,
    sharing: Sharing,
    largest_files: &dyn Fn() -> Vec<Vec<u8>>,
    findings: &mut Findings,
) -> Result<(), QueryError> {
    let visible_mounts = investigation.visible_mounts();
    let subtrees = subtrees::divide(
        investigation.mounts,
        &visible_mounts,
        &counted.start_dirs,
        &counted.excludes,
    );
    let hard_links = Arc::default();
    if investigation.viewer.is_some() {
        return not_covered::measure(investigation, counted, &subtrees, hard_links, findings);
    }

    let hidden = under_mount::uncover(investigation, &subtrees, findings);
    under_mount::measure(investigation, counted, &hidden, &hard_links, findings)?;
    not_covered::measure(investigation, counted, &subtrees, hard_links, findings)?;
    let locations = FileLocations { largest_files, subtrees: &subtrees, hidden: &hidden };
    match sharing {
        Sharing::None => Ok(()),
        Sharing::Reflinks => reflinks::measure(investigation, &locations, findings),
        Sharing::Btrfs(dir) => {
            let result =
                btrfs::measure_snapshots_and_sharing(investigation, &dir, &subtrees, findings);
            let Err(error) = result else { return Ok(()) };
            let what = "snapshots, compression and subvolumes that are not mounted";
            findings.add_failed_check(what, "CAP_SYS_ADMIN", &error);
            reflinks::measure(investigation, &locations, findings)
        }
    }
}

/// Records what neither the node nor the user who asks can see.
fn add_limits_of_view(investigation: &Investigation<'_>, findings: &mut Findings) {
    if investigation.limit.has_hung() {
        findings.add_missed_check("the file system stopped responding", Remedy::None);
    } else if investigation.viewer.is_some() {
        let description = "only an operator is told of directories that you may not list, other \
                           users' deleted files, files under mount points, snapshots and reflinks";
        findings.add_missed_check(description, Remedy::MoreRights);
    } else if findings.unreadable_dir_count > 0 {
        let dirs = count_of(findings.unreadable_dir_count, "directory", "directories");
        let description =
            format!("{dirs} could not be read (reading them all needs CAP_DAC_READ_SEARCH)");
        findings.add_missed_check(description, Remedy::MoreRights);
    }

    let mount = investigation.mount;
    let visible_mounts = investigation.visible_mounts();
    let is_mounted_whole = visible_mounts.iter().any(|mount| {
        mount.root_in_file_system == b"/"
            || mount.subvolume().is_some_and(|top| top.as_bytes() == mount.root_in_file_system)
    });
    if !is_mounted_whole && !mount.is_remote() {
        let description =
            "only a part of this file system is mounted here, so the rest was not read";
        findings.add_missed_check(description, Remedy::None);
    }
}

fn describe_remainder(investigation: &Investigation<'_>, findings: &Findings) -> String {
    let mut reasons: Vec<&str> =
        findings.missed_checks.iter().map(|missed| missed.description.as_str()).collect();
    if findings.has_estimate() {
        reasons.push("the rows that are estimates leave their error here");
    }
    let reasons = reasons.join("; ");
    match (findings.remainder(), reasons.as_str()) {
        (0, "") => "every byte is accounted for".into(),
        (0, _) => format!("nothing is left over, though {reasons}"),
        (_, "") if is_negligible(investigation, findings) => {
            "files that changed during the query, or small structures of the file system".into()
        }
        (_, "") => "every cause was checked; files may have changed during the query, the kernel \
                    may hold a deleted file for an NFS client, or the file system may need a check"
            .into(),
        _ => reasons,
    }
}

fn is_negligible(investigation: &Investigation<'_>, findings: &Findings) -> bool {
    findings.remainder().abs() as f64 <= investigation.tolerance_bytes(NEGLIGIBLE_PERCENT)
}

fn advise_on_remainder(
    investigation: &Investigation<'_>,
    counted: &CountedFiles,
    findings: &Findings,
) -> Option<String> {
    if is_negligible(investigation, findings) {
        return None;
    }
    let mut sentences = Vec::new();
    let is_catalog_old = findings.has_missed_check_with(Remedy::LiveQuery);
    if is_catalog_old {
        sentences.push(LIVE_ADVICE.into());
    }
    let is_local_query_by_root = !investigation.has_roots && rustix::process::geteuid().is_root();
    if findings.has_missed_check_with(Remedy::MoreRights) && !is_local_query_by_root {
        let mount_point = shell::quote(&investigation.mount.mount_point);
        sentences
            .push(format!("Run `sudo glance df --why --local {mount_point}` on that machine."));
    }
    if findings.has_estimate() || findings.has_missed_check_with(Remedy::MoreTime) {
        sentences.push("Allow more time, as with `--timeout 5m`.".into());
    }
    if sentences.is_empty() && counted.catalog_age.is_some() {
        sentences.push(LIVE_ADVICE.into());
    }
    (!sentences.is_empty()).then(|| sentences.join(" "))
}
