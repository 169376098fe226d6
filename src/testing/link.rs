//! What libp2p alone carries on loopback.

use std::time::Instant;

use crate::cluster::membership::Identity;
use crate::rpc::{Event, Network, Protocol};
use crate::store::BLOCK;

/// In MiB per second, from one node to two others at once, with so many bytes to each.
pub fn throughput(bytes: usize) -> f64 {
    let link = async || {
        let (sender, receiver) = (Identity::generate(), Identity::generate());
        let ((from, _events), (to, mut events)) =
            (Network::start(&sender)?, Network::start(&receiver)?);
        from.set_members([receiver.id()].into());
        to.set_members([sender.id()].into());
        to.listen(&crate::rpc::Address::any_loopback_port()).await?;
        let address = to.listening.borrow()[0].to_multiaddress();
        let mut channel =
            from.connect(receiver.id(), &[address]).await?.open(Protocol::Store).await?;
        let drain = tokio::spawn(async move {
            let Some(Event::Call(_, _, mut channel)) = events.recv().await else { return };
            for _ in 0..bytes / BLOCK {
                channel.receiver.freight::<()>().await.expect("it is on loopback");
            }
        });
        let block = vec![1; BLOCK];
        for _ in 0..bytes / BLOCK {
            channel.sender.freight(&(), &block).await?;
        }
        anyhow::Ok(drain.await?)
    };
    let (runtime, began) = (tokio::runtime::Runtime::new().expect("it can start"), Instant::now());
    runtime.block_on(async { tokio::try_join!(link(), link()) }).expect("it is on loopback");
    ((2 * bytes) >> 20) as f64 / began.elapsed().as_secs_f64()
}
