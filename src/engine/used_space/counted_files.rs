//! Describes the files of one file system that `du` counts, which are the cause `files`.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::findings::{Cause, CauseRow, Findings, Remedy};
use super::investigation::Investigation;
use super::shell;
use super::total::Total;
use crate::base::path;
use crate::engine::walk::{StartDir, is_excluded};
use crate::query::{Pattern, QueryCost};

/// The most roots that the row `files` names.
const MAX_NAMED_ROOTS: usize = 3;
/// A catalog that is older than this is not following events, and may explain any remainder.
const MAX_CURRENT_CATALOG_AGE: Duration = Duration::from_secs(2);

/// The answer of `du` for the roots on one file system, and where it looked.
#[derive(Default)]
pub struct CountedFiles {
    pub total: Total,
    pub start_dirs: Vec<Arc<StartDir>>,
    pub excludes: Vec<Pattern>,
    pub unreadable_dir_count: u64,
    /// How out of date the total may be, if it comes from catalogs.
    pub catalog_age: Option<Duration>,
    pub cost: QueryCost,
}

impl CountedFiles {
    /// Returns whether a path is excluded, or lies in an excluded directory. An answer must not
    /// show such a path.
    pub(super) fn is_excluded(&self, real_path: &[u8]) -> bool {
        let is_excluded_beneath = |start: &Arc<StartDir>| {
            let relative = path::strip_ancestor(real_path, &start.real_path)?;
            let shown_path = path::join(&start.display_path, relative);
            Some(is_excluded(&self.excludes, &shown_path, &start.display_path))
        };
        let verdicts = self.start_dirs.iter().filter_map(is_excluded_beneath);
        verdicts.max().unwrap_or_else(|| is_excluded(&self.excludes, real_path, b"/"))
    }

    /// Adds the row `files`.
    pub(super) fn report(&self, investigation: &Investigation<'_>, findings: &mut Findings) {
        findings.cost.merge(self.cost);
        findings.unreadable_dir_count += self.unreadable_dir_count;
        if self.catalog_age.is_some_and(|age| age > MAX_CURRENT_CATALOG_AGE) {
            let description = "the files were counted from a catalog that may be out of date";
            findings.add_missed_check(description, Remedy::LiveQuery);
        }
        if self.start_dirs.is_empty() && self.total.is_exact() {
            let detail = if investigation.has_roots {
                "no root was found on this file system"
            } else {
                "no directory of this file system was read"
            };
            let detail = detail.into();
            return findings.add(CauseRow { cause: Cause::Files, bytes: 0, detail, advice: None });
        }

        let all_paths = self.start_dirs.iter().map(|start| &start.display_path[..]);
        let mut paths: Vec<&[u8]> = all_paths.sorted().take(MAX_NAMED_ROOTS).collect();
        if paths.is_empty() {
            paths.push(&investigation.mount.mount_point);
        }
        let mut detail = format!("{} in ", self.total.describe_file_count()).into_bytes();
        detail.extend(paths.join(&b", "[..]));
        if self.start_dirs.len() > MAX_NAMED_ROOTS {
            detail.extend(format!(" and {} more", self.start_dirs.len() - MAX_NAMED_ROOTS).bytes());
        }
        let local_flag = if investigation.has_roots { "" } else { "--local " };
        let arguments = paths.into_iter().map(shell::quote).join(" ");
        let advice = format!("`glance du {local_flag}{arguments}` shows the largest directories.");
        findings.add_total(Cause::Files, self.total, detail, advice);
    }
}
