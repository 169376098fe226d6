//! `put -r`, `get -r` and `rm -r`: many objects at once.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use futures::future::try_join_all;

use super::attributes::{FileAttributes, ModeAndDate};
use super::directories::DownloadTree;
use super::session::StoreSession;
use super::{key, listing_outcome, transfer};
use crate::frontend::cli::Completeness;
use crate::frontend::output::print_message;
use crate::rpc::{self, StoreCommand};
use crate::store::{BLOCK_BYTES, ListedObject, ObjectKey};

/// How many are on their way at once: of small objects, and of large ones.
const AT_ONCE: (usize, usize) = (192, 4);
/// After so many failures in a row, the rest would fail too.
const HOPELESS: usize = 100;

/// Each job has its size. A failure is told, and the others go on.
async fn each<T>(
    node: &Path,
    jobs: Vec<(T, u64)>,
    run: impl AsyncFn(&mut StoreSession, T) -> Result<()>,
) -> Result<Completeness> {
    let (total, failed, in_a_row) = (jobs.len(), Cell::new(0), Cell::new(0));
    let (small, large): (Vec<_>, Vec<_>) =
        jobs.into_iter().partition(|(_, size)| *size < BLOCK_BYTES as u64 / 8);
    for (jobs, lanes) in [(small, AT_ONCE.0), (large, AT_ONCE.1)] {
        let (lanes, jobs) = (lanes.min(jobs.len()), RefCell::new(jobs.into_iter()));
        let lane = async |_| {
            let mut session = StoreSession::open(node).await?;
            while let Some((job, _)) = { jobs.borrow_mut().next() } {
                let Err(error) = run(&mut session, job).await else {
                    in_a_row.set(0);
                    continue;
                };
                print_message(format!("glance: {error:#}"));
                failed.set(failed.get() + 1);
                ensure!(
                    in_a_row.replace(in_a_row.get() + 1) < HOPELESS,
                    "giving up after {HOPELESS} failures in a row"
                );
                session = StoreSession::open(node).await?;
            }
            Ok(())
        };
        try_join_all((0..lanes).map(lane)).await?;
    }
    match failed.get() {
        0 => Ok(Completeness::Complete),
        failed if failed == total => bail!("none of the {total} succeeded"),
        failed => {
            print_message(format!("glance: {failed} of {total} failed"));
            Ok(Completeness::Incomplete)
        }
    }
}

/// With one slash at its end.
fn as_prefix(given: &OsStr) -> Vec<u8> {
    [given.as_bytes().strip_suffix(b"/").unwrap_or(given.as_bytes()), b"/"].concat()
}

pub async fn put(node: &Path, dir: &Path, prefix: &OsStr) -> Result<Completeness> {
    let (mut files, mut dirs, prefix) = (Vec::new(), vec![dir.to_path_buf()], as_prefix(prefix));
    key([&prefix[..], b"name"].concat())?;
    let mut worst = Completeness::Complete;
    let mut dir_attributes = HashMap::new();
    while let Some(next) = dirs.pop() {
        let mut read = || {
            dir_attributes.insert(next.clone(), ModeAndDate::of(&std::fs::metadata(&next)?));
            for entry in std::fs::read_dir(&next)? {
                let (about, path) =
                    entry.and_then(|entry| Ok((entry.metadata()?, entry.path())))?;
                match about.file_type() {
                    kind if kind.is_dir() => dirs.push(path),
                    kind if kind.is_file() => files.push((path, about.len())),
                    _ => print_message(format!(
                        "glance: leaving out {path:?}, which is not a regular file"
                    )),
                }
            }
            std::io::Result::Ok(())
        };
        if let Err(error) = read() {
            ensure!(next != dir, "cannot read {dir:?}: {error}");
            print_message(format!("glance: cannot read {next:?}: {error}"));
            worst = Completeness::Incomplete;
        }
    }
    // Keys that come in order share pages of the holders' indexes.
    files.sort_unstable_by(|(a, _), (b, _)| a.as_os_str().cmp(b.as_os_str()));
    let bar = transfer::progress_bar();
    bar.set_length(files.iter().map(|(_, size)| size).sum());
    let put = async |session: &mut StoreSession, file: PathBuf| {
        let key = key([&prefix, file.strip_prefix(dir)?.as_os_str().as_bytes()].concat());
        let parents = file.ancestors().skip(1).map_while(|parent| dir_attributes.get(parent));
        let parents = parents.copied().collect();
        let stored = async { transfer::put(session, &file, key?, parents, &bar).await };
        stored.await.with_context(|| format!("{file:?}"))
    };
    Ok(each(node, files, put).await?.max(worst))
}

/// Returns the keys and sizes of the objects under a prefix, and whether those are surely all.
async fn under(node: &Path, prefix: &[u8]) -> Result<(Vec<(ObjectKey, u64)>, Completeness)> {
    let (mut objects, list) =
        (Vec::new(), StoreCommand::List { prefix: prefix.into(), after: Vec::new() });
    let mut warning = None;
    let note = |outcome| {
        match outcome {
            rpc::StoreCommandReply::ListPage(page) => objects.extend(
                page.into_iter().map(|ListedObject { key, size, .. }| (key, size.unwrap_or(0))),
            ),
            rpc::StoreCommandReply::Warning(reason) => warning = Some(reason),
            _ => {}
        }
        Ok(true)
    };
    StoreSession::open(node).await?.for_each_reply(&list, note).await?;
    if objects.is_empty() {
        let prefix = OsStr::from_bytes(prefix);
        match warning {
            Some(reason) => bail!("cannot tell which keys start with {prefix:?}: {reason}"),
            None => bail!("no key starts with {prefix:?}; `glance store ls` lists them"),
        }
    }
    Ok((objects, listing_outcome(warning)))
}

pub async fn get(node: &Path, prefix: &OsStr, dir: &Path) -> Result<Completeness> {
    let (prefix, bar) = (as_prefix(prefix), transfer::progress_bar());
    ensure!(dir.as_os_str() != "-", "-r needs a directory to write in");
    let (mut objects, listing) = under(node, &prefix).await?;
    let directories = DownloadTree::create(dir)?;
    // S3 clients mark a directory with an empty object whose key ends in a slash.
    objects.retain(|(key, size)| {
        let marker = Some(&key.as_bytes()[prefix.len()..])
            .filter(|_| *size == 0 && key.as_bytes().ends_with(b"/"));
        marker
            .is_none_or(|name| directories.prepare_file_path(&[name, b"x"].concat(), &[]).is_err())
    });
    bar.set_length(objects.iter().map(|(_, size)| size).sum());
    let get = async |session: &mut StoreSession, key: ObjectKey| {
        let place = |attributes: Option<&FileAttributes>| {
            let parents = attributes.map_or(&[][..], |attributes| &attributes.parents);
            directories.prepare_file_path(&key.as_bytes()[prefix.len()..], parents)
        };
        let fetched = transfer::get(session, &key, transfer::WHOLE_OBJECT, place, &bar).await;
        fetched.with_context(|| key.to_string())
    };
    let fetched = each(node, objects, get).await;
    directories.restore_attributes();
    Ok(fetched?.max(listing))
}

pub fn is_file_name(part: &[u8]) -> bool {
    !matches!(part, b"" | b"." | b"..") && !part.contains(&0)
}

pub async fn remove(node: &Path, prefix: &OsStr) -> Result<Completeness> {
    let (objects, listing) = under(node, &as_prefix(prefix)).await?;
    let jobs = objects.into_iter().map(|(key, _)| (key, 0)).collect();
    let remove = async |session: &mut StoreSession, key| {
        session.execute(&StoreCommand::Remove(key)).await.map(drop)
    };
    Ok(each(node, jobs, remove).await?.max(listing))
}
