//! Carries out an operator's orders for the store.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use super::Node;
use super::node_handle::server_url;
use crate::rpc::{
    CommandExtension, ExtendedMessage, MessageReceiver, MessageSender, RpcChannel, RpcError,
    StoreCommand, StoreCommandReply,
};
use crate::store::{BLOCK_BYTES, ObjectKey, ObjectMetadata, StoreError};

/// How often a client hears that its order is still being worked on.
const HEARTBEAT: Duration = Duration::from_secs(2);

enum Failure {
    Order(StoreError),
    /// The client has gone.
    Net(RpcError),
}

impl<T: Into<StoreError>> From<T> for Failure {
    fn from(error: T) -> Self {
        Self::Order(error.into())
    }
}

/// Says now and then that the work goes on.
async fn working<T>(
    sender: &mut MessageSender,
    work: impl Future<Output = T>,
) -> Result<T, Failure> {
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(HEARTBEAT, &mut work).await {
            Ok(outcome) => return Ok(outcome),
            Err(_) => tell(sender, StoreCommandReply::Working, &[]).await?,
        }
    }
}

async fn tell(
    sender: &mut MessageSender,
    outcome: StoreCommandReply,
    body: &[u8],
) -> Result<(), Failure> {
    sender.send_postcard(&outcome, body).await.map_err(Failure::Net)
}

/// Takes the client, and whether it has more of a put to send.
async fn next_piece(
    (client, has_more): (&mut MessageReceiver, bool),
) -> Result<Option<(Vec<u8>, (&mut MessageReceiver, bool))>, String> {
    if !has_more {
        return Ok(None);
    }
    let Ok((StoreCommand::PutNextBlock, piece)) = client.receive_postcard().await else {
        return Err("the content was cut short".into());
    };
    let has_more = piece.len() == BLOCK_BYTES;
    Ok(Some((piece, (client, has_more))))
}

impl Node {
    pub(super) async fn take_orders(
        &self,
        channel: RpcChannel,
        is_operator: bool,
    ) -> Result<(), RpcError> {
        let RpcChannel { mut sender, mut receiver } = channel;
        receiver.read_timeout = receiver.read_timeout.filter(|_| !is_operator);
        loop {
            let order: ExtendedMessage<StoreCommand> = match receiver
                .receive_extended_postcard()
                .await
            {
                Err(error @ RpcError::Malformed(_)) => {
                    return sender
                        .send_postcard(&StoreCommandReply::Failed(error.to_string().into()), &[])
                        .await;
                }
                other => other?,
            };
            let (is_put, standing) =
                (matches!(order.head, StoreCommand::Put(_)), self.check_standing());
            let outcome = match standing {
                _ if !is_operator => Err(format!(
                    "{} may use the store or change the cluster; use sudo",
                    super::OPERATORS
                )
                .into()),
                Err(error) => Err(error.to_string().into()),
                Ok(()) => self.carry_out(order, &mut sender, &mut receiver).await,
            };
            match outcome {
                // The extension tells a client that this node has understood the one it sent.
                Ok(outcome) => {
                    sender.send_postcard(&(outcome, CommandExtension::default()), &[]).await?
                }
                Err(Failure::Net(error)) => return Err(error),
                Err(Failure::Order(error)) => {
                    sender.send_postcard(&StoreCommandReply::Failed(error), &[]).await?;
                    // The rest of its content may be on the way.
                    if is_put || !is_operator {
                        return Ok(());
                    }
                }
            }
        }
    }

    async fn carry_out(
        &self,
        ExtendedMessage { head: order, extension, body }: ExtendedMessage<StoreCommand>,
        sender: &mut MessageSender,
        receiver: &mut MessageReceiver,
    ) -> Result<StoreCommandReply, Failure> {
        let store = &self.store;
        let takes_warnings = extension.is_some();
        match order {
            StoreCommand::Put(key) => {
                let rest = stream::try_unfold((receiver, body.len() == BLOCK_BYTES), next_piece);
                let attributes = extension.and_then(|extension| extension.file_attributes);
                let put = async {
                    let mut upload = store.begin_upload(key);
                    upload.write_content(stream::iter([Ok(body)]).chain(rest)).await?;
                    upload
                        .commit(
                            attributes
                                .map(ObjectMetadata::from_file_attributes)
                                .unwrap_or_default(),
                        )
                        .await
                };
                working(sender, put).await??;
            }
            StoreCommand::PutNextBlock => {
                return Err("there is no put to go on with".to_string().into());
            }
            StoreCommand::Get { key, start, end } => {
                let mut download = working(sender, store.get(&key, start..end)).await??;
                let file_attributes = download.metadata.file_attributes().map(<[u8]>::to_vec);
                let size =
                    (StoreCommandReply::Size(download.size), CommandExtension { file_attributes });
                sender.send_postcard(&size, &[]).await.map_err(Failure::Net)?;
                while let Some(piece) = working(sender, download.chunks.try_next()).await?? {
                    tell(sender, StoreCommandReply::ObjectData, &piece).await?;
                }
            }
            StoreCommand::List { prefix, after } => {
                let mut pages = store.list_despite_damage(prefix, after);
                while let Some(page) = working(sender, pages.try_next()).await?? {
                    match page.incomplete_because {
                        Some(reason) if takes_warnings => {
                            tell(sender, StoreCommandReply::Warning(reason), &[]).await?;
                        }
                        Some(reason) => return Err(reason.into()),
                        None => {}
                    }
                    for part in page.objects.chunks(1000) {
                        tell(sender, StoreCommandReply::ListPage(part.to_vec()), &[]).await?;
                    }
                }
            }
            StoreCommand::Remove(key) => working(sender, store.remove(key)).await??,
            StoreCommand::Locate(key) => {
                for part in working(sender, store.locate(&key)).await??.chunks(1000) {
                    tell(sender, StoreCommandReply::Copies(part.to_vec()), &[]).await?;
                }
            }
            StoreCommand::CreateKey(bucket) => {
                let key = working(sender, store.create_access_key(bucket)).await??;
                return Ok(StoreCommandReply::Keys(
                    vec![key],
                    self.config.s3.as_ref().map(server_url),
                ));
            }
            StoreCommand::ListKeys => {
                return Ok(StoreCommandReply::Keys(
                    working(sender, store.list_access_keys()).await??,
                    None,
                ));
            }
            StoreCommand::RevokeKey(id) => working(sender, store.revoke_access_key(&id)).await??,
            StoreCommand::Check => self.check_store(sender, takes_warnings).await?,
            StoreCommand::TrustIndexes => drop(working(sender, store.trust_indexes()).await??),
            StoreCommand::Reclaim => working(sender, store.reclaim()).await??,
            StoreCommand::ListDisks => return Ok(StoreCommandReply::Disks(store.disks.reports())),
            StoreCommand::AddDisk(spec, caution) => {
                return Ok(StoreCommandReply::Message(
                    working(sender, self.add_disk(spec, caution)).await??,
                ));
            }
            StoreCommand::RemoveDisk(path, caution) => {
                return Ok(StoreCommandReply::Message(
                    working(sender, self.remove_disk(path, caution)).await??,
                ));
            }
            StoreCommand::ChangeLayout(what, caution) => {
                let said = working(sender, self.reshape(what, caution)).await?;
                return Ok(StoreCommandReply::Message(said.map_err(|error| format!("{error:#}"))?));
            }
        }
        Ok(StoreCommandReply::Done)
    }

    /// After the nodes have mended what they can, asks after every block of every object.
    async fn check_store(
        &self,
        sender: &mut MessageSender,
        takes_warnings: bool,
    ) -> Result<(), Failure> {
        for (node, tally) in working(sender, self.store.check()).await? {
            tell(sender, StoreCommandReply::Checked(self.store.node_name(node), tally), &[])
                .await?;
        }
        if let Some(hold) = self.store.garbage_collection_pause_reason().filter(|_| takes_warnings)
        {
            let warning = format!(
                "{hold}, so blocks with no record are kept until `glance store check --reclaim`"
            );
            tell(sender, StoreCommandReply::Warning(warning), &[]).await?;
        }
        // A node whose index has gaps has said so in its tally.
        let mut pages = self.store.list_despite_damage(Vec::new(), Vec::new());
        while let Some(page) = working(sender, pages.try_next()).await?? {
            let audit = |key: ObjectKey| async move {
                let copies = match self.store.locate(&key).await {
                    Ok(copies) => copies,
                    Err(StoreError::NotFound(_)) => return None,
                    Err(_) => return Some(StoreCommandReply::UnderReplicated(key, true)),
                };
                let is_lost = copies
                    .chunk_by(|a, b| a.block == b.block)
                    .any(|all| all.iter().all(|it| it.disk.is_none()));
                copies
                    .iter()
                    .any(|copy| copy.disk.is_none())
                    .then_some(StoreCommandReply::UnderReplicated(key, is_lost))
            };
            let audits = stream::iter(page.objects.into_iter().map(|listed| listed.key))
                .map(audit)
                .buffered(16);
            for wanting in working(sender, audits.collect::<Vec<_>>()).await?.into_iter().flatten()
            {
                tell(sender, wanting, &[]).await?;
            }
        }
        Ok(())
    }
}
