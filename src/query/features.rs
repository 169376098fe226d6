//! Turns a file's metadata into a feature vector, so that similar files are a short distance apart.
//!
//! Every node computes the same vector for a file, so distances are comparable across the cluster.
//! The name has the most weight, after markers such as "copy" or "v2" are removed from it. A
//! difference in date can never outweigh a difference in name.

use std::f64::consts::TAU;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use super::{Entry, InodeAttributes, ParsedFileName, accounts, strip_case_and_accents};

/// The number of dimensions in a file's feature vector.
pub const FEATURE_DIMENSIONS: usize = 48;
/// The position of a file in the space that similarity search measures distances in.
pub type FeatureVector = [i8; FEATURE_DIMENSIONS];

const NAME_DIMENSIONS: Range<usize> = 0..36;
const EXTENSION_DIMENSIONS: Range<usize> = 36..40;
const SIZE_DIMENSIONS: Range<usize> = 40..42;
const TIME_DIMENSIONS: Range<usize> = 42..46;
const OWNER_DIMENSIONS: Range<usize> = 46..48;
/// The Euclidean length of the name's part of a feature vector. Distances are reported in this
/// unit.
const NAME_VECTOR_LENGTH: f32 = 100.0;
/// The length of the vector that words such as "copy" or "v2" in a file name add to the name's part
/// of the feature vector.
const VERSION_MARKER_VECTOR_LENGTH: f32 = 12.0;
const EXTENSION_VECTOR_LENGTH: f32 = 50.0;
const OWNER_VECTOR_LENGTH: f32 = 7.0;
/// The most trigrams of one name that are hashed. The limit keeps their sums within an `i16`.
const MAX_HASHED_TRIGRAMS: usize = 4096;

/// The metadata that a similarity search looks for. A field that is `None` does not affect the
/// distance.
#[derive(Clone, Default)]
pub struct SimilarityTargetMetadata {
    pub name: Option<Vec<u8>>,
    pub ext: Option<Vec<u8>>,
    pub size: Option<u64>,
    /// The modification time, in nanoseconds since 1970.
    pub mtime: Option<i128>,
    pub owner: Option<Vec<u8>>,
}

/// The target of a similarity search: a feature vector, and a mask of the dimensions that count
/// towards the distance.
#[derive(Clone, Debug, PartialEq)]
pub struct MaskedFeatures {
    pub feature_vector: FeatureVector,
    /// All bits are set in each dimension that counts, and none in the others.
    pub dimension_mask: FeatureVector,
}

/// For each byte value, its eight bits, with 1 for a set bit and −1 for a clear one.
static BIT_SIGNS_BY_BYTE: [[i16; 8]; 256] = {
    let mut signs = [[0; 8]; 256];
    let mut index = 0;
    while index < 256 * 8 {
        let byte = index / 8;
        let bit = index % 8;
        signs[byte][bit] = if (byte >> bit) & 1 == 1 { 1 } else { -1 };
        index += 1;
    }
    signs
};

/// Hashes each part to a pseudo-random vector, scales the sum of those vectors to `length`, and
/// adds it to `into`.
fn add_random_projection<'a>(parts: impl Iterator<Item = &'a [u8]>, length: f32, into: &mut [f32]) {
    let mut sums = [[0_i16; 8]; 5];
    for part in parts.take(MAX_HASHED_TRIGRAMS) {
        for (byte_sums, byte) in sums.iter_mut().zip(xxh3_64(part).to_le_bytes()) {
            for (sum, sign) in byte_sums.iter_mut().zip(BIT_SIGNS_BY_BYTE[usize::from(byte)]) {
                *sum += sign;
            }
        }
    }
    let sums = sums.as_flattened()[..into.len()].iter().map(|&sum| f32::from(sum));
    let norm = sums.clone().map(|sum| sum * sum).sum::<f32>().sqrt();
    let scale = length / norm.max(1.0);
    for (coordinate, sum) in into.iter_mut().zip(sums) {
        *coordinate += sum * scale;
    }
}

/// Writes a vector of the given length whose direction is chosen by the hash of `text`.
fn write_hashed_direction(text: &[u8], length: f32, into: &mut [f32]) {
    let direction = xxh3_64(text).to_le_bytes().map(|byte| f32::from(byte) - 127.5);
    let norm = direction[..into.len()].iter().map(|part| part * part).sum::<f32>().sqrt();
    let scale = length / norm;
    for (coordinate, part) in into.iter_mut().zip(direction) {
        *coordinate = part * scale;
    }
}

fn compute_features(name: &ParsedFileName, size: u64, mtime: i128, owner: &[u8]) -> FeatureVector {
    let mut point = [0.0; FEATURE_DIMENSIONS];
    // Versions of a file differ at the end of their names, so the first three trigrams count three
    // times and the next three count twice.
    let trigrams = || name.words_without_version_markers.windows(3);
    let weighted_trigrams = trigrams().chain(trigrams().take(6)).chain(trigrams().take(3));
    add_random_projection(weighted_trigrams, NAME_VECTOR_LENGTH, &mut point[NAME_DIMENSIONS]);
    if !name.version_markers.is_empty() {
        let markers = std::iter::once(&name.version_markers[..]);
        add_random_projection(markers, VERSION_MARKER_VECTOR_LENGTH, &mut point[NAME_DIMENSIONS]);
    }
    write_hashed_direction(&name.ext, EXTENSION_VECTOR_LENGTH, &mut point[EXTENSION_DIMENSIONS]);
    // Doubling the size adds a distance of 0.08. The size goes in two dimensions, half a step
    // apart, which halves the rounding error.
    let size = 5.7 * (size as f32 + 1.0).log2() - 127.0;
    point[SIZE_DIMENSIONS].copy_from_slice(&[size, size + 0.5]);
    // The time is encoded as angles on two circles, with periods of 40 years and 97 days, so that
    // no two dates are more than 0.2 apart.
    let days = (mtime / 1_000_000_000) as f64 / 86_400.0;
    let circles = [(40.0 * 365.0, 9.0), (97.0, 3.0)];
    for (coordinates, (period_days, radius)) in point[TIME_DIMENSIONS].chunks_mut(2).zip(circles) {
        let (sin, cos) = (days / period_days * TAU).sin_cos();
        coordinates.copy_from_slice(&[(radius * sin) as f32, (radius * cos) as f32]);
    }
    write_hashed_direction(owner, OWNER_VECTOR_LENGTH, &mut point[OWNER_DIMENSIONS]);
    // Adding a half away from zero makes the truncating cast round to the nearest integer.
    point.map(|coordinate| (coordinate + 0.5_f32.copysign(coordinate)) as i8)
}

/// Returns the feature vector of a file, from its name, size, modification time and owner.
pub fn file_features(name: &[u8], file: &InodeAttributes) -> FeatureVector {
    let owner = accounts::user_name_pinned_per_thread(file.uid);
    compute_features(&ParsedFileName::parse(name), file.size, file.mtime, &owner)
}

impl MaskedFeatures {
    /// Builds the target of a search in which only the metadata that is known counts.
    pub fn from_metadata(metadata: &SimilarityTargetMetadata) -> Self {
        let SimilarityTargetMetadata { name, ext, size, mtime, owner } = metadata;
        let mut parsed_name = ParsedFileName::parse(name.as_deref().unwrap_or_default());
        let has_ext = ext.is_some() || !parsed_name.ext.is_empty();
        if let Some(ext) = ext
            && parsed_name.ext.is_empty()
        {
            parsed_name.ext = strip_case_and_accents(ext).into();
        }
        let point = compute_features(
            &parsed_name,
            size.unwrap_or(0),
            mtime.unwrap_or(0),
            owner.as_deref().unwrap_or_default(),
        );
        let mut mask = [0; FEATURE_DIMENSIONS];
        for (dimensions, is_known) in [
            (NAME_DIMENSIONS, name.is_some()),
            (EXTENSION_DIMENSIONS, has_ext),
            (SIZE_DIMENSIONS, size.is_some()),
            (TIME_DIMENSIONS, mtime.is_some()),
            (OWNER_DIMENSIONS, owner.is_some()),
        ] {
            if is_known {
                mask[dimensions].fill(-1);
            }
        }
        Self { feature_vector: point, dimension_mask: mask }
    }

    pub fn unmasked(point: FeatureVector) -> Self {
        Self { feature_vector: point, dimension_mask: [-1; FEATURE_DIMENSIONS] }
    }

    pub fn uses_name_dimensions(&self) -> bool {
        self.dimension_mask[NAME_DIMENSIONS.start] != 0
    }

    /// Returns the squared Euclidean distance to `other`, over the dimensions that count.
    pub fn squared_distance(&self, other: &FeatureVector) -> u32 {
        let squared_difference = |dimension: usize| {
            let difference =
                i16::from(self.feature_vector[dimension]) - i16::from(other[dimension]);
            let masked = difference & i16::from(self.dimension_mask[dimension]);
            i32::from(masked).pow(2)
        };
        (0..FEATURE_DIMENSIONS).map(squared_difference).sum::<i32>() as u32
    }

    /// Returns the distance to an entry, to four decimals. It is 0 for the same metadata, and about
    /// 1.4 for names that have nothing in common.
    pub fn distance_to_entry(&self, entry: &Entry<'_>) -> f64 {
        let features = file_features(entry.name(), entry.attributes);
        let distance =
            f64::from(self.squared_distance(&features)).sqrt() / f64::from(NAME_VECTOR_LENGTH);
        (distance * 1e4).round() / 1e4
    }
}
