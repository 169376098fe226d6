//! Reads stored files as a keeper would, without one.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::decoded_block::Page;
use super::file::Log;
use super::history::{Changes, History};
use super::{Catalog, CatalogSettings, CatalogView};
use crate::engine::walk::{Root, StartDir, WalkControl};
use crate::query::{HardLinkCharging, Plan};

/// The names in the catalog in `dir`, and how many cells its history has. The settings are not compared,
/// and the plans are run only to see that they end.
pub fn inspect_catalog_files(dir: &Path, plans: &[Plan]) -> Option<(Vec<Box<[u8]>>, usize)> {
    let file = dir.join("entries");
    let stamp = u64::from_le_bytes(*std::fs::read(&file).ok()?.get(12..)?.first_chunk()?);
    let (snapshot, dates) = Log::new(file, stamp).load().ok()?;
    let (rows, mut page) = (snapshot.rows().collect::<Result<Vec<_>, _>>().ok()?, Page::default());
    for row in rows.iter().take(50) {
        snapshot.find(row.key(), &mut page).ok()?;
    }
    let mut history = History::open(dir, b"/")?;
    history.catch_up(&snapshot, dates.current).ok()?;
    let cells = history.journal.epochs.iter().map(|epoch| epoch.changes.cells().count()).sum();
    let mut changes = Changes::default();
    rows.iter().take(5).for_each(|row| changes.follow(super::edit::Change::Went(row)));
    history.add(changes, SystemTime::UNIX_EPOCH, dates.current + Duration::from_secs(60));
    let root = Root::unresolved(b"/a");
    let settings = Arc::new(CatalogSettings {
        dir: dir.into(),
        state_dir: Vec::new(),
        excludes: Vec::new(),
        watch_mode: Default::default(),
        rescan_interval: None,
        on_root_moved: Box::new(|| {}),
    });
    let catalog = Catalog::new(root, &settings, Some((snapshot, dates)), history).ok()?;
    let views =
        [CatalogView::new(&catalog, &Arc::new(StartDir::without_mounts(&catalog.root.path)))
            .ok()??];
    for plan in plans {
        let (emit, review) = (&mut drop, &mut |_| true);
        let mut control = WalkControl {
            deadline: None,
            is_stopped: &|| false,
            emit_rows: emit,
            review_estimate: review,
        };
        let asked = (&Arc::new(plan.clone()), "alpha", None);
        let _may_meet_damage =
            super::scan_catalogs(&views, asked, HardLinkCharging::Once, &mut control);
    }
    Some((rows.into_iter().map(|row| row.name).collect(), cells))
}
