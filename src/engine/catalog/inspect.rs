//! Reads the stored files of a catalog without starting an updater, for fuzzing and format tests.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use super::decoded_block::DecodedBlock;
use super::file::{CATALOG_FILE_NAME, CatalogFile};
use super::history::{GrowthHistory, UsageChanges};
use super::row::RowChange;
use super::scan::scan_catalogs;
use super::settings::CatalogSettings;
use super::shared_state::Catalog;
use super::view::{CatalogQuery, CatalogView};
use crate::engine::walk::{Root, StartDir, WalkControl};
use crate::query::{HardLinkCounting, Plan};

/// Loads the catalog in `dir`, whatever settings it was made with, and exercises it. Returns the names
/// of its entries and the number of cells in its history, or `None` if it is damaged. The plans are run
/// only to check that they finish without a panic.
pub fn inspect_catalog_files(dir: &Path, plans: &[Plan]) -> Option<(Vec<Box<[u8]>>, usize)> {
    let path = dir.join(CATALOG_FILE_NAME);
    let settings_hash = u64::from_le_bytes(*std::fs::read(&path).ok()?.get(12..)?.first_chunk()?);
    let (snapshot, times) = CatalogFile::new(path, settings_hash).load().ok()?;
    let rows = snapshot.rows().collect::<Result<Vec<_>, _>>().ok()?;
    let mut decoded = DecodedBlock::default();
    for row in rows.iter().take(50) {
        snapshot.find_row(row.key(), &mut decoded).ok()?;
    }

    let mut history = GrowthHistory::open(dir, b"/")?;
    history.reconcile_with_snapshot(&snapshot, times.current_as_of).ok()?;
    let cell_count = history.journal.usage_sum_count();
    let mut changes = UsageChanges::default();
    for row in rows.iter().take(5) {
        changes.record_change(RowChange::Removed(row));
    }
    let a_minute_later = times.current_as_of + Duration::from_secs(60);
    history.record_changes(changes, SystemTime::UNIX_EPOCH, a_minute_later);

    let settings = Arc::new(CatalogSettings {
        storage_dir: dir.into(),
        node_state_dir: Vec::new(),
        excludes: Vec::new(),
        watch_mode: Default::default(),
        rescan_interval: None,
        on_root_moved: Box::new(|| {}),
    });
    let root = Root::unresolved(b"/a");
    let catalog =
        Catalog::new(root, settings, Some((snapshot, times)), history, Weak::new()).ok()?;
    let start = Arc::new(StartDir::without_mounts(&catalog.root.path));
    let views = [CatalogView::new(&catalog, &start)?];
    for plan in plans {
        let mut control = WalkControl {
            deadline: None,
            is_stopped: &|| false,
            emit_rows: &mut drop,
            on_running_estimate: &mut |_| true,
        };
        let query = CatalogQuery {
            plan: &Arc::new(plan.clone()),
            node_name: "alpha",
            restricted_viewer: None,
        };
        // A scan of a damaged catalog may fail, which is the right response.
        let _ = scan_catalogs(&views, query, HardLinkCounting::Once, &mut control);
    }
    Some((rows.into_iter().map(|row| row.name).collect(), cell_count))
}
