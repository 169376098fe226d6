//! Opens every view of the web page in a real browser. The modules try each part in depth.

mod disks_view;
mod fixture;
mod navigation;
mod outages;
mod sql_view;

use rustix::process::Signal;

use crate::browser::Browser;
use crate::support::*;

// WebDriver sends special keys as these code points.
const ENTER: &str = "\u{e007}";
const BACKSPACE: &str = "\u{e003}";
const RIGHT: &str = "\u{e014}";

// These file names would run a script if the page inserted them as HTML.
const IMG_TAG_NAME: &str = "<img src=x onerror=alert(1)>";
const SCRIPT_TAG_NAME: &str = "<script>alert(1)<\u{202e}script>.<b>";

/// Returns the text of the banner that the page draws for an answer with these node reports.
fn banner_text(browser: &Browser, nodes: Value) -> String {
    let answer = json!({"exact": true, "complete": true, "route": [], "nodes": nodes, "cost": {"millis": 1}});
    let shown = browser.evaluate(&format!(
        "import('./answer.js').then(module => module.renderStatusBanner({answer}).textContent)"
    ));
    shown.as_str().unwrap().into()
}

#[test]
fn every_view_works_on_three_nodes_and_names_stay_text() {
    let mut pool = StoreCluster::new(&[1, 2, 3], &HTTP_AND_S3_FLAGS);
    let root = pool.files.path_of("root");
    pool.files.write(format!("root/{IMG_TAG_NAME}/deep/{SCRIPT_TAG_NAME}"), 900_000);
    pool.files.write("root/papers/report.pdf", 300_000);
    pool.files.write("root/papers/report (1).pdf", 200_000);
    for number in 0..3000 {
        pool.files.write(format!("root/many/{}/{number}", number % 300), 0);
    }
    pool.put(0, "bucket/object", &seeded_bytes(0, 50_000)).expect_exit(0);
    pool.wait_until_settled();
    let browser = Browser::start();
    let web = WebClient::of(&pool.nodes[&0]);
    let open = |view: &str| browser.open(&format!("{}/#/{view}", web.base));
    let shown_script = r"<script>alert(1)<\xe2\x80\xaescript>.<b>";

    assert_contains_all(&open("usage?by=ext"), &["glance web"]);
    assert_contains_all(
        &browser.open(&format!("{}/#token={}", web.base, web.token)),
        &[".pdf", ".<b>", "Exact", "3,003 files"],
    );
    assert_eq!(browser.evaluate("location.hash"), "#/usage?by=ext");
    assert_contains_all(&browser.click(".tile a[title^='.pdf']"), &["2 files"]);
    assert_contains_all(&browser.click(".tile a"), &["report (1).pdf", "293.0 KiB"]);

    assert_contains_all(&browser.press("1"), &[IMG_TAG_NAME, "papers"]);
    assert_contains_all(&browser.click(".outer > a[title^='<img'] ~ .inner a"), &[shown_script]);
    browser.press(BACKSPACE);
    assert_contains_all(&browser.press(BACKSPACE), &["papers"]);
    browser.await_element(".tile");
    assert_contains_all(&browser.press(&format!("{RIGHT}{ENTER}")), &["3,000 files", "150 more"]);

    browser.press("/");
    assert_contains_all(&browser.press(&format!("alert{ENTER}")), &[IMG_TAG_NAME, shown_script]);
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main script').length"), 0);
    assert_contains_all(&open("search?pattern=report%7Cpapers"), &["Hint: "]);
    open("search?pattern=report.pdf");
    assert_contains_all(
        &browser.click("td a[href*=similar]"),
        &["Similar files", "report (1).pdf"],
    );
    assert_contains_all(&browser.press("4"), &["+3,003 files", IMG_TAG_NAME]);
    browser.press("5");
    assert_contains_all(&browser.click("form button"), &["pdf", "488.3 KiB"]);
    assert_contains_all(
        &open("sql?sql=SELECT+SUM(size)+FROM+files&live=true"),
        &["1.3 MiB", "read live"],
    );
    assert_contains_all(
        &browser.press("6"),
        &["3 of 3 nodes", "n2", "disks/1", "query SELECT SUM(size)", "asked"],
    );

    // While a frozen node delays the answer, the page shows what the other nodes have reported.
    pool.nodes[&2].signal(Signal::STOP);
    browser.navigate(&format!("{}/#/sql?sql=SELECT+COUNT(*)+FROM+files&live=true", web.base));
    let settle = "document.querySelector('.trust.working') && !document.querySelector('button.quiet').click()";
    eventually("an estimate is shown", || (browser.evaluate(settle) == true).then_some(()));
    let settled = browser.wait_for_view();
    assert_contains_all(&settled, &["Partial answer", "of 3 nodes answered", "at least"]);
    assert_contains_all(&settled, &["n2 is not counted: it has not reported yet"]);
    assert_contains_all(
        &open("sql?sql=SELECT+COUNT(*)+FROM+dirs&live=true"),
        &["Partial answer", "n2"],
    );
    pool.kill(2);
    assert_contains_all(
        &open(&format!("usage?path={root}")),
        &["Partial answer", "n2 is unreachable", "papers"],
    );
    assert_contains_all(&open("fleet"), &["2 of 3 nodes", "down"]);
    assert_eq!(browser.take_console_log(), json!([]));

    assert_contains_all(&open("sql?sql=SELECT+<b>"), &["Line 1", "SELECT "]);
    assert_eq!(browser.evaluate("document.querySelectorAll('.failure b').length"), 0);
    assert_contains_all(&browser.take_console_log().to_string(), &["400"]);
}

#[test]
fn the_total_includes_roots_within_roots_and_no_size_is_negative() {
    let tree =
        TempTree::new(&[("a/file", 5 << 20), ("a/b/file", 6 << 20), ("a/c/d/e/file", 8 << 20)]);
    // Excluding the inner roots from the outer one separates them, as another file system would.
    let near = tree.path_of("a/b");
    let far = tree.path_of("a/c/d/e");
    let alpha = NodeSetup::new("alpha", &[&tree.path_of("a"), &near]).with(&HTTP_AND_S3_FLAGS);
    let alpha = alpha.with(&["--exclude", &near, "--exclude", &far]).start();
    let _beta = NodeSetup::new("beta", &[&far]).join(&alpha);
    alpha.wait_until_up(2);
    let browser = Browser::start();
    let web = WebClient::of(&alpha);

    let page = browser.open(&format!("{}/#/usage?token={}", web.base, web.token));

    assert_contains_all(&page, &["19.0 MiB in 3 files", "Exact"]);
    let sizes = "[...document.querySelectorAll('.ranking a')].map(row => [...row.children].slice(0, 2).map(cell => cell.textContent))";
    assert_eq!(
        browser.evaluate(sizes),
        json!([["c", "8.0 MiB"], ["b", "6.0 MiB"], ["files here", "5.0 MiB"]])
    );

    // Only root can mount a file system, so the test makes up an answer that reports a mount.
    let mount = json!({"path": format!("/{IMG_TAG_NAME}"), "reason": "it is a mount"});
    let node = json!({"name": "alpha", "status": "answered", "not_entered": [mount], "warnings": [IMG_TAG_NAME]});
    let shown = banner_text(&browser, json!([node]));
    let parts = [
        "Not entered: 1 mount",
        &format!("alpha:/{IMG_TAG_NAME}: it is a mount"),
        &format!("Warning: {IMG_TAG_NAME}"),
    ];
    assert_contains_all(&shown, &parts);
}
