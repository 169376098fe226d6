//! Compares the answers to random SQL queries with those of SQLite, on one tree and on that tree
//! split among nodes.

use std::time::{Duration, UNIX_EPOCH};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, params};

use crate::support::*;

/// The top-level directories of the tree. Each one is also the root of one node.
const TOP_DIRS: [&str; 3] = ["a", "b", "c"];
const STEMS: [&str; 8] = ["main", "Main", "lib", "x_y", "100%", "it's", ".hidden", "a b"];
const EXTENSIONS: [&str; 6] = ["", ".c", ".h", ".TXT", ".txt", ".tar.gz"];

/// A seeded source of random choices.
struct Random(Xoshiro256PlusPlus);

impl Random {
    fn below(&mut self, bound: u64) -> u64 {
        self.0.random_range(0..bound)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).unwrap().clone()
    }

    /// Creates a random tree of directories, files, hard links and symbolic links.
    fn tree(&mut self) -> TempTree {
        let tree = TempTree::new(&[]);
        let mut dirs: Vec<String> = TOP_DIRS.map(String::from).into();
        for number in 0..20 {
            let dir = format!("{}/d{}", self.pick(&dirs), number % 12);
            dirs.push(dir);
        }
        for dir in &dirs {
            tree.mkdir(dir);
        }
        for number in 0..150 {
            let name =
                format!("{}/{}{}", self.pick(&dirs), self.pick(&STEMS), self.pick(&EXTENSIONS));
            let digits = self.below(7) as u32;
            tree.write_sparse(&name, self.below(10_u64.pow(digits)));
            tree.set_mtime(&name, UNIX_EPOCH + Duration::from_secs(self.below(9 * 86_400)));
            match self.below(12) {
                0 => tree.hard_link(&name, &format!("{}/link{number}.c", self.pick(&dirs))),
                1 => tree.symlink("main", &format!("{}/sym{number}.h", self.pick(&dirs))),
                _ => {}
            }
        }
        tree
    }
}

/// Generates random queries in a neutral notation that is then translated for Glance and for
/// SQLite. `÷` is real division, `~` is `ILIKE`, and `«…»` marks the operand that SQLite must
/// lower-case.
struct QueryGenerator<'a> {
    random: Random,
    entries: &'a [FindEntry],
}

impl QueryGenerator<'_> {
    /// Returns a numeric expression that is nested at most `depth` levels deep.
    fn number(&mut self, depth: u32) -> String {
        match self.random.below(if depth == 0 { 4 } else { 10 }) {
            0..3 => self.random.pick(&["size", "size", "depth", "links", "length(name)"]).into(),
            3 => self.random.pick(&[0, 1, 2, 3, 10, 500, 4096, 70_000]).to_string(),
            4 | 5 => {
                let op = self.random.pick(&["+", "-", "*", "%"]);
                format!("({} {op} {})", self.number(depth - 1), self.number(0))
            }
            6 => format!("abs(-{})", self.number(depth - 1)),
            7 => format!("coalesce(size % {}, mode)", self.number(0)),
            _ => {
                let test = self.condition(depth - 1);
                let then = self.number(depth - 1);
                format!("CASE WHEN {test} THEN {then} END")
            }
        }
    }

    /// Returns a text column, and a value that some entry has in that column, escaped for SQL.
    fn text(&mut self) -> (&'static str, String) {
        let entry = self.random.pick(self.entries);
        let (column, value) = match self.random.below(5) {
            0 => ("path", entry.path.clone()),
            1 => ("dir", entry.dir().into()),
            2 => ("name", entry.name().into()),
            3 => ("upper(name)", entry.name().to_uppercase()),
            _ => ("ext", entry.ext()),
        };
        (column, value.replace('\'', "''"))
    }

    /// Returns a boolean expression that is nested at most `depth` levels deep.
    fn condition(&mut self, depth: u32) -> String {
        let not = self.random.pick(&["", "", "NOT "]);
        let comparison = self.random.pick(&["=", "<>", "<", "<=", ">", ">="]);
        let (column, value) = self.text();
        match self.random.below(if depth == 0 { 9 } else { 15 }) {
            0 => format!("{} {comparison} {}", self.number(depth), self.number(0)),
            1 => format!("size ÷ {} {comparison} {}", self.number(0), self.number(0)),
            2 => format!("{column} {comparison} '{value}'"),
            3 => format!("{column} {not}IN ('{value}', '{}', 'c')", self.text().1),
            4 => format!("{} {not}BETWEEN {} AND 5000", self.number(depth), self.number(0)),
            5 => format!("mtime {comparison} '1970-01-0{}'", 1 + self.random.below(9)),
            6 => format!("{} IS {not}NULL", self.number(depth)),
            7 | 8 => {
                let plain = value.replace("''", "_");
                let (head, tail) =
                    plain.split_at(plain.len().saturating_sub(1 + self.random.below(9) as usize));
                let like = self.random.pick(&["LIKE", "LIKE", "~"]);
                let forms = [format!("{head}%"), format!("%{tail}"), format!("%{tail}_%")];
                let pattern = self.random.pick(&forms);
                match like {
                    "~" => format!("«{column}» {not}~ '{}'", pattern.to_lowercase()),
                    _ => format!("{column} {not}LIKE '{pattern}'"),
                }
            }
            9 => format!("NOT ({})", self.condition(depth - 1)),
            _ => {
                let op = self.random.pick(&["AND", "OR"]);
                format!("({} {op} {})", self.condition(depth - 1), self.condition(depth - 1))
            }
        }
    }

    fn aggregate(&mut self) -> String {
        match self.random.below(6) {
            0 => "COUNT(*)".into(),
            1 => format!("{}({})", self.random.pick(&["MIN", "MAX"]), self.text().0),
            2 => "SUM(size ÷ links) + COUNT(*)".into(),
            _ => {
                let function = self.random.pick(&["COUNT", "SUM", "AVG", "MIN", "MAX"]);
                format!("{function}({})", self.number(2))
            }
        }
    }

    /// Returns a query, and whether the order of its rows is fully determined.
    fn query(&mut self) -> (String, bool) {
        let table = self.random.pick(&["files", "files", "dirs", "entries"]);
        let mut from = format!("FROM {table} e WHERE {}", self.condition(2));
        if table == "dirs" {
            let op = self.random.pick(&["AND", "OR", "AND NOT"]);
            let inner = self.condition(1);
            from += &format!(
                " {op} EXISTS (SELECT 1 FROM {} f WHERE f.dir = e.path AND {inner})",
                self.random.pick(&["files", "entries"])
            );
        }
        let direction = self.random.pick(&["ASC", "DESC"]);
        let limit = format!("LIMIT {} OFFSET {}", self.random.below(30), self.random.below(3));
        let key = self.random.pick(&["ext", "dir", "depth", "kind", "size % 3", "lower(name)"]);
        let first = self.aggregate();
        let second = self.aggregate();
        let number = self.number(2);
        match self.random.below(6) {
            0 => (format!("SELECT {first}, {second} {from}"), true),
            1 => (format!("SELECT {key}, links, {first} {from} GROUP BY {key}, links"), false),
            2 => (
                format!(
                    "SELECT {key} AS k, {first}, SUM({number}) AS s {from} GROUP BY k \
                     HAVING COUNT(*) > {} ORDER BY s {direction}, k {limit}",
                    self.random.below(3)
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

/// Loads the entries into an in-memory SQLite database that has the same tables as Glance.
fn load_into_sqlite(entries: &[FindEntry]) -> Connection {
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
        let dir = entry.dir();
        let name = entry.name();
        let ext = entry.ext();
        db.execute(
            "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?,
             replace(datetime(?, 'unixepoch'), ' 00:00:00', ''))",
            params![entry.path, dir, name, ext, kind, size, links, depth, mode, entry.mtime],
        )
        .unwrap();
    }
    db
}

/// Runs a query in SQLite, and returns its rows as JSON.
fn query_sqlite(db: &Connection, sql: &str) -> Value {
    let mut statement = db.prepare(sql).unwrap();
    let width = statement.column_count();
    let cell = |value: ValueRef<'_>| match value {
        ValueRef::Integer(number) => json!(number),
        ValueRef::Real(number) => json!(number),
        other => json!(other.as_str_or_null().unwrap()),
    };
    let rows = statement.query_map([], |row| {
        Ok((0..width).map(|column| cell(row.get_ref_unwrap(column))).collect::<Value>())
    });
    rows.unwrap().map(Result::unwrap).collect()
}

/// Rounds all numbers to twelve digits, because SQLite adds fractions in floating point.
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
        let mut random = Random(Xoshiro256PlusPlus::seed_from_u64(seed));
        let tree = random.tree();
        let roots = TOP_DIRS.map(|part| tree.path_of(part));
        let roots = roots.each_ref().map(String::as_str);
        let entries = find(&roots);
        let nodes = Node::cluster(roots);
        let db = load_into_sqlite(&entries);
        let mut generator = QueryGenerator { random, entries: &entries };
        let mut with_rows = 0;
        for round in 0..100 {
            let (query, is_ordered) = generator.query();
            let glance_sql = query.replace('÷', "/").replace('~', "ILIKE").replace(['«', '»'], "");
            let sqlite_sql = query.replace('÷', "* 1.0 /").replace('~', "LIKE");
            let sqlite_sql = sqlite_sql.replace('«', "lower(").replace('»', ")");
            let normalize = |rows| if is_ordered { rounded(rows) } else { sorted(rounded(rows)) };

            let expected = normalize(query_sqlite(&db, &sqlite_sql));

            let whole = tree.rows(&[&["query", &glance_sql], &TOP_DIRS[..]].concat());
            assert_eq!(normalize(whole), expected, "seed {seed}: {glance_sql}");
            let split = nodes[round % 3].rows(&["query", &glance_sql]);
            assert_eq!(normalize(split), expected, "seed {seed}, split: {glance_sql}");
            let live = nodes[round % 3].rows(&["query", &glance_sql, "--live"]);
            assert_eq!(normalize(live), expected, "seed {seed}, split and live: {glance_sql}");
            with_rows += usize::from(expected != json!([]));
        }
        assert!(with_rows > 50, "only {with_rows} queries had rows to compare");
    }
}
