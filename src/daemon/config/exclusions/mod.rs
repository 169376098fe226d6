//! From exclusions as users type them to patterns that match what they meant.
//!
//! A pattern is tried on paths as answers show them: a root's own spelling, and then names with no
//! link among them. A user may write the same place with `~`, with `..`, or through a symbolic
//! link. So each exclusion is resolved to its real path, and then spelt again under each root.

mod real_path;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use crate::base::path;
use crate::engine::executor::{escape_glob, rebase_glob};
use crate::query::accounts::{self, AccountDatabase};
use crate::query::{ConfusableChar, Pattern, hints};
use real_path::{RealPath, SymlinkResolver};

/// One exclusion, as it was typed.
#[derive(Clone)]
pub struct Exclusion {
    pub glob: OsString,
    /// The directory from which a relative path is taken.
    pub base: PathBuf,
}

impl From<OsString> for Exclusion {
    fn from(glob: OsString) -> Self {
        Self { glob, base: ".".into() }
    }
}

#[derive(Default)]
pub struct CompiledExclusions {
    pub patterns: Vec<Pattern>,
    /// One for each exclusion that probably does not do what was meant.
    pub warnings: Vec<String>,
}

/// A directory in which a walk starts.
struct StartPath<'a> {
    path: &'a [u8],
    real: Vec<u8>,
}

/// Compiles exclusions for walks that start at `tops`, which are absolute.
pub fn compile_exclusions(typed: &[Exclusion], tops: &[Vec<u8>]) -> Result<CompiledExclusions> {
    let mut compiler = ExclusionCompiler::default();
    // Plain names are the usual case, and need no look at the disk.
    if typed.iter().any(|exclusion| is_path(exclusion.glob.as_bytes())) {
        let tops = tops
            .iter()
            .map(|path| StartPath { path, real: compiler.resolver.add_start_path(path) });
        compiler.start_paths = tops.collect();
    }
    for exclusion in typed {
        let name = format!("--exclude {:?}", exclusion.glob);
        let warning = compiler.add(exclusion).context(name.clone())?;
        compiler.compiled.warnings.extend(warning.map(|warning| format!("{name} {warning}")));
    }
    Ok(compiler.compiled)
}

#[derive(Default)]
struct ExclusionCompiler<'a> {
    start_paths: Vec<StartPath<'a>>,
    resolver: SymlinkResolver,
    compiled: CompiledExclusions,
}

impl ExclusionCompiler<'_> {
    /// Returns a warning, if the exclusion deserves one.
    fn add(&mut self, exclusion: &Exclusion) -> Result<Option<String>> {
        let glob = exclusion.glob.as_bytes();
        if path::components(glob).all(|part| part == b".") {
            bail!("it names nothing; give a name or a path");
        }
        // What matches as it is typed stays excluded, whatever else the exclusion resolves to.
        self.compiled.patterns.push(Pattern::glob(glob)?);
        let warning = if is_path(glob) { self.add_path(exclusion)? } else { None };
        Ok(literal_syntax_warning(glob).or(warning))
    }

    fn add_path(&mut self, Exclusion { glob, base }: &Exclusion) -> Result<Option<String>> {
        let glob = glob.as_bytes();
        let from_home = expand_tilde(glob)?;
        let has_step_up = path::components(glob).any(|part| part == b"..");
        // A relative path such as `target/debug` matches at any depth, and need not exist here.
        let is_one_place = glob.starts_with(b"/") || from_home.is_some() || has_step_up;
        let spelt = match from_home {
            Some(spelt) => spelt,
            None if glob.starts_with(b"/") => glob.to_vec(),
            None => {
                let base = std::path::absolute(base).context("there is no current directory")?;
                path::join(&escape_glob(base.as_os_str().as_bytes()), glob)
            }
        };
        let (fixed, wild) = split_at_wildcard(&spelt);
        let is_last_name = wild.is_empty() && !glob.ends_with(b"/");
        let mut place = self.resolver.resolve(&fixed, !is_last_name);
        // A link that no walk comes across can only stand for its target.
        if place.is_link && !self.is_walked(&place.path) {
            place = self.resolver.resolve(&fixed, true);
        }
        if !is_one_place && place.followed_link_count == 0 {
            return Ok(None);
        }
        let real = path::normalize(&path::join(&escape_glob(&place.path), &wild));
        let mut spellings = Vec::new();
        for top in &self.start_paths {
            let under_top = rebase_glob(&real, &top.real, top.path);
            // A needless pattern would slow the walk, and make the catalog look outdated.
            let is_spelt_right = top.real == top.path && !under_top.is_empty();
            spellings.extend(if is_spelt_right { vec![real.clone()] } else { under_top });
        }
        let as_typed = path::normalize(&spelt);
        let matches_as_typed = glob.starts_with(b"/")
            && !has_step_up
            && self
                .start_paths
                .iter()
                .any(|top| !rebase_glob(&as_typed, top.path, top.path).is_empty());
        let warning = if spellings.is_empty() && !matches_as_typed {
            // A disk that is mounted there later may become a root.
            spellings.push(real.clone());
            Some(self.no_match_warning(&real))
        } else {
            unresolved_path_warning(&place)
        };
        let typed = Pattern::glob(glob)?;
        for spelling in spellings {
            let pattern = Pattern::glob(&spelling)?;
            if !pattern.is_same_glob(&typed) && !self.compiled.patterns.contains(&pattern) {
                self.compiled.patterns.push(pattern);
            }
        }
        Ok(warning.filter(|_| is_one_place))
    }

    fn is_walked(&self, real: &[u8]) -> bool {
        self.start_paths.iter().any(|top| path::is_within(real, &top.real))
    }

    fn no_match_warning(&self, real: &[u8]) -> String {
        let shown = path::as_std_path(real);
        if self.start_paths.iter().any(|top| path::is_within(&escape_glob(&top.real), real)) {
            format!(
                "can match nothing, because {shown:?} is or holds a root or PATH, and only what \
                 lies beneath one can be excluded; leave that root or PATH out instead"
            )
        } else {
            format!(
                "can match nothing, because {shown:?} lies in no root or PATH; give a path \
                 within one, or a name with no leading slash to exclude it at any depth"
            )
        }
    }
}

fn unresolved_path_warning(place: &RealPath) -> Option<String> {
    let shown = path::as_std_path(&place.path);
    if place.is_link {
        Some("excludes only a symbolic link; end it with a slash to exclude its target".into())
    } else {
        let reason = place.failure.as_ref()?;
        Some(format!("may match nothing, because {shown:?} cannot be found now: {reason}"))
    }
}

/// Looks for signs that the pattern was written for a shell or as a regular expression.
fn literal_syntax_warning(glob: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(glob);
    let advice = if let Some(alternatives) = hints::expand_alternatives(&text) {
        format!("give one exclusion for each of {alternatives:?}")
    } else if text.starts_with("$HOME") || text.starts_with('$') && text.contains('/') {
        "variables are not expanded, so write the path out, or start it with ~/".into()
    } else if text.trim() != text && text.is_ascii() {
        "remove the space at its start or end".into()
    } else {
        // Real names often have a dash or an apostrophe within them.
        let leading_quote = text
            .chars()
            .next()
            .and_then(ConfusableChar::from_char)
            .filter(|found| found.is_quote());
        let blank =
            text.chars().filter_map(ConfusableChar::from_char).find(|found| found.is_blank());
        format!("it holds {}", blank.or(leading_quote)?)
    };
    Some(format!("is taken literally, and may match nothing; {advice}"))
}

fn is_path(glob: &[u8]) -> bool {
    glob.contains(&b'/') || glob == b"~" || glob == b".."
}

/// Expands a leading `~` or `~user`. A name such as `~$report.docx` is left alone.
fn expand_tilde(glob: &[u8]) -> Result<Option<Vec<u8>>> {
    let Some(after_tilde) = glob.strip_prefix(b"~") else { return Ok(None) };
    let slash = after_tilde.iter().position(|&byte| byte == b'/').unwrap_or(after_tilde.len());
    let (user, rest) = after_tilde.split_at(slash);
    let home = if user.is_empty() {
        let home = std::env::home_dir().unwrap_or_default();
        ensure!(home.is_absolute(), "there is no home directory for ~; write the path out");
        home.into_os_string().into_vec()
    } else if user.iter().any(|byte| WILDCARDS.contains(byte)) {
        return Ok(None);
    } else {
        let Some(account) = accounts::find_by_name(AccountDatabase::Users, user)? else {
            return Ok(None);
        };
        account.home
    };
    Ok(Some([&escape_glob(&home), rest].concat()))
}

const WILDCARDS: &[u8] = b"*?[";

/// Returns the name that one component of a pattern stands for, unless it has a wildcard.
fn literal_name(part: &[u8]) -> Option<Vec<u8>> {
    let (mut name, mut bytes) = (Vec::new(), part.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => name.push(*bytes.next().unwrap_or(byte)),
            _ if WILDCARDS.contains(byte) => return None,
            _ => name.push(*byte),
        }
    }
    Some(name)
}

/// Splits an absolute pattern into a plain path, and the rest from its first wildcard on.
fn split_at_wildcard(glob: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let parts: Vec<&[u8]> = path::components(glob).collect();
    let names: Vec<Vec<u8>> = parts.iter().map_while(|part| literal_name(part)).collect();
    (path::join(b"/", &names.join(&b'/')), parts[names.len()..].join(&b'/'))
}
