//! A stretch of a filter's set bits, as the Rice codes of the gaps between them.

use std::sync::Arc;

/// A lookup decodes half of a run, on average.
pub const MAX_RUN_POSITIONS: usize = 512;

/// The position of a set bit, and how many keys set it.
pub type CountedPosition = (u32, u32);

#[derive(Clone)]
pub struct RiceRun {
    pub first: u32,
    pub len: u16,
    /// How many low bits of each gap are written out. The rest is in unary.
    pub width: u8,
    /// If so, each position is followed by its count, in Elias's gamma code. If not, all are 1.
    is_counted: bool,
    pub codes: Arc<[u8]>,
}

impl RiceRun {
    /// Takes from 1 to [`MAX_RUN_POSITIONS`] tallies, in order.
    pub fn new(tallies: &[CountedPosition]) -> Self {
        let (first, last) = (tallies[0].0, tallies[tallies.len() - 1].0);
        let width = ((last - first) / tallies.len() as u32).saturating_sub(1).max(1).ilog2();
        let is_counted = tallies.iter().any(|&(_, count)| count > 1);
        let (mut writer, mut next) = (Writer::default(), first);
        for &(position, count) in tallies {
            writer.code(position - next, width);
            if is_counted {
                writer.code(count.ilog2(), 0);
                writer.put(count, count.ilog2());
            }
            next = position.wrapping_add(1);
        }
        let (len, width) = (tallies.len() as u16, width as u8);
        Self { first, len, width, is_counted, codes: writer.finish().into() }
    }

    /// Checks a run from elsewhere, which has no counts. Also returns its last position.
    pub fn from_untrusted_parts(
        first: u32,
        len: u32,
        width: u32,
        codes: Vec<u8>,
    ) -> Option<(Self, u32)> {
        if !(1..=MAX_RUN_POSITIONS as u32).contains(&len)
            || width > 31
            || codes.len() > 8 * MAX_RUN_POSITIONS
        {
            return None;
        }
        let (len, width) = (len as u16, width as u8);
        let run = Self { first, len, width, is_counted: false, codes: codes.into() };
        let (last, _) = run.counted_positions().nth(usize::from(len) - 1)?;
        let begins_there = run.counted_positions().next() == Some((first, 1));
        begins_there.then_some((run, last))
    }

    /// It ends early if the codes are broken.
    pub fn counted_positions(&self) -> impl Iterator<Item = CountedPosition> {
        let (mut reader, mut next) = (Reader { bytes: &self.codes, at: 0 }, u64::from(self.first));
        (0..self.len).map_while(move |_| {
            let position = u32::try_from(next + reader.code(self.width.into())?).ok()?;
            next = u64::from(position) + 1;
            if !self.is_counted {
                return Some((position, 1));
            }
            let digits = reader.code(0)? as u32;
            Some((position, 1 << digits | reader.take(digits) as u32))
        })
    }

    /// In memory, with the allocator's share.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + 32 + self.codes.len()
    }
}

/// The least significant bit comes first.
#[derive(Default)]
struct Writer {
    bytes: Vec<u8>,
    word: u64,
    used: u32,
}

impl Writer {
    fn put(&mut self, value: u32, width: u32) {
        self.word |= (u64::from(value) & ((1 << width) - 1)) << self.used;
        self.used += width;
        if self.used >= 32 {
            self.bytes.extend_from_slice(&(self.word as u32).to_le_bytes());
            (self.word, self.used) = (self.word >> 32, self.used - 32);
        }
    }

    fn code(&mut self, value: u32, width: u32) {
        let mut zeros = value >> width;
        while zeros >= 32 {
            self.put(0, 32);
            zeros -= 32;
        }
        self.put(1 << zeros, zeros + 1);
        self.put(value, width);
    }

    fn finish(mut self) -> Vec<u8> {
        self.bytes.extend_from_slice(&self.word.to_le_bytes()[..self.used.div_ceil(8) as usize]);
        self.bytes
    }
}

struct Reader<'a> {
    bytes: &'a [u8],
    /// In bits.
    at: usize,
}

impl Reader<'_> {
    /// At least 56 bits, with zeros past the end.
    fn peek(&self) -> u64 {
        let rest = self.bytes.get(self.at / 8..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(word) => u64::from_le_bytes(*word),
            None => rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        word >> (self.at % 8)
    }

    fn take(&mut self, width: u32) -> u64 {
        let value = self.peek() & ((1 << width) - 1);
        self.at += width as usize;
        value
    }

    fn code(&mut self, width: u32) -> Option<u64> {
        let began = self.at;
        loop {
            let zeros = self.peek().trailing_zeros().min(56) as usize;
            self.at += zeros;
            if self.at >= 8 * self.bytes.len() {
                return None;
            } else if zeros < 56 {
                let high = (self.at - began) as u64;
                self.at += 1;
                return Some(high << width | self.take(width));
            }
        }
    }
}
