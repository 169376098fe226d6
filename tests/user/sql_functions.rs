//! Checks SQL's functions against values that PostgreSQL 15 gave for the same expressions, and
//! checks what SQLite cannot: time zones, names that are not UTF-8, sampling, and errors.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

use crate::support::*;

/// Time zones as POSIX rules, which need no time zone database.
const NEW_YORK: &str = "EST5EDT,M3.2.0,M11.1.0";
/// In Havana, midnight is skipped in spring and repeated in autumn.
const HAVANA: &str = "CST5CDT,M3.2.0/0,M11.1.0/1";
const KATHMANDU: &str = "<+0545>-5:45";

/// Asserts that each expression, once written as text, has the value beside it.
#[track_caller]
fn assert_values_in_zone(zone: &str, cases: &[(&str, &str)]) {
    let as_text = |(expr, _): &(&str, &str)| format!("coalesce('' || ({expr}), 'NULL')");
    let outputs: Vec<String> = cases.iter().map(as_text).collect();
    let sql = format!("SELECT {} FROM dirs", outputs.join(", "));
    let empty = TempTree::new(&[]);
    let mut command = glance(&["query", &sql, empty.root_path(), "--local", "--json"]);

    let rows = CommandOutput::of(command.env("TZ", zone)).rows();

    for (index, (expr, expected)) in cases.iter().enumerate() {
        assert_eq!(rows[0][index], *expected, "{expr}");
    }
}

#[test]
fn text_functions_give_the_values_of_postgresql() {
    let cases = [
        ("substr('alphabet', 3)", "phabet"),
        ("substr('alphabet', 3, 2)", "ph"),
        ("substr('alphabet', 0, 3)", "al"),
        ("substr('alphabet', -2, 5)", "al"),
        ("substr('alphabet', -9, 5)", ""),
        ("substr('alphabet', -2)", "alphabet"),
        ("substr('alphabet', 9)", ""),
        ("substr('alphabet', 2, 0)", ""),
        ("substr('añ日本😀b', 2, 4)", "ñ日本😀"),
        ("substr('alphabet', 2, NULL)", "NULL"),
        ("substr(NULL, 1)", "NULL"),
        ("substring('Thomas' FROM 2 FOR 3)", "hom"),
        ("substring('Thomas' FROM 3)", "omas"),
        ("substring('Thomas' FOR 2)", "Th"),
        ("split_part('abc~@~def~@~ghi', '~@~', 2)", "def"),
        ("split_part('abc,def,ghi,jkl', ',', -2)", "ghi"),
        ("split_part('/srv/a', '/', 1)", ""),
        ("split_part('a,b', ',', 3)", ""),
        ("split_part('a,b', ',', -3)", ""),
        ("split_part('aaa', 'aa', -1)", "a"),
        ("split_part('abc', '', 1)", "abc"),
        ("split_part('abc', '', -1)", "abc"),
        ("split_part('abc', '', 2)", ""),
        ("split_part('abc', NULL, 1)", "NULL"),
        ("replace('abcdefabcdef', 'cd', 'XX')", "abXXefabXXef"),
        ("replace('aaa', 'aa', 'a')", "aa"),
        ("replace('abc', '', 'x')", "abc"),
        ("replace('abc', 'x', NULL)", "NULL"),
        ("starts_with('alphabet', 'alph')", "true"),
        ("starts_with('alphabet', 'Alph')", "false"),
        ("starts_with('', '')", "true"),
        ("starts_with('a', NULL)", "NULL"),
        ("'Value: ' || 42", "Value: 42"),
        ("'a' || NULL", "NULL"),
        ("'a' || 1.5 || (1 > 2)", "a1.5false"),
        ("1 + 2 || 'x' || 3 * 4 - 5 || 'y'", "3x7y"),
        ("'a' || 'b' = 'ab'", "true"),
        ("'a' || 'b' LIKE 'a' || '%'", "true"),
    ];
    assert_values_in_zone("UTC0", &cases);
}

#[test]
fn regular_expressions_have_the_syntax_and_flags_of_postgresql() {
    let operators = [
        ("regexp_like('Hello World', 'world$', 'i')", "true"),
        ("regexp_like('Hello World', 'world$')", "false"),
        ("regexp_like('A', 'a', 'ic')", "false"),
        ("regexp_like('É', '(?i)é')", "true"),
        ("regexp_like('a', '')", "true"),
        ("regexp_like('日本', '^..$')", "true"),
        ("regexp_like('é', '^[[:alpha:]]$')", "true"),
        (r"regexp_like('٣', '\d')", "false"),
        (r"regexp_like('a core b', '\ycore\y')", "true"),
        (r"regexp_like('a score', '\mcore\M')", "false"),
        (r"regexp_like('a b', 'a\b')", "false"),
        (r"regexp_like('<A>', '\<\x41\>\Z')", "true"),
        ("regexp_like('a{,2}', '^a{,2}$')", "true"),
        ("regexp_like('aaa', '^a{1,2}$')", "false"),
        ("regexp_like('&[]-', '^[][a&&b-]+$')", "true"),
        (r"regexp_like('a-1', '^[\w-]+$')", "true"),
        ("regexp_like(NULL, 'a')", "NULL"),
        ("regexp_like('a', NULL)", "NULL"),
        ("regexp_like('a', 'a', NULL)", "NULL"),
    ];
    let flags = [
        ("regexp_like('a\nb', 'a.b')", "true"),
        ("regexp_like('a\nb', '^b')", "false"),
        ("regexp_like('a\nb', 'a.b', 'n')", "false"),
        ("regexp_like('a\nb', 'a[^x]b', 'n')", "false"),
        ("regexp_like('a\nb', '^b', 'm')", "true"),
        ("regexp_like('a\nb', 'a.b|^b', 'p')", "false"),
        ("regexp_like('a\nb', 'a$.^b', 'w')", "true"),
        ("regexp_like('a\nb', 'a.b', 'ns')", "true"),
        ("regexp_like('ab c', 'a b[ ]c # comment', 'x')", "true"),
        ("regexp_like('axb', 'a.b', 'q')", "false"),
        ("regexp_like('a(b', '***=a(b')", "true"),
    ];
    assert_values_in_zone("UTC0", &operators);
    assert_values_in_zone("UTC0", &flags);
}

#[test]
fn date_trunc_gives_the_values_of_postgresql_for_every_unit() {
    let cases = [
        ("microseconds", "2026-08-16 20:38:40.123456-04"),
        ("milliseconds", "2026-08-16 20:38:40.123-04"),
        ("second", "2026-08-16 20:38:40-04"),
        ("minute", "2026-08-16 20:38:00-04"),
        ("HOUR", "2026-08-16 20:00:00-04"),
        ("day", "2026-08-16 00:00:00-04"),
        ("week", "2026-08-10 00:00:00-04"),
        ("month", "2026-08-01 00:00:00-04"),
        ("quarter", "2026-07-01 00:00:00-04"),
        ("year", "2026-01-01 00:00:00-05"),
        ("decade", "2020-01-01 00:00:00-05"),
        ("century", "2001-01-01 00:00:00-05"),
        ("millennium", "2001-01-01 00:00:00-05"),
    ];
    for (unit, expected) in cases {
        let call = format!("date_trunc('{unit}', TIMESTAMP '2026-08-17 00:38:40.123456 UTC')");
        assert_values_in_zone(NEW_YORK, &[(&call, expected)]);
    }
}

#[test]
fn date_trunc_follows_daylight_saving_time_as_postgresql_does() {
    let in_new_york = [
        ("date_trunc('hour', '2025-11-02T05:30Z')", "2025-11-02 01:00:00-04"),
        ("date_trunc('hour', '2025-11-02T06:30Z')", "2025-11-02 01:00:00-05"),
        ("date_trunc('day', '2025-11-03T04:30Z')", "2025-11-02 00:00:00-04"),
        ("date_trunc('day', '2025-03-09T07:30Z')", "2025-03-09 00:00:00-05"),
        ("date_trunc('week', '1969-12-31T12:00Z')", "1969-12-29 00:00:00-05"),
        ("date_trunc('century', '2000-06-01')", "1901-01-01 00:00:00-05"),
        ("date_trunc('month', '3210-07-04')", "3210-07-01 00:00:00-04"),
        ("date_trunc('day', '2025-01-01T03:00Z', 'UTC')", "2024-12-31 19:00:00-05"),
        ("date_trunc('day', NULL)", "NULL"),
    ];
    let in_havana = [
        ("date_trunc('day', '2025-03-09T12:00Z')", "2025-03-09 01:00:00-04"),
        ("date_trunc('day', '2025-11-02T12:00Z')", "2025-11-02 00:00:00-05"),
    ];
    let in_kathmandu = [("date_trunc('hour', '2025-01-01T00:00Z')", "2025-01-01 05:00:00+05:45")];
    assert_values_in_zone(NEW_YORK, &in_new_york);
    assert_values_in_zone(HAVANA, &in_havana);
    assert_values_in_zone(KATHMANDU, &in_kathmandu);
}

#[test]
fn every_node_truncates_times_in_the_zone_of_the_caller() {
    let tree = TempTree::new(&[]);
    for (name, mtime) in [
        ("a/saturday", "2025-11-02T03:59:59Z"),
        ("a/sunday", "2025-11-02T04:00:00Z"),
        ("b/sunday", "2025-11-03T04:59:59Z"),
        ("b/monday", "2025-11-03T05:00:00Z"),
    ] {
        let seconds = mtime.parse::<jiff::Timestamp>().unwrap().as_second();
        tree.write(name, 1);
        tree.set_mtime(name, UNIX_EPOCH + Duration::from_secs(seconds as u64));
    }
    let alpha = NodeSetup::new("alpha", &[&tree.path_of("a")]).start();
    let setup = NodeSetup::new("beta", &[&tree.path_of("b")]).with_invite(&alpha.invite(&[]));
    let mut command = setup.command();
    command.env("TZ", KATHMANDU);
    let _beta = setup.launch(command);
    alpha.wait_until_up(2);
    let sql = "SELECT date_trunc('day', mtime) AS day, COUNT(*) FROM files GROUP BY day ORDER BY 1";

    let rows =
        CommandOutput::of(alpha.command(&["query", sql, "--json"]).env("TZ", NEW_YORK)).rows();

    let days = json!([
        ["2025-11-01T04:00:00Z", 1],
        ["2025-11-02T04:00:00Z", 2],
        ["2025-11-03T05:00:00Z", 1]
    ]);
    assert_eq!(rows, days);
}

#[test]
fn an_invalid_byte_in_a_name_is_one_character() {
    let tree = TempTree::new(&[]);
    tree.write(OsStr::from_bytes(b"a\xff\xc3\xa9.z"), 1);
    tree.write(OsStr::from_bytes(b"a\xfe\xc3\xa9.z"), 1);
    let sql = "SELECT MIN(substr(name, 3)), COUNT(DISTINCT substr(name, 2, 1)),
                      MIN(length(split_part(name, '.', 1) || replace(name, 'é', '')))
               FROM files WHERE regexp_like(name, '^a.é') AND starts_with(name, 'a')";

    assert_eq!(tree.rows(&["query", sql]), json!([["é.z", 2, 7]]));
}

#[test]
fn starts_with_takes_wildcards_literally() {
    let tree = TempTree::new(&[("a_b", 1), ("axb", 1), ("5%\\x", 1), ("50\\x", 1)]);
    for (prefix, expected) in [("a_", "a_b"), ("5%\\", "5%\\x"), ("50\\", "50\\x")] {
        let sql =
            format!("SELECT length(name), size FROM files WHERE starts_with(name, '{prefix}')");

        assert_eq!(tree.rows(&["query", &sql]), json!([[expected.len(), 1]]), "{prefix}");
    }
}

#[test]
fn a_sampled_count_of_distinct_values_is_a_lower_bound() {
    let tree = TempTree::new(&[]);
    for number in 0..300 {
        tree.write(format!("d{}/f{}", number % 60, number % 210), number % 210);
    }
    let files = find(&[tree.root_path()]).into_iter().filter(|entry| entry.kind == 'f');
    let truth = files.map(|file| file.size).collect::<BTreeSet<_>>().len();
    let sql = "SELECT COUNT(DISTINCT size) FROM files";

    for method in ["adaptive", "breadth-first", "descent"] {
        let run = tree.run(&["query", sql, "--max-dirs=10", "--method", method, "--json"]);

        let answer = run.expect_exit(0).json();
        let seen = answer["rows"][0][0].as_u64().unwrap();
        assert!(seen <= 10 * 5, "{method}: ten directories hold only 50 files, not {seen}");
        assert_eq!(answer["exact"], false, "{method}");
        assert_eq!(answer["intervals"][0][0], json!([seen, null]), "{method}");
    }
    assert_eq!(tree.rows(&["query", sql, "--error=10%"]), json!([[truth]]));
}

#[test]
fn select_star_gives_only_the_columns_of_the_first_release() {
    let tree = TempTree::new(&[("file", 1)]);
    let expected = "node,path,dir,name,ext,kind,size,allocated,mtime,ctime,atime,uid,owner,gid,\
                    group,mode,links,inode,depth";
    for table in ["files", "dirs", "entries"] {
        let run = tree.run(&["query", &format!("SELECT * FROM {table}"), "--csv"]);

        assert_eq!(run.text().lines().next(), Some(expected), "{table}");
    }
}

#[test]
fn the_help_and_the_reference_name_every_column_of_every_table() {
    let tree = TempTree::new(&[]);
    let help = CommandOutput::of(&mut glance(&["query", "--help"])).text();
    let reference = include_str!("../../docs/reference/sql.md");
    for table in ["dirs", "filesystems", "filesystem_history", "used_space", "writers"] {
        // The error for a column of another table lists those of this one.
        let foreign_column = if table == "dirs" { "percent" } else { "total_size" };
        let error = tree.run(&["query", &format!("SELECT {foreign_column} FROM {table}")]);
        let error = error.expect_error();
        let (_, list) = error.split_once(&format!("The columns of {table} are ")).unwrap();
        let (list, _) = list.split_once('.').unwrap();
        let columns: Vec<&str> = list.split(", ").collect();

        assert_contains_all(&help, &columns);
        assert_contains_all(reference, &columns);
    }
}
