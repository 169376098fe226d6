//! Supports `glance similar`: describes the file to compare with, and explains in words why each
//! result is similar to it.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::ZonedDateTime;

use crate::base::path;
use crate::base::times::parse_time;
use crate::base::units::parse_size;
use crate::engine::walk::KERNEL_BOOT_ID;
use crate::query::{
    AnswerRow, Column, ParsedFileName, ReferenceFile, SimilarityTargetMetadata, Value, accounts,
    spelling, strip_case_and_accents,
};

/// The attributes that `--like` accepts.
const LIKE_ATTRIBUTES: [&str; 5] = ["name", "ext", "size", "mtime", "owner"];
const NANOS_PER_SECOND: i128 = 1_000_000_000;
const NANOS_PER_DAY: i128 = 86_400 * NANOS_PER_SECOND;
/// Two names are called similar if they have at least this fraction of their trigrams in common.
const MIN_SHARED_TRIGRAM_FRACTION: f64 = 0.4;

/// What `similar` compares files with.
pub struct SimilarityReference {
    pub metadata: SimilarityTargetMetadata,
    /// For a real file, what tells it apart from its copies, so that it is left out of the results.
    pub file_identity: Option<ReferenceFile>,
}

/// Describes the reference from `--like` if that was given, and otherwise from the local `file`.
pub fn reference_from_like_or_file(
    file: Option<&Path>,
    like: Option<&str>,
    now: &ZonedDateTime,
) -> Result<SimilarityReference> {
    match like {
        Some(text) => Ok(SimilarityReference {
            metadata: parse_like_attributes(text, now)?,
            file_identity: None,
        }),
        None => reference_from_local_file(file.unwrap_or(Path::new(""))),
    }
}

fn reference_from_local_file(file: &Path) -> Result<SimilarityReference> {
    let cannot_stat =
        || format!("cannot look at {file:?}; give a file on this machine, or use --like");
    let real_path = file.canonicalize().with_context(cannot_stat)?;
    let stat = real_path.metadata().with_context(cannot_stat)?;
    ensure!(stat.is_file(), "{file:?} is not a regular file; give one, or use --like");
    let name = real_path.file_name().unwrap_or_default().as_bytes();
    let to_nanos =
        |seconds: i64, nanos: i64| i128::from(seconds) * NANOS_PER_SECOND + i128::from(nanos);
    let metadata = SimilarityTargetMetadata {
        name: Some(name.into()),
        ext: Some(ParsedFileName::parse(name).ext),
        size: Some(stat.len()),
        mtime: Some(to_nanos(stat.mtime(), stat.mtime_nsec())),
        owner: Some(accounts::user_name_pinned_per_thread(stat.uid())),
    };
    let ctime_if_single_link =
        (stat.nlink() == 1).then(|| to_nanos(stat.ctime(), stat.ctime_nsec()));
    let identity = ReferenceFile::new(
        KERNEL_BOOT_ID.clone(),
        real_path.as_os_str().as_bytes(),
        stat.ino(),
        ctime_if_single_link,
    );
    Ok(SimilarityReference { metadata, file_identity: Some(identity) })
}

/// Splits `--like` into attributes and values. A name may contain commas, so a comma after `name=`
/// only starts a new attribute if an `=` follows it.
fn split_attributes(text: &str) -> Result<Vec<(&str, String)>> {
    let mut pairs: Vec<(&str, String)> = Vec::new();
    for part in text.split(',') {
        match (part.split_once('='), pairs.last_mut()) {
            (Some((attribute, value)), _) => pairs.push((attribute.trim(), value.into())),
            (None, Some(("name", value))) => *value += &format!(",{part}"),
            _ => bail!("--like: write it like name=report.pdf,size=2MiB,mtime=2026-03-01"),
        }
    }
    Ok(pairs)
}

/// Parses the value of `--like`, such as `name=report.pdf,size=2MiB`.
fn parse_like_attributes(text: &str, now: &ZonedDateTime) -> Result<SimilarityTargetMetadata> {
    let mut metadata = SimilarityTargetMetadata::default();
    let mut seen = HashSet::new();
    for (attribute, value) in split_attributes(text)? {
        ensure!(
            !value.is_empty() && !value.ends_with('/'),
            "--like {attribute}: give a value, or leave it out"
        );
        let invalid = |reason| anyhow!("--like {attribute}: {reason}");
        match attribute {
            "name" => {
                let bytes = value.as_bytes();
                metadata.name = Some(bytes[path::file_name_offset(bytes)..].into());
            }
            "ext" => {
                let without_dot = value.trim_start_matches('.');
                metadata.ext = Some(strip_case_and_accents(without_dot.as_bytes()).into());
            }
            "size" => metadata.size = Some(parse_size(&value).map_err(invalid)?),
            "mtime" => metadata.mtime = Some(parse_time(&value, now).map_err(invalid)?),
            "owner" => {
                metadata.owner = Some(match value.parse() {
                    Ok(uid) => accounts::user_name_pinned_per_thread(uid),
                    Err(_) => value.into(),
                });
            }
            _ => bail!(
                "--like: there is no attribute {attribute:?}; did you mean {}? There are {}",
                spelling::closest_match(attribute, LIKE_ATTRIBUTES).unwrap_or_default(),
                LIKE_ATTRIBUTES.join(", ")
            ),
        }
        ensure!(seen.insert(attribute), "--like: {attribute} is given twice");
    }
    // `name=report,ext=pdf` means `report.pdf`.
    if let Some((name, ext)) = metadata.name.as_mut().zip(metadata.ext.as_ref())
        && ParsedFileName::parse(name).ext != *ext
    {
        name.extend([b".", &ext[..]].concat());
    }
    Ok(metadata)
}

/// The extra columns that a plan must select for [`add_similarity_explanation_cell`].
pub const EXPLANATION_COLUMNS: [Column; 3] = [Column::Size, Column::Mtime, Column::Owner];

/// Replaces the [`EXPLANATION_COLUMNS`] at the end of a row with one cell that says in words what the
/// row's file has in common with the reference.
pub fn add_similarity_explanation_cell(row: &mut AnswerRow, reference: &SimilarityTargetMetadata) {
    let [_node, file_path, _distance, Value::Int(size), Value::Int(mtime), owner] = &row.cells[..]
    else {
        return;
    };
    let file_path = file_path.as_text().unwrap_or_default();
    let mut reasons =
        describe_name_similarities(&file_path[path::file_name_offset(file_path)..], reference);
    reasons.extend(
        reference.size.and_then(|reference_size| describe_size_similarity(*size, reference_size)),
    );
    reasons.extend(
        reference
            .mtime
            .and_then(|reference_mtime| describe_mtime_similarity(*mtime, reference_mtime)),
    );
    // Many files share an owner, so that is only mentioned if there is little else to say.
    if reasons.len() < 2 && owner.as_text() == reference.owner.as_deref() {
        reasons.push("same owner".into());
    }
    let explanation =
        if reasons.is_empty() { "nothing is closer".into() } else { reasons.join(", ") };
    row.cells.truncate(row.cells.len() - EXPLANATION_COLUMNS.len());
    row.cells.push(Value::text(explanation));
    row.confidence_intervals.clear();
}

/// Returns what a file's name and extension have in common with those of the reference.
fn describe_name_similarities(name: &[u8], reference: &SimilarityTargetMetadata) -> Vec<String> {
    let reference_name = reference.name.as_deref().unwrap_or_default();
    if name == reference_name {
        return vec!["same name".into()];
    }
    let wanted = ParsedFileName::parse(reference_name);
    let found = ParsedFileName::parse(name);
    let mut reasons = Vec::new();
    if wanted.words_without_version_markers == found.words_without_version_markers {
        let is_other_version = wanted.version_markers != found.version_markers;
        let reason =
            if is_other_version { "named like a copy or version" } else { "nearly the same name" };
        reasons.push(reason.into());
    } else if trigram_similarity(
        &wanted.words_without_version_markers,
        &found.words_without_version_markers,
    ) >= MIN_SHARED_TRIGRAM_FRACTION
    {
        reasons.push("similar name".into());
    }
    let wanted_ext = if wanted.ext.is_empty() { reference.ext.as_ref() } else { Some(&wanted.ext) };
    if wanted_ext == Some(&found.ext) {
        reasons.push("same type".into());
    }
    reasons
}

/// Returns the Dice coefficient of the trigrams of two names: 0 if they share none, and 1 for all.
fn trigram_similarity<T: PartialEq>(left: &[T], right: &[T]) -> f64 {
    let is_in_right = |trigram: &&[T]| right.windows(3).any(|other| other == *trigram);
    let shared_count = left.windows(3).filter(is_in_right).count();
    2.0 * shared_count as f64 / (left.len() + right.len() - 4) as f64
}

fn describe_size_similarity(size: i128, reference_size: u64) -> Option<String> {
    if size == reference_size.into() {
        return Some("same size".into());
    }
    let percent = 100.0 * (size - i128::from(reference_size)).abs() as f64 / reference_size as f64;
    (percent <= 50.0).then(|| format!("size within {}%", percent.ceil()))
}

fn describe_mtime_similarity(mtime: i128, reference_mtime: i128) -> Option<String> {
    let nanos_apart = (mtime - reference_mtime).abs();
    if nanos_apart < NANOS_PER_SECOND {
        return Some("same time".into());
    }
    let days_apart = nanos_apart / NANOS_PER_DAY + 1;
    (days_apart <= 30).then(|| format!("changed within {days_apart} d"))
}
