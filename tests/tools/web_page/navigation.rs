//! Tests that every link of the web page leads to what it promises.

use std::os::unix::fs::MetadataExt;

use super::BACKSPACE;
use super::fixture::PageFixture;
use crate::support::*;

#[test]
fn links_lead_to_what_they_promise() {
    let page = PageFixture::start(|tree| {
        for number in 0..200 {
            tree.write(format!("a/many/{number}/file.{number}"), 1);
        }
    });
    an_owner_stays_selected_on_a_node_and_among_directories(&page);
    the_tile_of_the_smallest_opens_them(&page);
    each_row_of_growth_opens(&page);
    no_extension_holds_only_files(&page);
    a_name_with_glob_characters_is_found(&page);
    similar_says_why_files_are_close_and_why_others_have_none(&page);
    the_age_of_an_answer_includes_that_of_summaries(&page);
    a_link_with_a_date_gives_the_same_rows_in_any_time_zone(&page);
    a_token_never_stays_in_the_address_bar(&page);
    every_view_says_the_same_of_an_expired_token(&page);
}

fn an_owner_stays_selected_on_a_node_and_among_directories(page: &PageFixture) {
    let browser = &page.browser;
    let owner = page.alpha.rows(&["du", "--by=owner"])[0][0].clone();
    let crumb = format!("owned by {}", owner.as_str().unwrap());
    page.open("usage", &[("by", "owner")]);
    browser.click(".tile a");
    browser.click(".choices a[href*='by=node']");

    assert_contains_all(&browser.click(".tile a[title^=beta]"), &[&crumb, "in 2 files", "backup"]);
    assert_contains_all(&browser.click(".tile a"), &[&crumb, "report (1).pdf"]);
    assert_contains_all(&browser.press(BACKSPACE), &[&crumb, "in 2 files"]);

    // This user owns nothing, so any file in the answer would show that the filter was lost.
    page.open("usage", &[("owner", "daemon"), ("by", "node")]);
    assert_contains_all(&browser.click(".choices a"), &["owned by daemon", "in 0 files"]);
}

fn the_tile_of_the_smallest_opens_them(page: &PageFixture) {
    let browser = &page.browser;
    let many = page.tree.path_of("a/many");
    for by in ["directory", "ext"] {
        page.open("usage", &[("path", &many), ("by", by)]);
        let mut names = browser.texts_of(".ranking b");
        assert_eq!(names.pop().unwrap(), "50 more");

        browser.click(".tile a[title^='50 more']");

        names.extend(browser.texts_of(".ranking b"));
        let mut numbers: Vec<u32> =
            names.iter().map(|name| name.trim_start_matches('.').parse().unwrap()).collect();
        numbers.sort();
        assert_eq!(numbers, Vec::from_iter(0..200));
        assert_contains_all(&browser.press(BACKSPACE), &["50 more"]);
    }
}

fn each_row_of_growth_opens(page: &PageFixture) {
    let browser = &page.browser;
    page.tree.write("c/new/core.dump", 3 << 20);
    page.alpha.wait_until_up(3);
    let click_first_row = |by: &str| {
        page.open("growth", &[("since", "1h"), ("by", by)]);
        browser.click("tbody td.figure")
    };

    assert_contains_all(&click_first_row("ext"), &[".dump", "3.0 MiB in 1 file"]);
    assert_contains_all(&click_first_row("owner"), &["owned by"]);
    assert_contains_all(&click_first_row("node"), &["1 of 1 node", &page.tree.path_of("c/new")]);
    assert_contains_all(&browser.click("tbody tr:last-child td.figure"), &["Growth", "+3.0 MiB"]);
    assert_contains_all(&browser.click("tbody td.figure"), &["core.dump"]);

    std::fs::remove_dir_all(page.tree.path_of("c/new")).unwrap();
    page.alpha.wait_until_up(3);
    let deleted = page.open("usage", &[("path", &page.tree.path_of("c/new"))]);
    assert_contains_all(&deleted, &["may have been deleted"]);
    assert_contains_all(&browser.click(".notice a"), &["db"]);
}

fn no_extension_holds_only_files(page: &PageFixture) {
    let allocated = std::fs::metadata(page.tree.path_of("a/papers/README")).unwrap().blocks() * 512;
    let size = format!("{:.1} KiB", allocated as f64 / 1024.0);

    let by_type = page.open("usage", &[("by", "ext")]);

    assert_contains_all(&by_type, &[&format!("no extension\n{size}\n1 file")]);
    let opened = page.browser.click(".ranking a[href*='ext=%2F']");
    assert_contains_all(&opened, &[&format!("{size} in 1 file")]);
}

fn a_name_with_glob_characters_is_found(page: &PageFixture) {
    let search = |pattern: &str| page.open("search", &[("pattern", pattern)]);

    assert_contains_all(&search("Movie [2020].mkv"), &["films/Movie [2020].mkv", "Movie 2.mkv"]);
    assert_contains_all(&search("[2020]"), &["films/Movie [2020].mkv"]);
    assert_contains_all(&search("films/*[2020].mkv"), &["films/Movie [2020].mkv"]);
    assert_contains_all(&search("[2020-1999]"), &["backup/Years"]);
    assert_contains_all(&search("why?"), &["backup/Years"]);
    assert_contains_all(&search("Movie [0-9].mkv"), &["films/Movie 2.mkv"]);
}

fn similar_says_why_files_are_close_and_why_others_have_none(page: &PageFixture) {
    let similar = |name: &str| page.open("similar", &[("file", &page.tree.path_of(name))]);

    let reasons = "named like a copy or version, same type, same size";
    assert_contains_all(&similar("a/papers/report.pdf"), &["report (1).pdf", reasons]);
    assert_contains_all(&page.open("similar", &[("file", "data.db")]), &["same name"]);
    assert_contains_all(&similar("a/papers/link.pdf"), &["is a symbolic link"]);
    assert_contains_all(&similar("a/papers"), &["is a directory"]);
    assert_contains_all(&page.browser.click(".failure a"), &["README"]);
}

fn the_age_of_an_answer_includes_that_of_summaries(page: &PageFixture) {
    let found = page.open("search", &[("pattern", "README")]);
    assert_contains_all(&found, &["ruled out", "from catalogs and summaries at most"]);

    let nodes = json!([
        {"name": "alpha", "status": "answered", "source": "catalog", "age_seconds": 0.001},
        {"name": "beta", "status": "skipped", "age_seconds": 90},
    ]);
    assert_contains_all(&super::banner_text(&page.browser, nodes), &["at most 90.0 s old"]);
}

fn a_link_with_a_date_gives_the_same_rows_in_any_time_zone(page: &PageFixture) {
    let browser = &page.browser;
    let condition = "mtime >= '2026-03-01' AND mtime < '2026-03-02'";
    let sql = format!("SELECT name FROM files WHERE {condition}");
    for (view, parameter) in [("sql", ("sql", &*sql)), ("search", ("where", condition))] {
        browser.set_time_zone("Europe/Oslo");
        assert_contains_all(&page.open(view, &[parameter]), &["data.db"]);
        let shared_link = browser.evaluate("location.href");

        browser.navigate("about:blank");
        browser.set_time_zone("America/Los_Angeles");

        let received = browser.open(shared_link.as_str().unwrap());
        assert_contains_all(&received, &["data.db", "Dates are in Europe/Oslo"]);
        assert!(!browser.click(".note a[href*=Los_Angeles]").contains("data.db"));
    }
}

fn a_token_never_stays_in_the_address_bar(page: &PageFixture) {
    let WebClient { base, token } = &page.web;
    for (link, expected) in [
        (format!("#token={token}"), "#/disks"),
        (format!("#token={token}."), "#/disks"),
        (format!("?token={token}#/fleet"), "#/fleet"),
        (format!("#/usage?token={token}&by=node"), "#/usage?by=node"),
        (format!("#/usage?by=node&token={token}"), "#/usage?by=node"),
    ] {
        page.browser.evaluate("localStorage.clear()");
        assert_contains_all(&page.browser.open(&format!("{base}/")), &["You need a link"]);

        let view = page.browser.open(&format!("{base}/{link}"));

        assert_contains_all(&view, &["3 of 3 nodes"]);
        assert_eq!(page.browser.evaluate("location.href"), format!("{base}/{expected}"));
    }
}

fn every_view_says_the_same_of_an_expired_token(page: &PageFixture) {
    let expired = WebClient::from_link(&page.alpha.run(&["web", "--valid=1ms"]).text());
    eventually("it expires", || (expired.get("/v1/du", &[]).status == 401).then_some(()));

    page.browser.navigate(&page.url("search", &[("token", &expired.token)]));

    page.browser.await_element(".welcome");
    let message = page.browser.wait_for_view();
    assert_contains_all(&message, &["Your link no longer works", "glance web"]);
    for view in ["disks", "usage", "similar", "growth", "sql", "fleet"] {
        assert_eq!(page.open(view, &[]), message);
    }
    assert_eq!(page.browser.evaluate("document.querySelector('#health').hidden"), true);
}
