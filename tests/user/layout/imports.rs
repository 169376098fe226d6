//! Reads a crate's source, and works out which of its files import from which.
//!
//! An import counts against the file that defines the item, however many `pub use` lie between. A
//! module that only re-exports its own children's items does not import them. Code under
//! `#[cfg(test)]` is left out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, ItemMod, ItemUse, UseTree, Visibility};

/// The segments of a path, such as `["query", "plan"]`.
pub type ModulePath = Vec<String>;

/// For each file's module, the modules of the files that it imports from.
pub type ImportGraph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

/// The most `pub use` that are followed from a name to its definition.
const MAX_REEXPORTS: usize = 8;

/// Returns the imports among the files under `src`, starting from its `lib.rs`.
pub fn read_graph(src: &Path) -> ImportGraph {
    let mut files = SourceFiles::default();
    files.read(src, Vec::new());

    let mut graph = ImportGraph::new();
    for (module, file) in files.0.iter().filter(|(module, _)| !module.is_empty()) {
        for path in &file.mentioned_paths {
            if let Some(defining) = files.defining_module(module, path, MAX_REEXPORTS)
                && defining != *module
                && !defining.is_empty()
            {
                graph.entry(module.clone()).or_default().insert(defining);
            }
        }
    }
    graph
}

/// Every file of the crate, by the path of its module.
#[derive(Default)]
struct SourceFiles(BTreeMap<ModulePath, SourceFile>);

impl SourceFiles {
    /// Reads the file of a module, and the files of all its descendants.
    fn read(&mut self, src: &Path, module: ModulePath) {
        let dir = src.join(module.join("/"));
        let candidates = [dir.join("lib.rs"), dir.join("mod.rs"), dir.with_extension("rs")];
        let path = candidates.iter().find(|path| path.exists()).unwrap();
        let syntax = syn::parse_file(&std::fs::read_to_string(path).unwrap()).unwrap();
        let mut file = SourceFile::default();
        file.visit_file(&syntax);
        for child in &file.children {
            self.read(src, [&module[..], std::slice::from_ref(child)].concat());
        }
        self.0.insert(module, file);
    }

    /// Returns the module of the file that defines what `path` names, as seen from `module`.
    /// Returns `None` if the path names something outside the crate, or only a module.
    fn defining_module(
        &self,
        module: &[String],
        path: &[String],
        hops: usize,
    ) -> Option<ModulePath> {
        let mut current = module.to_vec();
        for (index, segment) in path.iter().enumerate() {
            let file = &self.0[&current];
            if segment == "crate" {
                current.clear();
            } else if segment == "super" {
                current.pop();
            } else if segment == "self" {
                continue;
            } else if file.children.contains(segment) && index + 1 < path.len() {
                current.push(segment.clone());
            } else if let Some(target) = file.imported_names.get(segment) {
                let expanded = [target, &path[index + 1..]].concat();
                return self.defining_module(&current, &expanded, hops.checked_sub(1)?);
            } else if index == 0 || file.children.contains(segment) {
                return None;
            } else {
                return Some(current);
            }
        }
        None
    }
}

/// What one file declares and mentions.
#[derive(Default)]
struct SourceFile {
    /// The modules that it declares and that have files of their own.
    children: Vec<String>,
    /// The path behind each name that it imports.
    imported_names: BTreeMap<String, ModulePath>,
    mentioned_paths: Vec<ModulePath>,
    /// How many inline modules enclose the code that is being visited.
    inline_depth: usize,
}

impl SourceFile {
    /// Rewrites a path in an inline module as the file's own module would write it.
    fn relative_to_file(&self, mut path: ModulePath) -> ModulePath {
        let supers = path.iter().take_while(|segment| *segment == "super").count();
        path.drain(..supers.min(self.inline_depth));
        path
    }

    fn mention(&mut self, path: ModulePath) {
        self.mentioned_paths.push(self.relative_to_file(path));
    }

    fn add_use(&mut self, mut path: ModulePath, tree: &UseTree, is_reexport: bool) {
        let (last_segment, name) = match tree {
            UseTree::Path(prefix) => {
                path.push(prefix.ident.to_string());
                return self.add_use(path, &prefix.tree, is_reexport);
            }
            UseTree::Group(group) => {
                for item in &group.items {
                    self.add_use(path.clone(), item, is_reexport);
                }
                return;
            }
            UseTree::Name(name) => (name.ident.to_string(), None),
            UseTree::Rename(rename) => (rename.ident.to_string(), Some(rename.rename.to_string())),
            UseTree::Glob(_) => ("*".into(), None),
        };
        if last_segment != "self" {
            path.push(last_segment);
        }
        let is_from_outside = path[0] == "crate" || path[0] == "super";
        if !is_reexport || is_from_outside {
            self.mention(path.clone());
        }
        if self.inline_depth == 0 && path.last().is_some_and(|last| last != "*") {
            let name = name.unwrap_or_else(|| path[path.len() - 1].clone());
            self.imported_names.insert(name, path);
        }
    }

    /// Finds the paths among the arguments of a macro, which `syn` leaves unparsed.
    fn scan_tokens(&mut self, tokens: TokenStream) {
        let mut path = ModulePath::new();
        let mut colon_count = 0;
        for token in tokens {
            match token {
                TokenTree::Punct(punct) if punct.as_char() == ':' => {
                    colon_count += 1;
                    continue;
                }
                TokenTree::Ident(ident) if colon_count == 2 => path.push(ident.to_string()),
                TokenTree::Ident(ident) => {
                    let finished = std::mem::replace(&mut path, vec![ident.to_string()]);
                    self.mention(finished);
                }
                TokenTree::Group(group) => self.scan_tokens(group.stream()),
                TokenTree::Punct(_) | TokenTree::Literal(_) => {}
            }
            colon_count = 0;
        }
        self.mention(path);
    }
}

fn is_for_tests_only(attributes: &[Attribute]) -> bool {
    let mut lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl Visit<'_> for SourceFile {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        if is_for_tests_only(&item.attrs) {
            return;
        }
        if item.content.is_none() {
            self.children.push(item.ident.to_string());
        }
        self.inline_depth += 1;
        visit::visit_item_mod(self, item);
        self.inline_depth -= 1;
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        if !is_for_tests_only(&item.attrs) {
            let is_reexport = !matches!(item.vis, Visibility::Inherited);
            self.add_use(Vec::new(), &item.tree, is_reexport);
        }
    }

    /// The path in `pub(in crate::store)` is no import.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.mention(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, invocation: &syn::Macro) {
        self.scan_tokens(invocation.tokens.clone());
    }
}
