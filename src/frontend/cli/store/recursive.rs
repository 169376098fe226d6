//! Runs `store put -r`, `store get -r` and `store rm -r`, which handle many objects concurrently.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use futures::future::try_join_all;

use super::attributes::{FileAttributes, ModeAndMtime};
use super::directories::DownloadTree;
use super::object_names::{parse_object_key, without_trailing_slash};
use super::reports::report_listing_warning;
use super::session::StoreSession;
use super::transfer;
use crate::frontend::cli::completeness::Completeness;
use crate::frontend::output::print_escaped_to_stderr;
use crate::rpc::{StoreCommand, StoreCommandReply};
use crate::store::{BLOCK_BYTES, ObjectKey};

/// An object of at least this size counts as large, and few of those are transferred at once.
const LARGE_OBJECT_THRESHOLD_BYTES: u64 = BLOCK_BYTES as u64 / 8;
const MAX_CONCURRENT_SMALL_OBJECTS: usize = 192;
const MAX_CONCURRENT_LARGE_OBJECTS: usize = 4;
/// The command gives up after this many failures in a row, since the rest would fail too.
const MAX_CONSECUTIVE_FAILURES: usize = 100;

/// Runs `run_job` for each job, over many sessions at once. Each job comes with its size in bytes.
/// A job that fails is reported, and the others continue.
async fn run_jobs_on_parallel_sessions<T>(
    state_dir: &Path,
    jobs: Vec<(T, u64)>,
    run_job: impl AsyncFn(&mut StoreSession, T) -> Result<()>,
) -> Result<Completeness> {
    let total = jobs.len();
    let failures = Cell::new(0);
    let consecutive_failures = Cell::new(0);
    let (small, large): (Vec<_>, Vec<_>) =
        jobs.into_iter().partition(|(_, size)| *size < LARGE_OBJECT_THRESHOLD_BYTES);
    for (jobs, max_sessions) in
        [(small, MAX_CONCURRENT_SMALL_OBJECTS), (large, MAX_CONCURRENT_LARGE_OBJECTS)]
    {
        let session_count = max_sessions.min(jobs.len());
        let queue = RefCell::new(jobs.into_iter());
        let drain_queue = async |_| {
            let mut session = StoreSession::open(state_dir).await?;
            // The braces end the borrow of the queue before the job is awaited.
            while let Some((job, _)) = { queue.borrow_mut().next() } {
                let Err(error) = run_job(&mut session, job).await else {
                    consecutive_failures.set(0);
                    continue;
                };
                print_escaped_to_stderr(format!("glance: {error:#}"));
                failures.set(failures.get() + 1);
                consecutive_failures.set(consecutive_failures.get() + 1);
                ensure!(
                    consecutive_failures.get() <= MAX_CONSECUTIVE_FAILURES,
                    "giving up after {MAX_CONSECUTIVE_FAILURES} failures in a row"
                );
                // The failed job may have left its session in the middle of a transfer.
                session = StoreSession::open(state_dir).await?;
            }
            Ok(())
        };
        try_join_all((0..session_count).map(drain_queue)).await?;
    }
    match failures.get() {
        0 => Ok(Completeness::Complete),
        failed if failed == total => bail!("none of the {total} succeeded"),
        failed => {
            print_escaped_to_stderr(format!("glance: {failed} of {total} failed"));
            Ok(Completeness::Incomplete)
        }
    }
}

fn with_trailing_slash(prefix: &OsStr) -> Vec<u8> {
    [without_trailing_slash(prefix), b"/"].concat()
}

/// The regular files and the directories that `put -r` found under its directory.
#[derive(Default)]
struct UploadTree {
    /// The path and the size of each file.
    file_paths_and_sizes: Vec<(PathBuf, u64)>,
    attributes_by_directory: HashMap<PathBuf, ModeAndMtime>,
    has_unreadable_directory: bool,
}

impl UploadTree {
    /// Lists the tree under `top`. An unreadable subdirectory is reported and skipped.
    fn scan(top: &Path) -> Result<Self> {
        let mut tree = Self::default();
        let mut pending = vec![top.to_path_buf()];
        while let Some(dir) = pending.pop() {
            if let Err(error) = tree.scan_one_directory(&dir, &mut pending) {
                ensure!(dir != top, "cannot read {top:?}: {error}");
                print_escaped_to_stderr(format!("glance: cannot read {dir:?}: {error}"));
                tree.has_unreadable_directory = true;
            }
        }
        Ok(tree)
    }

    /// Records one directory and its files, and adds its subdirectories to `pending`.
    fn scan_one_directory(&mut self, dir: &Path, pending: &mut Vec<PathBuf>) -> io::Result<()> {
        self.attributes_by_directory
            .insert(dir.into(), ModeAndMtime::from_metadata(&std::fs::metadata(dir)?));
        for entry in std::fs::read_dir(dir)? {
            let entry = entry?;
            let metadata = entry.metadata()?;
            let path = entry.path();
            if metadata.is_dir() {
                pending.push(path);
            } else if metadata.is_file() {
                self.file_paths_and_sizes.push((path, metadata.len()));
            } else {
                print_escaped_to_stderr(format!(
                    "glance: leaving out {path:?}, which is not a regular file"
                ));
            }
        }
        Ok(())
    }
}

/// Stores each regular file under `dir` with the key `PREFIX/RELATIVE_PATH`. The slash is added if
/// `prefix` lacks one.
pub async fn put_directory(state_dir: &Path, dir: &Path, prefix: &OsStr) -> Result<Completeness> {
    let prefix = with_trailing_slash(prefix);
    // This refuses an invalid prefix once, instead of once for each file.
    parse_object_key([&prefix[..], b"name"].concat())?;
    let UploadTree {
        file_paths_and_sizes: mut files,
        attributes_by_directory: directories,
        has_unreadable_directory,
    } = UploadTree::scan(dir)?;
    // Keys that arrive in order fall on the same pages of the replicas' indexes, which saves writes.
    files.sort_unstable_by(|(left, _), (right, _)| left.as_os_str().cmp(right.as_os_str()));
    let bar = transfer::progress_bar();
    bar.set_length(files.iter().map(|(_, size)| size).sum());
    let put_one = async |session: &mut StoreSession, file: PathBuf| {
        let describe_file = || format!("{file:?}");
        let relative = file.strip_prefix(dir)?.as_os_str().as_bytes();
        let key = parse_object_key([&prefix, relative].concat()).with_context(describe_file)?;
        let parents = file.ancestors().skip(1).map_while(|parent| directories.get(parent).copied());
        transfer::upload(session, &file, key, parents.collect(), &bar)
            .await
            .with_context(describe_file)
    };
    let uploads = run_jobs_on_parallel_sessions(state_dir, files, put_one).await?;
    Ok(uploads.max(Completeness::complete_if(!has_unreadable_directory)))
}

/// Returns the key and size of each object under a prefix, and whether the listing is complete.
async fn list_prefix(
    state_dir: &Path,
    prefix: &[u8],
) -> Result<(Vec<(ObjectKey, u64)>, Completeness)> {
    let mut objects = Vec::new();
    let mut warning = None;
    let on_reply = |reply| {
        match reply {
            StoreCommandReply::ListPage(page) => {
                objects
                    .extend(page.into_iter().map(|object| (object.key, object.size.unwrap_or(0))));
            }
            StoreCommandReply::Warning(reason) => warning = Some(reason),
            _ => {}
        }
        Ok(ControlFlow::Continue(()))
    };
    let command = StoreCommand::List { prefix: prefix.into(), after: Vec::new() };
    StoreSession::open(state_dir).await?.send_and_handle_each_reply(&command, on_reply).await?;
    if objects.is_empty() {
        let prefix = OsStr::from_bytes(prefix);
        match warning {
            Some(reason) => bail!("cannot tell which keys start with {prefix:?}: {reason}"),
            None => bail!("no key starts with {prefix:?}; `glance store ls` lists them"),
        }
    }
    Ok((objects, report_listing_warning(warning)))
}

/// Fetches each object under `prefix` into `dir`, at the path that the rest of its key spells.
pub async fn get_prefix(state_dir: &Path, prefix: &OsStr, dir: &Path) -> Result<Completeness> {
    let prefix = with_trailing_slash(prefix);
    ensure!(dir.as_os_str() != "-", "-r needs a directory to write in");
    let (mut objects, listing) = list_prefix(state_dir, &prefix).await?;
    let tree = DownloadTree::create(dir)?;
    // S3 clients mark a directory with an empty object whose key ends in a slash. Each such marker
    // becomes a directory here. If that fails, it stays a job, so that the failure is reported.
    objects.retain(|(key, size)| {
        let is_marker = *size == 0 && key.as_bytes().ends_with(b"/");
        if !is_marker {
            return true;
        }
        let file_within = [&key.as_bytes()[prefix.len()..], b"x"].concat();
        tree.resolve_path_and_create_parents(&file_within, &[]).is_err()
    });
    let bar = transfer::progress_bar();
    bar.set_length(objects.iter().map(|(_, size)| size).sum());
    let get_one = async |session: &mut StoreSession, key: ObjectKey| {
        let choose_target = |attributes: Option<&FileAttributes>| {
            let parents =
                attributes.map_or(&[][..], |attributes| &attributes.ancestor_modes_and_mtimes);
            tree.resolve_path_and_create_parents(&key.as_bytes()[prefix.len()..], parents)
        };
        let result =
            transfer::download(session, &key, transfer::WHOLE_OBJECT_RANGE, choose_target, &bar)
                .await;
        result.with_context(|| key.to_string())
    };
    let downloads = run_jobs_on_parallel_sessions(state_dir, objects, get_one).await;
    tree.restore_directory_modes_and_mtimes();
    Ok(downloads?.max(listing))
}

/// Removes each object under `prefix`.
pub async fn remove_prefix(state_dir: &Path, prefix: &OsStr) -> Result<Completeness> {
    let (objects, listing) = list_prefix(state_dir, &with_trailing_slash(prefix)).await?;
    // A removal transfers no content, so every job counts as small.
    let jobs = objects.into_iter().map(|(key, _)| (key, 0)).collect();
    let remove_one = async |session: &mut StoreSession, key| {
        session.send_and_await_reply(&StoreCommand::Remove(key)).await?;
        Ok(())
    };
    Ok(run_jobs_on_parallel_sessions(state_dir, jobs, remove_one).await?.max(listing))
}
