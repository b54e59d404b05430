//! Joins on ORed keys and on what lists hold.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{Shape, pair, table};

/// Keys and elements are below `values`, and some are NULL. So are some lists, and some are empty or have repeats.
async fn contacts(rows: usize, values: usize) -> Session {
    let session = Session::default();
    for (name, step) in [("a", 7919), ("b", 104_729)] {
        let [p, q, r] = [0, 1, 2].map(|at| {
            format!("CASE WHEN (value + {at}) % 13 > 0 THEN (value + {at}) * (value + {step}) % 1000003 % {values} END")
        });
        let tags = "CASE WHEN id % 11 > 0 THEN array_slice([p, q, r, p], 1, id % 5) END";
        let columns = format!("id, p, q, 'u' || r AS mail, r / 2.0 AS x, {tags} AS tags");
        let source = format!("SELECT value AS id, {p} AS p, {q} AS q, {r} AS r FROM range({rows})");
        session.run(&format!("CREATE TABLE {name} AS SELECT {columns} FROM ({source})")).await;
    }
    session
}

const SELECTIVE: [&str; 15] = [
    "a.p = b.p OR a.mail = b.mail",
    "a.p = b.q OR a.x = b.x OR a.q = b.p AND a.id < b.id",
    "a.p IN (b.p, b.q)",
    "a.id % 2 = b.id % 2 AND (a.p = b.p OR a.q = b.q)",
    "array_has(a.tags, b.p)",
    "b.q = ANY(a.tags) AND a.id > b.id",
    "array_has_any(array_compact(a.tags), b.tags)",
    "array_has_all(a.tags, b.tags) AND cardinality(array_compact(b.tags)) > 0",
    "array_has(b.tags, a.p) OR a.mail = b.mail AND a.q > 1",
    "(a.p = b.p OR a.mail = b.mail) IS TRUE",
    "array_position(array_compact(a.tags), b.p) IS NOT NULL",
    "cardinality(array_intersect(array_compact(a.tags), b.tags)) > 0",
    "cardinality(array_intersect(array_compact(a.tags), b.tags))::DOUBLE / (cardinality(array_union(a.tags, b.tags)) + 1) > 0.1",
    "round(100 * cardinality(array_intersect(array_compact(a.tags), b.tags)) / nullif(cardinality(a.tags)::BIGINT, 0)) >= 20",
    "NOT empty(array_intersect(a.tags, array_compact(b.tags)))",
];

const BROAD: [&str; 12] = [
    "array_has_any(a.tags, b.tags)",
    "array_has_all(a.tags, b.tags)",
    "NOT array_has_any(a.tags, b.tags) AND a.id < b.id",
    "NOT array_has(a.tags, b.p)",
    "(a.p IS NOT DISTINCT FROM b.p) OR a.q = b.q",
    "a.p = b.p OR a.q = b.q OR abs(a.x - b.x) < 1",
    "array_position(a.tags, b.p) > 1",
    "2 <= array_length(array_intersect(a.tags, b.tags))",
    "cardinality(array_intersect(a.tags, b.tags))::DOUBLE / cardinality(array_union(a.tags, b.tags)) > 0.3 AND a.id < b.id",
    "cardinality(array_intersect(a.tags, b.tags))::DOUBLE / cardinality(a.tags) < 0.3 AND a.id < b.id",
    "coalesce(cardinality(array_intersect(a.tags, b.tags)) / nullif(cardinality(a.tags), 0), 1) > 0 AND a.id < b.id",
    "a.tags = b.tags OR a.p = b.p",
];

#[tokio::test(flavor = "multi_thread")]
async fn a_pair_that_shares_several_tokens_counts_once() {
    let session = contacts(90, 7).await;
    for on in SELECTIVE.into_iter().chain(BROAD) {
        for sql in [
            format!("SELECT a.id, b.id FROM a FULL JOIN b ON {on}"),
            format!(
                "SELECT a.id, count(b.id), sum(b.q), max(b.mail) FROM a LEFT JOIN b ON {on} GROUP BY a.id"
            ),
            format!("SELECT count(*), sum(a.id * b.id) FROM b JOIN a ON {on}"),
            format!("SELECT id FROM a WHERE id < 2 OR NOT EXISTS (SELECT 1 FROM b WHERE {on})"),
            format!(
                "SELECT a.id, b.id FROM a JOIN b ON {on} \
                 QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY abs(a.id - b.id), b.id) < 3"
            ),
        ] {
            assert!(!session.check(Mode::Compiled, &sql).await.rows().is_empty(), "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_rows_that_share_a_token_meet() {
    let (rows, session) = (600, contacts(600, 900).await);
    for on in SELECTIVE {
        let outcome =
            session.check(Mode::Compiled, &format!("SELECT a.id, b.id FROM a JOIN b ON {on}")).await;
        let tested = outcome.counter("rows_tested");
        assert!(!outcome.rows().is_empty() && tested < 8 * rows, "{on}: {tested}");
        assert!(outcome.counter("token_rounds") > 0, "{on}");
    }
}

/// Stock cannot run these subqueries, so it gets the list's own function.
#[tokio::test(flavor = "multi_thread")]
async fn a_subquery_of_elements_gives_tokens() {
    let session = contacts(300, 500).await;
    let (one, any) = ("array_has(b.tags, a.p)", "array_has_any(array_compact(a.tags), b.tags)");
    for (written, meant) in [
        ("a.p IN (SELECT unnest(b.tags))", one),
        ("a.p IN UNNEST(b.tags)", one),
        ("EXISTS (SELECT 1 FROM unnest(b.tags) u (t) WHERE t = a.p)", one),
        ("a.p IN (SELECT t FROM unnest(b.tags) u (t) WHERE t > 99)", &format!("{one} AND a.p > 99")),
        ("a.mail IN (SELECT unnest(string_to_array(b.mail, ',')))", "a.mail = b.mail"),
        ("EXISTS (SELECT 1 FROM unnest(a.tags) u (t) WHERE array_has(b.tags, t))", any),
        ("EXISTS (SELECT 1 FROM unnest(a.tags) u (t) JOIN unnest(b.tags) v (s) ON t = s)", any),
    ] {
        for from in ["a JOIN b ON", "a, b WHERE", "a LEFT JOIN b ON"] {
            session.set_mode(Mode::Off);
            let expected = session.run(&format!("SELECT a.id, b.id FROM {from} {meant}")).await;
            session.set_mode(Mode::Compiled);
            let sql = format!("SELECT a.id, b.id FROM {from} {written}");
            let outcome = session.run(&sql).await;
            outcome.assert_rows(&expected, &sql);
            let plan = outcome.explain();
            assert!(!expected.rows().is_empty(), "{sql}");
            assert!(plan.contains("tokens=[elements]") && !plan.contains("NestedLoop"), "{sql}\n{plan}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subquery_of_other_elements_gives_no_tokens() {
    let session = contacts(40, 30).await;
    for (written, meant) in [
        ("a.p IN (SELECT t + 1 FROM unnest(b.tags) u (t))", "array_has(b.tags, a.p - 1)"),
        (
            "NOT EXISTS (SELECT 1 FROM unnest(b.tags) u (t) WHERE t = a.p)",
            "array_has(b.tags, a.p) IS NOT TRUE",
        ),
        ("a.p IN (SELECT unnest(b.tags)) OR a.id = b.id", "array_has(b.tags, a.p) OR a.id = b.id"),
        ("a.p IN (SELECT t FROM b, unnest(b.tags) u (t))", "a.p IN (SELECT unnest(tags) FROM b)"),
    ] {
        session.set_mode(Mode::Off);
        let expected = session.run(&format!("SELECT a.id, b.id FROM a, b WHERE {meant}")).await;
        session.set_mode(Mode::Compiled);
        let sql = format!("SELECT a.id, b.id FROM a, b WHERE {written}");
        session.run(&sql).await.assert_rows(&expected, &sql);
    }
    let constant = "SELECT id FROM a WHERE id IN (SELECT unnest(generate_series(1, 9)))";
    let plan = session.agree(Mode::Auto, constant).await;
    assert!(plan.rows().len() == 9 && !plan.has_operator("FilterExec"), "{}", plan.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn large_sides_take_tokens_unforced_and_in_chunks() {
    let (rows, session) = (40_000, contacts(40_000, 60_000).await);
    session.set_mode(Mode::Off);
    let union = "SELECT a.id, b.id FROM a JOIN b ON a.p = b.p UNION SELECT a.id, b.id FROM a JOIN b ON a.mail = b.mail";
    let expected = session.run(union).await;
    session.set_mode(Mode::Auto);
    let sql = format!("SELECT a.id, b.id FROM a JOIN b ON {}", SELECTIVE[0]);
    let outcome = session.run(&sql).await;
    outcome.assert_rows(&expected, &sql);
    assert!(outcome.traversed() && outcome.counter("rows_tested") < 4 * rows);
    session.run("SET datafusion.runtime.memory_limit = '6M'").await;
    let chunked = session.run(&sql).await;
    chunked.assert_rows(&expected, &sql);
    assert!(chunked.counter("token_rounds") > outcome.counter("token_rounds"));
}

#[tokio::test(flavor = "multi_thread")]
async fn floats_and_failing_keys_are_as_in_stock() {
    let session = pair(&table(Shape::Awkward(150), 1), &table(Shape::Awkward(90), 2));
    for on in [
        "a.x = b.x OR a.y = b.y",
        "a.x IN (b.x, b.y)",
        "array_has([a.x, a.y], b.x)",
        "array_has_any([a.x, a.y], [b.x, b.y])",
        "a.k = b.k OR CASE WHEN a.n <> 0 THEN 60 / a.n END = b.n",
    ] {
        let sql = format!("SELECT a.id, b.id FROM a FULL JOIN b ON {on}");
        assert!(session.check(Mode::Compiled, &sql).await.rows().len() > 150, "{on}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_null_list_is_as_in_stock_beside_an_empty_constant() {
    let session = contacts(90, 7).await;
    session.run("CREATE INDEX i ON a (id, tags) WITH (leaf_size = 2)").await;
    for test in [
        "array_has_all(tags, {})",
        "array_has_all({}, tags)",
        "array_has_any(tags, {})",
        "array_has_any({}, tags)",
    ] {
        for (list, not) in
            ["[]", "NULL::BIGINT[]", "[1]"].into_iter().flat_map(|list| [(list, ""), (list, "NOT")])
        {
            let sql = format!("SELECT id FROM a WHERE id > 80 OR {not} {}", test.replace("{}", list));
            session.check(Mode::Compiled, &sql).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_prunes_by_what_its_lists_hold() {
    let (rows, session) = (20_000, contacts(20_000, 40).await);
    session.run("CREATE INDEX i ON a (tags)").await;
    for test in
        ["array_has(tags, 7)", "7 = ANY(tags)", "array_has_any(tags, [7, 8])", "array_has_all(tags, [7, 8])"]
    {
        let outcome = session.check(Mode::Compiled, &format!("SELECT id FROM a WHERE {test}")).await;
        let tested = outcome.counter("rows_tested");
        assert!(!outcome.rows().is_empty() && tested < rows / 2, "{test}: {tested}");
    }
}

#[tokio::test]
async fn a_share_of_a_fraction_may_hold_without_a_token() {
    let session = Session::default();
    session.run("CREATE TABLE l AS SELECT [value] AS v, CAST(0.5 AS DECIMAL(3, 3)) AS d FROM range(3)").await;
    let sql = "SELECT count(*) FROM l a JOIN l b ON cardinality(array_intersect(a.v, b.v)) / b.d < 1";
    assert_eq!(session.check(Mode::Compiled, sql).await.text(), "6");
}
