//! Keeps the chunks of an `aws-chunked` request body small, since s3s holds each chunk in memory.
//!
//! Some clients send a whole object as one chunk. An unsigned chunk is split into smaller ones as it
//! arrives. A signed chunk cannot be split, so one that is too large is rejected.

use bytes::{Buf, Bytes};

const MAX_SIGNED_CHUNK_BYTES: u64 = 16 << 20;
const MAX_CHUNK_HEADER_BYTES: usize = 256;

/// The reason that an `aws-chunked` body was rejected.
#[derive(Debug, thiserror::Error)]
pub enum ChunkError {
    #[error("a chunk does not start with its length")]
    MalformedHeader,
    #[error("a signed chunk may have at most 16 MiB")]
    SignedChunkTooLarge,
}

/// A state machine that rewrites an `aws-chunked` body. Each variant is the part of the body that comes next.
pub enum ChunkSplitter {
    /// The line that gives a chunk's length, of which these bytes have arrived.
    ReadingChunkHeader(Vec<u8>),
    /// This many more bytes of a signed chunk, including the line ending after its data.
    ReadingSignedChunk(u64),
    /// This many more bytes of an unsigned chunk's data.
    ReadingUnsignedChunk(u64),
    /// This many more bytes of the line ending after an unsigned chunk.
    SkippingLineEnding(u64),
    /// The trailers after the last chunk.
    ReadingTrailers,
}

impl ChunkSplitter {
    pub fn new() -> Self {
        Self::ReadingChunkHeader(Vec::new())
    }

    /// Consumes the next bytes of the body, and returns the bytes to pass on in their place.
    pub fn rechunk_next_bytes(&mut self, mut input: Bytes) -> Result<Vec<Bytes>, ChunkError> {
        let mut output = Vec::new();
        while !input.is_empty() {
            let mut take = |remaining: &mut u64| {
                let count = (*remaining).min(input.len() as u64);
                *remaining -= count;
                input.split_to(count as usize)
            };
            match self {
                Self::ReadingSignedChunk(0) | Self::SkippingLineEnding(0) => *self = Self::new(),
                Self::ReadingUnsignedChunk(0) => *self = Self::SkippingLineEnding(2),
                Self::ReadingSignedChunk(remaining) => output.push(take(remaining)),
                Self::SkippingLineEnding(remaining) => drop(take(remaining)),
                Self::ReadingUnsignedChunk(remaining) => {
                    let data = take(remaining);
                    output.extend([format!("{:x}\r\n", data.len()).into(), data, "\r\n".into()]);
                }
                Self::ReadingTrailers => output.push(std::mem::take(&mut input)),
                Self::ReadingChunkHeader(line) if line.len() > MAX_CHUNK_HEADER_BYTES => {
                    return Err(ChunkError::MalformedHeader);
                }
                Self::ReadingChunkHeader(line) => {
                    line.push(input.get_u8());
                    if line.ends_with(b"\n") {
                        let line = std::mem::take(line);
                        *self = Self::from_chunk_header(&line)?;
                        // Each piece of an unsigned chunk gets a new header, so the original is dropped.
                        if !matches!(self, Self::ReadingUnsignedChunk(_)) {
                            output.push(line.into());
                        }
                    }
                }
            }
        }
        Ok(output)
    }

    fn from_chunk_header(header: &[u8]) -> Result<Self, ChunkError> {
        let header = str::from_utf8(header).map_err(|_| ChunkError::MalformedHeader)?.trim_end();
        let (length, signature) = header.split_once(';').unwrap_or((header, ""));
        match u64::from_str_radix(length, 16).map_err(|_| ChunkError::MalformedHeader)? {
            0 => Ok(Self::ReadingTrailers),
            length if signature.is_empty() => Ok(Self::ReadingUnsignedChunk(length)),
            length @ ..=MAX_SIGNED_CHUNK_BYTES => Ok(Self::ReadingSignedChunk(length + 2)),
            _ => Err(ChunkError::SignedChunkTooLarge),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split_all(pieces: &[&'static str]) -> Result<String, ChunkError> {
        let mut splitter = ChunkSplitter::new();
        let mut output = Vec::new();
        for &piece in pieces {
            output.extend(splitter.rechunk_next_bytes(piece.into())?);
        }
        Ok(String::from_utf8(output.concat()).unwrap())
    }

    #[test]
    fn an_unsigned_chunk_is_passed_on_as_it_comes() {
        let passed = split_all(&["5\r", "\nab", "cde\r", "\n0\r\nsum:1\r\n\r\n"]);
        assert_eq!(passed.unwrap(), "2\r\nab\r\n3\r\ncde\r\n0\r\nsum:1\r\n\r\n");
    }

    #[test]
    fn a_signed_chunk_is_unchanged_or_refused() {
        let pieces = ["3;s=1\r\na", "bc\r\n0;s=2\r\n\r\n"];
        assert_eq!(split_all(&pieces).unwrap(), pieces.concat());
        assert!(split_all(&["1000001;s=1\r\n"]).unwrap_err().to_string().contains("16 MiB"));
    }
}
