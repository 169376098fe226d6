//! Runs the commands that an operator sends for the store, such as put, get, check and disk
//! changes. A client may send several commands on one connection, one after the other.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use super::authorization::{Action, Principal, authorize};
use super::disk_changes::DiskAdmin;
use super::layout_changes::LayoutAdmin;
use super::server_url::server_url;
use crate::rpc::connections::ClusterHandle;
use crate::rpc::{
    CommandExtension, ExtendedMessage, MessageReceiver, MessageSender, NodeAddress, RpcChannel,
    RpcError, StoreCommand, StoreCommandReply,
};
use crate::store::{BLOCK_BYTES, ObjectKey, ObjectMetadata, Store, StoreError};

/// How often a client is told that its command is still running.
const COMMAND_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// The most objects, or block locations, in one reply.
const MAX_ITEMS_PER_REPLY: usize = 1000;
/// How many objects `glance store check` examines at the same time.
const CONCURRENT_OBJECT_CHECKS: usize = 16;

enum StoreCommandError {
    /// The command failed, and the client should be told why.
    Failed(StoreError),
    /// The connection to the client broke, so it cannot be told anything.
    Disconnected(RpcError),
}

impl StoreCommandError {
    fn with_message(reason: impl std::fmt::Display) -> Self {
        Self::Failed(StoreError::Failed(format!("{reason:#}")))
    }
}

impl From<StoreError> for StoreCommandError {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}

/// Sends the replies to one command.
struct CommandReplier<'a> {
    sender: &'a mut MessageSender,
    /// A client of the first release cannot decode [`StoreCommandReply::Warning`].
    client_supports_warnings: bool,
}

impl CommandReplier<'_> {
    async fn send(&mut self, reply: StoreCommandReply) -> Result<(), StoreCommandError> {
        self.send_with_extension_and_body(reply, None, &[]).await
    }

    async fn send_with_extension_and_body(
        &mut self,
        reply: StoreCommandReply,
        extension: Option<&CommandExtension>,
        body: &[u8],
    ) -> Result<(), StoreCommandError> {
        let sent = self.sender.send_store_command_reply(&reply, extension, body).await;
        sent.map_err(StoreCommandError::Disconnected)
    }

    /// Awaits `work`, and meanwhile sends heartbeats so that the client does not time out.
    async fn await_while_sending_heartbeats<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Result<T, StoreCommandError> {
        let mut work = std::pin::pin!(work);
        loop {
            match tokio::time::timeout(COMMAND_HEARTBEAT_INTERVAL, &mut work).await {
                Ok(output) => return Ok(output),
                Err(_) => self.send(StoreCommandReply::Working).await?,
            }
        }
    }
}

/// Runs store commands on behalf of local users.
pub struct StoreCommandHandler {
    pub peers: ClusterHandle,
    pub store: Arc<Store>,
    pub layout_admin: LayoutAdmin,
    pub disk_admin: DiskAdmin,
    /// The address of this node's S3 server, which is shown with each new access key.
    pub s3_address: Option<NodeAddress>,
}

impl StoreCommandHandler {
    /// Runs commands from `channel` until the client disconnects.
    pub async fn serve(&self, channel: RpcChannel, principal: Principal) -> Result<(), RpcError> {
        let RpcChannel { mut sender, mut receiver } = channel;
        let permission = authorize(principal, Action::RunStoreCommand);
        if permission.is_ok() {
            // The content of a put may come from a slow pipe, so an operator is never timed out.
            receiver.read_timeout = None;
        }
        loop {
            let command = match receiver.receive_store_command().await {
                Err(error @ RpcError::Malformed(_)) => {
                    return send_failure(&mut sender, StoreError::failed(error)).await;
                }
                other => other?,
            };
            if let Err(denied) = permission {
                return send_failure(&mut sender, StoreError::failed(denied)).await;
            }
            let is_put = matches!(command.head, StoreCommand::Put(_));
            match self.run_command(command, &mut sender, &mut receiver).await {
                Ok(reply) => {
                    // Sending the optional fields, even empty, tells the client that this node
                    // understands them.
                    let extension = CommandExtension::default();
                    sender.send_store_command_reply(&reply, Some(&extension), &[]).await?;
                }
                Err(StoreCommandError::Disconnected(error)) => return Err(error),
                Err(StoreCommandError::Failed(error)) => {
                    send_failure(&mut sender, error).await?;
                    // More of a failed put's content may be on its way, and is not a new command.
                    if is_put {
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Runs one command, sending any intermediate replies, and returns its final reply.
    async fn run_command(
        &self,
        command: ExtendedMessage<StoreCommand>,
        sender: &mut MessageSender,
        receiver: &mut MessageReceiver,
    ) -> Result<StoreCommandReply, StoreCommandError> {
        self.peers.ensure_not_removed().map_err(StoreCommandError::with_message)?;
        let ExtendedMessage { head: command, extension, body } = command;
        let client = &mut CommandReplier { sender, client_supports_warnings: extension.is_some() };
        let store = &self.store;
        match command {
            StoreCommand::Put(key) => {
                let attributes = extension.and_then(|extension| extension.file_attributes);
                let metadata = attributes.map(ObjectMetadata::from_file_attributes);
                let put = self.put_object(key, metadata.unwrap_or_default(), body, receiver);
                client.await_while_sending_heartbeats(put).await??;
            }
            StoreCommand::PutNextBlock => {
                return Err(StoreCommandError::with_message("there is no put to go on with"));
            }
            StoreCommand::Get { key, start, end } => {
                self.get_object(&key, start..end, client).await?
            }
            StoreCommand::List { prefix, after } => {
                self.list_objects(prefix, after, client).await?
            }
            StoreCommand::Remove(key) => {
                client.await_while_sending_heartbeats(store.client.remove(key)).await??
            }
            StoreCommand::Locate(key) => {
                let locations = client
                    .await_while_sending_heartbeats(store.client.locate_block_copies(&key))
                    .await??;
                for chunk in locations.chunks(MAX_ITEMS_PER_REPLY) {
                    client.send(StoreCommandReply::Copies(chunk.to_vec())).await?;
                }
            }
            StoreCommand::CreateKey(bucket) => {
                let key = client
                    .await_while_sending_heartbeats(store.access_keys.create(bucket))
                    .await??;
                let s3_url = self.s3_address.as_ref().map(server_url);
                return Ok(StoreCommandReply::Keys(vec![key], s3_url));
            }
            StoreCommand::ListKeys => {
                let keys =
                    client.await_while_sending_heartbeats(store.access_keys.list()).await??;
                return Ok(StoreCommandReply::Keys(keys, None));
            }
            StoreCommand::RevokeKey(id) => {
                client.await_while_sending_heartbeats(store.access_keys.revoke(&id)).await??;
            }
            StoreCommand::Check => self.repair_and_report_missing_copies(client).await?,
            StoreCommand::AcceptSalvagedIndexes => {
                let outcome = client
                    .await_while_sending_heartbeats(store.admin.accept_salvaged_records())
                    .await?;
                outcome.map_err(StoreError::failed)?;
            }
            StoreCommand::Reclaim => {
                let outcome = client
                    .await_while_sending_heartbeats(store.admin.resume_garbage_collection())
                    .await?;
                outcome.map_err(StoreError::failed)?;
            }
            StoreCommand::ListDisks => {
                return Ok(StoreCommandReply::Disks(
                    store.local_replica.block_store.disk_reports(),
                ));
            }
            StoreCommand::AddDisk(disk, options) => {
                let change = self.disk_admin.add_disk(disk, options);
                return to_message_reply(client.await_while_sending_heartbeats(change).await?);
            }
            StoreCommand::RemoveDisk(path, options) => {
                let change = self.disk_admin.remove_disk(path, options);
                return to_message_reply(client.await_while_sending_heartbeats(change).await?);
            }
            StoreCommand::ChangeLayout(command, options) => {
                let change = self.layout_admin.change_layout(command, options);
                return to_message_reply(client.await_while_sending_heartbeats(change).await?);
            }
        }
        Ok(StoreCommandReply::Done)
    }

    /// Stores an object whose content is `first_block` and the blocks that follow on `receiver`. A
    /// block that is not full is the last.
    async fn put_object(
        &self,
        key: ObjectKey,
        metadata: ObjectMetadata,
        first_block: Vec<u8>,
        receiver: &mut MessageReceiver,
    ) -> Result<(), StoreError> {
        let has_more = first_block.len() == BLOCK_BYTES;
        let later_blocks = stream::try_unfold((receiver, has_more), receive_next_block);
        let mut upload = self.store.client.begin_upload(key);
        upload.write_stream(stream::iter([Ok(first_block)]).chain(later_blocks)).await?;
        upload.commit(metadata).await?;
        Ok(())
    }

    async fn get_object(
        &self,
        key: &ObjectKey,
        range: std::ops::Range<u64>,
        client: &mut CommandReplier<'_>,
    ) -> Result<(), StoreCommandError> {
        let mut download =
            client.await_while_sending_heartbeats(self.store.client.get(key, range)).await??;
        let file_attributes = download.metadata.file_attributes().map(<[u8]>::to_vec);
        let extension = CommandExtension { file_attributes };
        client
            .send_with_extension_and_body(
                StoreCommandReply::Size(download.size),
                Some(&extension),
                &[],
            )
            .await?;
        while let Some(chunk) =
            client.await_while_sending_heartbeats(download.chunks.try_next()).await??
        {
            client
                .send_with_extension_and_body(StoreCommandReply::ObjectData, None, &chunk)
                .await?;
        }
        Ok(())
    }

    async fn list_objects(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
        client: &mut CommandReplier<'_>,
    ) -> Result<(), StoreCommandError> {
        let mut pages = self.store.client.list_despite_index_damage(prefix, after);
        while let Some(page) = client.await_while_sending_heartbeats(pages.try_next()).await?? {
            if let Some(reason) = page.incomplete_reason {
                // A client that cannot be warned must not take an incomplete listing for a whole
                // one.
                if !client.client_supports_warnings {
                    return Err(StoreCommandError::with_message(reason));
                }
                client.send(StoreCommandReply::Warning(reason)).await?;
            }
            for chunk in page.objects.chunks(MAX_ITEMS_PER_REPLY) {
                client.send(StoreCommandReply::ListPage(chunk.to_vec())).await?;
            }
        }
        Ok(())
    }

    /// Has every node repair what it can, and then reports each object that still lacks copies.
    async fn repair_and_report_missing_copies(
        &self,
        client: &mut CommandReplier<'_>,
    ) -> Result<(), StoreCommandError> {
        for (node, tally) in client
            .await_while_sending_heartbeats(self.store.admin.scrub_and_repair_all_nodes())
            .await?
        {
            client
                .send(StoreCommandReply::Checked(self.store.cluster.node_name(node), tally))
                .await?;
        }
        if client.client_supports_warnings
            && let Some(reason) = self.store.status.garbage_collection_pause_reason()
        {
            let warning = format!(
                "{reason}, so blocks with no record are kept until `glance store check --reclaim`"
            );
            client.send(StoreCommandReply::Warning(warning)).await?;
        }
        // An incomplete listing needs no warning here: a node whose index is damaged has already
        // said so in its check result.
        let mut pages = self.store.client.list_despite_index_damage(Vec::new(), Vec::new());
        while let Some(page) = client.await_while_sending_heartbeats(pages.try_next()).await?? {
            let checks = stream::iter(page.objects)
                .map(|object| self.report_if_under_replicated(object.key))
                .buffered(CONCURRENT_OBJECT_CHECKS);
            let reports = client.await_while_sending_heartbeats(checks.collect::<Vec<_>>()).await?;
            for report in reports.into_iter().flatten() {
                client.send(report).await?;
            }
        }
        Ok(())
    }

    async fn report_if_under_replicated(&self, key: ObjectKey) -> Option<StoreCommandReply> {
        let is_unreadable = match self.store.client.locate_block_copies(&key).await {
            Ok(locations) if locations.iter().all(|location| location.disk.is_some()) => {
                return None;
            }
            Ok(locations) => {
                let mut by_block = locations.chunk_by(|left, right| left.block == right.block);
                by_block.any(|copies| copies.iter().all(|copy| copy.disk.is_none()))
            }
            // The object was removed after it was listed.
            Err(StoreError::NotFound(_)) => return None,
            Err(_) => true,
        };
        Some(StoreCommandReply::UnderReplicated(key, is_unreadable))
    }
}

/// The state of the stream of a put's blocks: the client, and whether it has another block to send.
type PutBlockStreamState<'a> = (&'a mut MessageReceiver, bool);

async fn receive_next_block(
    (receiver, has_more): PutBlockStreamState<'_>,
) -> Result<Option<(Vec<u8>, PutBlockStreamState<'_>)>, StoreError> {
    if !has_more {
        return Ok(None);
    }
    let next = receiver.receive_store_command().await;
    let Ok(ExtendedMessage { head: StoreCommand::PutNextBlock, body: block, .. }) = next else {
        return Err(StoreError::failed("the content was cut short"));
    };
    let has_more = block.len() == BLOCK_BYTES;
    Ok(Some((block, (receiver, has_more))))
}

fn to_message_reply(
    outcome: anyhow::Result<String>,
) -> Result<StoreCommandReply, StoreCommandError> {
    outcome.map(StoreCommandReply::Message).map_err(StoreCommandError::with_message)
}

async fn send_failure(sender: &mut MessageSender, error: StoreError) -> Result<(), RpcError> {
    sender.send_store_command_reply(&StoreCommandReply::Failed(error), None, &[]).await
}
