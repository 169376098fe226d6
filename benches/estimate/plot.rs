//! Draws an SVG chart of each sampling method's median error against the share of the tree that it
//! read.

use std::fmt::Write;

use crate::{METHODS, ScoreTableRow};

const PANEL_SIZE: (f64, f64) = (300.0, 260.0);
const COLOURS: [&str; 3] = ["#0b6bcb", "#d9730d", "#8a8f98"];
/// For each panel of the chart: its query, its title, and the cost and error that the Glance paper
/// reports on ten million files.
const PANELS: [(&str, &str, (f64, f64)); 3] = [
    ("count", "COUNT(*)", (0.30, 0.02)),
    ("sum", "SUM(size)", (0.30, 0.02)),
    ("top 100", "top 100, share missed", (0.04, 0.5)),
];

/// Converts a cost and an error to coordinates in a panel. Both axes are logarithmic: the cost runs
/// from 1% to 100%, and the error from 0.3% to 100%.
fn to_panel_coordinates(cost: f64, error: f64) -> (f64, f64) {
    let across = (cost.clamp(0.01, 1.0) / 0.01).log10() / 2.0;
    let down = error.clamp(0.003, 1.0).log10() / 0.003_f64.log10();
    (50.0 + across * (PANEL_SIZE.0 - 70.0), 30.0 + down * (PANEL_SIZE.1 - 75.0))
}

fn draw_text(svg: &mut String, (x, y): (f64, f64), anchor: &str, colour: &str, words: &str) {
    writeln!(
        svg,
        r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}" fill="{colour}">{words}</text>"#
    )
    .unwrap();
}

fn draw_line(svg: &mut String, points: &[(f64, f64)], style: &str) {
    let points: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    writeln!(svg, r#"<polyline points="{}" fill="none" {style}/>"#, points.join(" ")).unwrap();
}

fn draw_dot(svg: &mut String, (x, y): (f64, f64), colour: &str) {
    writeln!(svg, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#).unwrap();
}

fn draw_axes(svg: &mut String, title: &str) {
    draw_text(svg, (PANEL_SIZE.0 / 2.0 + 15.0, 18.0), "middle", "#111", title);
    draw_text(
        svg,
        (PANEL_SIZE.0 / 2.0 + 15.0, PANEL_SIZE.1 - 12.0),
        "middle",
        "#555",
        "share read",
    );
    for share in [0.01, 0.03, 0.1, 0.3, 1.0] {
        let (label, (x, y)) =
            (format!("{:.0}%", share * 100.0), to_panel_coordinates(share, share));
        draw_line(
            svg,
            &[to_panel_coordinates(0.01, share), to_panel_coordinates(1.0, share)],
            r##"stroke="#e4e4e4""##,
        );
        draw_line(
            svg,
            &[to_panel_coordinates(share, 0.0), to_panel_coordinates(share, 1.0)],
            r##"stroke="#e4e4e4""##,
        );
        draw_text(svg, (44.0, y + 4.0), "end", "#555", &label);
        draw_text(svg, (x, PANEL_SIZE.1 - 30.0), "middle", "#555", &label);
    }
}

pub fn render_error_vs_cost_svg(lines: &[ScoreTableRow]) -> String {
    let width = 3.0 * PANEL_SIZE.0;
    let height = PANEL_SIZE.1 + 25.0;
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
"#
    );
    for (position, (query, title, paper)) in PANELS.into_iter().enumerate() {
        writeln!(svg, r#"<g transform="translate({})">"#, position as f64 * PANEL_SIZE.0).unwrap();
        draw_axes(&mut svg, title);
        for (method, colour) in METHODS.into_iter().zip(COLOURS) {
            for (unit, dashes) in [("dirs", "none"), ("files", "5 3")] {
                let is_in_series = |line: &&ScoreTableRow| {
                    (line.method, line.query) == (method, query)
                        && line.budget_label.ends_with(unit)
                        && line.score.stat_calls_per_file + line.score.median_relative_error > 0.0
                };
                let to_point = |ScoreTableRow { score, .. }: &ScoreTableRow| {
                    to_panel_coordinates(
                        if unit == "dirs" {
                            score.dirs_read_fraction
                        } else {
                            score.stat_calls_per_file
                        },
                        score.median_relative_error,
                    )
                };
                let points: Vec<_> = lines.iter().filter(is_in_series).map(to_point).collect();
                let style =
                    format!(r#"stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
                draw_line(&mut svg, &points, &style);
                points.into_iter().for_each(|point| draw_dot(&mut svg, point, colour));
            }
        }
        draw_dot(&mut svg, to_panel_coordinates(paper.0, paper.1), "#111");
        svg += "</g>\n";
    }
    let legend = [
        (50.0, COLOURS[0], "adaptive, by directories (dashed: by files)"),
        (330.0, COLOURS[1], "breadth-first"),
        (450.0, COLOURS[2], "descent"),
        (540.0, "#111", "the paper, on its tree of ten million files"),
    ];
    for (x, colour, words) in legend {
        draw_dot(&mut svg, (x, height - 14.0), colour);
        draw_text(&mut svg, (x + 8.0, height - 10.0), "start", colour, words);
    }
    svg + "</svg>\n"
}
