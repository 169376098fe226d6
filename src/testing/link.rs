//! What libp2p alone carries on loopback.

use std::time::Instant;

use crate::cluster::membership::NodeIdentity;
use crate::rpc::{Network, NetworkEvent, StreamProtocol};
use crate::store::BLOCK_BYTES;

/// In MiB per second, from one node to two others at once, with so many bytes to each.
pub fn loopback_throughput(bytes: usize) -> f64 {
    let link = async || {
        let (sender, receiver) = (NodeIdentity::generate(), NodeIdentity::generate());
        let ((from, _events), (to, mut events)) =
            (Network::start(&sender)?, Network::start(&receiver)?);
        from.set_members([receiver.id()].into());
        to.set_members([sender.id()].into());
        to.listen(&crate::rpc::Address::any_loopback_port()).await?;
        let address = to.listen_addresses.borrow()[0].to_multiaddress();
        let mut channel =
            from.connect(receiver.id(), &[address]).await?.open(StreamProtocol::Store).await?;
        let drain = tokio::spawn(async move {
            let Some(NetworkEvent::IncomingCall(_, _, mut channel)) = events.recv().await else {
                return;
            };
            for _ in 0..bytes / BLOCK_BYTES {
                channel.receiver.receive_postcard::<()>().await.expect("it is on loopback");
            }
        });
        let block = vec![1; BLOCK_BYTES];
        for _ in 0..bytes / BLOCK_BYTES {
            channel.sender.send_postcard(&(), &block).await?;
        }
        anyhow::Ok(drain.await?)
    };
    let (runtime, began) = (tokio::runtime::Runtime::new().expect("it can start"), Instant::now());
    runtime.block_on(async { tokio::try_join!(link(), link()) }).expect("it is on loopback");
    ((2 * bytes) >> 20) as f64 / began.elapsed().as_secs_f64()
}
