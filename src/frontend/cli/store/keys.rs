//! Runs `glance key`, which creates, lists and revokes the access keys for the S3 API.

use anyhow::Result;

use super::args::KeySubcommand;
use super::session::{StoreSession, block_on_with_state_dir};
use super::streaming_table::{StreamingTable, text_or_null};
use crate::frontend::cli::client::unexpected_reply_error;
use crate::frontend::cli::completeness::Completeness;
use crate::frontend::cli::global_args::GlobalArgs;
use crate::frontend::output::print_escaped_to_stderr;
use crate::query::{Value, ValueType};
use crate::rpc::{StoreCommand, StoreCommandReply};

/// The columns of `key create`, which is the only command that shows a key's secret.
const NEW_KEY_COLUMNS: &[(&str, ValueType)] = &[
    ("access_key", ValueType::Text),
    ("secret_key", ValueType::Text),
    ("bucket", ValueType::Text),
    ("endpoint", ValueType::Text),
];
const KEY_LIST_COLUMNS: &[(&str, ValueType)] =
    &[("access_key", ValueType::Text), ("bucket", ValueType::Text), ("created", ValueType::Time)];

pub fn run_key_command(subcommand: KeySubcommand, global: &GlobalArgs) -> Result<Completeness> {
    let is_create = matches!(subcommand, KeySubcommand::Create { .. });
    let command = match subcommand {
        KeySubcommand::Create { bucket } => StoreCommand::CreateKey(bucket),
        KeySubcommand::List => StoreCommand::ListKeys,
        KeySubcommand::Revoke { id } => StoreCommand::RevokeKey(id),
    };
    block_on_with_state_dir(global, async |state_dir| {
        // The table is made first, so that bad output flags fail before a key has been created.
        let columns = if is_create { NEW_KEY_COLUMNS } else { KEY_LIST_COLUMNS };
        let mut table = StreamingTable::new(&global.output, columns)?;
        match StoreSession::open(state_dir).await?.send_and_await_reply(&command).await? {
            StoreCommandReply::Done => return Ok(Completeness::Complete),
            StoreCommandReply::Keys(keys, endpoint) if is_create => {
                if endpoint.is_none() {
                    print_escaped_to_stderr(
                        "glance: this node does not serve S3; use one that was started with --s3",
                    );
                }
                table.print_rows(keys.into_iter().map(|key| {
                    let endpoint = text_or_null(endpoint.clone());
                    [
                        Value::text(key.id),
                        Value::text(key.secret),
                        Value::text(key.bucket),
                        endpoint,
                    ]
                }))?;
            }
            StoreCommandReply::Keys(keys, _) => table.print_rows(keys.into_iter().map(|key| {
                let created_nanos = i128::from(key.created) * 1000;
                [Value::text(key.id), Value::text(key.bucket), Value::Int(created_nanos)]
            }))?,
            _ => return Err(unexpected_reply_error()),
        }
        table.finish()?;
        Ok(Completeness::Complete)
    })
}
