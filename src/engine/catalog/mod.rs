//! The catalog of a root is a stored list of all its entries, which is kept up to date, and a history
//! of how its directories have grown. Queries read it in place of the disk.
//!
//! One [`updater`] thread per root owns the catalog's file. It learns from [`watch`] and from
//! periodic [`rescans`] which entries may have changed, reads those again, and publishes a new
//! [`snapshot`]. Snapshots are immutable, so a query never waits for a write.
//!
//! | modules | their job |
//! | --- | --- |
//! | [`key`], [`row`] | an entry, and the order in which entries are stored |
//! | [`block`], [`decoded_block`], [`varint`], [`ngram_filter`] | the columnar encoding of rows |
//! | [`snapshot`], [`edit`], [`file`] | lists of blocks, changes to them, and their log on disk |
//! | [`root_dir`], [`open_dir`], [`crawl`] | reading rows from the file system |
//! | [`watch`], [`rescans`], [`rechecks`], [`dirty_set`] | finding what may have changed |
//! | [`refresh`], [`updater`] | applying the changes |
//! | [`history`], [`growth`] | recording and querying growth |
//! | [`view`], [`scan`], [`lookup`], [`follower`] | reading a catalog for queries and other indexes |
//! | [`shared_state`], [`set`], [`settings`] | what threads share, and all the catalogs of a node |

mod block;
mod crawl;
mod decoded_block;
mod dirty_set;
mod edit;
mod file;
mod follower;
mod growth;
mod history;
#[cfg(any(test, feature = "lab"))]
mod inspect;
mod key;
mod lookup;
mod ngram_filter;
mod open_dir;
mod rechecks;
mod refresh;
mod rescans;
mod root_dir;
mod row;
mod scan;
mod set;
mod settings;
mod shared_state;
mod snapshot;
mod updater;
mod varint;
mod view;
mod watch;

pub use crawl::lower_thread_priority;
pub use follower::{CatalogEntry, CatalogFollower};
pub use growth::query_growth;
#[cfg(any(test, feature = "lab"))]
pub use inspect::inspect_catalog_files;
pub use scan::{sample_with_baseline, scan_catalogs, scan_directory_totals};
pub use set::{CatalogHealth, CatalogSet};
pub use settings::CatalogSettings;
pub use view::{CatalogQuery, CatalogView};
pub use watch::WatchMode;
