//! A connection to the local node, over which the client sends store commands one after another.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::frontend::cli::client::{self, explain_rpc_error, unexpected_reply_error};
use crate::frontend::cli::global_args::GlobalArgs;
use crate::rpc::{
    CommandExtension, ExtendedMessage, RpcChannel, RpcError, RpcRequest, StoreCommand,
    StoreCommandReply,
};

/// Finds the local node, and runs `work` with its state directory on a single-threaded runtime.
pub fn block_on_with_state_dir<T>(
    global: &GlobalArgs,
    work: impl AsyncFnOnce(&Path) -> Result<T>,
) -> Result<T> {
    let state_dir = client::require_state_dir(global)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(work(&state_dir))
}

/// An open connection on which the node accepts store commands.
pub struct StoreSession {
    channel: RpcChannel,
    state_dir: PathBuf,
}

impl StoreSession {
    pub async fn open(state_dir: &Path) -> Result<Self> {
        let channel = client::connect_and_send(state_dir, RpcRequest::StoreCommands).await?;
        Ok(Self { channel, state_dir: state_dir.into() })
    }

    /// Sends a command that has no file attributes and no content.
    pub async fn send(&mut self, command: &StoreCommand) -> Result<()> {
        self.send_with_content(command, &CommandExtension::default(), &[]).await
    }

    /// Sends a command together with its optional fields (`extension`) and a block of the object's
    /// content.
    pub async fn send_with_content(
        &mut self,
        command: &StoreCommand,
        extension: &CommandExtension,
        content: &[u8],
    ) -> Result<()> {
        let RpcChannel { sender, receiver } = &mut self.channel;
        // The node's heartbeats are read while sending, so that a long put does not fill the socket
        // with them.
        let result = {
            let mut sending =
                std::pin::pin!(sender.send_store_command(command, extension, content));
            loop {
                tokio::select! {
                    biased;
                    result = &mut sending => break result,
                    () = receiver.wait_until_readable() => match receiver.receive_store_command_reply().await {
                        Ok(ExtendedMessage { head: StoreCommandReply::Failed(error), .. }) => bail!(error),
                        Ok(_) => {}
                        Err(error) => break Err(error),
                    },
                }
            }
        };
        match result {
            // A node that closes the connection first sends the reason, so that reply is read.
            Err(RpcError::Closed) => self.next_reply().await.map(drop),
            other => other.map_err(|error| explain_rpc_error(&self.state_dir, error)),
        }
    }

    /// Waits for the next reply. It skips heartbeats, and turns a reply of failure into an error.
    pub async fn next_reply(&mut self) -> Result<ExtendedMessage<StoreCommandReply>> {
        loop {
            let received = self.channel.receiver.receive_store_command_reply().await;
            let reply = received.map_err(|error| explain_rpc_error(&self.state_dir, error))?;
            match reply.head {
                StoreCommandReply::Working => {}
                StoreCommandReply::Failed(error) => bail!(error),
                _ => return Ok(reply),
            }
        }
    }

    /// Sends a command, and returns its first reply.
    pub async fn send_and_await_reply(
        &mut self,
        command: &StoreCommand,
    ) -> Result<StoreCommandReply> {
        self.send(command).await?;
        Ok(self.next_reply().await?.head)
    }

    /// Sends a command whose reply is a message for the user, and returns that message.
    pub async fn send_and_await_user_message(&mut self, command: &StoreCommand) -> Result<String> {
        match self.send_and_await_reply(command).await? {
            StoreCommandReply::Message(message) => Ok(message),
            _ => Err(unexpected_reply_error()),
        }
    }

    /// Sends a command, and calls `on_reply` for each reply until the node is done or it returns `Break`.
    pub async fn send_and_handle_each_reply(
        &mut self,
        command: &StoreCommand,
        mut on_reply: impl FnMut(StoreCommandReply) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut reply = self.send_and_await_reply(command).await?;
        while !matches!(reply, StoreCommandReply::Done) && on_reply(reply)?.is_continue() {
            reply = self.next_reply().await?.head;
        }
        Ok(())
    }
}
