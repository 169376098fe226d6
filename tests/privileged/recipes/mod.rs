//! Runs each command of `docs/guide/recipes.md` on a small fleet, and compares what it prints with
//! the page. With `UPDATE_RECIPES=1`, the test writes the output into the page instead.

mod fleet;

use std::path::Path;

use regex::Regex;

use crate::support::*;
use fleet::ExampleFleet;

const PAGE_PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/guide/recipes.md");
const BLOCK_START: &str = "```console\n$ ";
const BLOCK_END: &str = "```\n";
/// Marks a block whose figures depend on the kernel, the clock or the ids of processes.
const FIGURES_VARY_MARKER: &str = "<!-- figures vary -->\n";

/// One command of the page, and the output that the page shows for it.
struct Recipe<'a> {
    command: &'a str,
    output: &'a str,
    do_figures_vary: bool,
}

fn parse_recipes(page: &str) -> Vec<Recipe<'_>> {
    // A command ends at the first end of a line that is not within double quotes.
    let command_pattern = Regex::new(r#"^(?:[^"\n]|"[^"]*")*\n"#).unwrap();
    let mut recipes = Vec::new();
    for (position, _) in page.match_indices(BLOCK_START) {
        let (block, _) = page[position + BLOCK_START.len()..].split_once(BLOCK_END).unwrap();
        let (command, output) = block.split_at(command_pattern.find(block).unwrap().end());
        let do_figures_vary = page[..position].ends_with(FIGURES_VARY_MARKER);
        recipes.push(Recipe { command, output, do_figures_vary });
    }
    recipes
}

fn replace_all(pattern: &str, text: &str, replacement: &str) -> String {
    Regex::new(pattern).unwrap().replace_all(text, replacement).into_owned()
}

/// Returns the output without what differs from run to run.
fn stable_part(output: &str, do_figures_vary: bool) -> String {
    let without_times = replace_all(r"(at most|in) [0-9.]+ m?s\b", output, "$1 TIME");
    if !do_figures_vary {
        return without_times;
    }
    let without_figures = replace_all(r"-?[0-9][0-9.]*( ([KMGT]i)?B\b)?", &without_times, "N");
    let without_bars = replace_all(r"[▀-▟#]+", &without_figures, "");
    replace_all(" +", &without_bars, " ")
}

/// Returns the output as it is on a machine where every process can be inspected. On some test
/// machines, even root may not inspect all of them, and the answers rightly say so.
fn without_hidden_processes(output: &str) -> String {
    let in_writers = r"( Warning: On web1, [^.]*(process|mapped file|open files)[^.]*\.)+";
    let in_causes = r"nothing is left over, though deleted files that are open .*";
    let without_warnings = replace_all(in_writers, output, "");
    replace_all(in_causes, &without_warnings, "every byte is accounted for")
}

fn run_in_shell(fleet: &ExampleFleet, command: &str) -> String {
    let programs = Path::new(env!("CARGO_BIN_EXE_glance")).parent().unwrap();
    let mut shell = external_command("bash", &fleet.tree);
    shell.args(["-o", "pipefail", "-c", &format!("exec 2>&1; {command}")]);
    shell.env("PATH", format!("{}:/usr/bin:/bin", programs.display())).env("TZ", "UTC");
    shell.env("GLANCE_STATE_DIR", fleet.nodes[0].setup.state_dir());
    CommandOutput::of(&mut shell).expect_exit(0).text()
}

#[test]
fn every_recipe_prints_what_the_page_shows() {
    let page = std::fs::read_to_string(PAGE_PATH).unwrap();
    let recipes = parse_recipes(&page);
    assert_eq!(recipes.len(), 20);
    let mut fleet = ExampleFleet::start();

    let mut updated_page = page.clone();
    let mut differences = Vec::new();
    for Recipe { command, output, do_figures_vary } in recipes {
        // The log grows only while this recipe runs, so that the other figures stay the same.
        let writer = command.starts_with("glance writers").then(|| fleet.start_writer());
        let printed = without_hidden_processes(&run_in_shell(&fleet, command));
        if let Some(writer) = writer {
            fleet.stop_writer(writer);
        }
        if stable_part(&printed, do_figures_vary) != stable_part(output, do_figures_vary) {
            differences.push(format!("$ {command}{printed}but the page shows:\n{output}"));
            let old_block = format!("{BLOCK_START}{command}{output}{BLOCK_END}");
            let new_block = format!("{BLOCK_START}{command}{printed}{BLOCK_END}");
            updated_page = updated_page.replace(&old_block, &new_block);
        }
    }

    if std::env::var_os("UPDATE_RECIPES").is_some() {
        std::fs::write(PAGE_PATH, updated_page).unwrap();
    } else {
        assert!(differences.is_empty(), "{}", differences.join("\n"));
    }
}
