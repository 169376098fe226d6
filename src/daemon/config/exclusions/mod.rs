//! Compiles exclusions, as users type them, into patterns that match the paths they meant.
//!
//! A pattern is matched against paths as answers show them: the root as it was spelt, followed by
//! names that include no symbolic link. A user may write the same place with `~`, with `..`, or
//! through a symbolic link. So each exclusion is resolved to its real path, and then rebased onto the
//! spelling of each root.

mod real_path;

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use crate::base::path;
use crate::engine::executor::{escape_glob, rebase_glob};
use crate::query::accounts::{self, AccountDatabase, AccountLookupError};
use crate::query::{ConfusableChar, Pattern, PatternError, hints};
use real_path::{SymlinkResolution, SymlinkResolver};

const WILDCARDS: &[u8] = b"*?[";

/// One `--exclude`, as it was typed.
#[derive(Clone)]
pub struct Exclusion {
    pub glob: OsString,
    /// The directory from which a relative path is resolved.
    pub base_dir: PathBuf,
}

impl From<OsString> for Exclusion {
    fn from(glob: OsString) -> Self {
        Self { glob, base_dir: ".".into() }
    }
}

#[derive(Default)]
pub struct CompiledExclusions {
    pub patterns: Vec<Pattern>,
    /// A message for each exclusion that probably does not do what the user meant.
    pub warnings: Vec<String>,
}

/// An exclusion that cannot be compiled. Its source says why.
#[derive(Debug, thiserror::Error)]
#[error("--exclude {glob:?}")]
pub struct ExclusionError {
    glob: OsString,
    source: ExclusionErrorKind,
}

#[derive(Debug, thiserror::Error)]
enum ExclusionErrorKind {
    #[error("it names nothing; give a name or a path")]
    Empty,
    #[error("there is no current directory")]
    NoCurrentDirectory(#[source] io::Error),
    #[error("there is no home directory for ~; write the path out")]
    NoHomeDirectory,
    /// The user in `~user` could not be looked up.
    #[error(transparent)]
    UserLookup(#[from] AccountLookupError),
    #[error(transparent)]
    InvalidGlob(#[from] PatternError),
}

/// A directory in which a walk starts: a root of a node, or a PATH of a local query.
struct WalkStartPath<'a> {
    as_given: &'a [u8],
    /// The path with all symbolic links resolved.
    canonical_path: Vec<u8>,
}

/// Compiles exclusions for walks that start at `start_paths`, which must be absolute.
pub fn compile_exclusions(
    exclusions: &[Exclusion],
    start_paths: &[Vec<u8>],
) -> Result<CompiledExclusions, ExclusionError> {
    let mut compiler = ExclusionCompiler::default();
    // Plain names are the usual case, and compiling them needs no access to the disk.
    if exclusions.iter().any(|exclusion| is_path_glob(exclusion.glob.as_bytes())) {
        for as_given in start_paths {
            let real = compiler.resolver.add_start_path(as_given);
            compiler.start_paths.push(WalkStartPath { as_given, canonical_path: real });
        }
    }
    for exclusion in exclusions {
        let glob = &exclusion.glob;
        let added = compiler.add(exclusion);
        if let Some(warning) =
            added.map_err(|source| ExclusionError { glob: glob.clone(), source })?
        {
            compiler.compiled.warnings.push(format!("--exclude {glob:?} {warning}"));
        }
    }
    Ok(compiler.compiled)
}

/// Compiles the exclusions of a query over a cluster. `~` and `..` are resolved on this machine, but
/// a path that does not exist here draws no warning, because other nodes may have it.
pub fn compile_cluster_exclusions(
    exclusions: &[Exclusion],
) -> Result<CompiledExclusions, ExclusionError> {
    let patterns = compile_exclusions(exclusions, &[b"/".to_vec()])?.patterns;
    let warning_about = |Exclusion { glob, .. }: &Exclusion| {
        let warning = literal_syntax_warning(glob.as_bytes())?;
        Some(format!("--exclude {glob:?} {warning}"))
    };
    let warnings = exclusions.iter().filter_map(warning_about).collect();
    Ok(CompiledExclusions { patterns, warnings })
}

#[derive(Default)]
struct ExclusionCompiler<'a> {
    start_paths: Vec<WalkStartPath<'a>>,
    resolver: SymlinkResolver,
    compiled: CompiledExclusions,
}

impl ExclusionCompiler<'_> {
    /// Adds the patterns for one exclusion, and returns a warning about it if there is one.
    fn add(&mut self, exclusion: &Exclusion) -> Result<Option<String>, ExclusionErrorKind> {
        let glob = exclusion.glob.as_bytes();
        if path::components(glob).all(|name| name == b".") {
            return Err(ExclusionErrorKind::Empty);
        }
        // Whatever matches the glob as it was typed is excluded, in addition to what it resolves to.
        self.compiled.patterns.push(Pattern::for_exclude(glob)?);
        let path_warning =
            if is_path_glob(glob) { self.add_resolved_path(exclusion)? } else { None };
        Ok(literal_syntax_warning(glob).or(path_warning))
    }

    /// Resolves an exclusion that is a path, and adds a pattern for its spelling under each start path.
    fn add_resolved_path(
        &mut self,
        exclusion: &Exclusion,
    ) -> Result<Option<String>, ExclusionErrorKind> {
        let glob = exclusion.glob.as_bytes();
        let is_absolute = glob.starts_with(b"/");
        let in_home = expand_tilde(glob)?;
        let has_parent_component = path::components(glob).any(|name| name == b"..");
        // A relative path such as `target/debug` matches at any depth, and need not exist in `base`.
        let names_one_place = is_absolute || in_home.is_some() || has_parent_component;
        let absolute_glob = match in_home {
            Some(expanded) => expanded,
            None if is_absolute => glob.to_vec(),
            None => {
                let base = std::path::absolute(&exclusion.base_dir)
                    .map_err(ExclusionErrorKind::NoCurrentDirectory)?;
                path::join(&escape_glob(base.as_os_str().as_bytes()), glob)
            }
        };
        let (literal_prefix, wildcard_suffix) = split_at_wildcard(&absolute_glob);
        let follows_last_link = !wildcard_suffix.is_empty() || glob.ends_with(b"/");
        let mut resolved = self.resolver.resolve(&literal_prefix, follows_last_link);
        // If no walk comes across the link itself, the user can only have meant its target.
        if resolved.ends_in_unfollowed_symlink && !self.is_within_a_start_path(&resolved.path) {
            resolved = self.resolver.resolve(&literal_prefix, true);
        }
        if !names_one_place && resolved.followed_link_count == 0 {
            return Ok(None);
        }

        let real_glob =
            path::normalize(&path::join(&escape_glob(&resolved.path), &wildcard_suffix));
        let mut spellings = self.rebase_onto_start_paths(&real_glob);
        let matches_as_typed = is_absolute
            && !has_parent_component
            && self.can_match_as_given(&path::normalize(&absolute_glob));
        let warning = if spellings.is_empty() && !matches_as_typed {
            // The pattern is kept, because a disk that is mounted there later may become a root.
            spellings.push(real_glob.clone());
            Some(self.no_match_warning(&real_glob))
        } else {
            unresolved_path_warning(&resolved)
        };
        let typed_pattern = Pattern::for_exclude(glob)?;
        for spelling in spellings {
            let pattern = Pattern::for_exclude(&spelling)?;
            if !pattern.is_same_glob(&typed_pattern) && !self.compiled.patterns.contains(&pattern) {
                self.compiled.patterns.push(pattern);
            }
        }
        Ok(if names_one_place { warning } else { None })
    }

    /// Returns the globs that match, under each start path as it was given, what `real_glob` matches.
    fn rebase_onto_start_paths(&self, real_glob: &[u8]) -> Vec<Vec<u8>> {
        let mut spellings = Vec::new();
        for start in &self.start_paths {
            let rebased = rebase_glob(real_glob, &start.canonical_path, start.as_given);
            if start.canonical_path == start.as_given && !rebased.is_empty() {
                // The glob already fits. An extra pattern would slow the walk, and would make an
                // existing catalog look as if it had been built with other exclusions.
                spellings.push(real_glob.to_vec());
            } else {
                spellings.extend(rebased);
            }
        }
        spellings
    }

    /// Returns whether an absolute glob can match beneath a start path without being rebased.
    fn can_match_as_given(&self, glob: &[u8]) -> bool {
        self.start_paths
            .iter()
            .any(|start| !rebase_glob(glob, start.as_given, start.as_given).is_empty())
    }

    fn is_within_a_start_path(&self, real_path: &[u8]) -> bool {
        self.start_paths.iter().any(|start| path::is_within(real_path, &start.canonical_path))
    }

    fn no_match_warning(&self, real_glob: &[u8]) -> String {
        let shown = path::as_std_path(real_glob);
        if self
            .start_paths
            .iter()
            .any(|start| path::is_within(&escape_glob(&start.canonical_path), real_glob))
        {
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

/// Returns a warning if the excluded path is a symbolic link, or could not be resolved to its end.
fn unresolved_path_warning(resolved: &SymlinkResolution) -> Option<String> {
    if resolved.ends_in_unfollowed_symlink {
        return Some(
            "excludes only a symbolic link; end it with a slash to exclude its target".into(),
        );
    }
    let reason = resolved.failure_reason.as_ref()?;
    let shown = path::as_std_path(&resolved.path);
    Some(format!("may match nothing, because {shown:?} cannot be found now: {reason}"))
}

/// Returns a warning if the glob has shell or regular-expression syntax, or a pasted character, which
/// is matched literally.
fn literal_syntax_warning(glob: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(glob);
    let advice = if let Some(alternatives) = hints::expand_alternatives(&text) {
        format!("give one exclusion for each of {alternatives:?}")
    } else if text.starts_with("$HOME") || (text.starts_with('$') && text.contains('/')) {
        "variables are not expanded, so write the path out, or start it with ~/".into()
    } else if text.trim() != text && text.is_ascii() {
        "remove the space at its start or end".into()
    } else {
        // Real names often contain a typographic dash or apostrophe, so those draw no warning.
        let first = text.chars().next().and_then(ConfusableChar::from_char);
        let leading_quote = first.filter(|found| found.is_quote());
        let blank = text
            .chars()
            .filter_map(ConfusableChar::from_char)
            .find(|found| found.is_invisible_or_space());
        format!("it holds {}", blank.or(leading_quote)?)
    };
    Some(format!("is taken literally, and may match nothing; {advice}"))
}

/// Returns whether an exclusion is a path, as opposed to a plain name that matches at any depth.
fn is_path_glob(glob: &[u8]) -> bool {
    glob.contains(&b'/') || glob == b"~" || glob == b".."
}

/// Expands a leading `~` or `~user`. It returns `None` for any other glob, including a name such as
/// `~$report.docx` in which no real user follows the tilde.
fn expand_tilde(glob: &[u8]) -> Result<Option<Vec<u8>>, ExclusionErrorKind> {
    let Some(after_tilde) = glob.strip_prefix(b"~") else { return Ok(None) };
    let slash = after_tilde.iter().position(|&byte| byte == b'/').unwrap_or(after_tilde.len());
    let (user, rest) = after_tilde.split_at(slash);
    let home = if user.is_empty() {
        let home = std::env::home_dir().filter(|home| home.is_absolute());
        home.ok_or(ExclusionErrorKind::NoHomeDirectory)?.into_os_string().into_vec()
    } else if user.iter().any(|byte| WILDCARDS.contains(byte)) {
        return Ok(None);
    } else {
        let account = accounts::find_by_name(AccountDatabase::Users, user)?;
        let Some(account) = account else { return Ok(None) };
        account.home_dir
    };
    Ok(Some([&escape_glob(&home), rest].concat()))
}

/// Returns the one name that a component of a glob matches, or `None` if it has a wildcard.
fn unescape_if_no_wildcard(component: &[u8]) -> Option<Vec<u8>> {
    let mut name = Vec::new();
    let mut bytes = component.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => name.push(*bytes.next().unwrap_or(byte)),
            _ if WILDCARDS.contains(byte) => return None,
            _ => name.push(*byte),
        }
    }
    Some(name)
}

/// Splits an absolute glob into a literal path, and the rest from its first component with a wildcard.
pub fn split_at_wildcard(glob: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let components: Vec<&[u8]> = path::components(glob).collect();
    let names: Vec<Vec<u8>> =
        components.iter().map_while(|component| unescape_if_no_wildcard(component)).collect();
    (path::join(b"/", &names.join(&b'/')), components[names.len()..].join(&b'/'))
}
