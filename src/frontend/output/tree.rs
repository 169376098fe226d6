//! Draws a tree in lines of text.

/// What to put before each item of a forest, given their levels with each parent before its children.
pub fn tree_prefixes(levels: &[usize]) -> Vec<String> {
    // For each level, whether a later item at it has the same parent.
    let mut goes_on: Vec<bool> = Vec::new();
    let draw = |&level: &usize| {
        goes_on.resize(level + 1, false);
        let part = |at: usize| match (at == level, goes_on[at]) {
            (true, true) => "├─ ",
            (true, false) => "└─ ",
            (false, true) => "│  ",
            (false, false) => "   ",
        };
        let line = (1..=level).map(part).collect();
        goes_on[level] = true;
        line
    };
    let mut lines: Vec<String> = levels.iter().rev().map(draw).collect();
    lines.reverse();
    lines
}

#[test]
fn a_line_runs_down_to_the_last_child() {
    assert_eq!(
        tree_prefixes(&[0, 1, 2, 1, 2, 0, 1]),
        ["", "├─ ", "│  └─ ", "└─ ", "   └─ ", "", "└─ "]
    );
}
