//! Compresses a run of a Bloom filter's set bits, as the Golomb-Rice codes of the gaps between them.

use std::sync::Arc;

/// Runs are kept this short because a lookup decodes half of one, on average.
pub const MAX_SET_BITS_PER_RICE_RUN: usize = 512;
const ALLOCATION_OVERHEAD_BYTES: usize = 32;

/// The position of a set bit, and the number of keys that set it.
pub type BitPositionAndKeyCount = (u32, u32);

/// Up to [`MAX_SET_BITS_PER_RICE_RUN`] consecutive set bits of a Bloom filter, in Rice coding.
#[derive(Clone)]
pub struct RiceRun {
    /// The position of the first set bit.
    pub first_position: u32,
    /// The number of set bits.
    pub set_bit_count: u16,
    /// This many low bits of each gap between set bits are written in binary, and the rest of the
    /// gap in unary.
    pub remainder_bits: u8,
    /// Whether each gap between set bits is followed by a count of keys, in Elias gamma code. If
    /// not, every count is 1.
    encodes_key_counts: bool,
    pub encoded_gaps: Arc<[u8]>,
}

impl RiceRun {
    /// Encodes between 1 and [`MAX_SET_BITS_PER_RICE_RUN`] positions, which must be sorted and distinct.
    pub fn new(positions: &[BitPositionAndKeyCount]) -> Self {
        let (first, _) = positions[0];
        let (last, _) = positions[positions.len() - 1];
        let mean_gap = ((last - first) / positions.len() as u32).saturating_sub(1);
        let width = mean_gap.max(1).ilog2();
        let has_counts = positions.iter().any(|&(_, count)| count > 1);
        let mut writer = BitWriter::default();
        let mut next_free = first;
        for &(position, count) in positions {
            writer.write_rice(position - next_free, width);
            if has_counts {
                writer.write_rice(count.ilog2(), 0);
                writer.write_bits(count, count.ilog2());
            }
            next_free = position.wrapping_add(1);
        }
        let codes = writer.into_bytes().into();
        Self {
            first_position: first,
            set_bit_count: positions.len() as u16,
            remainder_bits: width as u8,
            encodes_key_counts: has_counts,
            encoded_gaps: codes,
        }
    }

    /// Validates a run that another node has sent, which has no counts. Returns the run and the position
    /// of its last set bit, or `None` if it is malformed.
    pub fn from_untrusted_parts(
        first: u32,
        len: u32,
        width: u32,
        codes: Vec<u8>,
    ) -> Option<(Self, u32)> {
        if !(1..=MAX_SET_BITS_PER_RICE_RUN as u32).contains(&len)
            || width > 31
            || codes.len() > 8 * MAX_SET_BITS_PER_RICE_RUN
        {
            return None;
        }
        let run = Self {
            first_position: first,
            set_bit_count: len as u16,
            remainder_bits: width as u8,
            encodes_key_counts: false,
            encoded_gaps: codes.into(),
        };
        let (last, _) = run.decode_positions_with_counts().nth(len as usize - 1)?;
        let starts_at_first = run.decode_positions_with_counts().next() == Some((first, 1));
        starts_at_first.then_some((run, last))
    }

    /// Decodes the run. If its codes are malformed, the iterator ends early.
    pub fn decode_positions_with_counts(&self) -> impl Iterator<Item = BitPositionAndKeyCount> {
        let mut reader = BitReader { bytes: &self.encoded_gaps, bit_offset: 0 };
        let mut next_free = u64::from(self.first_position);
        (0..self.set_bit_count).map_while(move |_| {
            let position =
                u32::try_from(next_free + reader.read_rice(self.remainder_bits.into())?).ok()?;
            next_free = u64::from(position) + 1;
            if !self.encodes_key_counts {
                return Some((position, 1));
            }
            let count_bits = reader.read_rice(0)? as u32;
            Some((position, 1 << count_bits | reader.read_bits(count_bits) as u32))
        })
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + ALLOCATION_OVERHEAD_BYTES + self.encoded_gaps.len()
    }
}

/// Writes a stream of bits, with the least significant bit of each byte first.
#[derive(Default)]
struct BitWriter {
    bytes: Vec<u8>,
    pending_bits: u64,
    pending_bit_count: u32,
}

impl BitWriter {
    /// Writes the lowest `width` bits of `value`.
    fn write_bits(&mut self, value: u32, width: u32) {
        self.pending_bits |= (u64::from(value) & ((1 << width) - 1)) << self.pending_bit_count;
        self.pending_bit_count += width;
        if self.pending_bit_count >= 32 {
            self.bytes.extend_from_slice(&(self.pending_bits as u32).to_le_bytes());
            self.pending_bits >>= 32;
            self.pending_bit_count -= 32;
        }
    }

    /// Writes `value >> width` as that many zeros and a one, and then the lowest `width` bits of `value`.
    fn write_rice(&mut self, value: u32, width: u32) {
        let mut zeros = value >> width;
        while zeros >= 32 {
            self.write_bits(0, 32);
            zeros -= 32;
        }
        self.write_bits(1 << zeros, zeros + 1);
        self.write_bits(value, width);
    }

    fn into_bytes(mut self) -> Vec<u8> {
        let pending_bytes = self.pending_bit_count.div_ceil(8) as usize;
        self.bytes.extend_from_slice(&self.pending_bits.to_le_bytes()[..pending_bytes]);
        self.bytes
    }
}

struct BitReader<'a> {
    bytes: &'a [u8],
    bit_offset: usize,
}

impl BitReader<'_> {
    const PEEK_BITS: usize = 56;

    /// Returns at least the next [`Self::PEEK_BITS`] bits, with zeros past the end of the stream.
    fn peek(&self) -> u64 {
        let rest = self.bytes.get(self.bit_offset / 8..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(word) => u64::from_le_bytes(*word),
            None => rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        word >> (self.bit_offset % 8)
    }

    fn read_bits(&mut self, width: u32) -> u64 {
        let value = self.peek() & ((1 << width) - 1);
        self.bit_offset += width as usize;
        value
    }

    /// Reads a value that [`BitWriter::write_rice`] wrote. Returns `None` at the end of the stream.
    fn read_rice(&mut self, width: u32) -> Option<u64> {
        let start = self.bit_offset;
        loop {
            let zeros = (self.peek().trailing_zeros() as usize).min(Self::PEEK_BITS);
            self.bit_offset += zeros;
            if self.bit_offset >= 8 * self.bytes.len() {
                return None;
            }
            if zeros < Self::PEEK_BITS {
                let high_part = (self.bit_offset - start) as u64;
                self.bit_offset += 1;
                return Some(high_part << width | self.read_bits(width));
            }
        }
    }
}
