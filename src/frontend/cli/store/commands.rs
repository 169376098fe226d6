//! Dispatches the subcommands of `glance store`.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::args::StoreSubcommand;
use super::object_names::{default_download_path, parse_object_key, without_trailing_slash};
use super::session::{StoreSession, block_on_with_state_dir};
use super::{recursive, reports, transfer};
use crate::frontend::cli::completeness::Completeness;
use crate::frontend::cli::global_args::GlobalArgs;
use crate::frontend::output::print_escaped_to_stderr;
use crate::rpc::{DataMoveOptions, LayoutCommand, StoreCommand};

pub fn run_store_command(command: StoreSubcommand, global: &GlobalArgs) -> Result<Completeness> {
    block_on_with_state_dir(global, async |state_dir| {
        let session = &mut StoreSession::open(state_dir).await?;
        match command {
            StoreSubcommand::Put { file, key, recursive: true } => {
                recursive::put_directory(state_dir, &file, &key).await
            }
            StoreSubcommand::Put { file, key, .. } => put_file(session, &file, &key).await,
            StoreSubcommand::Get { key, file, recursive: true, .. } => {
                let dir = match file {
                    Some(dir) => dir,
                    None => default_download_path(without_trailing_slash(&key))?,
                };
                recursive::get_prefix(state_dir, &key, &dir).await
            }
            StoreSubcommand::Get { key, file, range, .. } => {
                get_file(session, key, file, range).await
            }
            StoreSubcommand::Ls { prefix, after, limit } => {
                let prefix = prefix.unwrap_or_default().into_vec();
                let after = after.unwrap_or_default().into_vec();
                reports::print_object_listing(session, prefix, after, limit, &global.output).await
            }
            StoreSubcommand::Rm { key, recursive: true } => {
                recursive::remove_prefix(state_dir, &key).await
            }
            StoreSubcommand::Rm { key, .. } => {
                session
                    .send_and_await_reply(&StoreCommand::Remove(parse_object_key(key.into_vec())?))
                    .await?;
                Ok(Completeness::Complete)
            }
            StoreSubcommand::Where { key } => {
                reports::print_block_locations(
                    session,
                    parse_object_key(key.into_vec())?,
                    &global.output,
                )
                .await
            }
            StoreSubcommand::Check { trust_index, reclaim } => {
                if reclaim {
                    session
                        .send_and_await_reply(&StoreCommand::Reclaim)
                        .await
                        .context("cannot --reclaim")?;
                } else if trust_index {
                    session
                        .send_and_await_reply(&StoreCommand::AcceptSalvagedIndexes)
                        .await
                        .context("cannot --trust-index")?;
                }
                reports::scrub_store_and_print_report(session, &global.output).await
            }
            StoreSubcommand::Replicas { count, options } => {
                change_layout_and_print(session, LayoutCommand::SetReplicas(count), options).await
            }
            StoreSubcommand::Retire { options } => {
                change_layout_and_print(session, LayoutCommand::RetireOldLayouts, options).await
            }
        }
    })
}

async fn put_file(
    session: &mut StoreSession,
    file: &Path,
    given_key: &OsStr,
) -> Result<Completeness> {
    let mut key = given_key.as_bytes().to_vec();
    if let Some(name) = file.file_name()
        && key.ends_with(b"/")
        && name != "-"
    {
        key.extend(name.as_bytes());
    }
    let key = parse_object_key(key)?;
    let bar = transfer::progress_bar();
    bar.set_length(std::fs::metadata(file).map_or(0, |metadata| metadata.len()));
    transfer::upload(session, file, key, Vec::new(), &bar).await?;
    Ok(Completeness::Complete)
}

async fn get_file(
    session: &mut StoreSession,
    key: OsString,
    file: Option<PathBuf>,
    range: Option<Range<u64>>,
) -> Result<Completeness> {
    let key = parse_object_key(key.into_vec())?;
    let target = match file {
        Some(dir) if dir.is_dir() => dir.join(default_download_path(key.as_bytes())?),
        Some(file) => file,
        None => default_download_path(key.as_bytes())?,
    };
    let range = range.unwrap_or(transfer::WHOLE_OBJECT_RANGE);
    let bar = transfer::progress_bar();
    transfer::download(session, &key, range, |_| Ok(target.clone()), &bar).await?;
    Ok(Completeness::Complete)
}

async fn change_layout_and_print(
    session: &mut StoreSession,
    change: LayoutCommand,
    options: DataMoveOptions,
) -> Result<Completeness> {
    print_escaped_to_stderr(
        session.send_and_await_user_message(&StoreCommand::ChangeLayout(change, options)).await?,
    );
    Ok(Completeness::Complete)
}

/// Asks the node for a change that may move objects, and returns its description of what moves.
pub fn change_layout(
    change: LayoutCommand,
    options: DataMoveOptions,
    global: &GlobalArgs,
) -> Result<String> {
    block_on_with_state_dir(global, async |state_dir| {
        let mut session = StoreSession::open(state_dir).await?;
        session.send_and_await_user_message(&StoreCommand::ChangeLayout(change, options)).await
    })
}
