//! `key`.

use anyhow::Result;
use clap::Subcommand;

use super::{Outcome, Session, Shared, Table, text_or_null, unexpected, with_node};
use crate::frontend::output::say;
use crate::query::{Type, Value};
use crate::rpc::{self, Order};

#[derive(Subcommand)]
pub enum KeyCommand {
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

impl KeyCommand {
    pub fn run(self, shared: &Shared) -> Result<Outcome> {
        with_node(shared, async |node| {
            let (order, is_new) = match self {
                Self::Create { bucket } => (Order::CreateKey(bucket), true),
                Self::List => (Order::ListKeys, false),
                Self::Revoke { id } => (Order::RevokeKey(id), false),
            };
            let columns = match is_new {
                true => {
                    &["access_key", "secret_key", "bucket", "endpoint"].map(|it| (it, Type::Text))[..]
                }
                false => {
                    &[("access_key", Type::Text), ("bucket", Type::Text), ("created", Type::Time)]
                }
            };
            // A flag that is refused must not cost a key.
            let mut table = Table::new(shared, columns)?;
            match Session::open(node).await?.order(&order).await? {
                rpc::Outcome::Done => return Ok(Outcome::Complete),
                rpc::Outcome::Keys(keys, endpoint) if is_new => {
                    if endpoint.is_none() {
                        say(
                            "glance: this node does not serve S3; use one that was started with --s3",
                        );
                    }
                    table.add(keys.into_iter().map(|it| {
                        [Some(it.id), Some(it.secret), Some(it.bucket), endpoint.clone()]
                            .map(text_or_null)
                    }))?
                }
                rpc::Outcome::Keys(keys, _) => table.add(keys.into_iter().map(|it| {
                    [
                        Value::text(it.id),
                        Value::text(it.bucket),
                        Value::Int(i128::from(it.created) * 1000),
                    ]
                }))?,
                _ => return Err(unexpected()),
            }
            table.end(Outcome::Complete)
        })
    }
}
