//! A connection on which the node takes orders.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::frontend::cli::client::{self, connection_error};
use crate::rpc::{
    CommandExtension, ExtendedMessage, RpcChannel, RpcError, RpcRequest, StoreCommand,
    StoreCommandReply,
};

pub struct StoreSession {
    channel: RpcChannel,
    dir: PathBuf,
}

impl StoreSession {
    pub async fn open(dir: &Path) -> Result<Self> {
        Ok(Self {
            channel: client::connect_and_send(dir, RpcRequest::StoreCommands).await?,
            dir: dir.into(),
        })
    }

    pub async fn send(&mut self, order: &StoreCommand, body: &[u8]) -> Result<()> {
        self.send_extended(order, &CommandExtension::default(), body).await
    }

    /// A node that has stopped listening has said why.
    pub async fn send_extended(
        &mut self,
        order: &StoreCommand,
        extension: &CommandExtension,
        body: &[u8],
    ) -> Result<()> {
        let head = (order, extension);
        let RpcChannel { sender, receiver } = &mut self.channel;
        // Its heartbeats are read meanwhile, so that a long put does not fill the socket with them.
        let outcome = {
            let mut sending = std::pin::pin!(sender.send_postcard(&head, body));
            loop {
                tokio::select! {
                    biased;
                    outcome = &mut sending => break outcome,
                    () = receiver.wait_until_readable() => match receiver.receive_postcard().await {
                        Ok((StoreCommandReply::Failed(error), _)) => bail!(error),
                        Ok(_) => {}
                        Err(error) => break Err(error),
                    },
                }
            }
        };
        match outcome {
            Err(RpcError::Closed) => self.next_reply().await.map(drop),
            other => other.map_err(|error| connection_error(&self.dir, error)),
        }
    }

    /// It is never a failure.
    pub async fn next_reply(&mut self) -> Result<ExtendedMessage<StoreCommandReply>> {
        loop {
            let next = self.channel.receiver.receive_extended_postcard().await;
            let next = next.map_err(|error| connection_error(&self.dir, error))?;
            match next.head {
                StoreCommandReply::Working => {}
                StoreCommandReply::Failed(error) => bail!(error),
                _ => return Ok(next),
            }
        }
    }

    pub async fn execute(&mut self, order: &StoreCommand) -> Result<StoreCommandReply> {
        self.send(order, &[]).await?;
        Ok(self.next_reply().await?.head)
    }

    /// Shows each outcome but the last, until `each` says that it has had enough.
    pub async fn for_each_reply(
        &mut self,
        order: &StoreCommand,
        mut each: impl FnMut(StoreCommandReply) -> Result<bool>,
    ) -> Result<()> {
        let mut outcome = self.execute(order).await?;
        while !matches!(outcome, StoreCommandReply::Done) && each(outcome)? {
            outcome = self.next_reply().await?.head;
        }
        Ok(())
    }
}
