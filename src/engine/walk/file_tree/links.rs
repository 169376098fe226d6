//! Reads symbolic links for a query, and finds out whether they lead anywhere.
//!
//! A link may lead to any place on the machine. It is therefore followed one name at a time, and
//! not by the kernel, which would trigger automounts, hang on a dead mount, and apply the node's
//! permissions instead of the user's.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::path_cursor::PathCursor;
use super::permissions::{PosixPermissions, QueryingUser};
use crate::base::path;
use crate::base::timed_calls::TimeoutCallRunner;
use crate::engine::walk::mounts::table::MountTable;
use crate::engine::walk::watchdog::HANG_TIMEOUT;
use crate::query::InodeAttributes;

/// The length from which the kernel refuses a path.
const PATH_MAX: usize = libc::PATH_MAX as usize;

/// Reads the links of one query. Every path that it is given must be a real one.
pub struct LinkReader {
    mounts: MountTable,
    /// The user whose permissions apply, or `None` for one who may see everything.
    viewer: Option<Arc<QueryingUser>>,
    /// The mount points that have not responded. They are not tried again.
    hung_mount_points: Mutex<BTreeSet<Vec<u8>>>,
    /// The threads for calls on remote mounts that are not in use.
    idle_call_runners: Mutex<Vec<TimeoutCallRunner>>,
}

impl LinkReader {
    pub fn new(mounts: MountTable, viewer: Option<Arc<QueryingUser>>) -> Self {
        Self {
            mounts,
            viewer,
            hung_mount_points: Mutex::default(),
            idle_call_runners: Mutex::default(),
        }
    }

    /// Returns the text of the link at `link_path`.
    pub fn read_target(&self, link_path: &[u8]) -> io::Result<Vec<u8>> {
        self.call_at(link_path, |dir, name| {
            Ok(rustix::fs::readlinkat(dir, name, Vec::new())?.into_bytes())
        })
    }

    /// Returns whether the link at `link_path` leads nowhere, as a loop of links also does. It fails
    /// if that cannot be told.
    pub fn is_broken(&self, link_path: &[u8]) -> io::Result<bool> {
        let mut cursor = PathCursor::new(b"/");
        cursor.move_to(path::ancestor(link_path, 1).to_vec());
        self.follow_link(&mut cursor, link_path)?;
        let Err(error) = self.follow_to_end(&mut cursor) else { return Ok(false) };
        match Errno::from_io_error(&error) {
            Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG) => Ok(true),
            _ => Err(error),
        }
    }

    fn follow_to_end(&self, cursor: &mut PathCursor) -> io::Result<()> {
        while let Some(name) = cursor.next_name() {
            let dir = cursor.resolved_prefix();
            self.check_viewer_may_search(dir)?;
            let next = match &name[..] {
                b"." => continue,
                b".." => path::ancestor(dir, 1).to_vec(),
                _ => path::join(dir, &name),
            };
            let is_last = cursor.remaining_names().next().is_none();
            match FileType::from_raw_mode(self.stat(&next)?.st_mode) {
                FileType::Symlink => self.follow_link(cursor, &next)?,
                FileType::Directory => cursor.move_to(next),
                _ if is_last => {}
                _ => return Err(Errno::NOTDIR.into()),
            }
        }
        Ok(())
    }

    fn follow_link(&self, cursor: &mut PathCursor, link_path: &[u8]) -> io::Result<()> {
        // The links in `/proc` would reveal what other users' processes have open.
        let mount = self.mounts.visible_mount_at(link_path);
        if self.viewer.is_some() && mount.is_some_and(|mount| mount.file_system_type == "proc") {
            return Err(Errno::ACCESS.into());
        }
        let mut target = self.read_target(link_path)?;
        // A slash at the end requires a directory, just as a further name does.
        if target.ends_with(b"/") {
            target.push(b'.');
        }
        cursor.follow_target(&target)
    }

    fn check_viewer_may_search(&self, dir: &[u8]) -> io::Result<()> {
        let Some(viewer) = &self.viewer else { return Ok(()) };
        let stat = self.stat(dir)?;
        let attributes = InodeAttributes {
            uid: stat.st_uid,
            gid: stat.st_gid,
            mode: stat.st_mode,
            ..InodeAttributes::default()
        };
        let dir_path = dir.to_vec();
        let permissions = self.call_with_timeout(dir, move || {
            Ok(PosixPermissions::read_at_path(&dir_path, &attributes))
        })?;
        if viewer.may_search(&permissions) { Ok(()) } else { Err(Errno::ACCESS.into()) }
    }

    fn stat(&self, real_path: &[u8]) -> io::Result<Stat> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        self.call_at(real_path, move |dir, name| Ok(rustix::fs::statat(dir, name, flags)?))
    }

    /// Calls `call` with a directory and a name in it that together lead to `real_path`.
    fn call_at<T: Send + 'static>(
        &self,
        real_path: &[u8],
        call: impl FnOnce(BorrowedFd<'_>, &[u8]) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        // An ordinary user could swap a directory on the path for a link into a private one.
        let must_open_each_dir = self.viewer.is_some() || real_path.len() >= PATH_MAX;
        let owned_path = real_path.to_vec();
        self.call_with_timeout(real_path, move || {
            if !must_open_each_dir || owned_path == b"/" {
                return call(CWD, &owned_path);
            }
            let parent = open_without_following_links(path::ancestor(&owned_path, 1))?;
            call(parent.as_fd(), &owned_path[path::file_name_offset(&owned_path)..])
        })
    }

    /// Makes a system call on `real_path`. On a remote mount, it gives up if the call hangs.
    fn call_with_timeout<T: Send + 'static>(
        &self,
        real_path: &[u8],
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let Some(mount) = self.mounts.visible_mount_at(real_path) else { return call() };
        if mount.is_automount_point() && mount.mount_point != real_path {
            return Err(io::Error::other("nothing is mounted at the automount point"));
        }
        if !mount.is_remote() {
            return call();
        }
        if self.hung_mount_points.lock().contains(&mount.mount_point) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let mut runner = self.idle_call_runners.lock().pop().unwrap_or_default();
        let outcome = runner.run(HANG_TIMEOUT, call);
        self.idle_call_runners.lock().push(runner);
        if outcome.is_err() {
            self.hung_mount_points.lock().insert(mount.mount_point.clone());
        }
        outcome.flatten()
    }
}

/// Opens a directory by a path of any length, and fails if any name in the path is a link.
fn open_without_following_links(real_path: &[u8]) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut dir = rustix::fs::open("/", flags, Mode::empty())?;
    for name in path::components(real_path) {
        dir = rustix::fs::openat(&dir, name, flags, Mode::empty())?;
    }
    Ok(dir)
}
