//! A connection on which the node takes orders.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::frontend::cli::client::{self, lost};
use crate::rpc::{Channel, Extended, Extension, NetError, Order, Outcome, Request};

pub struct Session {
    channel: Channel,
    dir: PathBuf,
}

impl Session {
    pub async fn open(dir: &Path) -> Result<Self> {
        Ok(Self { channel: client::open(dir, Request::Orders).await?, dir: dir.into() })
    }

    pub async fn send(&mut self, order: &Order, body: &[u8]) -> Result<()> {
        self.send_extended(order, &Extension::default(), body).await
    }

    /// A node that has stopped listening has said why.
    pub async fn send_extended(
        &mut self,
        order: &Order,
        extension: &Extension,
        body: &[u8],
    ) -> Result<()> {
        let head = (order, extension);
        let Channel { sender, receiver } = &mut self.channel;
        // Its heartbeats are read meanwhile, so that a long put does not fill the socket with them.
        let outcome = {
            let mut sending = std::pin::pin!(sender.freight(&head, body));
            loop {
                tokio::select! {
                    biased;
                    outcome = &mut sending => break outcome,
                    () = receiver.has_spoken() => match receiver.freight().await {
                        Ok((Outcome::Failed(error), _)) => bail!(error),
                        Ok(_) => {}
                        Err(error) => break Err(error),
                    },
                }
            }
        };
        match outcome {
            Err(NetError::Closed) => self.next().await.map(drop),
            other => other.map_err(|error| lost(&self.dir, error)),
        }
    }

    /// It is never a failure.
    pub async fn next(&mut self) -> Result<Extended<Outcome>> {
        loop {
            let next = self.channel.receiver.extended_freight().await;
            let next = next.map_err(|error| lost(&self.dir, error))?;
            match next.head {
                Outcome::Working => {}
                Outcome::Failed(error) => bail!(error),
                _ => return Ok(next),
            }
        }
    }

    pub async fn order(&mut self, order: &Order) -> Result<Outcome> {
        self.send(order, &[]).await?;
        Ok(self.next().await?.head)
    }

    /// Shows each outcome but the last, until `each` says that it has had enough.
    pub async fn follow(
        &mut self,
        order: &Order,
        mut each: impl FnMut(Outcome) -> Result<bool>,
    ) -> Result<()> {
        let mut outcome = self.order(order).await?;
        while !matches!(outcome, Outcome::Done) && each(outcome)? {
            outcome = self.next().await?.head;
        }
        Ok(())
    }
}
