//! Collects the gauges of one scrape.

use anyhow::Result;
use prometheus::{GaugeVec, Opts, Registry};

/// The metrics of one scrape. Gauges are created anew each time, so that the series of a root, an
/// owner or a disk that has gone disappear.
pub struct ScrapeRegistry(pub Registry);

impl ScrapeRegistry {
    pub fn add_gauge_family(&self, name: &str, help: &str, labels: &[&str]) -> Result<GaugeVec> {
        let family = GaugeVec::new(Opts::new(format!("glance_{name}"), help), labels)?;
        self.0.register(Box::new(family.clone()))?;
        Ok(family)
    }

    pub fn add_gauge(&self, name: &str, help: &str, value: f64) -> Result<()> {
        self.add_gauge_family(name, help, &[])?.with_label_values::<&str>(&[]).set(value);
        Ok(())
    }
}

/// Converts a path or a name to a label value, escaping it if it is not UTF-8.
pub fn to_label_value(text: &[u8]) -> String {
    str::from_utf8(text).map_or_else(|_| text.escape_ascii().to_string(), Into::into)
}
