//! Checks what SQL compiles to, and how mistakes in it are reported.

use super::*;
use crate::query::{Answer, AttributeMask, Column, Record, Table, Value, run_plan_over_records};

fn now() -> ZonedDateTime {
    "2026-03-31T12:00:00+09:00[+09:00]".parse().unwrap()
}

#[track_caller]
fn error_message(sql: &str) -> String {
    compile(sql, &now()).map(drop).expect_err(sql).to_string()
}

#[test]
fn a_misspelt_column_is_shown_with_the_nearest_real_one() {
    assert_eq!(
        error_message("SELECT path\nFROM files WHERE sise > 1"),
        "line 2, column 18: there is no column sise; did you mean size?\n  FROM files WHERE sise > 1\n                   ^"
    );
}

#[test]
fn every_kind_of_mistake_has_a_position() {
    for (sql, expected) in [
        ("SELEC 1", "column 1: a query starts with SELECT"),
        ("SELECT path FROM files WHERE", "column 29: expected an expression"),
        ("SELECT path FROM file", "column 18: there is no table file; did you mean files?"),
        ("SELECT 'a FROM files", "column 8: Unterminated"),
        ("SELECT cont(*) FROM files", "column 8: there is no function cont; did you mean count?"),
        ("SELECT path FROM files WHERE size > '10 XB'", "column 37: '10 XB' is not a size"),
        ("SELECT path FROM files WHERE mtime > 5", "column 38: a number does not go with a time"),
        ("SELECT path FROM files WHERE name = 5", "column 37: a number does not go with text"),
        ("SELECT path FROM files WHERE ext = \"txt\"", "Text goes in single quotes"),
        ("SELECT path FROM entries WHERE kind = 'link'", "did you mean 'symlink'?"),
        ("SELECT path FROM files WHERE name", "column 30: expected a condition"),
        ("SELECT path, COUNT(*) FROM files", "column 8: path differs within a group"),
        ("SELECT SUM(name) FROM files", "column 12: text cannot be added up"),
        (
            "SELECT path FROM files WHERE COUNT(*) > 1",
            "column 30: an aggregate cannot be used here",
        ),
        ("SELECT SUM(MAX(size)) FROM files", "column 12: an aggregate cannot be used here"),
        ("SELECT COUNT(*) n FROM files GROUP BY n", "column 39: n is an aggregate"),
        ("SELECT 1 FROM filesystems WHERE percent > 90% LIMIT 1", "column 43: % gives a remainder"),
        ("SELECT path FROM files ORDER BY 2", "column 33: there is no column 2"),
        ("SELECT size / 1XB FROM files", "column 15: '1XB' is not a size"),
        ("SELECT path FROM files FOR UPDATE", "column 24: FOR is not supported"),
        ("SELECT path FROM files LIMIT -1", "LIMIT and OFFSET take a whole number"),
        ("SELECT 1 FROM files; SELECT 2 FROM files", "column 22: expected the query to end"),
    ] {
        let message = error_message(sql);
        assert!(message.starts_with("line 1, ") && message.contains(expected), "{sql}\n{message}");
    }
}

#[test]
fn unsupported_sql_is_refused_and_never_ignored() {
    for sql in [
        "SELECT SUM(DISTINCT size) FROM files",
        "SELECT lower(DISTINCT name) FROM files",
        "SELECT 1 FROM filesystems d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path)",
        "SELECT 1 FROM dirs d WHERE EXISTS (SELECT 1 FROM writers f WHERE f.dir = d.path)",
        "SELECT COUNT(*) FILTER (WHERE size > 1) FROM files",
        "SELECT SUM(size) OVER () FROM files",
        "SELECT SUM(size ORDER BY name) FROM files",
        "SELECT DISTINCT ON (ext) path FROM files",
        "SELECT DISTINCT COUNT(*) FROM files GROUP BY ext",
        "SELECT TOP 3 path FROM files",
        "SELECT * EXCEPT (size) FROM files",
        "SELECT path INTO other FROM files",
        "SELECT path FROM files, dirs",
        "SELECT f.path FROM files f JOIN dirs d ON f.dir = d.path",
        "SELECT path FROM (SELECT path FROM files) x",
        "SELECT path FROM files TABLESAMPLE BERNOULLI (1)",
        "SELECT path FROM files UNION SELECT path FROM dirs",
        "SELECT path FROM files FETCH FIRST 3 ROWS ONLY",
        "SELECT path FROM files FOR UPDATE",
        "SELECT path FROM files QUALIFY size > 1",
        "SELECT path FROM files WHERE dir IN (SELECT path FROM dirs)",
        "SELECT path FROM files ORDER BY name COLLATE nocase",
        "SELECT ext FROM files GROUP BY ROLLUP (ext)",
        "SELECT ext FROM files GROUP BY ext WITH ROLLUP",
        "SELECT CAST(size AS TEXT) FROM files",
        "WITH x AS (SELECT 1) SELECT * FROM files",
        "SELECT 1 FROM dirs d WHERE EXISTS (SELECT 1 FROM files f)",
        "SELECT 1 FROM dirs d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path OR size > 1)",
        "SELECT 1 FROM dirs d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path LIMIT 0)",
        "SELECT 1 FROM files d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path)",
    ] {
        assert!(error_message(sql).contains("supported"), "{sql}\n{}", error_message(sql));
    }
    assert!(error_message("DELETE FROM files").contains("starts with SELECT"));
    assert!(error_message("SELECT 1 FROM dirs d WHERE EXISTS (SELECT 1 FROM files WHERE dir = d.path AND size > d.size)").contains("within EXISTS"));
}

#[test]
fn oversized_queries_are_refused_without_exhausting_the_stack() {
    let condition = |text: String| format!("SELECT 1 FROM files WHERE {text}");
    assert!(
        error_message(&condition("size = 1 OR ".repeat(40_000) + "true"))
            .contains("the limit is 65536")
    );
    assert!(error_message(&condition("1 OR ".repeat(9000) + "true")).contains("more than 8192"));
    assert!(error_message(&condition("size+".repeat(4000) + "1")).contains("nests too deeply"));
    assert!(
        error_message(&condition("(".repeat(4000) + "1" + &")".repeat(4000)))
            .contains("nests too deeply")
    );
    assert!(
        error_message(&condition("size".to_owned() + &"::int".repeat(4000)))
            .contains("not supported")
    );
    let doubling = "(".repeat(20) + "size" + &" BETWEEN 0 AND 1)".repeat(20);
    assert!(error_message(&condition(doubling)).contains("more than 20000 terms"));
    assert!(compile(&condition("size = 1 OR ".repeat(2000) + "true"), &now()).is_ok());
}

#[test]
fn quoted_literals_take_the_type_of_the_other_operand() {
    let bound = |condition: &str| {
        let filter = compile(&format!("SELECT 1 FROM files WHERE {condition}"), &now())
            .unwrap()
            .filter
            .unwrap();
        filter.arguments()[1].clone()
    };
    assert_eq!(bound("size > '10 MiB'"), Expr::int(10 << 20));
    assert_eq!(bound("size > 1.5g"), Expr::int(3 << 29));
    assert_eq!(bound("size > 2 * 1kB"), Expr::int(2000));
    assert_eq!(bound("mode = '0644'"), Expr::int(0o644));
    assert_eq!(bound("mode = 0644"), Expr::int(0o644));

    assert_eq!(bound("mtime > '1970-01-02'"), Expr::int(15 * 3_600_000_000_000));
    assert_eq!(bound("mtime > now() - interval '12 hours'"), bound("mtime > '2026-03-31'"));
    assert_eq!(bound("mtime > now() - INTERVAL 12 HOUR"), bound("mtime > DATE '2026-03-31'"));
    assert_eq!(bound("size > 7 / 2"), Expr::Literal(Value::Float(3.5)));
}

#[test]
fn group_is_a_column_too() {
    let plan = compile(
        "SELECT owner, group, COUNT(*) FROM files WHERE group <> 'x' GROUP BY owner, group",
        &now(),
    )
    .unwrap();
    assert_eq!(plan.output_columns[1].name, "group");
    assert_eq!(plan.required_attributes(), AttributeMask::UID | AttributeMask::GID);
}

#[test]
fn a_misused_function_is_explained() {
    for (expr, expected) in [
        ("substr(name)", "substr takes a text, a position"),
        ("substr(size, 1)", "column 15: this is a size, but substr takes"),
        ("substring(name FROM '[a-z]+')", "column 28: this is text, but substr takes"),
        ("substr(name, 1, -1)", "cannot be negative"),
        ("split_part(path, '/', 0)", "column 30: the position in split_part cannot be 0"),
        ("replace(name, 'a')", "replace takes three texts"),
        ("startswith(name, 'a')", "did you mean starts_with?"),
        ("regexp_like(name, dir)", "column 26: regexp_like takes a text, a pattern in single"),
        ("regexp_like(name, '*.c')", "column 26: the regular expression is invalid"),
        ("regexp_like(name, '[a')", "unclosed character class"),
        ("regexp_like(name, 'a', 'g')", "no flag 'g'"),
        (r"regexp_like(name, '(a)\1')", "back references are not supported"),
        (r"regexp_like(name, '\q')", r"the escape \q is not supported"),
        (
            "date_trunc('mnth', mtime)",
            "column 19: there is no unit \"mnth\"; did you mean 'month'?",
        ),
        ("date_trunc(mtime, 'day')", "date_trunc takes a unit in single quotes"),
        ("date_trunc('day', size)", "applies to a time, but this is a size"),
        ("date_trunc('day', mtime, 'Mars/Base')", "knows no time zone"),
        ("size || depth", "neither side is text"),
        ("name || mtime - ctime", "cannot join an interval"),
        ("COUNT(DISTINCT node, inode)", "join several with ||"),
        ("COUNT(DISTINCT *)", "not supported"),
        ("label(name)", "label takes one key"),
        ("label('rack'), COUNT(*)", "this label differs within a group"),
        ("total_size", "no column total_size in files, only in dirs"),
        ("percent", "no column percent in files, only in filesystems"),
        ("type", "Did you mean kind or ext?"),
    ] {
        let message = error_message(&format!("SELECT {expr} FROM files"));
        assert!(message.starts_with("line 1, ") && message.contains(expected), "{expr}\n{message}");
    }
}

#[test]
fn too_many_regular_expressions_or_time_zones_are_refused() {
    for (call, expected) in [
        ("regexp_like(name, 'a')", "at most 32 regular expressions"),
        ("date_trunc('day', mtime) > now()", "at most 32 times"),
    ] {
        let repeated = format!("SELECT 1 FROM files WHERE {}", [call; 33].join(" OR "));
        let aliased = format!("SELECT {call} AS c FROM files WHERE {}", ["c"; 32].join(" OR "));
        assert!(error_message(&repeated).contains(expected), "{call}");
        assert!(error_message(&aliased).contains(expected), "{call}");
    }
}

#[test]
fn an_alias_wins_over_a_column_that_the_first_release_lacked() {
    let plan_with_alias = |template: &str, alias: &str| {
        let mut plan = compile(&template.replace('@', alias), &now()).unwrap();
        plan.output_columns[0].name.clear();
        plan
    };
    for template in [
        "SELECT SUM(size) AS @ FROM dirs GROUP BY dir HAVING @ > 1 ORDER BY @",
        "SELECT SUM(size) AS @ FROM dirs ORDER BY @ + 1",
        "SELECT size / 2 AS @ FROM dirs WHERE @ > 1",
        "SELECT depth AS @, COUNT(*) FROM dirs GROUP BY @ HAVING MAX(@) > 1",
    ] {
        let new_columns =
            "total_size total_allocated total_files newest_mtime target broken orphaned mount used";
        for name in new_columns.split(' ') {
            assert_eq!(plan_with_alias(template, name), plan_with_alias(template, "x"), "{name}");
        }
    }
}

#[test]
fn a_column_wins_over_an_alias_where_standard_sql_says_so_and_no_query_breaks() {
    for (sql, column) in [
        ("SELECT depth AS size FROM dirs WHERE size > 1", Column::Size),
        ("SELECT SUM(size) AS total_size FROM dirs WHERE total_size > 1", Column::TotalSize),
        ("SELECT used / 1024 AS used FROM filesystems WHERE used > 1", Column::Used),
        ("SELECT size AS total_size FROM dirs d WHERE d.total_size > 1", Column::TotalSize),
    ] {
        let filter = compile(sql, &now()).unwrap().filter.unwrap();
        assert_eq!(filter.arguments()[0], Expr::Column(column), "{sql}");
    }
}

/// Runs a sorted or grouped query over three file systems, of which one has no forecast. Returns
/// the cells of all the rows.
fn query_file_systems(sql: &str) -> Vec<Value<'static>> {
    let file_system = |kind: &str, percent: f64, days_left: Value<'static>| {
        Record::default()
            .with(Column::Type, Value::text(kind))
            .with(Column::Percent, Value::from_f64(percent))
            .with(Column::Used, Value::from_f64(percent * 2.0))
            .with(Column::Time, Value::from_f64(percent * 2.0))
            .with(Column::DaysLeft, days_left)
    };
    let records = [
        file_system("ext4", 95.5, Value::Int(2)),
        file_system("xfs", 90.0, Value::Null),
        file_system("ext4", 10.0, Value::Int(400)),
    ];
    let plan = compile(sql, &now()).unwrap().into();
    let answer = Answer::new(run_plan_over_records(&plan, records, &mut drop), &plan).unwrap();
    answer.rows.into_iter().flat_map(|row| row.cells).collect()
}

#[test]
fn the_columns_of_file_systems_need_no_quotes_and_may_be_null() {
    for (sql, expected) in [
        ("SELECT used FROM filesystems WHERE percent > 90 ORDER BY percent", 191),
        ("SELECT COUNT(*) FROM filesystems WHERE percent >= '90%'", 2),
        ("SELECT COUNT(DISTINCT type) FROM filesystems WHERE type LIKE '%'", 2),
        ("SELECT SUM(used) AS used FROM filesystems GROUP BY type HAVING used > 200", 211),
        ("SELECT AVG(days_left) FROM filesystems", 201),
        ("SELECT COUNT(*) FROM filesystems WHERE NOT days_left < 7", 1),
        ("SELECT time FROM filesystem_history WHERE time < now() ORDER BY time DESC LIMIT 1", 191),
        ("SELECT COUNT(time) FROM filesystem_history WHERE time BETWEEN '1969-01' AND '1971'", 3),
    ] {
        assert_eq!(query_file_systems(sql), [Value::Int(expected)], "{sql}");
    }
}

#[test]
fn a_query_that_groups_by_node_may_show_its_labels() {
    let with_keys = |keys| {
        let sql = format!("SELECT node, upper(label('rack')), COUNT(*) FROM files GROUP BY {keys}");
        compile(&sql, &now()).unwrap()
    };
    assert_eq!(with_keys("node"), with_keys("node, label('rack')"));
}

#[test]
fn no_column_is_taken_for_a_keyword() {
    for (table, table_name) in Table::NAMES {
        for &column in table.source().schema() {
            let sql = "SELECT @, MAX(@) FROM # WHERE @ = @ OR @ IN (@) GROUP BY @ ORDER BY @ DESC";
            let sql = sql.replace('@', column.name()).replace('#', table_name);

            let plan = compile(&sql, &now()).unwrap_or_else(|error| panic!("{error}"));

            assert_eq!(plan.grouping.unwrap().keys.exprs(), [Expr::Column(column)], "{sql}");
        }
    }
}
