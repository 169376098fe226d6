//! Compares the answers to random SQL queries with those of SQLite, on one tree and on that tree
//! split among nodes.

use std::time::{Duration, UNIX_EPOCH};

use rusqlite::types::ValueRef;
use rusqlite::{Connection, params};

use crate::support::*;

/// The top-level directories of the tree. Each one is also the root of one node.
const TOP_DIRS: [&str; 3] = ["a", "b", "c"];
const STEMS: [&str; 9] = ["main", "Main", "lib", "x_y", "100%", "it's", ".hidden", "a b", "日本a"];
const EXTENSIONS: [&str; 6] = ["", ".c", ".h", ".TXT", ".txt", ".tar.gz"];

/// Creates a random tree of directories, files, hard links and symbolic links.
fn random_tree(random: &mut SeededRandom) -> TempTree {
    let tree = TempTree::new(&[]);
    let mut dirs: Vec<String> = TOP_DIRS.map(String::from).into();
    for number in 0..20 {
        let dir = format!("{}/d{}", random.pick(&dirs), number % 12);
        dirs.push(dir);
    }
    for dir in &dirs {
        tree.mkdir(dir);
    }
    for number in 0..150 {
        let name =
            format!("{}/{}{}", random.pick(&dirs), random.pick(&STEMS), random.pick(&EXTENSIONS));
        let digits = random.below(7) as u32;
        tree.write_sparse(&name, random.below(10_u64.pow(digits)));
        tree.set_mtime(&name, UNIX_EPOCH + Duration::from_secs(random.below(9 * 86_400)));
        match random.below(12) {
            0 => tree.hard_link(&name, &format!("{}/link{number}.c", random.pick(&dirs))),
            1 => tree.symlink("main", &format!("{}/sym{number}.h", random.pick(&dirs))),
            _ => {}
        }
    }
    tree
}

/// Regular expressions, each with a `GLOB` of SQLite that matches the same texts.
const REGEXES_AND_GLOBS: [(&str, &str); 6] = [
    ("^[a-m]", "[a-m]*"),
    (r"\.[ch]$", "*.[ch]"),
    (r"d\d/", "*d[0-9]/*"),
    ("^..a", "??a*"),
    ("[^a-z]$", "*[^a-z]"),
    ("m.*t", "*m*t*"),
];
/// The units of `date_trunc`, each with the arguments for SQLite's `strftime` that do the same.
const UNITS_AND_STRFTIME_ARGUMENTS: [(&str, &str); 6] = [
    ("minute", "'%Y-%m-%d %H:%M:00', mtime"),
    ("hour", "'%Y-%m-%d %H:00:00', mtime"),
    ("day", "'%Y-%m-%d 00:00:00', mtime"),
    ("week", "'%Y-%m-%d 00:00:00', mtime, '-6 days', 'weekday 1'"),
    ("month", "'%Y-%m-01 00:00:00', mtime"),
    ("year", "'%Y-01-01 00:00:00', mtime"),
];

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Glance,
    Sqlite,
}

/// Returns a part of a query that is written differently for Glance and for SQLite.
fn by_dialect(glance: &str, sqlite: &str) -> String {
    format!("«{glance}¦{sqlite}»")
}

/// Keeps only what is meant for one dialect of each part that [`by_dialect`] made.
fn translate(query: &str, dialect: Dialect) -> String {
    let mut enclosing_dialects = Vec::new();
    let mut translated = String::new();
    for character in query.chars() {
        match character {
            '«' => enclosing_dialects.push(Dialect::Glance),
            '¦' => *enclosing_dialects.last_mut().unwrap() = Dialect::Sqlite,
            '»' => drop(enclosing_dialects.pop()),
            _ if enclosing_dialects.iter().all(|&enclosing| enclosing == dialect) => {
                translated.push(character);
            }
            _ => {}
        }
    }
    translated
}

/// Returns a division that keeps its fractional part.
fn division(dividend: &str, divisor: &str) -> String {
    format!("{dividend} {} {divisor}", by_dialect("/", "* 1.0 /"))
}

/// Generates random queries. Where SQLite lacks one of PostgreSQL's functions, or gives it another
/// meaning, the query defines it from those that SQLite has.
struct QueryGenerator<'a> {
    random: SeededRandom,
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

    /// Returns a text expression that is nested at most `depth` levels deep.
    fn text_expr(&mut self, depth: u32) -> String {
        if depth == 0 {
            let maybe_null = "CASE WHEN size % 3 > 0 THEN name END";
            return self
                .random
                .pick(&["name", "name", "path", "dir", "ext", "target", maybe_null])
                .into();
        }
        let text = self.text_expr(depth - 1);
        let piece = self.random.pick(&["/", ".", "a", "in", " ", "本"]);
        match self.random.below(7) {
            0 | 1 => {
                let start = self.random.pick(&["-2", "0", "1", "3", "depth", "length(name) - 2"]);
                let length = self.random.pick(&["0", "1", "4", "links", "1000"]);
                let first = format!("max({start}, 1)");
                by_dialect(
                    &format!("substr({text}, {start}, {length})"),
                    &format!("substr({text}, {first}, max({start} + {length} - {first}, 0))"),
                )
            }
            2 => {
                let position = self.random.pick(&[1, 2, 4, -1, -2]);
                let index =
                    if position > 0 { format!("{}", position - 1) } else { format!("#{position}") };
                let fields = format!(r#"'["' || replace({text}, '{piece}', '","') || '"]'"#);
                let field = format!("json_extract({fields}, '$[{index}]')");
                by_dialect(
                    &format!("split_part({text}, '{piece}', {position})"),
                    &format!("coalesce({field}, CASE WHEN {text} IS NOT NULL THEN '' END)"),
                )
            }
            3 => {
                format!("replace({text}, '{piece}', {})", self.random.pick(&["''", "'aa'", "ext"]))
            }
            4 => format!("({text} || '{piece}' || {})", self.text_expr(0)),
            5 => format!("({text} || {})", by_dialect("size % 7 + 1", "(size % 7 + 1)")),
            _ => {
                let (unit, arguments) = self.random.pick(&UNITS_AND_STRFTIME_ARGUMENTS);
                by_dialect(
                    &format!("substr('' || date_trunc('{unit}', mtime), 1, 19)"),
                    &format!("strftime({arguments})"),
                )
            }
        }
    }

    /// Returns a call of `starts_with` or `regexp_like`.
    fn text_test(&mut self) -> String {
        let depth = self.random.below(2) as u32;
        let text = self.text_expr(depth);
        let (regex, glob) = self.random.pick(&REGEXES_AND_GLOBS);
        let starts_with = |text: &str, prefix: &str| {
            by_dialect(
                &format!("starts_with({text}, {prefix})"),
                &format!("(substr({text}, 1, length({prefix})) = {prefix})"),
            )
        };
        match self.random.below(4) {
            0 => by_dialect(
                &format!("regexp_like({text}, '{regex}')"),
                &format!("({text} GLOB '{glob}')"),
            ),
            1 => by_dialect(
                &format!("regexp_like({text}, '{regex}', 'i')"),
                &format!("(lower({text}) GLOB '{glob}')"),
            ),
            2 => starts_with(&text, &self.text_expr(1)),
            _ => {
                let (column, value) = self.text();
                let (prefix, _) = self.split_near_end(&value.replace("''", "'"));
                starts_with(column, &format!("'{}'", prefix.replace('\'', "''")))
            }
        }
    }

    /// Splits a text a few characters before its end.
    fn split_near_end(&mut self, text: &str) -> (String, String) {
        let characters: Vec<char> = text.chars().collect();
        let tail_length = 1 + self.random.below(9) as usize;
        let (head, tail) = characters.split_at(characters.len().saturating_sub(tail_length));
        (head.iter().collect(), tail.iter().collect())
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
        match self.random.below(if depth == 0 { 12 } else { 20 }) {
            0 => format!("{} {comparison} {}", self.number(depth), self.number(0)),
            1 => format!("{} {comparison} {}", division("size", &self.number(0)), self.number(0)),
            2 => format!("{column} {comparison} '{value}'"),
            3 => format!("{column} {not}IN ('{value}', '{}', 'c')", self.text().1),
            4 => format!("{} {not}BETWEEN {} AND 5000", self.number(depth), self.number(0)),
            5 => format!("mtime {comparison} '1970-01-0{}'", 1 + self.random.below(9)),
            6 if self.random.below(4) == 0 => format!("{not}broken"),
            6 => format!("{} IS {not}NULL", self.number(depth)),
            7 | 8 => {
                let (head, tail) = self.split_near_end(&value.replace("''", "_"));
                let like = self.random.pick(&["LIKE", "LIKE", "ILIKE"]);
                let forms = [format!("{head}%"), format!("%{tail}"), format!("%{tail}_%")];
                let pattern = self.random.pick(&forms);
                match like {
                    "ILIKE" => by_dialect(
                        &format!("{column} {not}ILIKE '{pattern}'"),
                        &format!("lower({column}) {not}LIKE lower('{pattern}')"),
                    ),
                    _ => format!("{column} {not}LIKE '{pattern}'"),
                }
            }
            9 | 10 => format!("{not}{}", self.text_test()),
            11 => format!("{} {comparison} '{value}'", self.text_expr(2)),
            12 => format!("NOT ({})", self.condition(depth - 1)),
            _ => {
                let op = self.random.pick(&["AND", "OR"]);
                format!("({} {op} {})", self.condition(depth - 1), self.condition(depth - 1))
            }
        }
    }

    fn aggregate(&mut self) -> String {
        match self.random.below(9) {
            0 => "COUNT(*)".into(),
            1 => format!("{}({})", self.random.pick(&["MIN", "MAX"]), self.text().0),
            2 => format!("SUM({}) + COUNT(*)", division("size", "links")),
            3 => format!("COUNT(DISTINCT {})", self.number(1)),
            4 | 5 => {
                let depth = self.random.below(3) as u32;
                format!("COUNT(DISTINCT {})", self.text_expr(depth))
            }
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
            let total = self.random.pick(&["total_size", "total_files"]);
            from += self.random.pick(&["", &format!(" AND {total} % 3 > 0")]);
            let op = self.random.pick(&["AND", "OR", "AND NOT"]);
            let inner = self.condition(1);
            from += &format!(
                " {op} EXISTS (SELECT 1 FROM {} f WHERE f.dir = e.path AND {inner})",
                self.random.pick(&["files", "entries"])
            );
        }
        let direction = self.random.pick(&["ASC", "DESC"]);
        let limit = format!("LIMIT {} OFFSET {}", self.random.below(30), self.random.below(3));
        let text = self.text_expr(2);
        let keys = ["ext", "dir", "depth", "kind", "size % 3", "lower(name)", &text, &text, &text];
        let key = self.random.pick(&keys);
        let first = self.aggregate();
        let second = self.aggregate();
        let number = match table {
            "dirs" if self.random.below(2) == 0 => "total_size + total_files".into(),
            _ => self.number(2),
        };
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
            _ => (format!("SELECT path, kind, {number}, {text} {from}"), false),
        }
    }
}

/// Loads the entries into an in-memory SQLite database that has the same tables as Glance.
fn load_into_sqlite(entries: &[FindEntry]) -> Connection {
    let db = Connection::open_in_memory().unwrap();
    db.execute_batch(
        "PRAGMA case_sensitive_like = true;
         CREATE TABLE entries
             (path, dir, name, ext, kind, size, links, depth, mode, mtime, inode, target, broken);
         CREATE VIEW files AS SELECT * FROM entries WHERE kind = 'file';
         CREATE VIEW dirs AS SELECT *,
             (SELECT COUNT(*) FROM files f WHERE instr(f.path, d.path || '/') = 1) AS total_files,
             (SELECT coalesce(SUM(size), 0) FROM
                 (SELECT DISTINCT inode, size FROM entries e
                  WHERE e.kind <> 'dir' AND instr(e.path, d.path || '/') = 1)) AS total_size
             FROM entries d WHERE kind = 'dir';",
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
        let inode = entry.inode as i64;
        let target = std::fs::read_link(&entry.path).ok().map(|link| link.display().to_string());
        let is_broken = std::fs::metadata(&entry.path).is_err();
        db.execute(
            "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?,
             replace(datetime(?, 'unixepoch'), ' 00:00:00', ''), ?, ?, ?)",
            params![
                entry.path,
                dir,
                name,
                ext,
                kind,
                size,
                links,
                depth,
                mode,
                entry.mtime,
                inode,
                target,
                is_broken
            ],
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
        let mut random = SeededRandom::new(seed);
        let tree = random_tree(&mut random);
        let roots = TOP_DIRS.map(|part| tree.path_of(part));
        let roots = roots.each_ref().map(String::as_str);
        let entries = find(&roots);
        let nodes = Node::cluster(roots);
        let db = load_into_sqlite(&entries);
        let mut generator = QueryGenerator { random, entries: &entries };
        let mut with_rows = 0;
        for round in 0..100 {
            let (query, is_ordered) = generator.query();
            let glance_sql = translate(&query, Dialect::Glance);
            let sqlite_sql = translate(&query, Dialect::Sqlite);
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
