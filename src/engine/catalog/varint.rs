//! The variable-length integers (LEB128) in which the columns of a catalog block are written.

pub fn write_varint(output: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        output.push(number as u8 | 0x80);
        number >>= 7;
    }
    output.push(number as u8);
}

/// Writes the zigzag-encoded difference between `number` and `previous`, and updates `previous`.
pub fn write_delta(output: &mut Vec<u8>, previous: &mut u64, number: u64) {
    let delta = number.wrapping_sub(*previous) as i64;
    *previous = number;
    write_varint(output, (delta << 1 ^ delta >> 63) as u64);
}

pub fn write_length_prefixed(output: &mut Vec<u8>, bytes: &[u8]) {
    write_varint(output, bytes.len() as u64);
    output.extend_from_slice(bytes);
}

/// Reads variable-length integers from a column. It returns zeros past the end instead of failing,
/// because the column's checksum has already ruled out truncation.
pub struct VarintReader<'a> {
    pub remaining: &'a [u8],
}

impl<'a> VarintReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { remaining: bytes }
    }

    #[inline]
    pub fn read(&mut self) -> u64 {
        // Most numbers take at most four bytes. Those are decoded without a branch on their length,
        // which the CPU could not predict.
        let word =
            self.remaining.first_chunk().map_or(u32::MAX, |bytes| u32::from_le_bytes(*bytes));
        let final_bytes = !word & 0x8080_8080;
        if final_bytes == 0 {
            return self.read_byte_by_byte();
        }
        self.remaining = &self.remaining[final_bytes.trailing_zeros() as usize / 8 + 1..];
        let bits = word & (final_bytes ^ (final_bytes - 1));
        (bits & 0x7f | (bits & 0x7f00) >> 1 | (bits & 0x7f_0000) >> 2 | (bits & 0x7f00_0000) >> 3)
            .into()
    }

    fn read_byte_by_byte(&mut self) -> u64 {
        let mut number = 0;
        let mut shift = 0_u32;
        while let Some(&byte) = self.remaining.split_off_first() {
            number |= u64::from(byte & 0x7f).wrapping_shl(shift);
            shift = shift.wrapping_add(7);
            if byte < 0x80 {
                break;
            }
        }
        number
    }

    /// Reads a number that [`write_delta`] wrote, and stores it in `previous` for the next call.
    #[inline]
    pub fn read_delta(&mut self, previous: &mut u64) -> u64 {
        let zigzag = self.read();
        *previous = previous.wrapping_add(zigzag >> 1 ^ (zigzag & 1).wrapping_neg());
        *previous
    }

    #[inline]
    pub fn read_length_prefixed(&mut self) -> &'a [u8] {
        let length = self.read() as usize;
        self.remaining.split_off(..length).unwrap_or_default()
    }
}

#[test]
fn varints_of_every_length_round_trip() {
    let numbers = Vec::from_iter((0..64).flat_map(|bits| [(1 << bits) - 1, 1 << bits, 0]));
    let mut bytes = Vec::new();
    for &number in &numbers {
        write_varint(&mut bytes, number);
    }
    let mut reader = VarintReader::new(&bytes);
    assert_eq!(Vec::from_iter(numbers.iter().map(|_| reader.read())), numbers);
}
