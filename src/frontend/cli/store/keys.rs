//! `key`.

use anyhow::Result;
use clap::Subcommand;

use super::{
    Completeness, GlobalArgs, StoreSession, Table, text_or_null, unexpected_reply, with_node,
};
use crate::frontend::output::print_message;
use crate::query::{Value, ValueType};
use crate::rpc::{self, StoreCommand};

#[derive(Subcommand)]
pub enum KeySubcommand {
    /// Make a key that may do anything in one bucket, and the bucket if need be
    Create {
        /// The bucket that it opens
        bucket: String,
    },
    /// The keys, without their secrets
    List,
    /// End a key, and the URLs that were signed with it, on every node at once
    Revoke {
        /// Its access key
        id: String,
    },
}

impl KeySubcommand {
    pub fn run(self, shared: &GlobalArgs) -> Result<Completeness> {
        with_node(shared, async |node| {
            let (order, is_new) = match self {
                Self::Create { bucket } => (StoreCommand::CreateKey(bucket), true),
                Self::List => (StoreCommand::ListKeys, false),
                Self::Revoke { id } => (StoreCommand::RevokeKey(id), false),
            };
            let columns = match is_new {
                true => &["access_key", "secret_key", "bucket", "endpoint"]
                    .map(|it| (it, ValueType::Text))[..],
                false => &[
                    ("access_key", ValueType::Text),
                    ("bucket", ValueType::Text),
                    ("created", ValueType::Time),
                ],
            };
            // A flag that is refused must not cost a key.
            let mut table = Table::new(shared, columns)?;
            match StoreSession::open(node).await?.execute(&order).await? {
                rpc::StoreCommandReply::Done => return Ok(Completeness::Complete),
                rpc::StoreCommandReply::Keys(keys, endpoint) if is_new => {
                    if endpoint.is_none() {
                        print_message(
                            "glance: this node does not serve S3; use one that was started with --s3",
                        );
                    }
                    table.add(keys.into_iter().map(|it| {
                        [Some(it.id), Some(it.secret), Some(it.bucket), endpoint.clone()]
                            .map(text_or_null)
                    }))?
                }
                rpc::StoreCommandReply::Keys(keys, _) => table.add(keys.into_iter().map(|it| {
                    [
                        Value::text(it.id),
                        Value::text(it.bucket),
                        Value::Int(i128::from(it.created) * 1000),
                    ]
                }))?,
                _ => return Err(unexpected_reply()),
            }
            table.end(Completeness::Complete)
        })
    }
}
