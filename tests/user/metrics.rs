//! A scrape of `/metrics` reports what the node knows by itself, and calls no other member.

use rustix::process::Signal;

use crate::support::*;

fn scraper_of(node: &Node) -> WebClient {
    WebClient::of(node).with_token(&node.run(&["web", "--metrics"]).text())
}

/// Scrapes the node, and returns the value of the first series that starts with `prefix`.
#[track_caller]
fn scrape_value(scraper: &WebClient, prefix: &str) -> f64 {
    let text = scraper.get("/metrics", &[]).expect_status(200).text;
    let line = text.lines().find(|line| line.starts_with(prefix));
    let line = line.unwrap_or_else(|| panic!("{prefix} is not in:\n{text}"));
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_scrape_calls_no_member_and_yet_sees_one_freeze_and_return() {
    let tree = TempTree::new(&[("one/file", 1), ("two/file", 1)]);
    let alpha = NodeSetup::new("alpha", &[&tree.path_of("one")]).with(&["--http", "127.0.0.1:0"]);
    let alpha = alpha.start();
    let beta = NodeSetup::new("beta", &[&tree.path_of("two")]).join(&alpha);
    alpha.wait_until_up(2);
    let scraper = scraper_of(&alpha);
    let status_calls = |node: &Node| node.log().matches("collecting statuses").count();
    let calls_before = [&alpha, &beta].map(status_calls);
    assert!(calls_before[1] > 0, "the log shows the calls of `glance status`");
    assert_eq!(scrape_value(&scraper, "glance_peers{state=\"up\"}"), 1.0);

    beta.signal(Signal::STOP);

    // A scrape that had waited for the frozen member would have found it down.
    assert_eq!(scrape_value(&scraper, "glance_peers{state=\"down\"}"), 0.0);
    let wait_until_down_count_is = |count: f64| {
        eventually(&format!("{count} peers are down"), || {
            std::thread::park_timeout(std::time::Duration::from_millis(200));
            (scrape_value(&scraper, "glance_peers{state=\"down\"}") == count).then_some(())
        })
    };
    wait_until_down_count_is(1.0);
    beta.signal(Signal::CONT);
    wait_until_down_count_is(0.0);
    assert_eq!([&alpha, &beta].map(status_calls), calls_before);
}
