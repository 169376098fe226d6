//! Uploads one file to the store through the local node, or downloads one object from it.

use std::fs::File;
use std::io::{IsTerminal, Read, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Once;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::attributes::{FileAttributes, ModeAndMtime};
use super::partial_download::PartialDownload;
use super::session::StoreSession;
use crate::frontend::cli::client::unexpected_reply_error;
use crate::frontend::output::{StdoutWriteError, print_escaped_to_stderr};
use crate::rpc::{CommandExtension, StoreCommand, StoreCommandReply};
use crate::store::{BLOCK_BYTES, ObjectKey, StoreError};

/// The byte range that asks for all of an object.
pub const WHOLE_OBJECT_RANGE: Range<u64> = 0..u64::MAX;
/// How often a download starts again because the object was replaced while it was being read.
const MAX_DOWNLOAD_RETRIES: usize = 3;

/// Returns a bar that shows the bytes transferred. It is hidden unless standard error is a terminal.
pub fn progress_bar() -> ProgressBar {
    let template = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
    let style = ProgressStyle::with_template(template).unwrap_or(ProgressStyle::default_bar());
    let bar =
        if std::io::stderr().is_terminal() { ProgressBar::new(0) } else { ProgressBar::hidden() };
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Stores a file, or standard input if `file` is `-`, under `key`.
///
/// `parents` has the mode and date of each directory that is stored with the file, innermost first.
pub async fn upload(
    session: &mut StoreSession,
    file: &Path,
    key: ObjectKey,
    parents: Vec<ModeAndMtime>,
    bar: &ProgressBar,
) -> Result<()> {
    let cannot_read = || format!("cannot read {file:?}");
    let is_stdin = file.as_os_str() == "-";
    let source = if is_stdin {
        std::io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(file)
    };
    let source = source.with_context(cannot_read)?;
    let metadata = source.metadata().with_context(cannot_read)?;
    ensure!(!metadata.is_dir(), "{file:?} is a directory; give -r to store all that is in it");
    let has_attributes = metadata.is_file() && !is_stdin;
    let file_attributes = has_attributes.then(|| {
        FileAttributes {
            file_mode_and_mtime: ModeAndMtime::from_metadata(&metadata),
            ancestor_modes_and_mtimes: parents,
        }
        .encode()
    });

    // Only the first block carries the key and the attributes. A block that is not full ends the object.
    let mut command = StoreCommand::Put(key);
    let mut extension = CommandExtension { file_attributes };
    let mut block = Vec::with_capacity(BLOCK_BYTES.min(metadata.len() as usize + 1));
    loop {
        block.clear();
        (&source).take(BLOCK_BYTES as u64).read_to_end(&mut block).with_context(cannot_read)?;
        session.send_with_content(&command, &extension, &block).await?;
        command = StoreCommand::PutNextBlock;
        extension = CommandExtension::default();
        bar.inc(block.len() as u64);
        if block.len() < BLOCK_BYTES {
            break;
        }
    }
    let reply = session.next_reply().await?;
    if !matches!(reply.head, StoreCommandReply::Done) {
        return Err(unexpected_reply_error());
    }
    if has_attributes && reply.extension.is_none() {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            print_escaped_to_stderr("glance: this node keeps no modes or dates; upgrade glanced")
        });
    }
    Ok(())
}

/// Fetches a range of an object, and writes it to the path that `choose_target` returns for the
/// object's stored attributes.
///
/// A regular file is written under a temporary name, so its download can start again if the object is
/// replaced meanwhile. Standard output, a device or a pipe is written directly, and is not retried.
pub async fn download(
    session: &mut StoreSession,
    key: &ObjectKey,
    range: Range<u64>,
    choose_target: impl Fn(Option<&FileAttributes>) -> Result<PathBuf>,
    bar: &ProgressBar,
) -> Result<()> {
    let command = StoreCommand::Get { key: key.clone(), start: range.start, end: range.end };
    let mut retry_count = 0;
    loop {
        let attributes = send_get_and_read_attributes(session, &command, bar).await?;
        let target = &choose_target(attributes.as_ref())?;
        let cannot_write = || format!("cannot write {target:?}");
        if target.as_os_str() == "-" {
            let mut stdout = File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
            let write = |data: &[u8]| Ok(stdout.write_all(data).map_err(StdoutWriteError)?);
            return receive_content(session, bar, write).await;
        }
        let existing = std::fs::metadata(target).ok();
        if existing
            .as_ref()
            .is_some_and(|existing| !existing.is_file() || is_descriptor_path(target))
        {
            let mut device =
                File::options().append(true).open(target).with_context(cannot_write)?;
            let write = |data: &[u8]| device.write_all(data).with_context(cannot_write);
            return receive_content(session, bar, write).await;
        }

        let stored = attributes.map(|attributes| {
            attributes.file_mode_and_mtime.restrict_to_existing_permissions(existing.as_ref())
        });
        let existing_mode = existing.map(|existing| existing.permissions().mode() & 0o777);
        let mode =
            stored.map(ModeAndMtime::restorable_mode_bits).or(existing_mode).unwrap_or(0o666);
        let mut partial = PartialDownload::create(target, mode).with_context(cannot_write)?;
        let write = |data: &[u8]| partial.temp_file.write_all(data).with_context(cannot_write);
        if let Err(error) = receive_content(session, bar, write).await {
            let was_replaced = matches!(error.downcast_ref(), Some(StoreError::Changed(_)));
            if was_replaced && retry_count < MAX_DOWNLOAD_RETRIES {
                retry_count += 1;
                continue;
            }
            return Err(error);
        }
        if let Some(stored) = stored
            && range == WHOLE_OBJECT_RANGE
        {
            stored.apply_to_file_or_warn(&partial.temp_file, target);
        }
        return partial.sync_and_rename_to_target().with_context(cannot_write);
    }
}

/// Returns whether the path names a file descriptor, as `/dev/stdout` does. The file behind it must not
/// be replaced, because whoever opened the descriptor would keep the old one.
fn is_descriptor_path(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"]
        .iter()
        .any(|prefix| path.starts_with(prefix))
}

/// Sends a get command, and returns the attributes that were stored with the object, if any.
async fn send_get_and_read_attributes(
    session: &mut StoreSession,
    command: &StoreCommand,
    bar: &ProgressBar,
) -> Result<Option<FileAttributes>> {
    session.send(command).await?;
    let reply = session.next_reply().await?;
    let StoreCommandReply::Size(size) = reply.head else { return Err(unexpected_reply_error()) };
    bar.set_length(bar.length().unwrap_or(0).max(size));
    let encoded = reply.extension.and_then(|extension| extension.file_attributes);
    encoded.as_deref().map(FileAttributes::decode).transpose()
}

/// Passes each chunk of the object's content to `write`, until the node says that it is done.
async fn receive_content(
    session: &mut StoreSession,
    bar: &ProgressBar,
    mut write: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    loop {
        let reply = session.next_reply().await?;
        match reply.head {
            StoreCommandReply::ObjectData => write(&reply.body)?,
            StoreCommandReply::Done => return Ok(()),
            _ => return Err(unexpected_reply_error()),
        }
        bar.inc(reply.body.len() as u64);
    }
}
