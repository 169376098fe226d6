//! Moves the content of one object between a file and the node.

use std::fs::File;
use std::io::{IsTerminal, Read, Write};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Once;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use rustix::fs::{AtFlags, CWD, Mode, OFlags};

use super::attributes::{FileAttributes, ModeAndDate};
use super::session::StoreSession;
use crate::frontend::cli::client::unexpected_reply;
use crate::frontend::output::{OutputError, print_message};
use crate::rpc::{CommandExtension, StoreCommand, StoreCommandReply};
use crate::store::{BLOCK_BYTES, ObjectKey, StoreError};

pub const WHOLE_OBJECT: Range<u64> = 0..u64::MAX;

/// It shows only on a terminal.
pub fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
    );
    let bar =
        if std::io::stderr().is_terminal() { ProgressBar::new(0) } else { ProgressBar::hidden() };
    bar.with_style(style.unwrap_or(ProgressStyle::default_bar()))
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// `parents` are the directories above the file that are stored with it, the nearest first.
pub async fn put(
    session: &mut StoreSession,
    file: &Path,
    key: ObjectKey,
    parents: Vec<ModeAndDate>,
    bar: &ProgressBar,
) -> Result<()> {
    let cannot = || format!("cannot read {file:?}");
    let source = match file.as_os_str() == "-" {
        true => std::io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(file),
    };
    let source = source.with_context(cannot)?;
    let about = source.metadata().with_context(cannot)?;
    ensure!(!about.is_dir(), "{file:?} is a directory; give -r to store all that is in it");
    let is_named_file = about.is_file() && file.as_os_str() != "-";
    let attributes =
        is_named_file.then(|| FileAttributes { file: ModeAndDate::of(&about), parents });
    let mut extension =
        CommandExtension { file_attributes: attributes.as_ref().map(FileAttributes::encode) };
    let (mut order, mut piece) =
        (StoreCommand::Put(key), Vec::with_capacity(BLOCK_BYTES.min(about.len() as usize + 1)));
    loop {
        piece.clear();
        (&source).take(BLOCK_BYTES as u64).read_to_end(&mut piece).with_context(cannot)?;
        session.send_extended(&order, &extension, &piece).await?;
        order = StoreCommand::PutNextBlock;
        extension = CommandExtension::default();
        bar.inc(piece.len() as u64);
        if piece.len() < BLOCK_BYTES {
            break;
        }
    }
    let reply = session.next_reply().await?;
    if !matches!(reply.head, StoreCommandReply::Done) {
        return Err(unexpected_reply());
    }
    if is_named_file && reply.extension.is_none() {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            print_message("glance: this node keeps no modes or dates; upgrade glanced")
        });
    }
    Ok(())
}

/// `place` is given the object's attributes, and returns where to write it. A regular file is written
/// under another name and renamed, so the object may be asked for again if it is replaced meanwhile.
pub async fn get(
    session: &mut StoreSession,
    key: &ObjectKey,
    range: Range<u64>,
    place: impl Fn(Option<&FileAttributes>) -> Result<PathBuf>,
    bar: &ProgressBar,
) -> Result<()> {
    let order = StoreCommand::Get { key: key.clone(), start: range.start, end: range.end };
    let mut tries = 0..3;
    loop {
        let attributes = start_get(session, &order, bar).await?;
        let target = &place(attributes.as_ref())?;
        let cannot = || format!("cannot write {target:?}");
        let old = std::fs::metadata(target).ok();
        if target.as_os_str() == "-" {
            let mut out = File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
            let write = |piece: &[u8]| Ok(out.write_all(piece).map_err(OutputError)?);
            return receive_content(session, bar, write).await;
        } else if old.as_ref().is_some_and(|old| !old.is_file() || is_descriptor_path(target)) {
            let mut device = File::options().append(true).open(target).with_context(cannot)?;
            let write = |piece: &[u8]| device.write_all(piece).with_context(cannot);
            return receive_content(session, bar, write).await;
        }
        let stored = attributes.map(|attributes| attributes.file.no_wider_than(old.as_ref()));
        let old_mode = old.map(|old| old.permissions().mode() & 0o777);
        let mode = stored.map(ModeAndDate::mode).or(old_mode).unwrap_or(0o666);
        let mut draft = PartialDownload::beside(target, mode).with_context(cannot)?;
        let write = |piece: &[u8]| draft.file.write_all(piece).with_context(cannot);
        match receive_content(session, bar, write).await {
            Err(error)
                if matches!(error.downcast_ref(), Some(StoreError::Changed(_)))
                    && tries.next().is_some() => {}
            Err(error) => return Err(error),
            Ok(()) => {
                if let Some(stored) = stored.filter(|_| range == WHOLE_OBJECT) {
                    stored.restore(&draft.file, target);
                }
                return draft.persist().with_context(cannot);
            }
        }
    }
}

/// A file that is being written, and takes its name only once it is whole.
struct PartialDownload {
    file: File,
    /// Where the file system allows, it has no name, and leaves nothing behind however the process ends.
    name: Option<tempfile::TempPath>,
    dir: PathBuf,
    target: PathBuf,
}

impl PartialDownload {
    /// It is created with `mode`, less the umask, so it is never open to more users than that allows.
    fn beside(target: &Path, mode: u32) -> std::io::Result<Self> {
        let target = std::fs::canonicalize(target).unwrap_or(target.into());
        let dir = target.parent().filter(|dir| !dir.as_os_str().is_empty());
        let dir = dir.unwrap_or(Path::new(".")).to_path_buf();
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let (file, name) = match rustix::fs::open(&dir, flags, Mode::from_raw_mode(mode)) {
            Ok(unnamed) if Path::new("/proc/self/fd").exists() => (File::from(unnamed), None),
            _ => {
                let named = temp_name_builder()
                    .permissions(PermissionsExt::from_mode(mode))
                    .tempfile_in(&dir);
                let (file, name) = named.map_err(|error| error.kind())?.into_parts();
                (file, Some(name))
            }
        };
        Ok(Self { file, name, dir, target })
    }

    fn persist(self) -> std::io::Result<()> {
        self.file.sync_data()?;
        let own = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        let link =
            |name: &Path| Ok(rustix::fs::linkat(CWD, &own, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
        let name = match self.name {
            Some(name) => name,
            None => temp_name_builder().make_in(&self.dir, link)?.into_temp_path(),
        };
        Ok(name.persist(&self.target)?)
    }
}

fn temp_name_builder() -> tempfile::Builder<'static, 'static> {
    let mut namer = tempfile::Builder::new();
    namer.prefix(".glance-");
    namer
}

/// Whatever it leads to belongs to whoever opened it.
fn is_descriptor_path(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|it| path.starts_with(it))
}

/// Sends the order for a get, and returns the attributes that were stored with the object.
async fn start_get(
    session: &mut StoreSession,
    order: &StoreCommand,
    bar: &ProgressBar,
) -> Result<Option<FileAttributes>> {
    session.send(order, &[]).await?;
    let reply = session.next_reply().await?;
    let StoreCommandReply::Size(size) = reply.head else { return Err(unexpected_reply()) };
    bar.set_length(bar.length().unwrap_or(0).max(size));
    let encoded = reply.extension.and_then(|extension| extension.file_attributes);
    encoded.as_deref().map(FileAttributes::decode).transpose()
}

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
