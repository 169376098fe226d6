//! Generated SQL gives what SQLite gives, on one tree and on that tree split among nodes.

use std::time::{Duration, UNIX_EPOCH};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, params};

use crate::support::*;

const PARTS: [&str; 3] = ["a", "b", "c"];
const STEMS: [&str; 8] = ["main", "Main", "lib", "x_y", "100%", "it's", ".hidden", "a b"];
const ENDINGS: [&str; 6] = ["", ".c", ".h", ".TXT", ".txt", ".tar.gz"];

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        self.0.random_range(0..bound)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).unwrap().clone()
    }

    fn tree(&mut self) -> Files {
        let tree = Files::new(&[]);
        let mut dirs: Vec<String> = PARTS.map(String::from).into();
        for number in 0..20 {
            let dir = format!("{}/d{}", self.pick(&dirs), number % 12);
            dirs.push(dir);
        }
        dirs.iter().for_each(|dir| drop(tree.mkdir(dir)));
        for number in 0..150 {
            let name = format!("{}/{}{}", self.pick(&dirs), self.pick(&STEMS), self.pick(&ENDINGS));
            let digits = self.below(7) as u32;
            tree.sparse(&name, self.below(10_u64.pow(digits)));
            tree.touch(&name, UNIX_EPOCH + Duration::from_secs(self.below(9 * 86_400)));
            match self.below(12) {
                0 => tree.link(&name, &format!("{}/link{number}.c", self.pick(&dirs))),
                1 => tree.symlink("main", &format!("{}/sym{number}.h", self.pick(&dirs))),
                _ => {}
            }
        }
        tree
    }
}

/// Writes queries in a form that both dialects come from: `÷` divides, and `~` is `ILIKE`.
struct Writer<'a> {
    dice: Dice,
    entries: &'a [Found],
}

impl Writer<'_> {
    fn number(&mut self, depth: u32) -> String {
        match self.dice.below(if depth == 0 { 4 } else { 10 }) {
            0..3 => self.dice.pick(&["size", "size", "depth", "links", "length(name)"]).into(),
            3 => self.dice.pick(&[0, 1, 2, 3, 10, 500, 4096, 70_000]).to_string(),
            4 | 5 => {
                let op = self.dice.pick(&["+", "-", "*", "%"]);
                format!("({} {op} {})", self.number(depth - 1), self.number(0))
            }
            6 => format!("abs(-{})", self.number(depth - 1)),
            7 => format!("coalesce(size % {}, mode)", self.number(0)),
            _ => {
                let (test, then) = (self.condition(depth - 1), self.number(depth - 1));
                format!("CASE WHEN {test} THEN {then} END")
            }
        }
    }

    /// A column of text, and a value that some entry has in it.
    fn text(&mut self) -> (&'static str, String) {
        let entry = self.dice.pick(self.entries);
        let (column, value) = match self.dice.below(5) {
            0 => ("path", entry.path.clone()),
            1 => ("dir", entry.dir().into()),
            2 => ("name", entry.name().into()),
            3 => ("upper(name)", entry.name().to_uppercase()),
            _ => ("ext", entry.ext()),
        };
        (column, value.replace('\'', "''"))
    }

    fn condition(&mut self, depth: u32) -> String {
        let not = self.dice.pick(&["", "", "NOT "]);
        let comparison = self.dice.pick(&["=", "<>", "<", "<=", ">", ">="]);
        let (column, value) = self.text();
        match self.dice.below(if depth == 0 { 9 } else { 15 }) {
            0 => format!("{} {comparison} {}", self.number(depth), self.number(0)),
            1 => format!("size ÷ {} {comparison} {}", self.number(0), self.number(0)),
            2 => format!("{column} {comparison} '{value}'"),
            3 => format!("{column} {not}IN ('{value}', '{}', 'c')", self.text().1),
            4 => format!("{} {not}BETWEEN {} AND 5000", self.number(depth), self.number(0)),
            5 => format!("mtime {comparison} '1970-01-0{}'", 1 + self.dice.below(9)),
            6 => format!("{} IS {not}NULL", self.number(depth)),
            7 | 8 => {
                let plain = value.replace("''", "_");
                let (head, tail) =
                    plain.split_at(plain.len().saturating_sub(1 + self.dice.below(9) as usize));
                let like = self.dice.pick(&["LIKE", "LIKE", "~"]);
                let forms = [format!("{head}%"), format!("%{tail}"), format!("%{tail}_%")];
                let pattern = self.dice.pick(&forms);
                match like {
                    "~" => format!("«{column}» {not}~ '{}'", pattern.to_lowercase()),
                    _ => format!("{column} {not}LIKE '{pattern}'"),
                }
            }
            9 => format!("NOT ({})", self.condition(depth - 1)),
            _ => {
                let op = self.dice.pick(&["AND", "OR"]);
                format!("({} {op} {})", self.condition(depth - 1), self.condition(depth - 1))
            }
        }
    }

    fn aggregate(&mut self) -> String {
        match self.dice.below(6) {
            0 => "COUNT(*)".into(),
            1 => format!("{}({})", self.dice.pick(&["MIN", "MAX"]), self.text().0),
            2 => "SUM(size ÷ links) + COUNT(*)".into(),
            _ => {
                let function = self.dice.pick(&["COUNT", "SUM", "AVG", "MIN", "MAX"]);
                format!("{function}({})", self.number(2))
            }
        }
    }

    /// A query, and whether its rows have one right order.
    fn query(&mut self) -> (String, bool) {
        let table = self.dice.pick(&["files", "files", "dirs", "entries"]);
        let mut from = format!("FROM {table} e WHERE {}", self.condition(2));
        if table == "dirs" {
            let (op, inner) = (self.dice.pick(&["AND", "OR", "AND NOT"]), self.condition(1));
            from += &format!(
                " {op} EXISTS (SELECT 1 FROM {} f WHERE f.dir = e.path AND {inner})",
                self.dice.pick(&["files", "entries"])
            );
        }
        let direction = self.dice.pick(&["ASC", "DESC"]);
        let limit = format!("LIMIT {} OFFSET {}", self.dice.below(30), self.dice.below(3));
        let key = self.dice.pick(&["ext", "dir", "depth", "kind", "size % 3", "lower(name)"]);
        let (first, second, number) = (self.aggregate(), self.aggregate(), self.number(2));
        match self.dice.below(6) {
            0 => (format!("SELECT {first}, {second} {from}"), true),
            1 => (format!("SELECT {key}, links, {first} {from} GROUP BY {key}, links"), false),
            2 => (
                format!(
                    "SELECT {key} AS k, {first}, SUM({number}) AS s {from} GROUP BY k \
                     HAVING COUNT(*) > {} ORDER BY s {direction}, k {limit}",
                    self.dice.below(3)
                ),
                true,
            ),
            3 => (
                format!("SELECT path, {number} AS n {from} ORDER BY n {direction}, 1 {limit}"),
                true,
            ),
            4 => (format!("SELECT DISTINCT {key}, depth {from}"), false),
            _ => (format!("SELECT path, kind, {number} {from}"), false),
        }
    }
}

fn load(entries: &[Found]) -> Connection {
    let db = Connection::open_in_memory().unwrap();
    db.execute_batch(
        "PRAGMA case_sensitive_like = true;
         CREATE TABLE entries (path, dir, name, ext, kind, size, links, depth, mode, mtime);
         CREATE VIEW files AS SELECT * FROM entries WHERE kind = 'file';
         CREATE VIEW dirs AS SELECT * FROM entries WHERE kind = 'dir';",
    )
    .unwrap();
    for entry in entries {
        let kinds = [('f', "file"), ('d', "dir"), ('l', "symlink")];
        let kind = kinds.iter().find(|(letter, _)| *letter == entry.kind).unwrap().1;
        let [size, links, depth, mode] =
            [entry.size, entry.links, entry.depth, entry.mode].map(|number| number as i64);
        let (dir, name, ext) = (entry.dir(), entry.name(), entry.ext());
        db.execute(
            "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?,
             replace(datetime(?, 'unixepoch'), ' 00:00:00', ''))",
            params![entry.path, dir, name, ext, kind, size, links, depth, mode, entry.mtime],
        )
        .unwrap();
    }
    db
}

fn ask(db: &Connection, sql: &str) -> Value {
    let mut statement = db.prepare(sql).unwrap();
    let width = statement.column_count();
    let cell = |value: ValueRef<'_>| match value {
        ValueRef::Integer(number) => json!(number),
        ValueRef::Real(number) => json!(number),
        other => json!(other.as_str_or_null().unwrap()),
    };
    let rows = statement.query_map([], |row| {
        Ok((0..width).map(|at| cell(row.get_ref_unwrap(at))).collect::<Value>())
    });
    rows.unwrap().map(Result::unwrap).collect()
}

/// Numbers to twelve digits, since SQLite adds fractions in floating point.
fn rounded(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(rounded).collect(),
        Value::Number(number) => json!(format!("{:.11e}", number.as_f64().unwrap() + 0.0)),
        other => other,
    }
}

#[test]
fn generated_queries_agree_with_sqlite() {
    let seeds = std::env::var("SQL_SEEDS").map_or(3, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        let tree = dice.tree();
        let roots = PARTS.map(|part| tree.at(part));
        let roots = roots.each_ref().map(String::as_str);
        let (entries, nodes) = (find(&roots), Node::cluster(roots));
        let (db, mut writer) = (load(&entries), Writer { dice, entries: &entries });
        let mut with_rows = 0;
        for round in 0..100 {
            let (query, is_ordered) = writer.query();
            let ours = query.replace('÷', "/").replace('~', "ILIKE").replace(['«', '»'], "");
            let theirs = query.replace('÷', "* 1.0 /").replace('~', "LIKE");
            let theirs = theirs.replace('«', "lower(").replace('»', ")");
            let tidy = |rows| if is_ordered { rounded(rows) } else { sorted(rounded(rows)) };

            let expected = tidy(ask(&db, &theirs));

            let whole = tree.rows(&[&["query", &ours], &PARTS[..]].concat());
            assert_eq!(tidy(whole), expected, "seed {seed}: {ours}");
            let split = nodes[round % 3].rows(&["query", &ours]);
            assert_eq!(tidy(split), expected, "seed {seed}, split: {ours}");
            let live = nodes[round % 3].rows(&["query", &ours, "--live"]);
            assert_eq!(tidy(live), expected, "seed {seed}, split and live: {ours}");
            with_rows += usize::from(expected != json!([]));
        }
        assert!(with_rows > 50, "only {with_rows} queries had rows to compare");
    }
}
