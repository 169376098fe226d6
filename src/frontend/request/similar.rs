//! `similar`: what is asked about, and why each result is close to it.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::ZonedDateTime;

use crate::base::path;
use crate::base::units::{parse_size, parse_time};
use crate::query::{
    AnswerRow, Column, KnownMetadata, ParsedFileName, ReferenceFile, Value, accounts, spelling,
    strip_case_and_accents,
};

const ATTRIBUTES: [&str; 5] = ["name", "ext", "size", "mtime", "owner"];
const NANOS_PER_SECOND: i128 = 1_000_000_000;
const NANOS_PER_DAY: i128 = 86_400 * NANOS_PER_SECOND;

/// What is asked about and, for a file, what tells it from its copies.
pub fn reference_file(
    file: Option<&Path>,
    like: Option<&str>,
    now: &ZonedDateTime,
) -> Result<(KnownMetadata, Option<ReferenceFile>)> {
    match like {
        Some(text) => Ok((parse_description(text, now)?, None)),
        None => describe_file(file.unwrap_or(Path::new(""))).map(|(traits, it)| (traits, Some(it))),
    }
}

fn describe_file(file: &Path) -> Result<(KnownMetadata, ReferenceFile)> {
    let cannot = || format!("cannot look at {file:?}; give a file on this machine, or use --like");
    let real = file.canonicalize().with_context(cannot)?;
    let about = real.metadata().with_context(cannot)?;
    ensure!(about.is_file(), "{file:?} is not a regular file; give one, or use --like");
    let name = real.file_name().unwrap_or_default().as_bytes();
    let time =
        |seconds: i64, nanos: i64| i128::from(seconds) * NANOS_PER_SECOND + i128::from(nanos);
    let traits = KnownMetadata {
        name: Some(name.into()),
        ext: Some(ParsedFileName::parse(name).ext),
        size: Some(about.len()),
        mtime: Some(time(about.mtime(), about.mtime_nsec())),
        owner: Some(accounts::stable_user_name(about.uid())),
    };
    let (machine, ctime) =
        (crate::engine::walk::KERNEL_BOOT_ID.clone(), time(about.ctime(), about.ctime_nsec()));
    Ok((
        traits,
        ReferenceFile::new(
            machine,
            real.as_os_str().as_bytes(),
            about.ino(),
            (about.nlink() == 1).then_some(ctime),
        ),
    ))
}

/// A comma that no `attribute=` follows is part of the value.
fn parse_description(text: &str, now: &ZonedDateTime) -> Result<KnownMetadata> {
    let (mut pairs, mut traits) = (Vec::<(&str, String)>::new(), KnownMetadata::default());
    for part in text.split(',') {
        match (part.split_once('='), pairs.last_mut()) {
            (Some((attribute, value)), _) => pairs.push((attribute.trim(), value.into())),
            (None, Some(("name", value))) => *value += &format!(",{part}"),
            _ => bail!("--like: write it like name=report.pdf,size=2MiB,mtime=2026-03-01"),
        }
    }
    for (attribute, value) in pairs {
        let mistake = |reason: String| anyhow!("--like {attribute}: {reason}");
        ensure!(
            !value.is_empty() && !value.ends_with('/'),
            "--like {attribute}: give a value, or leave it out"
        );
        let is_new = match attribute {
            "name" => traits
                .name
                .replace(value.as_bytes()[path::name_offset(value.as_bytes())..].into())
                .is_none(),
            "ext" => traits
                .ext
                .replace(strip_case_and_accents(value.trim_start_matches('.').as_bytes()).into())
                .is_none(),
            "size" => traits
                .size
                .replace(parse_size(&value).map_err(|error| mistake(error.to_string()))?)
                .is_none(),
            "mtime" => traits
                .mtime
                .replace(parse_time(&value, now).map_err(|error| mistake(error.to_string()))?)
                .is_none(),
            "owner" => traits
                .owner
                .replace(value.parse().map_or(value.into(), accounts::stable_user_name))
                .is_none(),
            _ => bail!(
                "--like: there is no attribute {attribute:?}; did you mean {}? There are {}",
                spelling::closest_match(attribute, ATTRIBUTES).unwrap_or_default(),
                ATTRIBUTES.join(", ")
            ),
        };
        ensure!(is_new, "--like: {attribute} is given twice");
    }
    // An `ext` that the name does not end in is meant to follow it.
    if let Some((name, ext)) = traits.name.as_mut().zip(traits.ext.as_ref())
        && ParsedFileName::parse(name).ext != *ext
    {
        name.extend([b".", &ext[..]].concat());
    }
    Ok(traits)
}

pub const EXPLANATION_COLUMNS: [Column; 3] = [Column::Size, Column::Mtime, Column::Owner];

/// Replaces the [`EXPLANATION_COLUMNS`] at the end of a row with what it has in common with `wanted`.
pub fn explain_match(row: &mut AnswerRow, wanted: &KnownMetadata) {
    let [_, at, _, Value::Int(size), Value::Int(mtime), owner] = &row.cells[..] else { return };
    let (at, mut reasons) = (at.as_text().unwrap_or_default(), Vec::<String>::new());
    let (name, given) = (&at[path::name_offset(at)..], wanted.name.as_deref().unwrap_or_default());
    let [ours, theirs] = [given, name].map(ParsedFileName::parse);
    let shared = ours
        .base_words
        .windows(3)
        .filter(|part| theirs.base_words.windows(3).any(|it| it == *part))
        .count();
    let alike = 2.0 * shared as f64 / (ours.base_words.len() + theirs.base_words.len() - 4) as f64;
    let ext = Some(&ours.ext).filter(|ext| !ext.is_empty()).or(wanted.ext.as_ref());
    let by_name = match () {
        () if name == given => Some("same name"),
        () if ours.base_words == theirs.base_words
            && ours.version_markers != theirs.version_markers =>
        {
            Some("named like a copy or version")
        }
        () if ours.base_words == theirs.base_words => Some("nearly the same name"),
        () => (alike >= 0.4).then_some("similar name"),
    };
    reasons.extend(by_name.map(String::from));
    reasons.extend((name != given && ext == Some(&theirs.ext)).then(|| "same type".into()));
    reasons.extend(wanted.size.and_then(|wanted| {
        match 100.0 * (*size - i128::from(wanted)).abs() as f64 / wanted as f64 {
            _ if *size == wanted.into() => Some("same size".into()),
            percent => (percent <= 50.0).then(|| format!("size within {}%", percent.ceil())),
        }
    }));
    reasons.extend(wanted.mtime.and_then(|wanted| {
        match (mtime - wanted).abs() {
            0..NANOS_PER_SECOND => Some("same time".into()),
            apart => (apart < 30 * NANOS_PER_DAY)
                .then(|| format!("changed within {} d", apart / NANOS_PER_DAY + 1)),
        }
    }));
    reasons.extend(
        (owner.as_text() == wanted.owner.as_deref() && reasons.len() < 2)
            .then(|| "same owner".into()),
    );
    row.cells.truncate(3);
    row.cells.push(Value::text(if reasons.is_empty() {
        "nothing is closer".into()
    } else {
        reasons.join(", ")
    }));
    row.intervals.clear();
}
