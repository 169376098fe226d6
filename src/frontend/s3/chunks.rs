//! Keeps the chunks of an `aws-chunked` body small, since s3s holds each whole in memory.
//!
//! Some clients send a whole object as one. An unsigned chunk is cut up as it comes, and a signed one
//! that is too large is refused.

use bytes::{Buf, Bytes};

const MAX_SIGNED_CHUNK_BYTES: u64 = 16 << 20;
const MAX_CHUNK_HEADER_BYTES: usize = 256;

pub enum ChunkSplitter {
    /// The line that gives a chunk's length, as far as it has come.
    Header(Vec<u8>),
    /// Each has the bytes that are left.
    Signed(u64),
    Unsigned(u64),
    LineEnd(u64),
    Trailers,
}

impl ChunkSplitter {
    pub fn new() -> Self {
        Self::Header(Vec::new())
    }

    /// What to pass on in place of the next bytes of the body.
    pub fn split(&mut self, mut input: Bytes) -> Result<Vec<Bytes>, &'static str> {
        let mut output = Vec::new();
        while !input.is_empty() {
            let mut take = |left: &mut u64| {
                let count = (*left).min(input.len() as u64);
                *left -= count;
                input.split_to(count as usize)
            };
            match self {
                Self::Signed(0) | Self::LineEnd(0) => *self = Self::new(),
                Self::Unsigned(0) => *self = Self::LineEnd(2),
                Self::Signed(left) => output.push(take(left)),
                Self::LineEnd(left) => drop(take(left)),
                Self::Unsigned(left) => {
                    let data = take(left);
                    output.extend([format!("{:x}\r\n", data.len()).into(), data, "\r\n".into()]);
                }
                Self::Trailers => output.push(std::mem::take(&mut input)),
                Self::Header(line) if line.len() > MAX_CHUNK_HEADER_BYTES => return Err(MALFORMED),
                Self::Header(line) => {
                    line.push(input.get_u8());
                    if line.ends_with(b"\n") {
                        let line = std::mem::take(line);
                        *self = Self::after_header(&line)?;
                        output.extend((!matches!(self, Self::Unsigned(_))).then(|| line.into()));
                    }
                }
            }
        }
        Ok(output)
    }

    fn after_header(head: &[u8]) -> Result<Self, &'static str> {
        let head = str::from_utf8(head).map_err(|_| MALFORMED)?.trim_end();
        let (length, signature) = head.split_once(';').unwrap_or((head, ""));
        match u64::from_str_radix(length, 16).map_err(|_| MALFORMED)? {
            0 => Ok(Self::Trailers),
            length if signature.is_empty() => Ok(Self::Unsigned(length)),
            length @ ..=MAX_SIGNED_CHUNK_BYTES => Ok(Self::Signed(length + 2)),
            _ => Err("a signed chunk may have at most 16 MiB"),
        }
    }
}

const MALFORMED: &str = "a chunk does not start with its length";

#[cfg(test)]
mod tests {
    use super::*;

    fn recut(pieces: &[&'static str]) -> Result<String, &'static str> {
        let (mut chunks, mut all) = (ChunkSplitter::new(), Vec::new());
        for &piece in pieces {
            all.extend(chunks.split(piece.into())?);
        }
        Ok(String::from_utf8(all.concat()).unwrap())
    }

    #[test]
    fn an_unsigned_chunk_is_passed_on_as_it_comes() {
        let passed = recut(&["5\r", "\nab", "cde\r", "\n0\r\nsum:1\r\n\r\n"]);
        assert_eq!(passed.unwrap(), "2\r\nab\r\n3\r\ncde\r\n0\r\nsum:1\r\n\r\n");
    }

    #[test]
    fn a_signed_chunk_is_unchanged_or_refused() {
        let pieces = ["3;s=1\r\na", "bc\r\n0;s=2\r\n\r\n"];
        assert_eq!(recut(&pieces).unwrap(), pieces.concat());
        assert!(recut(&["1000001;s=1\r\n"]).unwrap_err().contains("16 MiB"));
    }
}
