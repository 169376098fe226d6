//! A cluster of three nodes, and a browser that has opened its web page.
//!
//! Starting both takes seconds, so each test runs several named checks on one fixture.

use std::time::{Duration, UNIX_EPOCH};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::browser::Browser;
use crate::support::*;

/// 02:00 UTC on 1 March 2026, when it was still February in America.
const EARLY_ON_FIRST_OF_MARCH: Duration = Duration::from_secs(1_772_330_400);

pub struct PageFixture {
    pub browser: Browser,
    pub web: WebClient,
    /// The node that serves the page.
    pub alpha: Node,
    pub beta: Node,
    pub gamma: Node,
    /// The tree that holds the roots `a`, `b` and `c` of those nodes.
    pub tree: TempTree,
}

impl PageFixture {
    /// Starts the cluster and the browser. `add_files` may add to the tree before the nodes read it.
    pub fn start(add_files: impl FnOnce(&TempTree)) -> Self {
        let tree = TempTree::new(&[
            ("a/films/Movie [2020].mkv", 400_000),
            ("a/films/Movie 2.mkv", 100_000),
            ("a/papers/report.pdf", 50_000),
            ("a/papers/README", 5000),
            ("b/backup/report (1).pdf", 50_000),
            ("b/backup/Years [2020-1999] why? so.txt", 1),
            ("c/db/data.db", 200_000),
        ]);
        tree.symlink("report.pdf", "a/papers/link.pdf");
        tree.set_mtime("c/db/data.db", UNIX_EPOCH + EARLY_ON_FIRST_OF_MARCH);
        add_files(&tree);
        let alpha = NodeSetup::new("alpha", &[&tree.path_of("a")]).with(&HTTP_AND_S3_FLAGS).start();
        let beta = NodeSetup::new("beta", &[&tree.path_of("b")]).join(&alpha);
        let gamma = NodeSetup::new("gamma", &[&tree.path_of("c")]).join(&alpha);
        let browser = Browser::start();
        alpha.wait_until_up(3);
        let web = WebClient::of(&alpha);
        browser.open(&format!("{}/#/search?token={}", web.base, web.token));
        Self { browser, web, alpha, beta, gamma, tree }
    }

    /// Returns the URL of a view with these parameters.
    pub fn url(&self, view: &str, parameters: &[(&str, &str)]) -> String {
        let pairs = parameters.iter().map(|(name, value)| {
            format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC))
        });
        format!("{}/#/{view}?{}", self.web.base, Vec::from_iter(pairs).join("&"))
    }

    /// Opens a view, and returns its text.
    pub fn open(&self, view: &str, parameters: &[(&str, &str)]) -> String {
        self.browser.open(&self.url(view, parameters))
    }
}
