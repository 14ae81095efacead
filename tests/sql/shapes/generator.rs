//! Random tables, and random queries over them that mix all shapes. The cluster's tests use them too.

use rand::prelude::*;

const TABLES: usize = 5;
/// Every table and every generated query has these columns.
const COLUMNS: [&str; 5] = ["a", "b", "s", "f", "d"];

/// The statements that create them.
pub(crate) fn tables(rng: &mut StdRng) -> Vec<String> {
    let mut statements = Vec::new();
    let values: [&[&str]; 5] = [
        &["0", "1", "2", "3"],
        &["0", "1", "2", "5000000000"],
        &["'x'", "'xy'", "'a text of more than twelve bytes'"],
        &["0.0", "-0.0", "1.0", "2.5", "'NaN'"],
        &["'2020-01-01'", "'2020-01-02'", "'2020-01-05'"],
    ];
    for table in 0..TABLES {
        let (count, nulls) = (rng.random_range(1..8), *[0.0, 0.15, 0.3].choose(rng).unwrap());
        let mut row = |_| {
            let row = values
                .map(|choices| if rng.random_bool(nulls) { "NULL" } else { choices.choose(rng).unwrap() });
            format!(
                "({}::INT, {}::BIGINT, {}::VARCHAR, ({})::DOUBLE, {}::DATE)",
                row[0], row[1], row[2], row[3], row[4]
            )
        };
        let mut all: Vec<String> = (0..count).map(&mut row).collect();
        all.push(all[0].clone());
        let kept = if rng.random_bool(0.03) { "false" } else { "true" };
        let (columns, all) = (COLUMNS.join(", "), all.join(", "));
        let select = format!("SELECT * FROM (VALUES {all}) v({columns}) WHERE {kept}");
        statements.push(format!("CREATE OR REPLACE TABLE t{table} AS {select}"));
    }
    statements
}

struct Generator<'a> {
    rng: &'a mut StdRng,
    aliases: usize,
    /// The tables that the query may still read, which keeps its result small.
    budget: usize,
}

/// An inner join of two or three tables, with the columns `a`, `s` and `f`. `further` tables are joined to it, and not read.
pub(super) fn inner_join(rng: &mut StdRng) -> impl Fn(&str) -> String + use<> {
    let mut generator = Generator { rng, aliases: 0, budget: 0 };
    let (mut from, first) = generator.source();
    let mut aliases = vec![first];
    for _ in 0..generator.pick(&[1, 1, 2]) {
        let (source, alias) = generator.source();
        from = format!("{from} JOIN {source} ON {}", generator.on(&aliases, &alias));
        aliases.push(alias);
    }
    let columns =
        ["a", "s", "f + 0.0 AS f"].map(|column| format!("{}.{column}", generator.pick(&aliases))).join(", ");
    move |further| format!("SELECT {columns} FROM {from}{further}")
}

/// A query of any shape, with all columns.
pub(crate) fn any_query(rng: &mut StdRng) -> String {
    Generator { rng, aliases: 0, budget: 5 }.query()
}

impl Generator<'_> {
    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options.choose(self.rng).unwrap().clone()
    }

    /// A table or a subquery with its alias, and that alias.
    fn source(&mut self) -> (String, String) {
        let rows = if self.budget > 1 && self.rng.random_bool(0.25) {
            format!("({})", self.query())
        } else if self.budget > 1 && self.rng.random_bool(0.1) {
            self.budget -= 2;
            "(SELECT x.a, y.b, z.s, x.f, y.d FROM t0 x, t1 y, t2 z WHERE x.a = y.a AND y.b = z.b AND z.d = x.d)".to_owned()
        } else {
            self.budget = self.budget.saturating_sub(1);
            format!("t{}", self.rng.random_range(0..TABLES))
        };
        self.aliases += 1;
        (format!("{rows} r{}", self.aliases), format!("r{}", self.aliases))
    }

    fn local(&mut self, alias: &str) -> String {
        let test = self.pick(&[
            "@.a < 2",
            "@.b <> 1",
            "@.s IS NULL",
            "@.a IS NULL",
            "coalesce(@.b, 0) < 2",
            "@.s > 'w'",
        ]);
        test.replace('@', alias)
    }

    /// A condition between the source `new` and one or two of those before it.
    fn comparison(&mut self, earlier: &[String], new: &str) -> String {
        let equalities =
            ["@.a = #.a", "@.a = #.b", "@.b = #.b", "@.s = #.s", "@.f = #.f", "@.d = #.d", "@.a = #.f"];
        let ranges = [
            "@.a < #.a",
            "@.b >= #.a",
            "@.s <= #.s",
            "@.f > #.f",
            "@.f <= #.f",
            "@.b BETWEEN #.a AND #.a + 1",
            "#.a BETWEEN @.a - 1 AND @.b",
            "@.a <= #.b AND #.a <= @.b",
            "@.d > #.d AND @.d <= #.d + INTERVAL '3 days'",
            "abs(@.a - #.a) <= 1",
            "abs(#.f - @.f) < 1.5",
            "#.d - @.d > 1",
            "@.d::TIMESTAMP - #.d::TIMESTAMP <= INTERVAL '24 hours'",
            "@.b - #.b BETWEEN 0 AND 1",
        ];
        let others = [
            "@.a <> #.a",
            "@.a + 1 = #.a",
            "@.a = coalesce(#.a, 0)",
            "@.a = #.a + $.a",
            "(@.a + #.b) % 2 = 0",
        ];
        let condition = match self.rng.random_range(0..10) {
            0..=4 => self.pick(&equalities),
            5..=7 => self.pick(&ranges),
            _ => self.pick(&others),
        };
        condition.replace('@', new).replace('#', &self.pick(earlier)).replace('$', &self.pick(earlier))
    }

    fn on(&mut self, earlier: &[String], new: &str) -> String {
        let mut parts = Vec::new();
        for _ in 0..self.pick(&[1, 1, 1, 2, 2, 3]) {
            parts.push(match self.rng.random_range(0..12) {
                0 => self.local(new),
                1 => {
                    let alias = self.pick(earlier);
                    self.local(&alias)
                }
                2 | 3 => format!("({} OR {})", self.comparison(earlier, new), self.comparison(earlier, new)),
                _ => self.comparison(earlier, new),
            });
        }
        parts.join(" AND ")
    }

    fn subquery(&mut self, aliases: &[String]) -> String {
        let ((source, alias), not) = (self.source(), self.pick(&["", "NOT "]));
        if self.rng.random_bool(0.6) {
            return format!("{not}EXISTS (SELECT 1 FROM {source} WHERE {})", self.on(aliases, &alias));
        }
        let (first, second) = (self.pick(aliases), self.pick(aliases));
        let value = self.pick(&[format!("{first}.a"), format!("{first}.a + {second}.a")]);
        format!("{value} {not}IN (SELECT {alias}.a FROM {source} WHERE {})", self.local(&alias))
    }

    fn query(&mut self) -> String {
        if self.budget > 2 && self.rng.random_bool(0.15) {
            self.budget -= 1;
            return format!("{} UNION ALL {}", self.query(), self.query());
        }
        let (mut from, first) = self.source();
        let mut aliases = vec![first];
        while self.budget > 0 && self.rng.random_bool(0.75) {
            let (source, alias) = self.source();
            let kind = self.pick(&["", "", "", "LEFT", "LEFT", "LEFT", "RIGHT", "FULL"]);
            from = format!("{from} {kind} JOIN {source} ON {}", self.on(&aliases, &alias));
            aliases.push(alias);
        }
        let mut filters = vec!["true".to_owned()];
        while self.rng.random_bool(0.4) {
            let alias = self.pick(&aliases);
            filters.push(match self.rng.random_range(0..6) {
                0 => self.local(&alias),
                1 => self.comparison(&aliases, &alias),
                2 => format!("({} OR {})", self.subquery(&aliases), self.local(&alias)),
                _ => self.subquery(&aliases),
            });
        }
        let mut columns = COLUMNS.map(|column| format!("{}.{column}", self.pick(&aliases)));
        if self.rng.random_bool(0.2) {
            columns[0] = format!("coalesce({}, arrow_cast(2, 'Int32')) AS a", columns[0]);
        }
        let distinct = if self.rng.random_bool(0.04) { "DISTINCT " } else { "" };
        if !distinct.is_empty() {
            "1.0 AS f".clone_into(&mut columns[3]);
        }
        format!("SELECT {distinct}{} FROM {from} WHERE {}", columns.join(", "), filters.join(" AND "))
    }
}

/// `RANDOM_JOIN_QUERIES=1000..5000` tries other queries.
pub(crate) fn cases() -> std::ops::Range<u64> {
    let range = std::env::var("RANDOM_JOIN_QUERIES").unwrap_or("0..100".to_owned());
    let (start, end) = range.split_once("..").unwrap();
    start.parse().unwrap()..end.parse().unwrap()
}
