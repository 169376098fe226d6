//! Figures for Prometheus. Each node reports its own, so that sums over the fleet count nothing twice.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use prometheus::{GaugeVec, Histogram, HistogramOpts, IntCounterVec, Opts, Registry, TextEncoder};
use tokio::sync::{Semaphore, mpsc};

use super::Node;
use crate::cluster::hierarchy::{Share, SharePart};
use crate::coordinator::reply_sink::ReplySink;
use crate::engine::summary::PlanFilter;
use crate::query::shorthand::{self, SizeMeasure, UsageBy};
use crate::query::{Answer, AnswerStatus, Column, Partial, Plan};

/// Of each root. The smaller are added up.
const MOST_OWNERS: usize = 100;
/// For all roots at once. One without a catalog gives an estimate by then.
const USAGE_TIME: Duration = Duration::from_secs(2);

pub struct Meters {
    latency: Histogram,
    checks: IntCounterVec,
}

impl Meters {
    pub fn new() -> Result<Self> {
        let latency = HistogramOpts::new(
            "glance_query_duration_seconds",
            "How long the queries took that this node was asked",
        );
        let checks = Opts::new(
            "glance_routing_checks_total",
            "Nodes that searches from here had ruled out by their summaries, or asked",
        );
        let checks = IntCounterVec::new(checks, &["result"])?;
        ["ruled_out", "asked"]
            .iter()
            .for_each(|result| checks.with_label_values(&[result]).reset());
        Ok(Self {
            latency: Histogram::with_opts(
                latency.buckets(prometheus::exponential_buckets(0.001, 3.0, 11)?),
            )?,
            checks,
        })
    }

    pub fn note(&self, plan: &Plan, partial: &Partial, took: Duration) {
        self.latency.observe(took.as_secs_f64());
        let is_sifted = PlanFilter::for_plan(plan).is_some();
        for report in partial.nodes.iter().filter(|_| is_sifted) {
            match report.status {
                AnswerStatus::Skipped if report.catalog_age.is_some() => {
                    self.checks.with_label_values(&["ruled_out"]).inc()
                }
                AnswerStatus::Answered => self.checks.with_label_values(&["asked"]).inc(),
                _ => {}
            }
        }
    }
}

/// Those of one scrape.
struct Gauges(Registry);

impl Gauges {
    fn family(&self, name: &str, help: &str, labels: &[&str]) -> Result<GaugeVec> {
        let family = GaugeVec::new(Opts::new(format!("glance_{name}"), help), labels)?;
        self.0.register(Box::new(family.clone()))?;
        Ok(family)
    }

    fn one(&self, name: &str, help: &str, value: f64) -> Result<()> {
        self.family(name, help, &[])?.with_label_values::<&str>(&[]).set(value);
        Ok(())
    }
}

fn label(text: &[u8]) -> String {
    str::from_utf8(text).map_or_else(|_| text.escape_ascii().to_string(), Into::into)
}

impl Node {
    pub(super) async fn metrics(&self) -> Result<String> {
        let gauges = Gauges(Registry::new());
        gauges.0.register(Box::new(self.meters.latency.clone()))?;
        gauges.0.register(Box::new(self.meters.checks.clone()))?;
        let ((), members) =
            tokio::try_join!(self.measure_roots(&gauges), self.status(false, true))?;

        let peers =
            gauges.family("peers", "The other members, as this node finds them", &["state"])?;
        let [up, down] = ["up", "down"].map(|state| peers.with_label_values(&[state]));
        let disks = gauges.family(
            "disk_healthy",
            "Whether a disk for objects has no trouble",
            &["disk"],
        )?;
        for presence in members.members.iter().map(|member| &member.status) {
            if presence.id != self.id {
                if presence.down_reason.is_none() { &up } else { &down }.inc();
                continue;
            }
            gauges.one(
                "warnings",
                "The troubles that `glance status` shows for this node",
                presence.health.warnings.len() as f64,
            )?;
            gauges.one(
                "store_bytes",
                "The bytes of the copies on this node",
                presence.stored_bytes as f64,
            )?;
            let capacity = presence.disks.iter().map(|disk| disk.capacity as f64).sum();
            gauges.one(
                "store_capacity_bytes",
                "The room for copies on this node's disks, used or not",
                capacity,
            )?;
            for disk in &presence.disks {
                let name = label(disk.path.as_os_str().as_encoded_bytes());
                disks.with_label_values(&[name]).set(disk.warning.is_none().into());
            }
        }
        let help = "Copies, of what this node holds or wrote, that it knows other nodes to lack";
        gauges.one("store_copies_missing", help, self.store.missing_copy_count() as f64)?;
        gauges.one(
            "store_move_pending_bytes",
            "An estimate of what this node has yet to hand over",
            self.store.bytes_to_move(),
        )?;
        Ok(TextEncoder::new().encode_to_string(&gauges.0.gather())?)
    }

    async fn measure_roots(&self, gauges: &Gauges) -> Result<()> {
        let bytes =
            gauges.family("usage_bytes", "Disk usage, as du counts it", &["root", "owner"])?;
        let files = gauges.family("usage_files", "Regular files", &["root", "owner"])?;
        let exact = gauges.family(
            "usage_exact",
            "Whether the root's usage is whole, and no estimate",
            &["root"],
        )?;
        let age = gauges.family(
            "catalog_age_seconds",
            "How far the root's catalog may be behind",
            &["root"],
        )?;
        let by = UsageBy::Column(Column::Owner);
        let mut plan = shorthand::usage(by, SizeMeasure::Allocated, &jiff::ZonedDateTime::now());
        plan.budget.timeout = Some(USAGE_TIME);
        let (plan, scope) = (Arc::new(plan), self.scope.lock().clone());
        let survey = |root: &Vec<u8>| {
            let share = Share::Only(vec![SharePart { root: root.clone(), position: None }]);
            let ((news, mut estimates), proceed) =
                (mpsc::channel(1), Arc::new(Semaphore::new(1 << 20)));
            tokio::spawn(async move { while estimates.recv().await.is_some() {} });
            self.survey(
                plan.clone(),
                share,
                ReplySink { updates: news, proceed, stop: Default::default() },
            )
        };
        let roots = Vec::from_iter(scope.roots.iter().flatten().map(|root| root.path.clone()));
        let partials = futures::future::join_all(Vec::from_iter(roots.iter().map(survey))).await;
        for (root, partial) in roots.iter().map(|root| label(root)).zip(partials) {
            let answer = Answer::new(partial?, &plan)?;
            exact.with_label_values(&[&root]).set((answer.exact && answer.is_complete()).into());
            for recency in answer.nodes.iter().filter_map(|report| report.catalog_age) {
                age.with_label_values(&[&root]).set(recency.age.as_secs_f64());
            }
            for (rank, row) in answer.rows.iter().enumerate() {
                let owner = row.cells[0]
                    .as_text()
                    .filter(|_| rank < MOST_OWNERS)
                    .map_or("(others)".into(), label);
                for (family, cell) in [&bytes, &files].into_iter().zip(&row.cells[1..]) {
                    family
                        .with_label_values(&[&root, &owner])
                        .add(cell.as_f64().unwrap_or_default());
                }
            }
        }
        Ok(())
    }
}
