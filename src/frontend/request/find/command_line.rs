//! Completes the arguments of `find` in ways that only make sense on a command line: it reads the
//! files of patterns, and decides whether the first argument is a pattern or a PATH.
//!
//! The HTTP API must never call this, or a request could make the node read its own files.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

use super::args::{FindArgs, looks_like_path};
use super::pattern_lines::parse_pattern_lines;
use crate::engine::walk::describe_io_error;

/// The largest file of patterns. It leaves room for the longest list, saved as UTF-16.
const MAX_PATTERN_FILE_BYTES: u64 = 4 << 20;

impl FindArgs {
    pub fn complete_from_command_line(&mut self) -> Result<()> {
        for file in &self.pattern_files {
            let patterns = read_pattern_file(file)
                .and_then(|saved| parse_pattern_lines(&saved, self.pattern_syntax()))
                .with_context(|| format!("--file {}", file.display()))?;
            self.listed_patterns.extend(patterns);
        }

        let Some(first) = self.pattern.as_ref().map(|first| first.as_bytes()) else {
            return Ok(());
        };
        let is_filtered_glob = !self.filters.is_empty() && !self.regex && !self.xml;
        if self.pattern_files.is_empty() && !(is_filtered_glob && looks_like_path(first)) {
            return Ok(());
        }
        // In `fd -e log . /var` the dot is a pattern for any name, and not a place to look.
        let is_placeholder =
            first == b"." && self.pattern_files.is_empty() && !self.scope.paths.is_empty();
        if let Some(path) = self.pattern.take()
            && !is_placeholder
        {
            self.scope.paths.insert(0, path.into());
        }
        Ok(())
    }
}

fn read_pattern_file(file: &Path) -> Result<Vec<u8>> {
    let read = || {
        let source: Box<dyn Read> = if file == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(file)?)
        };
        let mut saved = Vec::new();
        source.take(MAX_PATTERN_FILE_BYTES + 1).read_to_end(&mut saved)?;
        Ok(saved)
    };
    let saved = read().map_err(|error: io::Error| anyhow!("{}", describe_io_error(&error)))?;
    ensure!(
        saved.len() as u64 <= MAX_PATTERN_FILE_BYTES,
        "it is larger than the limit of {} MiB; split the list",
        MAX_PATTERN_FILE_BYTES >> 20
    );
    Ok(saved)
}
