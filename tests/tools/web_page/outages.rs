//! Tests what the web page shows when nodes die or freeze while it is open.

use rustix::process::Signal;

use super::fixture::PageFixture;
use crate::support::*;

/// Makes the page's long timeouts five times shorter, so that the test need not wait for them.
const SHORTEN_TIMEOUTS: &str = "(window.realSetTimeout = setTimeout,
    window.setTimeout = (action, millis) => realSetTimeout(action, millis >= 5000 ? millis / 5 : millis), 0)";
const RESTORE_TIMEOUTS: &str = "(window.setTimeout = realSetTimeout, 0)";

#[test]
fn the_page_reports_nodes_that_freeze_or_die() {
    let page = PageFixture::start(|_| {});
    a_frozen_node_gives_a_message_and_a_way_to_retry(&page);
    a_hidden_tab_does_not_poll(&page);
    a_killed_node_comes_first_without_a_reload(&page);
    a_missing_node_is_never_folded_away(&page);
    similar_says_that_the_node_of_a_file_is_down(&page);
    a_lost_connection_gives_a_message_and_a_way_to_retry(&page);
}

fn a_frozen_node_gives_a_message_and_a_way_to_retry(page: &PageFixture) {
    page.browser.evaluate(SHORTEN_TIMEOUTS);
    page.alpha.signal(Signal::STOP);

    let failed = page.open("search", &[("pattern", "README")]);

    page.alpha.signal(Signal::CONT);
    page.browser.evaluate(RESTORE_TIMEOUTS);
    assert_contains_all(&failed, &["has sent nothing", "Try again"]);
    assert_contains_all(&page.browser.click(".failure button"), &["papers/README"]);
}

fn a_hidden_tab_does_not_poll(page: &PageFixture) {
    let browser = &page.browser;
    browser.evaluate(
        "(window.events = [], window.realFetch = fetch,
        window.fetch = (...request) => (events.push('fetch'), realFetch(...request)),
        Object.defineProperty(document, 'hidden', {configurable: true, get: () => events.push('asked') > 0}), 0)",
    );

    let events = browser.wait_for_value("events.length > 0 ? events : null");

    assert_eq!(events, json!(["asked"]));
    browser.evaluate(
        "(delete document.hidden, document.dispatchEvent(new Event('visibilitychange')))",
    );
    assert_eq!(browser.evaluate("events"), json!(["asked", "fetch"]));
}

fn a_killed_node_comes_first_without_a_reload(page: &PageFixture) {
    let browser = &page.browser;
    page.alpha.wait_until_up(3);
    browser.await_element("#health.good");
    assert_contains_all(&page.open("fleet", &[]), &["3 of 3 nodes"]);

    page.gamma.signal(Signal::KILL);

    browser.await_element(".member .bad");
    assert_contains_all(&browser.texts_of(".member h2")[0], &["gamma", "down"]);
    assert_eq!(browser.texts_of("#health"), ["1 of 3 down: gamma"]);

    assert_contains_all(&page.open("usage", &[]), &["2 of 3 nodes"]);
    page.beta.signal(Signal::KILL);
    browser.await_element(".trust li + li");
    assert_contains_all(&browser.texts_of(".trust li")[0], &["beta is unreachable"]);
}

fn a_missing_node_is_never_folded_away(page: &PageFixture) {
    let with_unreadable_path =
        |number| json!({"name": format!("a{number}"), "status": "answered", "unreadable": 1});
    let dead =
        |number| json!({"name": format!("z{number}"), "status": "unreachable", "reason": "gone"});
    let nodes = (0..10).map(with_unreadable_path).chain((0..10).map(dead)).collect();

    let banner = super::banner_text(&page.browser, nodes);

    let (before_others, _) = banner.split_once("a0 could not read").unwrap();
    assert_contains_all(before_others, &["z0 is unreachable", "z9 is unreachable"]);
    assert!(!before_others.contains("more"), "{banner}");
}

fn similar_says_that_the_node_of_a_file_is_down(page: &PageFixture) {
    let file = format!("gamma:{}", page.tree.path_of("c/db/data.db"));

    let refusal = page.open("similar", &[("file", &file)]);

    assert_contains_all(&refusal, &["gamma did not answer", "Find files named like data.db"]);
}

fn a_lost_connection_gives_a_message_and_a_way_to_retry(page: &PageFixture) {
    page.browser.evaluate(
        "(window.fetch = async (url, options) => {
            const response = await realFetch(url, options);
            window.isUnderWay ||= url.includes('query');
            return response;
        }, 0)",
    );
    // This query watches the files for seconds, and the node sends heartbeats meanwhile.
    page.browser.navigate(&page.url("sql", &[("sql", "SELECT * FROM writers")]));
    page.browser.wait_for_value("window.isUnderWay || null");

    page.alpha.signal(Signal::KILL);

    let failed = page.browser.wait_for_view();
    assert_contains_all(&failed, &["connection to the node was lost", "Try again"]);
}
