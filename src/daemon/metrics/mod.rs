//! The metrics that Prometheus scrapes. Each node reports only its own figures, though a shared
//! file system appears on each node that has it. A scrape calls no other member.

mod file_systems;
mod scrape;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use prometheus::{Histogram, HistogramOpts, IntCounterVec, Opts, Registry, TextEncoder};

use self::file_systems::add_file_system_gauges;
use self::scrape::{ScrapeRegistry, to_label_value};
use crate::coordinator::{CurrentExecutor, LocalQueryRunner, ReplySink, StatusCollector};
use crate::engine::executor::{QueryPathInRoot, QueryShare};
use crate::engine::summary::NodePruningFilter;
use crate::query::shorthand::{self, DuGroupBy, SizeMeasure};
use crate::query::{Answer, AnswerStatus, Column, PartialResult, Plan};
use crate::rpc::{NodeStatus, StatusOptions};
use crate::store::Store;

/// The most owners that get their own series for each root. Smaller owners are added together.
const MAX_OWNERS_PER_ROOT: usize = 100;
/// The time limit for measuring the usage of all roots. A root with no catalog gives an estimate.
const USAGE_QUERY_TIMEOUT: Duration = Duration::from_secs(2);

/// The parts of the node that gauges are read from at each scrape.
pub struct MetricSources {
    pub status_collector: Arc<StatusCollector>,
    pub executor: Arc<CurrentExecutor>,
    pub local_queries: Arc<LocalQueryRunner>,
    pub store: Arc<Store>,
}

/// The counters that accumulate between scrapes, and the sources of the other metrics.
pub struct Metrics {
    query_duration: Histogram,
    summary_pruning_counters: IntCounterVec,
    sources: MetricSources,
}

impl Metrics {
    pub fn new(sources: MetricSources) -> Result<Self> {
        let duration_options = HistogramOpts::new(
            "glance_query_duration_seconds",
            "How long the queries took that this node was asked",
        );
        let buckets = prometheus::exponential_buckets(0.001, 3.0, 11)?;
        let query_duration = Histogram::with_opts(duration_options.buckets(buckets))?;
        let routing_options = Opts::new(
            "glance_routing_checks_total",
            "Nodes that searches from here had ruled out by their summaries, or asked",
        );
        let routing_checks = IntCounterVec::new(routing_options, &["result"])?;
        // A series is exported only once it has been touched, and both should start at zero.
        for result in ["ruled_out", "asked"] {
            routing_checks.with_label_values(&[result]).reset();
        }
        Ok(Self { query_duration, summary_pruning_counters: routing_checks, sources })
    }

    /// Records a query that this node has coordinated.
    pub fn record_query(&self, plan: &Plan, partial: &PartialResult, duration: Duration) {
        self.query_duration.observe(duration.as_secs_f64());
        let can_use_summaries = NodePruningFilter::for_plan(plan).is_some();
        if !can_use_summaries {
            return;
        }
        for report in &partial.node_reports {
            let result = match report.status {
                AnswerStatus::Skipped if report.catalog_age.is_some() => "ruled_out",
                AnswerStatus::Answered => "asked",
                _ => continue,
            };
            self.summary_pruning_counters.with_label_values(&[result]).inc();
        }
    }

    /// Measures all the gauges, and returns every metric in the Prometheus text format.
    pub async fn render(&self) -> Result<String> {
        let scrape = ScrapeRegistry(Registry::new());
        scrape.0.register(Box::new(self.query_duration.clone()))?;
        scrape.0.register(Box::new(self.summary_pruning_counters.clone()))?;
        let monitor = self.sources.executor.get().file_system_monitor.clone();
        tokio::try_join!(
            self.add_usage_gauges(&scrape),
            self.add_status_gauges(&scrape),
            add_file_system_gauges(&scrape, monitor),
        )?;
        let store = &self.sources.store;
        scrape.add_gauge(
            "store_copies_missing",
            "Copies, of what this node holds or wrote, that it knows other nodes to lack",
            store.status.missing_copy_count() as f64,
        )?;
        scrape.add_gauge(
            "store_move_pending_bytes",
            "An estimate of what this node has yet to hand over",
            store.status.estimate_bytes_to_hand_over(),
        )?;
        Ok(TextEncoder::new().encode_to_string(&scrape.0.gather())?)
    }

    /// Exports this node's own status, and what it already knows of its peers. No peer is called.
    async fn add_status_gauges(&self, scrape: &ScrapeRegistry) -> Result<()> {
        let collector = &self.sources.status_collector;
        let peers = &collector.peers;
        peers.ensure_not_removed()?;
        let peer_ids = peers.other_member_ids();
        let down_count = peer_ids.iter().filter(|&&id| peers.connection_pool.is_down(id)).count();
        let help = "The other members, as this node last found them";
        let peer_counts = scrape.add_gauge_family("peers", help, &["state"])?;
        peer_counts.with_label_values(&["up"]).set((peer_ids.len() - down_count) as f64);
        peer_counts.with_label_values(&["down"]).set(down_count as f64);

        let own_status = collector.local.local_status(StatusOptions::default()).await;
        add_own_status_gauges(scrape, &own_status)
    }

    /// Runs a query for the usage by owner of each root, and exports its rows.
    async fn add_usage_gauges(&self, scrape: &ScrapeRegistry) -> Result<()> {
        let by_owner = ["root", "owner"];
        let usage_bytes =
            scrape.add_gauge_family("usage_bytes", "Disk usage, as du counts it", &by_owner)?;
        let usage_files = scrape.add_gauge_family("usage_files", "Regular files", &by_owner)?;
        let help = "Whether the root's usage is whole, and no estimate";
        let usage_exact = scrape.add_gauge_family("usage_exact", help, &["root"])?;
        let help = "How far the root's catalog may be behind";
        let catalog_age = scrape.add_gauge_family("catalog_age_seconds", help, &["root"])?;

        let now = jiff::ZonedDateTime::now();
        let mut plan =
            shorthand::du_plan(&[DuGroupBy::Column(Column::Owner)], SizeMeasure::Allocated, &now);
        plan.budget.timeout = Some(USAGE_QUERY_TIMEOUT);
        let plan = Arc::new(plan);
        let executor = self.sources.executor.get();
        let roots = executor.roots.as_deref().unwrap_or_default();
        let mut queries = Vec::new();
        for root in roots {
            let share = QueryShare::Only(vec![QueryPathInRoot {
                root_path: root.path.clone(),
                path_index: None,
            }]);
            let sink = ReplySink::discarding_updates();
            queries.push(self.sources.local_queries.run(plan.clone(), share, sink));
        }
        let partials = join_all(queries).await;

        for (root, partial) in roots.iter().zip(partials) {
            let root = to_label_value(&root.path);
            let answer = Answer::new(partial?, &plan)?;
            let is_exact = answer.is_exact && answer.is_complete();
            usage_exact.with_label_values(&[&root]).set(is_exact.into());
            for catalog in answer.node_reports.iter().filter_map(|report| report.catalog_age) {
                catalog_age.with_label_values(&[&root]).set(catalog.age.as_secs_f64());
            }
            for (rank, row) in answer.rows.iter().enumerate() {
                let owner = match row.cells[0].as_text() {
                    Some(owner) if rank < MAX_OWNERS_PER_ROOT => to_label_value(owner),
                    _ => "(others)".into(),
                };
                for (family, cell) in [&usage_bytes, &usage_files].into_iter().zip(&row.cells[1..])
                {
                    let value = cell.as_f64().unwrap_or_default();
                    family.with_label_values(&[&root, &owner]).add(value);
                }
            }
        }
        Ok(())
    }
}

fn add_own_status_gauges(scrape: &ScrapeRegistry, status: &NodeStatus) -> Result<()> {
    scrape.add_gauge(
        "warnings",
        "The troubles that `glance status` shows for this node",
        status.catalog_health.warnings.len() as f64,
    )?;
    scrape.add_gauge(
        "store_bytes",
        "The bytes of the copies on this node",
        status.stored_bytes as f64,
    )?;
    scrape.add_gauge(
        "store_capacity_bytes",
        "The room for copies on this node's disks, used or not",
        status.disks.iter().map(|disk| disk.capacity as f64).sum(),
    )?;
    let help = "Whether a disk for objects has no trouble";
    let disk_healthy = scrape.add_gauge_family("disk_healthy", help, &["disk"])?;
    for disk in &status.disks {
        let path = to_label_value(disk.path.as_os_str().as_encoded_bytes());
        disk_healthy.with_label_values(&[path]).set(disk.warning.is_none().into());
    }
    Ok(())
}
