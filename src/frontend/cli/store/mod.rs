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

pub use args::{DiskSubcommand, StoreSubcommand};
pub use keys::KeySubcommand;

use super::Completeness;
use super::args::GlobalArgs;
use super::client::{self, unexpected_reply};
use crate::engine::walk::to_absolute_path;
use crate::frontend::output::{
    ColumnHeading, OutputFormat, Printer, members, print_message, print_table,
};
use crate::query::{PackedRows, Value, ValueType};
use crate::rpc::{self, ChangeOptions, LayoutCommand, StoreCommand};
use crate::store::{BlockLocation, DiskSpec, MaintenanceReport, ObjectKey};
use session::StoreSession;

fn key(bytes: Vec<u8>) -> Result<ObjectKey> {
    ObjectKey::try_from(bytes).map_err(|reason| anyhow!(reason))
}

fn with_node<T>(shared: &GlobalArgs, work: impl AsyncFnOnce(&Path) -> Result<T>) -> Result<T> {
    let node = client::require_state_dir(shared)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work(&node))
}

/// Prints rows as they come.
struct Table(Printer);

impl Table {
    fn new(shared: &GlobalArgs, columns: &[(&str, ValueType)]) -> Result<Self> {
        let headings =
            columns.iter().map(|(name, value_type)| ColumnHeading::new(name, *value_type));
        let format = OutputFormat::from_flags(&shared.output)?
            .unwrap_or(OutputFormat::Table { path_last: false });
        Ok(Self(Printer::new(format, headings.collect(), &shared.output, &TimeZone::system())?))
    }

    fn add<'a, const N: usize>(
        &mut self,
        batch: impl IntoIterator<Item = [Value<'a>; N]>,
    ) -> Result<()> {
        let mut rows = PackedRows::default();
        batch.into_iter().for_each(|row| rows.push(row));
        self.0.print_batch(&rows)
    }

    fn end(self, outcome: Completeness) -> Result<Completeness> {
        self.0.finish(&[], None).map(|()| outcome)
    }
}

fn text_or_null(text: Option<String>) -> Value<'static> {
    text.map_or(Value::Null, Value::text)
}

pub fn run(command: StoreSubcommand, shared: &GlobalArgs) -> Result<Completeness> {
    with_node(shared, async |node| {
        let (session, bar) = (&mut StoreSession::open(node).await?, transfer::progress_bar());
        match command {
            StoreSubcommand::Put { file, key, recursive: true } => {
                return recursive::put(node, &file, &key).await;
            }
            StoreSubcommand::Put { file, key: given, .. } => {
                let name = file
                    .file_name()
                    .filter(|name| given.as_bytes().ends_with(b"/") && *name != "-");
                let key = key([given.as_bytes(), name.unwrap_or_default().as_bytes()].concat())?;
                bar.set_length(std::fs::metadata(&file).map_or(0, |about| about.len()));
                transfer::put(session, &file, key, Vec::new(), &bar).await?;
            }
            StoreSubcommand::Get { key, file, recursive: true, .. } => {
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
            StoreSubcommand::Get { key: given, file, range, .. } => {
                let key = key(given.into_vec())?;
                let target = match file {
                    Some(dir) if dir.is_dir() => dir.join(last_part(key.as_bytes())?),
                    given => given.map_or_else(|| last_part(key.as_bytes()), Ok)?,
                };
                let range = range.unwrap_or(transfer::WHOLE_OBJECT);
                transfer::get(session, &key, range, |_| Ok(target.clone()), &bar).await?;
            }
            StoreSubcommand::Ls { prefix, after, limit } => {
                return list(session, [prefix, after], limit, shared).await;
            }
            StoreSubcommand::Rm { key, recursive: true } => {
                return recursive::remove(node, &key).await;
            }
            StoreSubcommand::Rm { key: given, .. } => {
                drop(session.execute(&StoreCommand::Remove(key(given.into_vec())?)).await?)
            }
            StoreSubcommand::Where { key: given } => {
                return locate(session, key(given.into_vec())?, shared).await;
            }
            StoreSubcommand::Check { trust_index, reclaim } => {
                if reclaim {
                    session.execute(&StoreCommand::Reclaim).await.context("cannot --reclaim")?;
                } else if trust_index {
                    session
                        .execute(&StoreCommand::TrustIndexes)
                        .await
                        .context("cannot --trust-index")?;
                }
                return check(session, shared).await;
            }
            StoreSubcommand::Replicas { count, caution } => print_message(
                said(
                    session,
                    StoreCommand::ChangeLayout(LayoutCommand::SetReplicas(count), caution),
                )
                .await?,
            ),
            StoreSubcommand::Retire { caution } => print_message(
                said(session, StoreCommand::ChangeLayout(LayoutCommand::RetireOldLayouts, caution))
                    .await?,
            ),
        }
        Ok(Completeness::Complete)
    })
}

fn last_part(key: &[u8]) -> Result<PathBuf> {
    let name = &key[crate::base::path::name_offset(key)..];
    ensure!(recursive::is_file_name(name), "that key does not end in a file's name; give a FILE");
    Ok(Path::new(".").join(OsStr::from_bytes(name)))
}

async fn said(session: &mut StoreSession, order: StoreCommand) -> Result<String> {
    match session.execute(&order).await? {
        rpc::StoreCommandReply::Message(news) => Ok(news),
        _ => Err(unexpected_reply()),
    }
}

/// Returns what the node says of it.
pub fn reshape(what: LayoutCommand, caution: ChangeOptions, shared: &GlobalArgs) -> Result<String> {
    with_node(shared, async |node| {
        said(&mut StoreSession::open(node).await?, StoreCommand::ChangeLayout(what, caution)).await
    })
}

async fn list(
    session: &mut StoreSession,
    bounds: [Option<OsString>; 2],
    limit: Option<usize>,
    shared: &GlobalArgs,
) -> Result<Completeness> {
    let [prefix, after] = bounds.map(|given| given.unwrap_or_default().into_vec());
    let mut table = Table::new(shared, &[("key", ValueType::Text), ("size", ValueType::Bytes)])?;
    let mut left = limit.unwrap_or(usize::MAX);
    let mut warning = None;
    let show =
        |outcome| {
            let page = match outcome {
                rpc::StoreCommandReply::ListPage(page) => page,
                rpc::StoreCommandReply::Warning(reason) => {
                    warning = Some(reason);
                    return Ok(true);
                }
                _ => return Err(unexpected_reply()),
            };
            table.add(page.iter().take(left).map(|it| {
                [Value::borrowed_text(it.key.as_bytes()), it.size.unwrap_or(0).into()]
            }))?;
            left = left.saturating_sub(page.len());
            Ok(left > 0)
        };
    session.for_each_reply(&StoreCommand::List { prefix, after }, show).await?;
    table.end(listing_outcome(warning))
}

/// Shows the node's warning about a listing, if it gave one.
fn listing_outcome(warning: Option<String>) -> Completeness {
    let Some(reason) = warning else { return Completeness::Complete };
    print_message(format!("glance: objects may have been left out: {reason}"));
    Completeness::Incomplete
}

async fn locate(
    session: &mut StoreSession,
    key: ObjectKey,
    shared: &GlobalArgs,
) -> Result<Completeness> {
    let mut table = Table::new(
        shared,
        &[("block", ValueType::Number), ("node", ValueType::Text), ("disk", ValueType::Text)],
    )?;
    let mut missing = 0;
    let show = |outcome| {
        let rpc::StoreCommandReply::Copies(copies) = outcome else {
            return Err(unexpected_reply());
        };
        missing += copies.iter().filter(|copy| copy.disk.is_none()).count();
        let row = |BlockLocation { block, node, disk }| {
            [u64::from(block).into(), Value::text(node), text_or_null(disk)]
        };
        table.add(copies.into_iter().map(row)).map(|()| true)
    };
    session.for_each_reply(&StoreCommand::Locate(key), show).await?;
    let outcome =
        table.end(if missing == 0 { Completeness::Complete } else { Completeness::Incomplete });
    if missing > 0 {
        print_message(format!(
            "glance: copies that are missing, or on a node that is down: {missing}; `glance store check` mends what it can"
        ));
    }
    outcome
}

async fn check(session: &mut StoreSession, shared: &GlobalArgs) -> Result<Completeness> {
    let counts = ["checked", "rotten", "copied", "reclaimed"].map(|name| (name, ValueType::Number));
    let mut table = Table::new(
        shared,
        &[&[("node", ValueType::Text)], &counts[..], &[("trouble", ValueType::Text)]].concat(),
    )?;
    let (mut rows, mut short, mut is_whole) = (Vec::new(), 0, true);
    let note = |outcome| {
        match outcome {
            rpc::StoreCommandReply::Checked(
                node,
                MaintenanceReport {
                    checked,
                    corrupt: rotten,
                    copied,
                    reclaimed,
                    error: trouble,
                    ..
                },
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
            rpc::StoreCommandReply::UnderReplicated(key, is_lost) => {
                (is_whole, short) = (false, short + usize::from(!is_lost));
                is_lost.then(|| {
                    print_message(format!(
                        "glance: {key} cannot be read: too few sound copies can be reached"
                    ))
                });
            }
            rpc::StoreCommandReply::Warning(warning) => print_message(format!("glance: {warning}")),
            _ => return Err(unexpected_reply()),
        }
        Ok(true)
    };
    session.for_each_reply(&StoreCommand::Check, note).await?;
    table.add(rows)?;
    if short > 0 {
        print_message(format!("glance: objects that still lack a copy: {short}"));
    }
    table.end(if is_whole { Completeness::Complete } else { Completeness::Incomplete })
}

pub fn run_disk(command: DiskSubcommand, shared: &GlobalArgs) -> Result<Completeness> {
    let whole =
        |path: &Path| to_absolute_path(path).map(|bytes| PathBuf::from(OsString::from_vec(bytes)));
    let change = match command {
        DiskSubcommand::List => None,
        DiskSubcommand::Add { disk, caution } => {
            Some(StoreCommand::AddDisk(DiskSpec { path: whole(&disk.path)?, ..disk }, caution))
        }
        DiskSubcommand::Remove { path, caution } => {
            Some(StoreCommand::RemoveDisk(whole(&path)?, caution))
        }
    };
    with_node(shared, async |node| {
        let session = &mut StoreSession::open(node).await?;
        if let Some(order) = change {
            print_message(said(session, order).await?);
        }
        let rpc::StoreCommandReply::Disks(disks) =
            session.execute(&StoreCommand::ListDisks).await?
        else {
            return Err(unexpected_reply());
        };
        print_table(members::disk_table(disks.iter()), &shared.output)
            .map(|()| Completeness::Complete)
    })
}
