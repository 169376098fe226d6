//! Declares the flags of `glance find`, and turns them into a plan. Nothing here reads a file,
//! because a node runs this code for requests to its HTTP API.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use jiff::ZonedDateTime;

use super::filters::FindFilterArgs;
use crate::frontend::request::scope_args::QueryScopeArgs;
use crate::query::hints::{self, QueryHint};
use crate::query::{
    CaseRule, Column, Expr, Op, Pattern, PatternList, PatternSyntax, Plan, shorthand,
};

/// The columns that `--list-details` adds.
const DETAIL_COLUMNS: [Column; 3] = [Column::Size, Column::Owner, Column::Mtime];

#[derive(Args)]
pub struct FindArgs {
    /// A word in the name, or a glob such as '*.h' or 'net/socket.c'. It may be left out if there is
    /// a filter
    pub pattern: Option<OsString>,

    /// Read a pattern from each line of a file, or of standard input for -, and find what matches
    /// any of them. Every argument is then a PATH; repeatable
    #[arg(short = 'f', long = "file", value_name = "FILE")]
    pub(super) pattern_files: Vec<PathBuf>,

    /// The patterns that came from `--file`, or from the parameter `patterns` of the HTTP API.
    #[arg(skip)]
    pub listed_patterns: Vec<Vec<u8>>,

    /// Treat the pattern as a regular expression, which may match anywhere in the name
    #[arg(long)]
    pub(super) regex: bool,

    /// Ignore case, even if the pattern has a capital letter
    #[arg(short, long, overrides_with = "case_sensitive")]
    ignore_case: bool,

    /// Respect case, even if the pattern has no capital letter
    #[arg(short = 's', long, overrides_with = "ignore_case")]
    case_sensitive: bool,

    /// Treat the pattern as a path of XML elements, and find the documents that have it, as in 'device/**/camera'
    #[arg(long, conflicts_with_all = ["pattern_files", "regex", "ignore_case", "case_sensitive", "list_details"])]
    pub(super) xml: bool,

    #[command(flatten)]
    pub(super) filters: FindFilterArgs,

    /// A further condition, such as "size > '10 MiB'"
    #[arg(long = "where", value_name = "SQL")]
    pub conditions: Vec<String>,

    /// Stop at the first match
    #[arg(long, conflicts_with = "limit")]
    first: bool,

    /// Stop at this many matches
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<u64>,

    /// Also show the size, the owner and the time of the last change
    #[arg(short, long)]
    pub list_details: bool,

    /// Print paths without the names of their nodes, although they may be on other machines
    #[arg(long, conflicts_with = "list_details")]
    pub bare: bool,

    #[command(flatten)]
    pub scope: QueryScopeArgs,
}

impl FindArgs {
    /// Returns the command's plan, which has no `--where` conditions, paths or budget yet.
    pub fn to_plan(&self, now: &ZonedDateTime, hints: &mut Vec<QueryHint>) -> Result<Plan> {
        let mut plan = self.plan_for_patterns()?;
        let filter_conditions = self.filters.to_conditions(now)?;
        if !filter_conditions.is_empty() {
            let conditions = plan.filter.take().into_iter().chain(filter_conditions);
            plan.filter = Some(Expr::Call(Op::And, conditions.collect()));
        }
        if self.list_details {
            plan.output_columns.extend(shorthand::output_columns(DETAIL_COLUMNS));
        }
        hints.extend(self.pattern_hint());
        hints.extend(self.filters.hint());
        Ok(plan)
    }

    fn plan_for_patterns(&self) -> Result<Plan> {
        let limit = if self.first { Some(1) } else { self.limit };
        let pattern = self.pattern.as_ref().map(|pattern| pattern.as_bytes());
        if self.xml {
            let elements = pattern.unwrap_or_default();
            ensure!(
                !elements.is_empty() && self.listed_patterns.is_empty(),
                "give one pattern, which is an element's name or path"
            );
            let elements = Pattern::for_xml_elements(elements)?;
            return Ok(shorthand::find_xml_documents_plan(elements, limit));
        }

        let mut texts = self.listed_patterns.clone();
        texts.extend(pattern.map(Vec::from));
        let has_other_flags =
            !self.filters.is_empty() || !self.conditions.is_empty() || self.list_details;
        ensure!(
            !texts.is_empty() || has_other_flags,
            "give a pattern, or a filter such as --size +1G; the pattern '*' finds everything"
        );
        let syntax = self.pattern_syntax();
        let case_rule = match (self.ignore_case, self.case_sensitive) {
            (true, _) => CaseRule::Insensitive,
            (false, true) => CaseRule::Sensitive,
            (false, false) => CaseRule::Smart,
        };
        Ok(shorthand::find_any_plan(PatternList { texts, syntax, case_rule }, limit)?)
    }

    pub fn pattern_syntax(&self) -> PatternSyntax {
        if self.regex { PatternSyntax::Regex } else { PatternSyntax::Glob }
    }

    fn pattern_hint(&self) -> Option<QueryHint> {
        let pattern = self.pattern.as_ref()?.as_bytes();
        if self.regex {
            hints::for_find_regex(pattern)
        } else {
            hints::for_find_pattern(pattern, self.xml).or_else(|| self.hint_about_path(pattern))
        }
    }

    /// Returns a hint if the only argument looks like a PATH, although it is taken as the pattern.
    fn hint_about_path(&self, pattern: &[u8]) -> Option<QueryHint> {
        if self.xml || !self.scope.paths.is_empty() || !looks_like_path(pattern) {
            return None;
        }
        let text = format!(
            "the first argument is the pattern; to search within {}, put the pattern '*' before it",
            String::from_utf8_lossy(pattern)
        );
        // A lone dot is in most names, so that search does find something.
        Some(QueryHint { text, is_shown_only_if_no_rows: pattern != b"." })
    }
}

/// Returns whether an argument is `.`, `..`, or a path that starts from one of those, from `/` or
/// from `NODE:/`, and has no wildcards.
pub(super) fn looks_like_path(argument: &[u8]) -> bool {
    let first_component = argument.split(|&byte| byte == b'/').next().unwrap_or_default();
    let has_slash = argument.contains(&b'/');
    let is_absolute = has_slash && (first_component.is_empty() || first_component.ends_with(b":"));
    let is_relative = first_component == b"." || first_component == b"..";
    (is_absolute || is_relative) && !argument.iter().any(|byte| b"*?[".contains(byte))
}
