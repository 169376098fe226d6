//! Sends and receives the messages of the object store: requests between nodes, an operator's
//! commands, and the replies to both.
//!
//! Each message travels in a `StoreFrame` of `proto/store.proto`, as postcard, as protobuf or as both.
//! A channel sends in the encoding in which it last received, so a node answers in the form in which
//! it was asked. Object data follows the frame as raw bytes, and is never copied into a message.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::channel::{MAX_MESSAGE_BYTES, MessageReceiver, MessageSender};
use super::error::{RpcError, malformed};
use super::negotiation::StoreEncoding;
use super::store_commands::{CommandExtension, ExtendedMessage, StoreCommand, StoreCommandReply};
use super::wire::proto::{self, store_frame::Protobuf};
use super::wire::{store_commands, store_requests};
use crate::store::{BLOCK_BYTES, StoreRequest, StoreResponse};

/// The largest body that is copied into the same write as its frame. Up to this size, the copy costs
/// less than waking the other end twice.
const MAX_COALESCED_BODY_BYTES: usize = 32 << 10;
/// The limit on a file's encoded attributes. It leaves room for those of every directory above a file
/// that lies as deep as the longest key allows.
const MAX_FILE_ATTRIBUTES_BYTES: usize = 16 << 10;

impl MessageSender {
    /// Sends a request to a replica, with the bytes of its block if it has one.
    pub async fn send_store_request(&mut self, request: &StoreRequest) -> Result<(), RpcError> {
        let to_protobuf = || Protobuf::Request(store_requests::encode_request(request));
        let frame = self.encode_frame(request, None, to_protobuf)?;
        self.send_frame(frame, request.body()).await
    }

    /// Sends a replica's response, with the bytes of its block if it has one.
    pub async fn send_store_response(&mut self, response: &StoreResponse) -> Result<(), RpcError> {
        let to_protobuf = || Protobuf::Response(store_requests::encode_response(response));
        let frame = self.encode_frame(response, None, to_protobuf)?;
        self.send_frame(frame, response.body()).await
    }

    /// Sends an operator's command, with up to one block of object data as its `body`.
    pub async fn send_store_command(
        &mut self,
        command: &StoreCommand,
        extension: &CommandExtension,
        body: &[u8],
    ) -> Result<(), RpcError> {
        let to_protobuf = || Protobuf::Command(store_commands::encode_command(command, extension));
        let frame = self.encode_frame(command, Some(extension), to_protobuf)?;
        self.send_frame(frame, body).await
    }

    /// Sends a reply to an operator's command, with up to one block of object data as its `body`.
    pub async fn send_store_command_reply(
        &mut self,
        reply: &StoreCommandReply,
        extension: Option<&CommandExtension>,
        body: &[u8],
    ) -> Result<(), RpcError> {
        let to_protobuf = || Protobuf::CommandReply(store_commands::encode_reply(reply, extension));
        let frame = self.encode_frame(reply, extension, to_protobuf)?;
        self.send_frame(frame, body).await
    }

    /// Overrides the negotiated encoding, until the next store message is received.
    #[cfg(any(test, feature = "lab"))]
    pub fn set_store_encoding(&mut self, encoding: StoreEncoding) {
        self.store_encoding.set(encoding);
    }

    /// Sends any value in postcard alone, as a peer of another version might.
    #[cfg(any(test, feature = "lab"))]
    pub async fn send_postcard(
        &mut self,
        message: &impl Serialize,
        body: &[u8],
    ) -> Result<(), RpcError> {
        let frame =
            proto::StoreFrame { postcard: to_postcard(message, None)?, ..Default::default() };
        self.send_frame(frame, body).await
    }

    /// Puts a message into a frame, in the encodings that the channel has negotiated.
    fn encode_frame(
        &self,
        message: &impl Serialize,
        extension: Option<&CommandExtension>,
        to_protobuf: impl FnOnce() -> Protobuf,
    ) -> Result<proto::StoreFrame, RpcError> {
        let encoding = self.store_encoding.get();
        let mut frame = proto::StoreFrame::default();
        if encoding != StoreEncoding::Protobuf {
            frame.postcard = to_postcard(message, extension)?;
        }
        if encoding != StoreEncoding::Postcard {
            frame.protobuf = Some(to_protobuf());
        }
        Ok(frame)
    }

    async fn send_frame(
        &mut self,
        mut frame: proto::StoreFrame,
        body: &[u8],
    ) -> Result<(), RpcError> {
        frame.body_length = body.len() as u32;
        if body.len() <= MAX_COALESCED_BODY_BYTES {
            return self.send_with_trailing_bytes(frame, MAX_MESSAGE_BYTES, body).await;
        }
        self.send(frame, MAX_MESSAGE_BYTES).await?;
        self.send_bytes(body).await
    }
}

impl MessageReceiver {
    /// Receives a request to this replica. A block in it has its bytes, which are not yet verified.
    pub async fn receive_store_request(&mut self) -> Result<StoreRequest, RpcError> {
        let (frame, body) = self.receive_frame().await?;
        let request = match frame.protobuf {
            None => from_postcard(&frame.postcard)?.0,
            Some(Protobuf::Request(request)) => store_requests::decode_request(request)?,
            Some(_) => return Err(wrong_message_kind_error()),
        };
        Ok(StoreRequest::with_body((request, body)))
    }

    /// Receives a replica's response. A block in it has its bytes, which are not yet verified.
    pub async fn receive_store_response(&mut self) -> Result<StoreResponse, RpcError> {
        let (frame, body) = self.receive_frame().await?;
        let response = match frame.protobuf {
            None => from_postcard(&frame.postcard)?.0,
            Some(Protobuf::Response(response)) => store_requests::decode_response(response)?,
            Some(_) => return Err(wrong_message_kind_error()),
        };
        Ok(StoreResponse::with_body((response, body)))
    }

    pub async fn receive_store_command(
        &mut self,
    ) -> Result<ExtendedMessage<StoreCommand>, RpcError> {
        let (frame, body) = self.receive_frame().await?;
        let (head, extension) = match frame.protobuf {
            None => from_postcard(&frame.postcard)?,
            Some(Protobuf::Command(command)) => store_commands::decode_command(command)?,
            Some(_) => return Err(wrong_message_kind_error()),
        };
        check_file_attributes_length(extension.as_ref())?;
        Ok(ExtendedMessage { head, extension, body })
    }

    pub async fn receive_store_command_reply(
        &mut self,
    ) -> Result<ExtendedMessage<StoreCommandReply>, RpcError> {
        let (frame, body) = self.receive_frame().await?;
        let (head, extension) = match frame.protobuf {
            None => from_postcard(&frame.postcard)?,
            Some(Protobuf::CommandReply(reply)) => store_commands::decode_reply(reply)?,
            Some(_) => return Err(wrong_message_kind_error()),
        };
        check_file_attributes_length(extension.as_ref())?;
        Ok(ExtendedMessage { head, extension, body })
    }

    /// Receives any value from the postcard part of a frame, as a peer at feature level 0 does.
    /// Returns it with the frame's body.
    #[cfg(any(test, feature = "lab"))]
    pub async fn receive_postcard<T: DeserializeOwned>(
        &mut self,
    ) -> Result<(T, Vec<u8>), RpcError> {
        let (frame, body) = self.receive_frame().await?;
        self.store_encoding.set(StoreEncoding::Postcard);
        let (message, _extension) = from_postcard(&frame.postcard)?;
        Ok((message, body))
    }

    /// Receives a frame and its body, and makes the channel answer in the frame's encoding.
    async fn receive_frame(&mut self) -> Result<(proto::StoreFrame, Vec<u8>), RpcError> {
        let frame: proto::StoreFrame = self.receive().await?;
        self.store_encoding.set(match frame.protobuf {
            Some(_) => StoreEncoding::Protobuf,
            None => StoreEncoding::Postcard,
        });
        let length = frame.body_length as usize;
        if length > BLOCK_BYTES {
            return Err(RpcError::TooLong { length, limit: BLOCK_BYTES });
        }
        let body = self.receive_bytes(length).await?;
        Ok((frame, body))
    }
}

fn to_postcard(
    message: &impl Serialize,
    extension: Option<&CommandExtension>,
) -> Result<Vec<u8>, RpcError> {
    let encoded = match extension {
        Some(extension) => postcard::to_stdvec(&(message, extension)),
        None => postcard::to_stdvec(message),
    };
    encoded.map_err(malformed)
}

/// Decodes a message and, if any bytes follow it, its extension.
fn from_postcard<T: DeserializeOwned>(
    bytes: &[u8],
) -> Result<(T, Option<CommandExtension>), RpcError> {
    let (message, rest) = postcard::take_from_bytes(bytes).map_err(malformed)?;
    if rest.is_empty() {
        return Ok((message, None));
    }
    let extension = postcard::from_bytes(rest).map_err(malformed)?;
    Ok((message, Some(extension)))
}

fn check_file_attributes_length(extension: Option<&CommandExtension>) -> Result<(), RpcError> {
    let attributes = extension.and_then(|extension| extension.file_attributes.as_ref());
    if attributes.is_some_and(|attributes| attributes.len() > MAX_FILE_ATTRIBUTES_BYTES) {
        return Err(malformed("a file's attributes are too long"));
    }
    Ok(())
}

fn wrong_message_kind_error() -> RpcError {
    malformed("a store message of the wrong kind")
}

#[cfg(test)]
mod tests;
