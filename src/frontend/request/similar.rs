//! `similar`: what is asked about, and why each result is close to it.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::ZonedDateTime;

use crate::base::path;
use crate::base::units::{parse_size, parse_time};
use crate::query::{
    AnswerRow, Column, Original, Reading, Traits, Value, accounts, skeleton, spelling,
};

const ATTRIBUTES: [&str; 5] = ["name", "ext", "size", "mtime", "owner"];
const NANOS: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * NANOS;

/// What is asked about and, for a file, what tells it from its copies.
pub fn subject(
    file: Option<&Path>,
    like: Option<&str>,
    now: &ZonedDateTime,
) -> Result<(Traits, Option<Original>)> {
    match like {
        Some(text) => Ok((of_description(text, now)?, None)),
        None => of_file(file.unwrap_or(Path::new(""))).map(|(traits, it)| (traits, Some(it))),
    }
}

fn of_file(file: &Path) -> Result<(Traits, Original)> {
    let cannot = || format!("cannot look at {file:?}; give a file on this machine, or use --like");
    let real = file.canonicalize().with_context(cannot)?;
    let about = real.metadata().with_context(cannot)?;
    ensure!(about.is_file(), "{file:?} is not a regular file; give one, or use --like");
    let name = real.file_name().unwrap_or_default().as_bytes();
    let time = |seconds: i64, nanos: i64| i128::from(seconds) * NANOS + i128::from(nanos);
    let traits = Traits {
        name: Some(name.into()),
        ext: Some(Reading::of(name).ext),
        size: Some(about.len()),
        mtime: Some(time(about.mtime(), about.mtime_nsec())),
        owner: Some(accounts::stable_user_name(about.uid())),
    };
    let (machine, ctime) =
        (crate::engine::walk::THIS_MACHINE.clone(), time(about.ctime(), about.ctime_nsec()));
    Ok((
        traits,
        Original::new(
            machine,
            real.as_os_str().as_bytes(),
            about.ino(),
            (about.nlink() == 1).then_some(ctime),
        ),
    ))
}

/// A comma that no `attribute=` follows is part of the value.
fn of_description(text: &str, now: &ZonedDateTime) -> Result<Traits> {
    let (mut pairs, mut traits) = (Vec::<(&str, String)>::new(), Traits::default());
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
                .replace(skeleton(value.trim_start_matches('.').as_bytes()).into())
                .is_none(),
            "size" => traits.size.replace(parse_size(&value).map_err(mistake)?).is_none(),
            "mtime" => traits.mtime.replace(parse_time(&value, now).map_err(mistake)?).is_none(),
            "owner" => traits
                .owner
                .replace(value.parse().map_or(value.into(), accounts::stable_user_name))
                .is_none(),
            _ => bail!(
                "--like: there is no attribute {attribute:?}; did you mean {}? There are {}",
                spelling::nearest(attribute, ATTRIBUTES).unwrap_or_default(),
                ATTRIBUTES.join(", ")
            ),
        };
        ensure!(is_new, "--like: {attribute} is given twice");
    }
    // An `ext` that the name does not end in is meant to follow it.
    if let Some((name, ext)) = traits.name.as_mut().zip(traits.ext.as_ref())
        && Reading::of(name).ext != *ext
    {
        name.extend([b".", &ext[..]].concat());
    }
    Ok(traits)
}

pub const EVIDENCE: [Column; 3] = [Column::Size, Column::Mtime, Column::Owner];

/// Replaces the [`EVIDENCE`] at the end of a row with what it has in common with `wanted`.
pub fn explain(row: &mut AnswerRow, wanted: &Traits) {
    let [_, at, _, Value::Int(size), Value::Int(mtime), owner] = &row.cells[..] else { return };
    let (at, mut reasons) = (at.as_text().unwrap_or_default(), Vec::<String>::new());
    let (name, given) = (&at[path::name_offset(at)..], wanted.name.as_deref().unwrap_or_default());
    let [ours, theirs] = [given, name].map(Reading::of);
    let shared =
        ours.core.windows(3).filter(|part| theirs.core.windows(3).any(|it| it == *part)).count();
    let alike = 2.0 * shared as f64 / (ours.core.len() + theirs.core.len() - 4) as f64;
    let ext = Some(&ours.ext).filter(|ext| !ext.is_empty()).or(wanted.ext.as_ref());
    let by_name = match () {
        () if name == given => Some("same name"),
        () if ours.core == theirs.core && ours.marks != theirs.marks => {
            Some("named like a copy or version")
        }
        () if ours.core == theirs.core => Some("nearly the same name"),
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
    reasons.extend(wanted.mtime.and_then(|wanted| match (mtime - wanted).abs() {
        0..NANOS => Some("same time".into()),
        apart => (apart < 30 * DAY).then(|| format!("changed within {} d", apart / DAY + 1)),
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
