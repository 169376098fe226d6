//! Tests the Disks view, on which the web page opens.

use std::io::Write;

use super::IMG_TAG_NAME;
use super::fixture::PageFixture;
use crate::support::*;

#[test]
fn the_page_opens_on_the_disks() {
    let page = PageFixture::start(|_| {});
    the_list_has_the_file_systems_of_df(&page);
    a_disk_shows_its_causes_history_writers_and_treemap(&page);
    a_filling_disk_shows_its_forecast_after_what_is_missing(&page);
}

fn the_list_has_the_file_systems_of_df(page: &PageFixture) {
    let rows = page.alpha.rows(&["df"]);
    let name_of =
        |row: &Value| format!("{}:{}", row[0].as_str().unwrap(), row[1].as_str().unwrap());
    let expected = rows.as_array().unwrap().iter().map(name_of).collect();

    page.browser.open(&format!("{}/", page.web.base));

    assert_eq!(sorted(page.browser.texts_of(".disk-list .disk-name").into()), sorted(expected));
}

fn a_disk_shows_its_causes_history_writers_and_treemap(page: &PageFixture) {
    let browser = &page.browser;
    let mut log = std::fs::File::create(page.tree.path_of("a/growing.log")).unwrap();
    let rows = page.alpha.rows(&["df", "--all", "--node=alpha", &page.tree.path_of("a")]);
    let mount = rows[0][1].as_str().unwrap();

    let details = page.open("disks", &[("all", "true"), ("node", "alpha"), ("mount", mount)]);

    assert_contains_all(&details, &["Files", "Unexplained"]);
    browser.evaluate("document.querySelector('.disk-section button').click()");
    let writers = eventually("the writers are shown", || {
        log.write_all(&[b'x'; 8192]).unwrap();
        browser.text_of_finished_view()
    });
    assert_contains_all(&writers, &["growing.log", &std::process::id().to_string()]);
    assert_contains_all(&browser.click("a.button"), &["alpha", "1 of 1 node"]);
    browser.await_element(".treemap .tile");
}

/// A test cannot fill a disk for days or hang a mount, so the page gets made-up answers of `df`.
fn a_filling_disk_shows_its_forecast_after_what_is_missing(page: &PageFixture) {
    let browser = &page.browser;
    let hostile_mount = format!("/{IMG_TAG_NAME}");
    let hung = json!({"path": "/nfs", "reason": "the file system is not responding"});
    let list = json!({
        "columns": ["node", "mount", "type", "size", "used", "available", "percent", "inodes",
            "inodes_used", "bytes_per_day", "days_left", "inodes_percent", "runs_out_of"],
        "rows": [
            ["alpha", "/", "ext4", 1000, 700, 300, 70.0, 100, 99, 100, 3.0, 99.0, "bytes"],
            ["alpha", hostile_mount, "btrfs", 1000, 101, 899, 10.1, 0, 0, null, null, null, null],
        ],
        "complete": false,
        "nodes": [
            {"name": "alpha", "status": "answered", "unreadable": 1, "problems": [hung]},
            {"name": "beta", "status": "unreachable", "reason": "gone"},
        ],
    });
    let why = json!({
        "columns": ["cause", "bytes", "detail", "advice"],
        "rows": [["files", 0, "", null], ["deleted-open", 700, IMG_TAG_NAME, "Run `<b>`."]],
    });
    let history = json!({
        "columns": ["time", "used", "available", "inodes", "inodes_used"],
        "rows": [["2026-01-01T00:00:00Z", 100, 900, 100, 5], ["2026-01-02T00:00:00Z", 200, 800, 100, 9]],
    });
    browser.evaluate(&format!(
        "(window.realFetch = fetch, window.fetch = async (url, options) => {{
            if (!url.startsWith('v1/df')) return realFetch(url, options);
            const answer = url.includes('why=') ? {why} : url.includes('history=') ? {history} : {list};
            const defaults = {{exact: true, complete: true, nodes: [], cost: {{millis: 1}}, route: []}};
            return new Response(JSON.stringify({{...defaults, ...answer}}) + '\\n');
        }}, 0)"
    ));

    let view = page.open("disks", &[]);

    let (above_list, rest) = view.split_once("full in 3 days").unwrap();
    assert_contains_all(
        above_list,
        &["beta is unreachable", "/nfs: the file system is not responding"],
    );
    assert_contains_all(rest, &["70%", "99%", "11%", "no fixed limit", "inodes used"]);
    assert_contains_all(
        rest,
        &["No root covers", "Deleted, but still open", IMG_TAG_NAME, "Run <b>."],
    );
    browser.await_element("svg .forecast");
    assert_contains_all(&browser.click(".disk-list li + li a"), &["There is no forecast"]);
    assert_eq!(browser.texts_of("h2"), [format!("alpha:{hostile_mount}")]);
    assert_eq!(browser.evaluate("document.querySelectorAll('main img').length"), 0);
}
