//! Tests the SQL view's download and errors, and that the page can be used by keyboard and on a phone.

use std::os::unix::ffi::OsStrExt;

use super::fixture::PageFixture;
use super::{ENTER, IMG_TAG_NAME};
use crate::support::*;

#[test]
fn sql_can_be_downloaded_and_every_view_is_accessible() {
    let page = PageFixture::start(|tree| {
        for number in 0..1100 {
            tree.write(format!("b/many/{number}"), 0);
        }
        let formulas: [&[u8]; 4] = [b"=cmd|' C calc'!A0", b"  +1", b"-2", b"@SUM(A1)"];
        let awkward: [&[u8]; 4] = [b"a,\"b\"]", b"line\n\tbreak\r", b"caf\xe9 \\x41\\", b"null"];
        for name in formulas.into_iter().chain(awkward).chain([IMG_TAG_NAME.as_bytes()]) {
            tree.write(std::ffi::OsStr::from_bytes(&[b"c/", name].concat()), 1);
        }
    });
    many_rows_give_the_first_and_a_download(&page);
    the_focus_stays_where_a_query_was_typed(&page);
    the_caret_is_under_the_fault(&page);
    every_view_fits_a_phone_and_has_enough_contrast(&page);
}

fn many_rows_give_the_first_and_a_download(page: &PageFixture) {
    let downloads = TempTree::new(&[]);
    page.browser.save_downloads_in(downloads.root_path());
    // JavaScript cannot hold the third column as a number.
    let sql = "SELECT name, -size AS \"=minus\", size + 9007199254740993, size / 0, mtime FROM files ORDER BY path";

    let shown = page.open("sql", &[("sql", sql)]);

    assert_contains_all(&shown, &["first 1,000 rows", "Movie [2020].mkv"]);
    assert_eq!(page.browser.evaluate("document.querySelectorAll('tbody tr').length"), 1000);
    assert_contains_all(&page.browser.click(".download button"), &["Saved 1,116 rows"]);
    let saved = eventually("it is saved", || {
        std::fs::read_to_string(downloads.path_of("glance.csv")).ok().filter(|csv| !csv.is_empty())
    });
    assert_eq!(saved, page.alpha.run(&["query", sql, "--csv"]).expect_exit(0).text());
    assert_contains_all(&saved, &["\n\\x3dcmd", "\n  \\x2b1"]);
}

fn the_focus_stays_where_a_query_was_typed(page: &PageFixture) {
    let browser = &page.browser;
    let focus = "[document.activeElement.name, document.activeElement.selectionStart]";
    page.open("sql", &[]);
    browser.evaluate("(editor => (editor.focus(), editor.setSelectionRange(7, 7)))(document.querySelector('textarea'))");

    assert_contains_all(&browser.press_with_control(ENTER), &["mkv"]);
    assert_eq!(browser.evaluate(focus), json!(["sql", 7]));

    page.open("search", &[]);
    assert_contains_all(&browser.press(&format!("repo{ENTER}")), &["report (1).pdf"]);
    assert_eq!(browser.evaluate(focus), json!(["pattern", 4]));
    assert!(!browser.press(&format!("rt.{ENTER}")).contains("report (1).pdf"));

    page.open("usage", &[]);
    browser.evaluate("document.querySelector('.choices a[href*=node]').focus()");
    assert_contains_all(&browser.press(ENTER), &["gamma"]);
    assert_eq!(browser.texts_of(":focus"), ["Node"]);
}

fn the_caret_is_under_the_fault(page: &PageFixture) {
    let browser = &page.browser;
    let sql = "SELECT name\nFROM files WHERE name <> '日本語 iiii WWWW' AND\tsise > 1";
    let is_caret_under_mark = "((caret, mark) => caret.left === mark.left && caret.top >= mark.bottom - 1)\
        (...['.caret', 'mark'].map(selector => document.querySelector(selector).getBoundingClientRect()))";
    let text_after_mark = "document.querySelector('mark').nextSibling.textContent";

    assert_contains_all(&page.open("sql", &[("sql", sql)]), &["Line 2", "did you mean size?"]);
    assert_eq!(browser.evaluate(text_after_mark), "ise > 1");
    assert_eq!(browser.evaluate(is_caret_under_mark), true);

    page.open("search", &[("pattern", "x"), ("where", "size > 1 AND ownr = 'a'")]);
    assert_eq!(browser.evaluate(text_after_mark), "wnr = 'a'");
}

fn every_view_fits_a_phone_and_has_enough_contrast(page: &PageFixture) {
    let browser = &page.browser;
    browser.set_viewport(320, 640);
    let cut_off_tabs = "[...document.querySelectorAll('nav a, .choices a, button')]
        .filter(tab => tab.getBoundingClientRect().right > 320).map(tab => tab.textContent)";
    for (view, parameters) in [
        ("disks", &[][..]),
        ("usage", &[]),
        ("search", &[("pattern", "report")]),
        ("similar", &[("file", "report.pdf")]),
        ("growth", &[]),
        ("sql", &[("sql", "SELECT sise FROM files")]),
        ("fleet", &[]),
    ] {
        page.open(view, parameters);
        assert_eq!(browser.evaluate(cut_off_tabs), json!([]), "{view}");
        let width = browser.evaluate("document.documentElement.scrollWidth");
        assert!(width.as_u64().unwrap() <= 320, "{view} is {width} wide");
        for scheme in ["light", "dark"] {
            browser.set_color_scheme(scheme);
            let faint_texts = browser.evaluate(include_str!("contrast.js"));
            assert_eq!(faint_texts, json!([]), "{view}, {scheme}");
        }
    }
}
