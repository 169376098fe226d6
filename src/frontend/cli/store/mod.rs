//! `store` and `disk`, and the changes of `node` that may move objects.

mod args;
mod attributes;
mod directories;
mod keys;
mod recursive;
mod session;
mod transfer;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use jiff::tz::TimeZone;

pub use args::{DiskCommand, StoreCommand};
pub use keys::KeyCommand;

use super::Outcome;
use super::args::Shared;
use super::client::{self, unexpected};
use crate::engine::walk::absolute;
use crate::frontend::output::{Format, Heading, Printer, members, print_sheet, say};
use crate::query::{Rows, Type, Value};
use crate::rpc::{self, Caution, Order, Reshape};
use crate::store::{Copy, DiskSpec, Key, Tally};
use session::Session;

fn key(bytes: Vec<u8>) -> Result<Key> {
    Key::try_from(bytes).map_err(|reason| anyhow!(reason))
}

fn with_node<T>(shared: &Shared, work: impl AsyncFnOnce(&Path) -> Result<T>) -> Result<T> {
    let node = client::need_node(shared)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work(&node))
}

/// Prints rows as they come.
struct Table(Printer);

impl Table {
    fn new(shared: &Shared, columns: &[(&str, Type)]) -> Result<Self> {
        let headings = columns.iter().map(|(name, value_type)| Heading::new(name, *value_type));
        let format = Format::chosen(&shared.looks)?.unwrap_or(Format::Table { path_last: false });
        Ok(Self(Printer::new(format, headings.collect(), &shared.looks, &TimeZone::system())?))
    }

    fn add<'a, const N: usize>(
        &mut self,
        batch: impl IntoIterator<Item = [Value<'a>; N]>,
    ) -> Result<()> {
        let mut rows = Rows::default();
        batch.into_iter().for_each(|row| rows.push(row));
        self.0.stream(&rows)
    }

    fn end(self, outcome: Outcome) -> Result<Outcome> {
        self.0.finish(&[], None).map(|()| outcome)
    }
}

fn text_or_null(text: Option<String>) -> Value<'static> {
    text.map_or(Value::Null, Value::text)
}

pub fn run(command: StoreCommand, shared: &Shared) -> Result<Outcome> {
    with_node(shared, async |node| {
        let (session, bar) = (&mut Session::open(node).await?, transfer::progress());
        match command {
            StoreCommand::Put { file, key, recursive: true } => {
                return recursive::put(node, &file, &key).await;
            }
            StoreCommand::Put { file, key: given, .. } => {
                let name = file
                    .file_name()
                    .filter(|name| given.as_bytes().ends_with(b"/") && *name != "-");
                let key = key([given.as_bytes(), name.unwrap_or_default().as_bytes()].concat())?;
                bar.set_length(std::fs::metadata(&file).map_or(0, |about| about.len()));
                transfer::put(session, &file, key, Vec::new(), &bar).await?;
            }
            StoreCommand::Get { key, file, recursive: true, .. } => {
                return recursive::get(
                    node,
                    &key,
                    &file.map_or_else(
                        || last_part(key.as_bytes().strip_suffix(b"/").unwrap_or(key.as_bytes())),
                        Ok,
                    )?,
                )
                .await;
            }
            StoreCommand::Get { key: given, file, range, .. } => {
                let key = key(given.into_vec())?;
                let target = match file {
                    Some(dir) if dir.is_dir() => dir.join(last_part(key.bytes())?),
                    given => given.map_or_else(|| last_part(key.bytes()), Ok)?,
                };
                let range = range.unwrap_or(transfer::WHOLE);
                transfer::get(session, &key, range, |_| Ok(target.clone()), &bar).await?;
            }
            StoreCommand::Ls { prefix, after, limit } => {
                return list(session, [prefix, after], limit, shared).await;
            }
            StoreCommand::Rm { key, recursive: true } => {
                return recursive::remove(node, &key).await;
            }
            StoreCommand::Rm { key: given, .. } => {
                drop(session.order(&Order::Remove(key(given.into_vec())?)).await?)
            }
            StoreCommand::Where { key: given } => {
                return locate(session, key(given.into_vec())?, shared).await;
            }
            StoreCommand::Check { trust_index, reclaim } => {
                if reclaim {
                    session.order(&Order::Reclaim).await.context("cannot --reclaim")?;
                } else if trust_index {
                    session.order(&Order::TrustIndexes).await.context("cannot --trust-index")?;
                }
                return check(session, shared).await;
            }
            StoreCommand::Replicas { count, caution } => {
                say(said(session, Order::Reshape(Reshape::Replicas(count), caution)).await?)
            }
            StoreCommand::Retire { caution } => {
                say(said(session, Order::Reshape(Reshape::Retire, caution)).await?)
            }
        }
        Ok(Outcome::Complete)
    })
}

fn last_part(key: &[u8]) -> Result<PathBuf> {
    let name = &key[crate::base::path::name_offset(key)..];
    ensure!(recursive::is_file_name(name), "that key does not end in a file's name; give a FILE");
    Ok(Path::new(".").join(OsStr::from_bytes(name)))
}

async fn said(session: &mut Session, order: Order) -> Result<String> {
    match session.order(&order).await? {
        rpc::Outcome::Said(news) => Ok(news),
        _ => Err(unexpected()),
    }
}

/// Returns what the node says of it.
pub fn reshape(what: Reshape, caution: Caution, shared: &Shared) -> Result<String> {
    with_node(shared, async |node| {
        said(&mut Session::open(node).await?, Order::Reshape(what, caution)).await
    })
}

async fn list(
    session: &mut Session,
    bounds: [Option<OsString>; 2],
    limit: Option<usize>,
    shared: &Shared,
) -> Result<Outcome> {
    let [prefix, after] = bounds.map(|given| given.unwrap_or_default().into_vec());
    let mut table = Table::new(shared, &[("key", Type::Text), ("size", Type::Bytes)])?;
    let mut left = limit.unwrap_or(usize::MAX);
    let mut warning = None;
    let show = |outcome| {
        let page = match outcome {
            rpc::Outcome::Page(page) => page,
            rpc::Outcome::Warning(reason) => {
                warning = Some(reason);
                return Ok(true);
            }
            _ => return Err(unexpected()),
        };
        table.add(
            page.iter()
                .take(left)
                .map(|it| [Value::borrowed(it.key.bytes()), it.size.unwrap_or(0).into()]),
        )?;
        left = left.saturating_sub(page.len());
        Ok(left > 0)
    };
    session.follow(&Order::List { prefix, after }, show).await?;
    table.end(listing_outcome(warning))
}

/// Shows the node's warning about a listing, if it gave one.
fn listing_outcome(warning: Option<String>) -> Outcome {
    let Some(reason) = warning else { return Outcome::Complete };
    say(format!("glance: objects may have been left out: {reason}"));
    Outcome::SomethingMissing
}

async fn locate(session: &mut Session, key: Key, shared: &Shared) -> Result<Outcome> {
    let mut table =
        Table::new(shared, &[("block", Type::Number), ("node", Type::Text), ("disk", Type::Text)])?;
    let mut missing = 0;
    let show = |outcome| {
        let rpc::Outcome::Copies(copies) = outcome else { return Err(unexpected()) };
        missing += copies.iter().filter(|copy| copy.disk.is_none()).count();
        let row = |Copy { block, node, disk }| {
            [u64::from(block).into(), Value::text(node), text_or_null(disk)]
        };
        table.add(copies.into_iter().map(row)).map(|()| true)
    };
    session.follow(&Order::Locate(key), show).await?;
    let outcome =
        table.end(if missing == 0 { Outcome::Complete } else { Outcome::SomethingMissing });
    if missing > 0 {
        say(format!(
            "glance: copies that are missing, or on a node that is down: {missing}; `glance store check` mends what it can"
        ));
    }
    outcome
}

async fn check(session: &mut Session, shared: &Shared) -> Result<Outcome> {
    let counts = ["checked", "rotten", "copied", "reclaimed"].map(|name| (name, Type::Number));
    let mut table = Table::new(
        shared,
        &[&[("node", Type::Text)], &counts[..], &[("trouble", Type::Text)]].concat(),
    )?;
    let (mut rows, mut short, mut is_whole) = (Vec::new(), 0, true);
    let note = |outcome| {
        match outcome {
            rpc::Outcome::Checked(
                node,
                Tally { checked, rotten, copied, reclaimed, trouble, .. },
            ) => {
                is_whole &= trouble.is_none();
                rows.push([
                    Value::text(node),
                    checked.into(),
                    rotten.into(),
                    copied.into(),
                    reclaimed.into(),
                    text_or_null(trouble),
                ]);
            }
            rpc::Outcome::Wanting(key, is_lost) => {
                (is_whole, short) = (false, short + usize::from(!is_lost));
                is_lost.then(|| {
                    say(format!(
                        "glance: {key} cannot be read: too few sound copies can be reached"
                    ))
                });
            }
            rpc::Outcome::Warning(warning) => say(format!("glance: {warning}")),
            _ => return Err(unexpected()),
        }
        Ok(true)
    };
    session.follow(&Order::Check, note).await?;
    table.add(rows)?;
    if short > 0 {
        say(format!("glance: objects that still lack a copy: {short}"));
    }
    table.end(if is_whole { Outcome::Complete } else { Outcome::SomethingMissing })
}

pub fn run_disk(command: DiskCommand, shared: &Shared) -> Result<Outcome> {
    let whole = |path: &Path| absolute(path).map(|bytes| PathBuf::from(OsString::from_vec(bytes)));
    let change = match command {
        DiskCommand::List => None,
        DiskCommand::Add { disk, caution } => {
            Some(Order::AddDisk(DiskSpec { path: whole(&disk.path)?, ..disk }, caution))
        }
        DiskCommand::Remove { path, caution } => Some(Order::RemoveDisk(whole(&path)?, caution)),
    };
    with_node(shared, async |node| {
        let session = &mut Session::open(node).await?;
        if let Some(order) = change {
            say(said(session, order).await?);
        }
        let rpc::Outcome::Disks(disks) = session.order(&Order::Disks).await? else {
            return Err(unexpected());
        };
        print_sheet(members::disks(disks.iter()), &shared.looks).map(|()| Outcome::Complete)
    })
}
