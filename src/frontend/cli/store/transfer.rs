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

use super::attributes::{FileAttributes, ModeAndDate};
use super::partial_download::PartialDownload;
use super::session::StoreSession;
use crate::frontend::cli::client::unexpected_reply;
use crate::frontend::output::{OutputError, print_message};
use crate::rpc::{CommandExtension, StoreCommand, StoreCommandReply};
use crate::store::{BLOCK_BYTES, ObjectKey, StoreError};

/// The byte range that asks for all of an object.
pub const WHOLE_OBJECT: Range<u64> = 0..u64::MAX;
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
    parents: Vec<ModeAndDate>,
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
    let file_attributes = has_attributes
        .then(|| FileAttributes { file: ModeAndDate::from_metadata(&metadata), parents }.encode());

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
        return Err(unexpected_reply());
    }
    if has_attributes && reply.extension.is_none() {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            print_message("glance: this node keeps no modes or dates; upgrade glanced")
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
        let attributes = start_get(session, &command, bar).await?;
        let target = &choose_target(attributes.as_ref())?;
        let cannot_write = || format!("cannot write {target:?}");
        if target.as_os_str() == "-" {
            let mut stdout = File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
            let write = |data: &[u8]| Ok(stdout.write_all(data).map_err(OutputError)?);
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

        let stored = attributes.map(|attributes| attributes.file.no_wider_than(existing.as_ref()));
        let existing_mode = existing.map(|existing| existing.permissions().mode() & 0o777);
        let mode = stored.map(ModeAndDate::mode).or(existing_mode).unwrap_or(0o666);
        let mut partial = PartialDownload::create(target, mode).with_context(cannot_write)?;
        let write = |data: &[u8]| partial.file.write_all(data).with_context(cannot_write);
        if let Err(error) = receive_content(session, bar, write).await {
            let was_replaced = matches!(error.downcast_ref(), Some(StoreError::Changed(_)));
            if was_replaced && retry_count < MAX_DOWNLOAD_RETRIES {
                retry_count += 1;
                continue;
            }
            return Err(error);
        }
        if let Some(stored) = stored
            && range == WHOLE_OBJECT
        {
            stored.restore(&partial.file, target);
        }
        return partial.persist().with_context(cannot_write);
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
async fn start_get(
    session: &mut StoreSession,
    command: &StoreCommand,
    bar: &ProgressBar,
) -> Result<Option<FileAttributes>> {
    session.send(command).await?;
    let reply = session.next_reply().await?;
    let StoreCommandReply::Size(size) = reply.head else { return Err(unexpected_reply()) };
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
            _ => return Err(unexpected_reply()),
        }
        bar.inc(reply.body.len() as u64);
    }
}
