//! The flags of `find` that select entries by type, extension, size, time and owner. They mean what
//! they mean to `fd`.

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use jiff::ZonedDateTime;

use crate::base::times::parse_time;
use crate::base::units::{parse_size, parse_time_span_nanos};
use crate::query::accounts::{self, AccountDatabase};
use crate::query::hints::QueryHint;
use crate::query::{CaseRule, Column, EntryKind, Expr, Op, PatternList, PatternSyntax, shorthand};

/// The bits of a mode that let the owner, the group or others execute a file.
const EXECUTE_BITS: i128 = 0o111;

#[derive(Args)]
pub struct FindFilterArgs {
    /// Find only this type of entry: f, d, l, s, p or x; repeatable
    #[arg(short = 't', long = "type", value_name = "TYPE", hide_possible_values = true)]
    types: Vec<EntryType>,

    /// Find only names with this extension, in any case, such as log or tar.gz; repeatable
    #[arg(short = 'e', long = "extension", value_name = "EXT", value_parser = parse_extension)]
    extensions: Vec<String>,

    /// Find only files of at least (+1G), at most (-10k) or exactly this length. k, M and G are
    /// powers of 1000, and Ki, Mi and Gi of 1024; repeatable
    #[arg(short = 'S', long = "size", value_name = "SIZE", value_parser = parse_size_bound, allow_hyphen_values = true)]
    sizes: Vec<SizeBound>,

    /// Find only what was modified within a length of time such as 1d, or after a time such as 2026-03-01
    #[arg(long, value_name = "WHEN", aliases = ["changed-after", "change-newer-than", "newer"])]
    changed_within: Option<String>,

    /// Find only what was last modified longer ago than a length of time such as 1y, or before a time
    #[arg(long, value_name = "WHEN", aliases = ["change-older-than", "older"])]
    changed_before: Option<String>,

    /// Find only what belongs to USER, USER:GROUP or :GROUP, by name or number. A ! before either
    /// leaves it out instead
    #[arg(short, long, value_name = "USER:GROUP", value_parser = parse_ownership)]
    owner: Option<Ownership>,
}

/// The values of `--type`.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum EntryType {
    #[value(name = "f", alias = "file")]
    File,
    #[value(name = "d", alias = "dir", alias = "directory")]
    Directory,
    #[value(name = "l", alias = "symlink")]
    Symlink,
    #[value(name = "s", alias = "socket")]
    Socket,
    #[value(name = "p", alias = "pipe")]
    Pipe,
    #[value(name = "x", alias = "executable")]
    Executable,
}

/// A comparison of a file's length with a number of bytes.
#[derive(Clone, Copy)]
struct SizeBound {
    comparison: Op,
    bytes: u64,
}

/// What `--owner` asks for: a user, a group, or both.
#[derive(Clone)]
struct Ownership(Vec<AccountFilter>);

/// One side of `--owner`.
#[derive(Clone)]
struct AccountFilter {
    database: AccountDatabase,
    name_or_id: String,
    is_excluded: bool,
}

impl FindFilterArgs {
    pub fn is_empty(&self) -> bool {
        self.types.is_empty()
            && self.extensions.is_empty()
            && self.sizes.is_empty()
            && self.changed_within.is_none()
            && self.changed_before.is_none()
            && self.owner.is_none()
    }

    /// Returns the conditions that an entry must all meet.
    pub fn to_conditions(&self, now: &ZonedDateTime) -> Result<Vec<Expr>> {
        let mut conditions = type_conditions(&self.types);
        if !self.extensions.is_empty() {
            conditions.push(extension_condition(&self.extensions).context("--extension")?);
        }
        if !self.sizes.is_empty() {
            conditions.push(shorthand::kind_equals_expr(EntryKind::File));
        }
        for SizeBound { comparison, bytes } in &self.sizes {
            conditions.push(compare(Column::Size, *comparison, Expr::int((*bytes).into())));
        }
        if let Some(when) = &self.changed_within {
            let time = parse_time_or_age(when, now).context("--changed-within")?;
            conditions.push(compare(Column::Mtime, Op::Gt, Expr::int(time)));
        }
        if let Some(when) = &self.changed_before {
            let time = parse_time_or_age(when, now).context("--changed-before")?;
            conditions.push(compare(Column::Mtime, Op::Lt, Expr::int(time)));
        }
        if let Some(Ownership(ownership)) = &self.owner {
            conditions.extend(ownership.iter().map(AccountFilter::to_condition));
        }
        Ok(conditions)
    }

    /// Returns a hint if a filter is probably not what was meant.
    pub fn hint(&self) -> Option<QueryHint> {
        let text = if let Some(list) = self.extensions.iter().find(|ext| ext.contains(',')) {
            format!("give each extension its own flag: -e {}", list.replace(',', " -e "))
        } else if self.sizes.iter().any(|size| size.comparison == Op::Eq && size.bytes > 0) {
            "a --size with no sign is an exact length; +SIZE is at least, and -SIZE at most".into()
        } else {
            let Ownership(accounts) = self.owner.as_ref()?;
            let unknown = accounts.iter().find(|account| account.is_unknown_name())?;
            format!("this machine has no account called {}; check the spelling", unknown.name_or_id)
        };
        Some(QueryHint::shown_only_if_no_rows(text))
    }
}

fn compare(column: Column, comparison: Op, value: Expr) -> Expr {
    Expr::call(comparison, [Expr::Column(column), value])
}

/// An entry may have any of the types. `x` stands for files, and also requires an execute bit.
fn type_conditions(types: &[EntryType]) -> Vec<Expr> {
    let has_kind = |entry_type: &EntryType| {
        shorthand::kind_equals_expr(match entry_type {
            EntryType::File | EntryType::Executable => EntryKind::File,
            EntryType::Directory => EntryKind::Dir,
            EntryType::Symlink => EntryKind::Symlink,
            EntryType::Socket => EntryKind::Socket,
            EntryType::Pipe => EntryKind::Fifo,
        })
    };
    let mut conditions = Vec::new();
    if !types.is_empty() {
        conditions.push(shorthand::any_of_expr(types.iter().map(has_kind).collect()));
    }
    if types.contains(&EntryType::Executable) {
        let execute_bits = compare(Column::Mode, Op::BitAnd, Expr::int(EXECUTE_BITS));
        conditions.push(Expr::call(Op::Ne, [execute_bits, Expr::int(0)]));
    }
    conditions
}

fn parse_extension(text: &str) -> Result<String> {
    let extension = text.trim_start_matches('.');
    ensure!(
        !extension.is_empty() && !extension.contains('/') && !extension.starts_with('*'),
        "give the end of a name, like log or .tar.gz"
    );
    Ok(extension.into())
}

/// A name has an extension if it ends with it after a dot, and that dot is not its first character.
/// The column `ext` would not do, since it has only what follows the last dot.
fn extension_condition(extensions: &[String]) -> Result<Expr> {
    let to_glob = |extension: &String| {
        let mut glob = String::from("?*.");
        for character in extension.chars() {
            if "*?[\\".contains(character) {
                glob.push('\\');
            }
            glob.push(character);
        }
        glob.into_bytes()
    };
    let texts = extensions.iter().map(to_glob).collect();
    let list = PatternList { texts, syntax: PatternSyntax::Glob, case_rule: CaseRule::Insensitive };
    Ok(shorthand::matches_any_expr(list)?)
}

fn parse_size_bound(text: &str) -> Result<SizeBound> {
    let text = text.trim();
    let (comparison, size) = match text.split_at_checked(1) {
        Some(("+", size)) => (Op::Ge, size),
        Some(("-", size)) => (Op::Le, size),
        _ => (Op::Eq, text),
    };
    // To `fd` a bare `k` is 1000 bytes, which `parse_size` knows as `kb`.
    let has_bare_prefix = size.to_ascii_lowercase().ends_with(['k', 'm', 'g', 't', 'p']);
    let unit_suffix = if has_bare_prefix { "b" } else { "" };
    match parse_size(&format!("{size}{unit_suffix}")) {
        Ok(bytes) => Ok(SizeBound { comparison, bytes }),
        Err(_) => bail!("write a size like +1G (at least), -10Ki (at most) or 512b (exactly)"),
    }
}

/// Parses a point in time, or a length of time before `now`, to nanoseconds since 1970.
fn parse_time_or_age(text: &str, now: &ZonedDateTime) -> Result<i128> {
    if let Ok(time) = parse_time(text, now) {
        return Ok(time);
    }
    // `3M` is three months, as `fd` documented it, while `3m` is three minutes.
    let span = match text.trim().strip_suffix('M') {
        Some(count) if count.trim().parse::<u32>().is_ok() => format!("{count} months"),
        _ => text.into(),
    };
    match parse_time_span_nanos(&span, now) {
        Ok(nanos) if nanos >= 0 => Ok(now.timestamp().as_nanosecond().saturating_sub(nanos)),
        _ => bail!(
            "{text:?} is neither a length of time nor a time; write it like 10min, 1d, 1y, \
             yesterday or 2026-03-01"
        ),
    }
}

fn parse_ownership(text: &str) -> Result<Ownership> {
    const EXAMPLES: &str = "write it like ann, 1000, ann:staff, :staff or '!root'";
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    let mut filters = Vec::new();
    for (database, side) in [(AccountDatabase::Users, user), (AccountDatabase::Groups, group)] {
        if side.is_empty() {
            continue;
        }
        let name_or_id = side.strip_prefix('!').unwrap_or(side);
        ensure!(!name_or_id.is_empty() && !name_or_id.contains(':'), EXAMPLES);
        let is_excluded = side.starts_with('!');
        filters.push(AccountFilter { database, name_or_id: name_or_id.into(), is_excluded });
    }
    ensure!(!filters.is_empty(), EXAMPLES);
    Ok(Ownership(filters))
}

impl AccountFilter {
    /// Each node looks a name up for itself, since its number may differ between machines.
    fn to_condition(&self) -> Expr {
        let (name_column, id_column) = match self.database {
            AccountDatabase::Users => (Column::Owner, Column::Uid),
            AccountDatabase::Groups => (Column::Group, Column::Gid),
        };
        let comparison = if self.is_excluded { Op::Ne } else { Op::Eq };
        match self.name_or_id.parse::<u32>() {
            Ok(id) => compare(id_column, comparison, Expr::int(id.into())),
            Err(_) => compare(name_column, comparison, Expr::text(&self.name_or_id)),
        }
    }

    /// Returns whether this is a name that this machine does not know, though another node may.
    fn is_unknown_name(&self) -> bool {
        self.name_or_id.parse::<u32>().is_err()
            && matches!(accounts::find_by_name(self.database, self.name_or_id.as_bytes()), Ok(None))
    }
}
