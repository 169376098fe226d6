//! Shows the answer of `glance df` to people, in fewer columns than JSON has and with a bar.

use super::row_writer::ColumnHeading;
use crate::query::{AnswerRow, Column, Expr, Plan, Value, ValueType};

const BAR_WIDTH: usize = 10;
/// A smaller percentage of the inodes does not show in the bar, and needs no mention.
const MIN_MENTIONED_INODES_PERCENT: f64 = 5.0;

/// Returns the headings of the rows that [`rows_for_people`] returns.
pub fn headings_for_people() -> Vec<ColumnHeading> {
    ColumnHeading::for_columns(&[
        ("node", ValueType::Text),
        ("size", ValueType::Bytes),
        ("available", ValueType::Bytes),
        ("used", ValueType::Number),
        ("", ValueType::Text),
        ("full in", ValueType::Number),
        ("mount", ValueType::Text),
    ])
}

/// Converts the rows that the plan of `df` has returned.
pub fn rows_for_people(rows: &[AnswerRow], plan: &Plan) -> Vec<AnswerRow> {
    let convert = |row: &AnswerRow| {
        let cell = |column: Column| {
            let mut outputs = plan.output_columns.iter().zip(&row.cells);
            let found = outputs.find(|(output, _)| output.expr == Expr::Column(column));
            found.map_or(Value::Null, |(_, cell)| cell.clone())
        };
        AnswerRow { cells: cells_for_people(cell), confidence_intervals: Vec::new() }
    };
    rows.iter().map(convert).collect()
}

fn cells_for_people(cell: impl Fn(Column) -> Value<'static>) -> Vec<Value<'static>> {
    let bytes_percent = cell(Column::Percent).as_f64();
    let inodes_percent = cell(Column::InodesPercent).as_f64();
    let fullness = bytes_percent.unwrap_or(0.0).max(inodes_percent.unwrap_or(0.0));

    // The bar and the order follow the inodes if those are fuller, which the row must explain.
    let mut mount = cell(Column::Mount).as_text().unwrap_or_default().to_vec();
    let runs_out_of_inodes = cell(Column::RunsOutOf) == Value::text("inodes");
    let is_fuller_than_bytes = |inodes: f64| {
        inodes >= MIN_MENTIONED_INODES_PERCENT
            && inodes.ceil() > bytes_percent.unwrap_or(0.0).ceil()
    };
    if let Some(inodes) = inodes_percent
        && (runs_out_of_inodes || is_fuller_than_bytes(inodes))
    {
        mount.extend(format!("  (inodes {})", format_percent(inodes)).bytes());
    }

    let text_or_null = |text: Option<String>| text.map_or(Value::Null, Value::text);
    vec![
        cell(Column::Node),
        cell(Column::Size),
        cell(Column::Available),
        text_or_null(bytes_percent.map(format_percent)),
        Value::text(bar(fullness)),
        text_or_null(cell(Column::DaysLeft).as_f64().map(format_days_left)),
        Value::text(mount),
    ]
}

/// Rounds a percentage up, as GNU `df` does.
fn format_percent(percent: f64) -> String {
    format!("{}%", percent.ceil())
}

fn bar(percent: f64) -> String {
    let filled = ((percent / 100.0 * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
    "█".repeat(filled) + &"░".repeat(BAR_WIDTH - filled)
}

fn format_days_left(days: f64) -> String {
    let hours = days * 24.0;
    match days {
        _ if hours < 2.0 => format!("{:.0} min", hours * 60.0),
        ..2.0 => format!("{hours:.0} hours"),
        ..730.0 => format!("{days:.0} days"),
        ..36_500.0 => format!("{:.0} years", days / 365.0),
        _ => "centuries".into(),
    }
}
