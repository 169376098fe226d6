//! Runs the subcommands of `glance store` that print a table: `ls`, `where` and `check`.

use std::ops::ControlFlow;

use anyhow::Result;

use super::session::StoreSession;
use super::streaming_table::{StreamingTable, text_or_null};
use crate::frontend::cli::client::unexpected_reply_error;
use crate::frontend::cli::completeness::Completeness;
use crate::frontend::output::{OutputOptions, print_escaped_to_stderr};
use crate::query::{Value, ValueType};
use crate::rpc::{StoreCommand, StoreCommandReply};
use crate::store::{BlockLocation, ObjectKey};

/// Prints the key and size of up to `limit` objects whose keys start with `prefix` and follow `after`.
pub async fn print_object_listing(
    session: &mut StoreSession,
    prefix: Vec<u8>,
    after: Vec<u8>,
    limit: Option<usize>,
    options: &OutputOptions,
) -> Result<Completeness> {
    let mut table =
        StreamingTable::new(options, &[("key", ValueType::Text), ("size", ValueType::Bytes)])?;
    let mut remaining = limit.unwrap_or(usize::MAX);
    let mut warning = None;
    let on_reply = |reply| {
        match reply {
            StoreCommandReply::ListPage(page) => {
                table.print_rows(page.iter().take(remaining).map(|object| {
                    [Value::borrowed_text(object.key.as_bytes()), object.size.unwrap_or(0).into()]
                }))?;
                remaining = remaining.saturating_sub(page.len());
                if remaining == 0 {
                    return Ok(ControlFlow::Break(()));
                }
            }
            StoreCommandReply::Warning(reason) => warning = Some(reason),
            _ => return Err(unexpected_reply_error()),
        }
        Ok(ControlFlow::Continue(()))
    };
    session.send_and_handle_each_reply(&StoreCommand::List { prefix, after }, on_reply).await?;
    let completeness = report_listing_warning(warning);
    table.finish()?;
    Ok(completeness)
}

/// Prints the node's warning that a listing may lack objects, and returns whether it is complete.
pub fn report_listing_warning(warning: Option<String>) -> Completeness {
    let Some(reason) = warning else { return Completeness::Complete };
    print_escaped_to_stderr(format!("glance: objects may have been left out: {reason}"));
    Completeness::Incomplete
}

/// Prints the node and the disk of each copy of each block of an object.
pub async fn print_block_locations(
    session: &mut StoreSession,
    key: ObjectKey,
    options: &OutputOptions,
) -> Result<Completeness> {
    let columns =
        [("block", ValueType::Number), ("node", ValueType::Text), ("disk", ValueType::Text)];
    let mut table = StreamingTable::new(options, &columns)?;
    let mut missing_count = 0;
    let on_reply = |reply| {
        let StoreCommandReply::Copies(copies) = reply else { return Err(unexpected_reply_error()) };
        missing_count += copies.iter().filter(|copy| copy.disk.is_none()).count();
        table.print_rows(copies.into_iter().map(|BlockLocation { block, node, disk }| {
            [u64::from(block).into(), Value::text(node), text_or_null(disk)]
        }))?;
        Ok(ControlFlow::Continue(()))
    };
    session.send_and_handle_each_reply(&StoreCommand::Locate(key), on_reply).await?;
    let printed = table.finish();
    if missing_count > 0 {
        print_escaped_to_stderr(format!(
            "glance: copies that are missing, or on a node that is down: {missing_count}; `glance store check` mends what it can"
        ));
    }
    printed?;
    Ok(Completeness::complete_if(missing_count == 0))
}

/// Has every node verify and repair its copies, and prints what each of them found.
pub async fn scrub_store_and_print_report(
    session: &mut StoreSession,
    options: &OutputOptions,
) -> Result<Completeness> {
    let columns = [
        ("node", ValueType::Text),
        ("checked", ValueType::Number),
        ("rotten", ValueType::Number),
        ("copied", ValueType::Number),
        ("reclaimed", ValueType::Number),
        ("trouble", ValueType::Text),
    ];
    let mut table = StreamingTable::new(options, &columns)?;
    let mut rows = Vec::new();
    let mut under_replicated_count = 0;
    let mut is_healthy = true;
    let on_reply = |reply| {
        match reply {
            StoreCommandReply::Checked(node, report) => {
                is_healthy &= report.error.is_none();
                rows.push([
                    Value::text(node),
                    report.checked.into(),
                    report.corrupt.into(),
                    report.copied.into(),
                    report.deleted_copies.into(),
                    text_or_null(report.error),
                ]);
            }
            StoreCommandReply::UnderReplicated(key, is_unreadable) => {
                is_healthy = false;
                if is_unreadable {
                    print_escaped_to_stderr(format!(
                        "glance: {key} cannot be read: too few sound copies can be reached"
                    ));
                } else {
                    under_replicated_count += 1;
                }
            }
            StoreCommandReply::Warning(warning) => {
                print_escaped_to_stderr(format!("glance: {warning}"))
            }
            _ => return Err(unexpected_reply_error()),
        }
        Ok(ControlFlow::Continue(()))
    };
    session.send_and_handle_each_reply(&StoreCommand::Check, on_reply).await?;
    table.print_rows(rows)?;
    if under_replicated_count > 0 {
        print_escaped_to_stderr(format!(
            "glance: objects that still lack a copy: {under_replicated_count}"
        ));
    }
    table.finish()?;
    Ok(Completeness::complete_if(is_healthy))
}
