//! Follows a path one name at a time, as the kernel does, so that the caller can inspect each
//! directory before it is entered.

use std::io;
use std::os::unix::ffi::OsStringExt;

use rustix::io::Errno;

use crate::base::path;

/// The kernel gives up on a path after following this many symbolic links.
const MAX_SYMLINKS: usize = 40;

/// A path that is being resolved: the part without symbolic links so far, and the names to come.
pub struct PathCursor {
    resolved_prefix: Vec<u8>,
    /// The names that have yet to be followed, with the next one last.
    remaining_names_reversed: Vec<Vec<u8>>,
    symlink_count: usize,
}

impl PathCursor {
    /// Starts at the root directory, with all of the absolute path `given` still to follow.
    pub fn new(given: &[u8]) -> Self {
        let mut cursor = Self {
            resolved_prefix: b"/".to_vec(),
            remaining_names_reversed: Vec::new(),
            symlink_count: 0,
        };
        cursor.prepend_names(given);
        cursor
    }

    /// Returns the real path that the cursor has reached.
    pub fn resolved_prefix(&self) -> &[u8] {
        &self.resolved_prefix
    }

    /// Removes and returns the next name to follow.
    pub fn next_name(&mut self) -> Option<Vec<u8>> {
        self.remaining_names_reversed.pop()
    }

    /// Returns the names that have yet to be followed, in order.
    pub fn remaining_names(&self) -> impl Iterator<Item = &[u8]> {
        self.remaining_names_reversed.iter().rev().map(Vec::as_slice)
    }

    /// Moves to `real_path`, which must not be a symbolic link.
    pub fn move_to(&mut self, real_path: Vec<u8>) {
        self.resolved_prefix = real_path;
    }

    /// Reads the symbolic link at `link_path`, and makes its target the next names to follow.
    pub fn follow_link(&mut self, link_path: &[u8]) -> io::Result<()> {
        let target = std::fs::read_link(path::as_std_path(link_path))?;
        self.follow_target(&target.into_os_string().into_vec())
    }

    /// Makes the text of a symbolic link in the current directory the next names to follow.
    pub fn follow_target(&mut self, target: &[u8]) -> io::Result<()> {
        self.symlink_count += 1;
        if self.symlink_count > MAX_SYMLINKS {
            return Err(Errno::LOOP.into());
        }
        if target.starts_with(b"/") {
            self.resolved_prefix = b"/".to_vec();
        }
        self.prepend_names(target);
        Ok(())
    }

    fn prepend_names(&mut self, path: &[u8]) {
        self.remaining_names_reversed.extend(path::components(path).rev().map(<[u8]>::to_vec));
    }
}
