//! Decides how figures are written, and which colours the browser uses.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use ratatui::style::{Color, Style};

use crate::frontend::output::{CellStyle, OutputOptions};
use crate::query::{ConfidenceInterval, Value, ValueType};

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dim();
pub const REVERSED: Style = Style::new().reversed();

pub struct Appearance {
    cell_style: CellStyle,
    /// False if `NO_COLOR` is set. No meaning is ever carried by a colour alone.
    uses_colors: bool,
}

impl Appearance {
    pub fn new(options: &OutputOptions) -> Self {
        let uses_colors = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        Self { cell_style: options.cell_style(&TimeZone::system()), uses_colors }
    }

    pub fn colored(&self, color: Color) -> Style {
        if self.uses_colors { Style::new().fg(color) } else { Style::new() }
    }

    pub fn size(&self, bytes: Option<f64>) -> String {
        let size = self.format(bytes.map(f64::round), ValueType::Bytes);
        // With `--bytes` a size has no unit, and in a sentence it needs one.
        if size.ends_with(|last: char| last.is_ascii_digit()) { size + " B" } else { size }
    }

    pub fn count(&self, count: Option<f64>) -> String {
        self.format(count.map(f64::round), ValueType::Number)
    }

    /// Formats a time that is given in nanoseconds since 1970.
    pub fn time(&self, nanos: Option<f64>) -> String {
        self.format(nanos, ValueType::Time)
    }

    pub fn time_of_day(&self, time: Timestamp) -> String {
        self.cell_style.time_zone.to_datetime(time).strftime("%H:%M:%S").to_string()
    }

    /// Formats an estimated size together with its margin of error.
    pub fn estimated_size(&self, bytes: f64, interval: &ConfidenceInterval) -> String {
        self.cell_style.format_estimate(&Value::from_f64(bytes), interval, ValueType::Bytes)
    }

    fn format(&self, figure: Option<f64>, value_type: ValueType) -> String {
        self.cell_style.format_value(&figure.map_or(Value::Null, Value::from_f64), value_type)
    }
}
