//! The robust statistics that the forecast is built from. Each function returns `None` if it is given
//! too few values.

use super::time_series::Point;

/// The factor that turns the median absolute deviation of normal data into its standard deviation.
const DEVIATION_PER_MEDIAN_DEVIATION: f64 = 1.4826;

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    values
}

pub fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

/// Returns the value below which this share of the values lies, interpolating between neighbours.
pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> Option<f64> {
    let values = sorted(values);
    let position = values.len().checked_sub(1)? as f64 * share;
    let below = values[position.floor() as usize];
    let above = values[position.ceil() as usize];
    Some(below + (above - below) * position.fract())
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    quantile(values, 0.5)
}

/// Returns the mean of the middle half of the values.
pub fn interquartile_mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let values = sorted(values);
    let quarter = values.len() / 4;
    mean(&values[quarter..values.len() - quarter])
}

/// Estimates the standard deviation in a way that a minority of outliers cannot disturb.
pub fn robust_deviation(values: &[f64]) -> Option<f64> {
    let centre = median(values.iter().copied())?;
    let deviations = values.iter().map(|value| (value - centre).abs());
    Some(median(deviations)? * DEVIATION_PER_MEDIAN_DEVIATION)
}

pub fn standard_deviation(values: &[f64]) -> Option<f64> {
    let centre = mean(values).filter(|_| values.len() > 1)?;
    let squares: f64 = values.iter().map(|value| (value - centre).powi(2)).sum();
    Some((squares / (values.len() - 1) as f64).sqrt())
}

/// Returns the Theil-Sen slope per second, which is the median of the slopes between all pairs of
/// points.
pub fn theil_sen_slope(points: &[Point]) -> Option<f64> {
    let mut slopes = Vec::new();
    for (index, earlier) in points.iter().enumerate() {
        for later in points[index..].iter().filter(|later| later.time > earlier.time) {
            slopes.push((later.value - earlier.value) / (later.time - earlier.time) as f64);
        }
    }
    median(slopes)
}
