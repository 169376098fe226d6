//! Measures the throughput of libp2p alone on loopback, as a ceiling for the store's benchmarks.

use std::time::Instant;

use crate::base::worker::WorkerRegistry;
use crate::cluster::membership::NodeSecretKey;
use crate::rpc::{Network, NetworkEvent, NodeAddress, StreamProtocol};
use crate::store::BLOCK_BYTES;

/// Sends `bytes` over each of two connections at once, as a node does that writes to two other replicas.
/// Returns their combined throughput in MiB per second.
pub fn measure_loopback_mib_per_second(bytes: usize) -> f64 {
    let block_count = bytes / BLOCK_BYTES;
    let runtime = tokio::runtime::Runtime::new().expect("it can start");
    let started_at = Instant::now();
    let both =
        async { tokio::try_join!(transfer_blocks(block_count), transfer_blocks(block_count)) };
    runtime.block_on(both).expect("it is on loopback");
    ((2 * bytes) >> 20) as f64 / started_at.elapsed().as_secs_f64()
}

/// Starts two nodes' networks, and sends blocks from one to the other on a single stream.
async fn transfer_blocks(block_count: usize) -> anyhow::Result<()> {
    let sender_identity = NodeSecretKey::generate();
    let receiver_identity = NodeSecretKey::generate();
    let (sender, _sender_events) = Network::start(&sender_identity, &WorkerRegistry::default())?;
    let (receiver, mut receiver_events) =
        Network::start(&receiver_identity, &WorkerRegistry::default())?;
    sender.set_members([receiver_identity.id()].into());
    receiver.set_members([sender_identity.id()].into());
    receiver.listen(&NodeAddress::any_loopback_port()).await?;
    let address = receiver.listen_addresses.borrow()[0].to_multiaddress();
    let connection = sender.connect(receiver_identity.id(), &[address]).await?;
    let mut channel = connection.open_channel(StreamProtocol::Store).await?;

    let receiving = tokio::spawn(async move {
        let Some(NetworkEvent::IncomingCall(_, _, mut channel)) = receiver_events.recv().await
        else {
            return;
        };
        for _ in 0..block_count {
            channel.receiver.receive_postcard::<()>().await.expect("it is on loopback");
        }
    });
    let block = vec![1; BLOCK_BYTES];
    for _ in 0..block_count {
        channel.sender.send_postcard(&(), &block).await?;
    }
    Ok(receiving.await?)
}
