//! Checks `docs/functions.md` against the code.

use std::collections::BTreeSet;

use bonsai_datafusion::internal::ruled_functions;
use bonsai_sql_tests::{Mode, Session};

const PAGE: &str = include_str!("../../../docs/functions.md");
const ROWS: usize = 20_000;

/// The text under a heading.
fn section(heading: &str) -> &'static str {
    PAGE.split("\n## ").find(|section| section.starts_with(heading)).expect(heading)
}

/// The cells of each row of a section's table.
fn table(heading: &str) -> Vec<Vec<&'static str>> {
    let rows = section(heading).lines().filter(|line| line.starts_with('|')).skip(2);
    rows.map(|row| row.trim_matches('|').split(" | ").map(str::trim).collect()).collect()
}

fn code_spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

fn names(heading: &str) -> BTreeSet<&'static str> {
    table(heading).into_iter().flat_map(|row| code_spans(row[0])).collect()
}

#[test]
fn the_page_lists_every_function_under_what_the_code_does_with_it() {
    let (ruled, rewritten) = (names("Functions with a rule"), names("Functions that prune by other means"));
    assert_eq!(ruled, ruled_functions().collect());
    let state = Session::default().ctx.state();
    let all: BTreeSet<&str> = state.scalar_functions().values().map(|function| function.name()).collect();
    let rest: BTreeSet<&str> = all.difference(&(&ruled | &rewritten)).copied().collect();
    assert!(rewritten.is_subset(&all));
    assert_eq!(names("Functions with no rule"), rest);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_example_skips_most_of_the_table_and_takes_subtrees_whole() {
    let session = Session::default();
    let columns = table("The examples' columns");
    let definitions = [
        ("x", "u * 200 - 100"),
        ("y", "w * 200 - 100"),
        ("n", "CAST(u * 20000 AS INT) - 10000"),
        ("m", "CAST(w * 4 AS INT)"),
        ("price", "CAST(u * 1000 AS DECIMAL(12, 2))"),
        ("flag", "nullif(w < 0.1, w > 0.9)"),
        ("s", "chr(97 + CAST(u * 26 AS INT)) || chr(97 + CAST(w * 26 AS INT))"),
        ("bytes", "CAST(chr(97 + CAST(u * 26 AS INT)) AS BYTEA)"),
        ("tag", "arrow_cast('t' || CAST(w * 40 AS INT), 'Dictionary(Int32, Utf8)')"),
        ("day", "CAST(18600 + CAST(u * 1000 AS INT) AS DATE)"),
        ("ts", "to_timestamp_seconds(1609459200 + CAST(u * 86400 * 100 AS BIGINT))"),
        (
            "local",
            "arrow_cast(1609459200 + CAST(u * 86400 * 100 AS BIGINT), 'Timestamp(s, \"America/New_York\")')",
        ),
        ("took", "arrow_cast(CAST(w * 7200 AS BIGINT), 'Duration(s)')"),
        ("span", "CAST(CAST(w * 30 AS INT) || ' days' AS INTERVAL)"),
        ("p", "named_struct('x', u * 100, 'y', w * 100)"),
        ("v", "arrow_cast([u * 100, w * 100], 'FixedSizeList(2 x Float32)')"),
        ("tags", "[CAST(u * 40 AS INT), 40 + CAST(w * 4 AS INT)]"),
        ("g", "ST_MakeEnvelope(u * 200 - 100, w * 200 - 100, u * 200 - 99, w * 200 - 99)"),
        ("b", "sphere(point3(u * 200 - 100, w * 200 - 100, 0), 0.5)"),
    ];
    assert!(columns.iter().flat_map(|row| code_spans(row[0])).eq(definitions.map(|(name, _)| name)));
    let select = definitions.map(|(name, definition)| format!("{definition} AS {name}")).join(", ");
    let spread = |step: usize| format!("(value * {step} % {ROWS} + 0.5) / {ROWS}");
    let source = format!("SELECT {} AS u, {} AS w FROM range({ROWS})", spread(7919), spread(12_347));
    session.run(&format!("CREATE TABLE t AS SELECT {select} FROM ({source})")).await;

    let mut weak = Vec::new();
    for heading in ["Operators and types", "Functions with a rule", "Functions that prune by other means"] {
        for row in table(heading) {
            let examples: Vec<&str> = code_spans(row[2]).collect();
            let is_shown =
                |name: &str| heading.starts_with("Operators") || row[2].contains(&format!("{name}("));
            assert!(!examples.is_empty() && code_spans(row[0]).all(is_shown), "{row:?}");
            for example in examples {
                let unquoted: String = example.split('\'').step_by(2).collect();
                let words: Vec<&str> = unquoted.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
                let keys: Vec<&str> =
                    definitions.iter().map(|(name, _)| *name).filter(|name| words.contains(name)).collect();
                session.run(&format!("CREATE INDEX i ON t ({}) WITH (leaf_size = 8)", keys.join(", "))).await;
                for mode in [Mode::Interpreted, Mode::Compiled] {
                    let outcome =
                        session.check(mode, &format!("SELECT count(*) FROM t WHERE {example}")).await;
                    let work =
                        ["rows_tested", "nodes_pruned", "nodes_included"].map(|name| outcome.counter(name));
                    if work[0] > ROWS / 5 || work[1..].contains(&0) {
                        weak.push(format!("{example}: {} rows, {work:?}", outcome.text()));
                    }
                }
                session.run("DROP INDEX i").await;
            }
        }
    }
    assert!(weak.is_empty(), "{weak:#?}");
}
