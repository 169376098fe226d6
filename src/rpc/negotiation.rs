//! Tracks what the other end of a connection understands, to choose how store messages are encoded.
//!
//! A peer states its feature level in the membership messages with which every connection begins.
//! That is more current than its member record, which may lag just after a downgrade. A client on
//! the Unix socket has no such greeting, so it sends both encodings until it gets a reply.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::cluster::membership::FeatureLevel;

/// How the store's requests, commands and replies are encoded on one channel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreEncoding {
    /// The only encoding that older versions (feature level 0) know. A message in it can never gain
    /// a field.
    Postcard,
    Protobuf,
    /// Each message is sent in both encodings, because the other end may know either.
    Both,
}

/// The feature level that a peer has stated on one connection, shared by all its channels. It is 0
/// until the peer has stated one.
#[derive(Clone, Default)]
pub(super) struct PeerFeatureLevel(Arc<Mutex<FeatureLevel>>);

impl PeerFeatureLevel {
    pub fn set(&self, level: FeatureLevel) {
        *self.0.lock() = level;
    }

    /// Returns the newest encoding that the peer is known to understand.
    pub fn best_store_encoding(&self) -> StoreEncoding {
        if *self.0.lock() >= FeatureLevel::PROTOBUF_STORE_CALLS {
            StoreEncoding::Protobuf
        } else {
            StoreEncoding::Postcard
        }
    }
}

/// The encoding of the next store message to be sent on a channel. Both halves of the channel share
/// it, so that a reply is sent in the encoding in which the request arrived.
#[derive(Clone)]
pub(super) struct SharedStoreEncoding(Arc<Mutex<StoreEncoding>>);

impl SharedStoreEncoding {
    pub fn new(encoding: StoreEncoding) -> Self {
        Self(Arc::new(Mutex::new(encoding)))
    }

    pub fn get(&self) -> StoreEncoding {
        *self.0.lock()
    }

    pub fn set(&self, encoding: StoreEncoding) {
        *self.0.lock() = encoding;
    }
}
