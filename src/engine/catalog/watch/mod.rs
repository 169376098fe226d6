//! The kernel's word of changes: fanotify where the node may use it, or else inotify.

mod fanotify;
mod inotify;

use std::os::fd::BorrowedFd;

use foldhash::HashSet;

use super::refresh::Doubts;
use super::root_dir::Dir;
use super::row;
use crate::engine::walk::{StartDir, describe_io_error};
use fanotify::Fanotify;
use inotify::Inotify;

/// The most that a node may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum WatchMode {
    /// fanotify where the node may, or else inotify
    #[default]
    Auto,
    Inotify,
    /// Rescans alone
    None,
}

pub enum Watcher {
    Fanotify(Fanotify),
    Inotify(Inotify),
    /// With the reason.
    Blind(String),
}

/// What events have said.
pub struct News<'a> {
    pub doubts: &'a mut Doubts,
    /// The key of the node's own directory. Were its changes followed, each would cause another.
    pub own_dir: Option<&'a [u8]>,
    /// Whether the root itself has been moved or removed.
    pub is_uprooted: bool,
    /// Whether the kernel has ended the watch on the root.
    pub is_cut_off: bool,
}

impl News<'_> {
    /// An entry has changed, and perhaps come or gone, which changes its directory too.
    fn of_entry(&mut self, dir: &[u8], name: &[u8], has_come: bool, has_gone: bool) {
        if self.own_dir.is_some_and(|own| row::is_within(dir, own)) || is_a_catalog(dir) {
            return;
        }
        let is_itself = name.is_empty() || name == b".";
        if !is_itself {
            self.doubts.add((dir, name), has_come);
        }
        if is_itself || has_come || has_gone {
            self.doubts.add(row::own_row(dir), false);
        }
    }
}

/// Whether it is where some node keeps a catalog. Two that followed each other's would never rest.
fn is_a_catalog(dir: &[u8]) -> bool {
    let (above, name) = row::own_row(dir);
    above.ends_with(b"\0catalog") && name.len() == 16 && name.iter().all(u8::is_ascii_hexdigit)
}

impl Watcher {
    pub fn new(watching: WatchMode, start: &StartDir) -> Self {
        // A handle resolves to a file's own place, which is not where a bind mount shows it.
        if watching == WatchMode::Auto
            && !start.is_remote
            && start.bind_mounts.is_empty()
            && let Ok(fanotify) = Fanotify::new(&start.real_path)
        {
            return Self::Fanotify(fanotify);
        }
        match watching {
            WatchMode::None => Self::Blind("watching is turned off".into()),
            _ => Inotify::new().map_or_else(
                |error| {
                    Self::Blind(format!(
                        "inotify gave {:?}; raise the sysctl fs.inotify.max_user_instances",
                        describe_io_error(&error)
                    ))
                },
                Self::Inotify,
            ),
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Fanotify(_) => "fanotify",
            Self::Inotify(_) => "inotify",
            Self::Blind(_) => "rescans",
        }
    }

    /// Why some changes raise no event, if that is so.
    pub fn gap(&self) -> Option<String> {
        match self {
            Self::Fanotify(_) => None,
            Self::Inotify(inotify) => inotify.gap(),
            Self::Blind(reason) => Some(reason.clone()),
        }
    }

    /// Whether a change through a hard link that has gone again is told of.
    pub fn follows_links(&self) -> bool {
        matches!(self, Self::Fanotify(_))
    }

    /// Says whether the directory needed a watch of its own.
    pub fn watch(&self, dir: &Dir) -> bool {
        let Self::Inotify(inotify) = self else { return false };
        inotify.watch(dir);
        true
    }

    /// Gives up the watches at and beneath these directories.
    pub fn forget(&self, subtrees: &HashSet<Vec<u8>>) {
        if let Self::Inotify(inotify) = self {
            inotify.forget(subtrees);
        }
    }

    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Fanotify(fanotify) => Some(fanotify.descriptor()),
            Self::Inotify(inotify) => Some(inotify.descriptor()),
            Self::Blind(_) => None,
        }
    }

    /// An unmount ends fanotify's mark without an event.
    pub fn has_lost_mark(&self) -> bool {
        matches!(self, Self::Fanotify(fanotify) if !fanotify.has_mark())
    }

    /// Takes the events that have come, or as many as the kernel's queue usually holds.
    pub fn drain(&self, news: &mut News<'_>) {
        match self {
            Self::Fanotify(fanotify) => fanotify.drain(news),
            Self::Inotify(inotify) => inotify.drain(news),
            Self::Blind(_) => {}
        }
    }
}
