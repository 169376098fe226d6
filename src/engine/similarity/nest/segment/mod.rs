//! The immutable files in which a similarity index keeps its flushed or merged buckets.
//!
//! Each bucket is one page of the file, so similar files are stored together. [`format`] describes
//! the bytes, [`writer`] produces them and [`reader`] reads them.

mod format;
mod reader;
mod writer;

pub use reader::{BucketPage, FileListByteRange, Segment};
pub use writer::{SegmentInput, write_segment};
