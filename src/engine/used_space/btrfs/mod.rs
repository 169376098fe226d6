//! Asks btrfs how its space divides into metadata, live data and data that only snapshots keep.
//!
//! | module | its job |
//! | --- | --- |
//! | [`space`] | Reads the totals of data and of metadata, which any user may. |
//! | [`tree_search`] | Lists the items of one of btrfs's B-trees, which needs `CAP_SYS_ADMIN`. |
//! | [`subvolumes`] | Lists the subvolumes, and tells the snapshots from the live ones. |
//! | [`extents`] | Adds up the extents that the live subvolumes use. |
//! | [`causes`] | Turns all that into rows. |

mod causes;
mod extents;
mod space;
mod subvolumes;
mod tree_search;

pub use causes::measure_snapshots_and_sharing;
pub use space::{BtrfsSpace, unwritten_bytes};
