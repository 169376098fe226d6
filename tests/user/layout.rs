//! The source keeps to its layers: imports point down, and no files import each other in a circle.

mod imports;

use std::collections::BTreeSet;
use std::path::Path;

use crate::support::TempTree;
use imports::{ImportGraph, ModulePath};

/// The top-level modules. Each may import only those after it.
const LAYERS: [&str; 10] = [
    "testing",
    "frontend",
    "daemon",
    "coordinator",
    "rpc",
    "store",
    "cluster",
    "engine",
    "query",
    "base",
];

fn layer_of(module: &ModulePath) -> usize {
    let position = LAYERS.iter().position(|layer| *layer == module[0]);
    position.unwrap_or_else(|| panic!("add {} to LAYERS, and to the map in src/lib.rs", module[0]))
}

/// Describes each import from a layer above the importing one.
fn upward_imports(graph: &ImportGraph) -> Vec<String> {
    let mut found = Vec::new();
    for (importer, imported_modules) in graph {
        for imported in imported_modules {
            if layer_of(imported) < layer_of(importer) {
                found.push(format!("{} imports {}", importer.join("::"), imported.join("::")));
            }
        }
    }
    found
}

/// Returns the name of each module that imports itself, by way of other modules.
fn modules_in_circles(graph: &ImportGraph) -> Vec<String> {
    let mut found = Vec::new();
    for (module, imported_modules) in graph {
        let mut reached = BTreeSet::new();
        let mut pending = Vec::from_iter(imported_modules);
        while let Some(next) = pending.pop() {
            if reached.insert(next) {
                pending.extend(graph.get(next).into_iter().flatten());
            }
        }
        if reached.contains(module) {
            found.push(module.join("::"));
        }
    }
    found
}

fn graph_of_this_crate() -> ImportGraph {
    let graph = imports::read_graph(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    let layers_with_imports: BTreeSet<usize> = graph.keys().map(layer_of).collect();
    assert_eq!(layers_with_imports.len(), LAYERS.len(), "a layer's imports were not read");
    graph
}

/// Returns the imports of a made-up crate, in which `base` has the given source.
fn graph_with_base(base_source: &str) -> ImportGraph {
    let src = TempTree::new(&[]);
    for (file, source) in [
        ("lib.rs", "mod base; mod query; pub use query::Plan;"),
        ("query/mod.rs", "mod plan; pub use plan::Plan;"),
        ("query/plan.rs", "pub struct Plan(crate::base::Path);"),
        ("base.rs", base_source),
    ] {
        std::fs::write(src.create_parents(file), source).unwrap();
    }
    imports::read_graph(src.root_path().as_ref())
}

#[test]
fn no_import_points_up_the_layers() {
    assert_eq!(upward_imports(&graph_of_this_crate()), [""; 0]);
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(modules_in_circles(&graph_of_this_crate()), [""; 0]);
}

#[test]
fn a_planted_import_is_caught_however_it_is_written() {
    for source in [
        "use crate::query::Plan;",
        "use crate::{query::{Plan as Renamed}};",
        "use super::query::plan::*;",
        "use crate::Plan;",
        "pub use crate::query::Plan;",
        "fn run(plan: crate::query::Plan) {}",
        "fn run() { use crate::query; query::Plan::new(); }",
        "fn run() { println!(\"{}\", crate::query::Plan::NAME); }",
        "mod inner { use super::super::query::Plan; }",
    ] {
        let graph = graph_with_base(source);

        let upward = upward_imports(&graph);

        assert!(upward.contains(&"base imports query::plan".into()), "{source}: {upward:?}");
        assert_eq!(modules_in_circles(&graph), ["base", "query::plan"], "{source}");
    }
}

#[test]
fn unit_tests_may_import_from_any_layer() {
    let graph = graph_with_base("#[cfg(test)] mod tests { use crate::query::Plan; }");

    assert_eq!(upward_imports(&graph), [""; 0]);
    assert_eq!(modules_in_circles(&graph), [""; 0]);
}
