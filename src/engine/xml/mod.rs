//! The element paths of XML documents. This is the only code that reads what a user's file holds.

mod elements;
mod encoding;
mod search;

use std::fs::File;
use std::io::{self, Read};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

pub use search::search;
#[cfg(any(test, feature = "lab"))]
pub use {elements::each_path, encoding::decode};

use super::walk::{Viewer, describe, has_vanished};
use crate::base::path;
use crate::query::{Column, Expr, Kind, Op, extension};

const EXTENSIONS: [&str; 12] =
    ["xml", "xsd", "xsl", "xslt", "xhtml", "svg", "rss", "atom", "wsdl", "pom", "kml", "gpx"];
const MAX_BYTES: u64 = 64 << 20;

/// Why a document gave no paths.
#[derive(Debug, PartialEq)]
pub enum Unusable {
    Gone,
    /// It has no elements to speak of.
    Malformed(String),
    /// It may have any.
    Unreadable(String),
}

impl From<io::Error> for Unusable {
    fn from(error: io::Error) -> Self {
        if has_vanished(&error) { Self::Gone } else { Self::Unreadable(describe(&error)) }
    }
}

pub fn is_named_like_one(at: &[u8]) -> bool {
    let ext = extension(&at[path::name_offset(at)..], Kind::File);
    EXTENSIONS.iter().any(|known| known.as_bytes() == &*ext)
}

/// The same, as a condition.
fn named_like_one() -> Expr {
    let extensions = EXTENSIONS.into_iter().map(Expr::text);
    Expr::Call(Op::In, [Expr::Column(Column::Ext)].into_iter().chain(extensions).collect())
}

/// Shows the path of each element, as in `/device/camera`, by local names. If it fails, those that
/// were shown do not count.
pub fn read(at: &[u8], viewer: Option<&Viewer>, each: impl FnMut(&[u8])) -> Result<(), Unusable> {
    let flags =
        OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let open = |flags| rustix::fs::open(at, flags, Mode::empty());
    // Only its owner and root may leave its access time alone.
    let opened = open(flags | OFlags::NOATIME).or_else(|_| open(flags));
    let file = File::from(opened.map_err(io::Error::from)?);
    let about = file.metadata()?;
    if !about.is_file() {
        return Err(Unusable::Gone);
    } else if !viewer.map_or(Ok(true), |viewer| viewer.may_read(&file))? {
        return Err(io::Error::from(Errno::ACCESS).into());
    } else if about.len() > MAX_BYTES {
        return Err(Unusable::Unreadable(format!("it is over {} MiB long", MAX_BYTES >> 20)));
    }
    let mut bytes = Vec::with_capacity(about.len() as usize + 1);
    file.take(MAX_BYTES).read_to_end(&mut bytes)?;
    elements::each_path(&encoding::decode(&bytes)?, each)
}
