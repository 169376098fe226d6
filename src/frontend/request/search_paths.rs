//! Turns the `PATH` and `--exclude` arguments of a query into the paths and exclusions of its plan.
//!
//! A path may be written as `NODE:/absolute/path`, as `find` prints it. It then means that path on
//! that member alone.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::base::path;
use crate::cluster::membership::validate_node_name;
use crate::engine::walk::to_absolute_path;
use crate::query::{Pattern, Plan};

/// An argument of the form `NAME:/absolute/path`. It names a node only if a member has that name.
pub struct NodePath<'a> {
    pub node: &'a str,
    pub path: &'a [u8],
}

impl<'a> NodePath<'a> {
    /// Splits an argument at its first colon. Returns `None` if it does not have this form.
    pub fn parse(argument: &'a [u8]) -> Option<Self> {
        let colon = memchr::memchr(b':', argument)?;
        let node = str::from_utf8(&argument[..colon]).ok()?;
        let path = &argument[colon + 1..];
        let has_this_form = path.starts_with(b"/") && validate_node_name(node).is_ok();
        has_this_form.then_some(Self { node, path })
    }
}

/// Adds a `PATH` argument to the plan, unless the plan already has it. `is_member` says which names
/// are those of members.
pub fn add_search_path(
    plan: &mut Plan,
    given: &Path,
    is_member: &dyn Fn(&str) -> bool,
) -> Result<()> {
    let on_node =
        NodePath::parse(given.as_os_str().as_bytes()).filter(|parsed| is_member(parsed.node));
    let absolute = match &on_node {
        Some(NodePath { node, path }) => {
            // Where `..` leads depends on the links on that node, which this machine cannot see.
            let has_parent_component = path::components(path).any(|name| name == b"..");
            ensure!(
                !has_parent_component,
                "{given:?} has .. in it; give the path on {node} without .."
            );
            path::normalize(path)
        }
        None => to_absolute_path(given)?,
    };
    let node = on_node.map(|parsed| parsed.node.to_owned());
    let is_known = (0..)
        .zip(&plan.search_paths)
        .any(|(index, known)| *known == absolute && plan.path_nodes.get(&index) == node.as_ref());
    // One path more than the limit is kept, so that validation reports the excess.
    if is_known || plan.search_paths.len() > Plan::MAX_PATHS {
        return Ok(());
    }
    if let Some(node) = node {
        plan.path_nodes.insert(plan.search_paths.len() as u32, node);
    }
    plan.search_paths.push(absolute);
    Ok(())
}

/// Returns one of the plan's paths as the user would write it.
pub fn search_path_as_given(plan: &Plan, index: u32) -> Vec<u8> {
    let path = &plan.search_paths[index as usize];
    match plan.path_nodes.get(&index) {
        Some(node) => [node.as_bytes(), b":", path].concat(),
        None => path.clone(),
    }
}

/// Compiles exclusions exactly as they are written, without looking at this machine's files.
pub fn compile_excluded_globs(globs: &[OsString]) -> Result<Vec<Pattern>> {
    let compile = |glob: &OsString| {
        let names_nothing = path::components(glob.as_bytes()).all(|name| name == b".");
        ensure!(!names_nothing, "--exclude {glob:?}: it names nothing; give a name or a path");
        Pattern::for_exclude(glob.as_bytes()).with_context(|| format!("--exclude {glob:?}"))
    };
    // One more than the limit is kept, so that validation reports the excess.
    globs.iter().take(Plan::MAX_EXCLUDED_GLOBS + 1).map(compile).collect()
}

/// Returns a warning if an exclusion has the form `NODE:/path`, which only a PATH may have.
pub fn warning_about_node_in_exclusion(glob: &OsString) -> Option<String> {
    let NodePath { node, .. } = NodePath::parse(glob.as_bytes())?;
    Some(format!(
        "--exclude {glob:?} is taken literally, and may match nothing; an exclusion applies on every \
         node, so leave out \"{node}:\""
    ))
}
