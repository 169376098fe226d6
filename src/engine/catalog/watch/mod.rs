//! Learns from the kernel which entries of a root have changed. It uses fanotify if the node has the
//! privileges for that, and inotify otherwise.

mod event_sink;
mod fanotify;
mod inotify;

use std::os::fd::BorrowedFd;

use foldhash::HashSet;

pub use event_sink::WatchEventSink;
use fanotify::FanotifyWatcher;
use inotify::InotifyWatcher;

use super::open_dir::OpenCatalogDir;
use crate::engine::walk::{StartDir, describe_io_error};

/// The kernel interfaces that a node is allowed to use to watch its roots for changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum WatchMode {
    /// fanotify where the node may, or else inotify
    #[default]
    Auto,
    Inotify,
    /// Rescans alone
    None,
}

/// The source of file system events for one root.
pub enum ChangeWatcher {
    Fanotify(FanotifyWatcher),
    Inotify(InotifyWatcher),
    /// No events arrive, so only full scans find changes.
    Disabled {
        reason: String,
    },
}

impl ChangeWatcher {
    pub fn new(mode: WatchMode, start: &StartDir) -> Self {
        if mode == WatchMode::None {
            return Self::Disabled { reason: "watching is turned off".into() };
        }
        // fanotify cannot serve a root with bind mounts, because a file handle resolves to the
        // file's original path and not to where a bind mount shows it.
        if mode == WatchMode::Auto
            && !start.is_remote
            && start.bind_mounts.is_empty()
            && let Ok(fanotify) = FanotifyWatcher::new(&start.real_path)
        {
            return Self::Fanotify(fanotify);
        }
        match InotifyWatcher::new() {
            Ok(inotify) => Self::Inotify(inotify),
            Err(error) => Self::Disabled {
                reason: format!(
                    "inotify gave {:?}; raise the sysctl fs.inotify.max_user_instances",
                    describe_io_error(&error)
                ),
            },
        }
    }

    pub fn mechanism_name(&self) -> &'static str {
        match self {
            Self::Fanotify(_) => "fanotify",
            Self::Inotify(_) => "inotify",
            Self::Disabled { .. } => "rescans",
        }
    }

    /// Returns the reason why some changes raise no event, or `None` if every directory is watched.
    pub fn missed_events_reason(&self) -> Option<String> {
        match self {
            Self::Fanotify(_) => None,
            Self::Inotify(inotify) => inotify.missed_events_reason(),
            Self::Disabled { reason } => Some(reason.clone()),
        }
    }

    /// Returns whether the watcher reports a change made through a hard link that is removed again
    /// before the catalog reads it.
    pub fn sees_short_lived_hard_links(&self) -> bool {
        matches!(self, Self::Fanotify(_))
    }

    /// Watches a directory if this kind of watcher needs a watch on each, and returns whether it does.
    pub fn watch_dir_if_inotify(&self, dir: &OpenCatalogDir) -> bool {
        let Self::Inotify(inotify) = self else { return false };
        inotify.watch_dir(dir);
        true
    }

    /// Removes the watches on these directories and on all directories beneath them.
    pub fn unwatch_subtrees(&self, subtrees: &HashSet<Vec<u8>>) {
        if let Self::Inotify(inotify) = self {
            inotify.unwatch_subtrees(subtrees);
        }
    }

    /// Returns the file descriptor that becomes readable when events are waiting.
    pub fn event_fd(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Fanotify(fanotify) => Some(fanotify.event_fd()),
            Self::Inotify(inotify) => Some(inotify.event_fd()),
            Self::Disabled { .. } => None,
        }
    }

    /// Returns whether the kernel has removed the fanotify mark, which an unmount does without any event.
    pub fn has_lost_fanotify_mark(&self) -> bool {
        matches!(self, Self::Fanotify(fanotify) if !fanotify.has_mark())
    }

    /// Reads the waiting events. It stops after about as many as the kernel's queue holds, so that a
    /// busy file system cannot keep it reading for ever.
    pub fn drain_events(&self, sink: &mut WatchEventSink<'_>) {
        match self {
            Self::Fanotify(fanotify) => fanotify.drain_events(sink),
            Self::Inotify(inotify) => inotify.drain_events(sink),
            Self::Disabled { .. } => {}
        }
    }
}
