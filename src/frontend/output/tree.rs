//! Draws a tree with box-drawing characters, as the `tree` command does.

/// Returns the prefix to print before each item of a forest. `levels` has the depth of each item,
/// in depth-first order.
pub fn tree_prefixes(levels: &[usize]) -> Vec<String> {
    // The items are visited last to first, so that it is known at each level if a sibling follows.
    let mut has_later_sibling: Vec<bool> = Vec::new();
    let mut prefixes: Vec<String> = Vec::new();
    for &level in levels.iter().rev() {
        has_later_sibling.resize(level + 1, false);
        let segment = |depth: usize| match (depth == level, has_later_sibling[depth]) {
            (true, true) => "├─ ",
            (true, false) => "└─ ",
            (false, true) => "│  ",
            (false, false) => "   ",
        };
        prefixes.push((1..=level).map(segment).collect());
        has_later_sibling[level] = true;
    }
    prefixes.reverse();
    prefixes
}

#[test]
fn a_vertical_line_runs_down_to_the_last_child() {
    assert_eq!(
        tree_prefixes(&[0, 1, 2, 1, 2, 0, 1]),
        ["", "├─ ", "│  └─ ", "└─ ", "   └─ ", "", "└─ "]
    );
}
