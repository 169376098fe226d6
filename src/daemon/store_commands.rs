//! Carries out an operator's orders for the store.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use super::Node;
use super::node_handle::url;
use crate::rpc::{Channel, Extended, Extension, NetError, Order, Outcome, Receiver, Sender};
use crate::store::{About, BLOCK, Key, StoreError};

/// How often a client hears that its order is still being worked on.
const HEARTBEAT: Duration = Duration::from_secs(2);

enum Failure {
    Order(StoreError),
    /// The client has gone.
    Net(NetError),
}

impl<T: Into<StoreError>> From<T> for Failure {
    fn from(error: T) -> Self {
        Self::Order(error.into())
    }
}

/// Says now and then that the work goes on.
async fn working<T>(sender: &mut Sender, work: impl Future<Output = T>) -> Result<T, Failure> {
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(HEARTBEAT, &mut work).await {
            Ok(outcome) => return Ok(outcome),
            Err(_) => tell(sender, Outcome::Working, &[]).await?,
        }
    }
}

async fn tell(sender: &mut Sender, outcome: Outcome, body: &[u8]) -> Result<(), Failure> {
    sender.freight(&outcome, body).await.map_err(Failure::Net)
}

/// Takes the client, and whether it has more of a put to send.
async fn next_piece(
    (client, has_more): (&mut Receiver, bool),
) -> Result<Option<(Vec<u8>, (&mut Receiver, bool))>, String> {
    if !has_more {
        return Ok(None);
    }
    let Ok((Order::More, piece)) = client.freight().await else {
        return Err("the content was cut short".into());
    };
    let has_more = piece.len() == BLOCK;
    Ok(Some((piece, (client, has_more))))
}

impl Node {
    pub(super) async fn take_orders(
        &self,
        channel: Channel,
        is_operator: bool,
    ) -> Result<(), NetError> {
        let Channel { mut sender, mut receiver } = channel;
        receiver.patience = receiver.patience.filter(|_| !is_operator);
        loop {
            let order: Extended<Order> = match receiver.extended_freight().await {
                Err(error @ NetError::Malformed(_)) => {
                    return sender.freight(&Outcome::Failed(error.to_string().into()), &[]).await;
                }
                other => other?,
            };
            let (is_put, standing) = (matches!(order.head, Order::Put(_)), self.check_standing());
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
                Ok(outcome) => sender.freight(&(outcome, Extension::default()), &[]).await?,
                Err(Failure::Net(error)) => return Err(error),
                Err(Failure::Order(error)) => {
                    sender.freight(&Outcome::Failed(error), &[]).await?;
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
        Extended { head: order, extension, body }: Extended<Order>,
        sender: &mut Sender,
        receiver: &mut Receiver,
    ) -> Result<Outcome, Failure> {
        let store = &self.store;
        let takes_warnings = extension.is_some();
        match order {
            Order::Put(key) => {
                let rest = stream::try_unfold((receiver, body.len() == BLOCK), next_piece);
                let attributes = extension.and_then(|extension| extension.file_attributes);
                let put = async {
                    let mut upload = store.begin(key);
                    upload.fill(stream::iter([Ok(body)]).chain(rest)).await?;
                    upload.commit(attributes.map(About::of_file).unwrap_or_default()).await
                };
                working(sender, put).await??;
            }
            Order::More => return Err("there is no put to go on with".to_string().into()),
            Order::Get { key, start, end } => {
                let mut download = working(sender, store.get(&key, start..end)).await??;
                let file_attributes = download.about.file_attributes().map(<[u8]>::to_vec);
                let size = (Outcome::Size(download.size), Extension { file_attributes });
                sender.freight(&size, &[]).await.map_err(Failure::Net)?;
                while let Some(piece) = working(sender, download.pieces.try_next()).await?? {
                    tell(sender, Outcome::Piece, &piece).await?;
                }
            }
            Order::List { prefix, after } => {
                let mut pages = store.list_despite_damage(prefix, after);
                while let Some(page) = working(sender, pages.try_next()).await?? {
                    match page.incomplete_because {
                        Some(reason) if takes_warnings => {
                            tell(sender, Outcome::Warning(reason), &[]).await?;
                        }
                        Some(reason) => return Err(reason.into()),
                        None => {}
                    }
                    for part in page.objects.chunks(1000) {
                        tell(sender, Outcome::Page(part.to_vec()), &[]).await?;
                    }
                }
            }
            Order::Remove(key) => working(sender, store.remove(key)).await??,
            Order::Locate(key) => {
                for part in working(sender, store.locate(&key)).await??.chunks(1000) {
                    tell(sender, Outcome::Copies(part.to_vec()), &[]).await?;
                }
            }
            Order::CreateKey(bucket) => {
                let key = working(sender, store.create_access_key(bucket)).await??;
                return Ok(Outcome::Keys(vec![key], self.config.s3.as_ref().map(url)));
            }
            Order::ListKeys => {
                return Ok(Outcome::Keys(working(sender, store.access_keys()).await??, None));
            }
            Order::RevokeKey(id) => working(sender, store.revoke_access_key(&id)).await??,
            Order::Check => self.check_store(sender, takes_warnings).await?,
            Order::TrustIndexes => drop(working(sender, store.trust_indexes()).await??),
            Order::Reclaim => working(sender, store.reclaim()).await??,
            Order::Disks => return Ok(Outcome::Disks(store.disks.reports())),
            Order::AddDisk(spec, caution) => {
                return Ok(Outcome::Said(working(sender, self.add_disk(spec, caution)).await??));
            }
            Order::RemoveDisk(path, caution) => {
                return Ok(Outcome::Said(working(sender, self.remove_disk(path, caution)).await??));
            }
            Order::Reshape(what, caution) => {
                let said = working(sender, self.reshape(what, caution)).await?;
                return Ok(Outcome::Said(said.map_err(|error| format!("{error:#}"))?));
            }
        }
        Ok(Outcome::Done)
    }

    /// After the nodes have mended what they can, asks after every block of every object.
    async fn check_store(&self, sender: &mut Sender, takes_warnings: bool) -> Result<(), Failure> {
        for (node, tally) in working(sender, self.store.check()).await? {
            tell(sender, Outcome::Checked(self.store.name(node), tally), &[]).await?;
        }
        if let Some(hold) = self.store.describe_hold().filter(|_| takes_warnings) {
            let warning = format!(
                "{hold}, so blocks with no record are kept until `glance store check --reclaim`"
            );
            tell(sender, Outcome::Warning(warning), &[]).await?;
        }
        // A node whose index has gaps has said so in its tally.
        let mut pages = self.store.list_despite_damage(Vec::new(), Vec::new());
        while let Some(page) = working(sender, pages.try_next()).await?? {
            let audit = |key: Key| async move {
                let copies = match self.store.locate(&key).await {
                    Ok(copies) => copies,
                    Err(StoreError::NotFound(_)) => return None,
                    Err(_) => return Some(Outcome::Wanting(key, true)),
                };
                let is_lost = copies
                    .chunk_by(|a, b| a.block == b.block)
                    .any(|all| all.iter().all(|it| it.disk.is_none()));
                copies
                    .iter()
                    .any(|copy| copy.disk.is_none())
                    .then_some(Outcome::Wanting(key, is_lost))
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
