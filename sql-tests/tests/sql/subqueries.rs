//! Correlated subqueries that stock rejects, against its window and join forms of them.

use bonsai_sql_tests::{Mode, Outcome, Session};

use crate::data::{Shape, pair, square, table};

pub async fn assert_same(session: &Session, mode: Mode, ours: &str, stock: &str) -> Outcome {
    session.set_mode(Mode::Off);
    let expected = session.run(stock).await;
    session.set_mode(mode);
    let outcome = session.run(ours).await;
    outcome.assert_rows(&expected, ours);
    outcome
}

fn sessions() -> impl Iterator<Item = Session> {
    use Shape::*;
    let sides = [
        [Awkward(60), Awkward(90)],
        [AllEqual(9), AllEqual(20)],
        [NullHeavy(40), Plain(3)],
        [Plain(9), Plain(0)],
    ];
    (0..).zip(sides).map(|(seed, [a, b])| pair(&table(a, seed), &table(b, seed + 9)))
}

#[tokio::test(flavor = "multi_thread")]
async fn lateral_joins_match_the_window_form() {
    for (number, session) in sessions().enumerate() {
        for (condition, order) in [
            ("true", "abs(a.x - b.x) DESC, b.id"),
            ("b.k = a.k", "b.y - a.x, b.id"),
            ("b.n < a.n AND b.y > 0", "b.n DESC, b.id"),
        ] {
            for (skip, fetch) in [(0, 1), (0, 3), (2, 2), (0, 0), (1, 500)] {
                let outputs = "b.id AS found, a.n + b.n AS total, coalesce(b.k, 'none') AS name";
                let lateral = format!(
                    "LATERAL (SELECT {outputs} FROM b WHERE {condition} ORDER BY {order} LIMIT {fetch} OFFSET {skip}) n"
                );
                let ranked = format!(
                    "(SELECT a.id, {outputs} FROM a JOIN b ON {condition} QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY {order}) BETWEEN {skip} + 1 AND {skip} + {fetch}) n"
                );
                for (ours, theirs) in [
                    (format!("CROSS JOIN {lateral}"), "JOIN"),
                    (format!("LEFT JOIN {lateral} ON true"), "LEFT JOIN"),
                ] {
                    let select = "SELECT a.id, a.x, found, total, name FROM a";
                    let filter = ["", "WHERE a.y > 0 AND (found IS NULL OR found > 9)"][skip % 2];
                    let outcome = assert_same(
                        &session,
                        Mode::Interpreted,
                        &format!("{select} {ours} {filter}"),
                        &format!("{select} {theirs} {ranked} ON a.id = n.id {filter}"),
                    )
                    .await;
                    assert!(
                        number == 3 || fetch == 0 || outcome.explain().contains("best=["),
                        "{ours}\n{}",
                        outcome.explain()
                    );
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn scalar_subqueries_match_the_join_form() {
    let values = [
        ("count(*)", "count(b.id)"),
        ("sum(b.n) + a.n", "sum(b.n) + a.n"),
        ("min(a.n * b.n)", "min(a.n * b.n)"),
        (
            "sum(coalesce(b.n, 1)) * count(b.k)",
            "sum(coalesce(b.n, 1)) FILTER (WHERE b.id IS NOT NULL) * count(b.k)",
        ),
        ("array_agg(b.id ORDER BY b.id)", "array_agg(b.id ORDER BY b.id) FILTER (WHERE b.id IS NOT NULL)"),
    ];
    for session in sessions() {
        for ((ours, theirs), condition) in values.iter().flat_map(|value| {
            ["b.x < a.x", "b.k = a.k AND b.y > a.y + 3"].map(|condition| (value, condition))
        }) {
            let joined = format!(
                "(SELECT a.id, {theirs} AS v FROM a LEFT JOIN b ON {condition} GROUP BY a.id, a.n) j"
            );
            let stock = format!("SELECT a.id, a.x, a.k, v FROM a JOIN {joined} ON a.id = j.id");
            let subquery = format!("(SELECT {ours} AS v FROM b WHERE {condition})");
            for sql in [
                format!("SELECT id, x, k, {subquery} FROM a"),
                format!("SELECT id, x, k, v FROM a, LATERAL {subquery} s"),
            ] {
                assert!(assert_same(&session, Mode::Compiled, &sql, &stock).await.traversed(), "{sql}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn subqueries_work_in_any_clause_and_together() {
    let session = pair(&table(Shape::NullHeavy(80), 1), &table(Shape::Plain(70), 2));
    let (below, latest) = (
        "(SELECT count(*) FROM b WHERE b.x < a.x)",
        "(SELECT b.id FROM b WHERE b.y <= a.y ORDER BY b.y DESC, b.id LIMIT 1)",
    );
    let both = "(SELECT a.id, x, k, below, latest FROM a
        JOIN (SELECT a.id, count(b.id) AS below FROM a LEFT JOIN b ON b.x < a.x GROUP BY a.id) c ON c.id = a.id
        JOIN (SELECT a.id, first_value(b.id ORDER BY b.y DESC, b.id) AS latest FROM a LEFT JOIN b ON b.y <= a.y GROUP BY a.id) l ON l.id = a.id) a";
    for query in [
        "SELECT id, @below + @latest, @below FROM @a",
        "SELECT * EXCLUDE (x) FROM (SELECT id, x, k FROM @a WHERE @below > 30 OR @latest = 3)",
        "SELECT k, sum(@below) FROM @a GROUP BY k",
        "SELECT id, @below AS n FROM @a ORDER BY n DESC, id LIMIT 5",
    ] {
        let ours = query.replace("@below", below).replace("@latest", latest).replace("@a", "a");
        assert!(
            assert_same(&session, Mode::Compiled, &ours, &query.replace("@a", both).replace('@', ""))
                .await
                .traversed()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rewritten_subqueries_list_no_product() {
    let session = pair(&square(20_000, 1000.0, 1), &square(20_000, 1000.0, 2));
    for (sql, rows) in [
        ("SELECT id, (SELECT count(*) FROM b WHERE b.x < a.x) FROM a", 20_000),
        ("SELECT id, (SELECT min(abs(a.x - b.x) + abs(a.y - b.y)) FROM b) FROM a", 20_000),
        ("SELECT id, (SELECT v FROM b WHERE b.x <= a.x ORDER BY b.x DESC LIMIT 1) AS n FROM a", 20_000),
        ("SELECT a.id, n.id FROM a, LATERAL (SELECT id FROM b WHERE b.x < a.x + 2000 LIMIT 2) n", 40_000),
        (
            "SELECT a.id, n.id FROM a, LATERAL (SELECT id FROM b ORDER BY abs(a.x - b.x) LIMIT 3) n WHERE a.id < 100",
            300,
        ),
    ] {
        let outcome = session.run(sql).await;
        assert!(
            outcome.traversed() && outcome.rows().len() == rows && outcome.counter("output_rows") == rows,
            "{sql}\n{}",
            outcome.explain()
        );
        assert!(outcome.counter("rows_tested") < 60 * rows, "{sql}");
        session.set_mode(Mode::Off);
        assert!(session.try_run(sql).await.is_err(), "{sql}");
        session.set_mode(Mode::Auto);
    }
}

#[tokio::test]
async fn a_delete_or_update_that_stock_rejects_changes_nothing() {
    let session = pair(&table(Shape::Plain(20), 1), &table(Shape::Plain(20), 2));
    let before = session.run("SELECT * FROM a").await;
    for change in ["DELETE FROM a", "UPDATE a SET n = 0"] {
        for condition in [
            "(SELECT count(*) FROM b WHERE b.x < a.x) IN (SELECT 99)",
            "(SELECT 1 FROM b WHERE b.x > a.x + 100 LIMIT 1) = 2",
        ] {
            assert!(session.try_run(&format!("{change} WHERE {condition}")).await.is_err());
            session.run("SELECT * FROM a").await.assert_rows(&before, change);
        }
    }
}

#[tokio::test]
async fn a_subquery_runs_only_on_real_rows_that_passed_their_guards() {
    let session = pair(&table(Shape::Plain(30), 1), &table(Shape::Plain(20), 2));
    let (ratio, below) = ("100 / coalesce(b.id + 1, 0)", "FROM b WHERE b.id < a.id");
    for (ours, stock) in [
        (
            format!("SELECT id, (SELECT max({ratio}) {below}) FROM a"),
            "SELECT id, CASE WHEN id > 0 THEN 100 END FROM a",
        ),
        (
            format!("SELECT id, (SELECT b.id {below} ORDER BY {ratio} DESC LIMIT 1) AS n FROM a"),
            "SELECT id, CASE WHEN id > 0 THEN 0 END FROM a",
        ),
        (
            format!("SELECT id FROM a WHERE id <> 3 AND (SELECT min(b.id / (a.id - 3)) {below}) IS NOT NULL"),
            "SELECT id FROM a WHERE id NOT IN (0, 3)",
        ),
    ] {
        assert!(assert_same(&session, Mode::Compiled, &ours, stock).await.traversed(), "{ours}");
    }
}

#[tokio::test]
async fn rewriting_sort_keys_spoils_no_query() {
    let session = pair(&table(Shape::Plain(30), 1), &table(Shape::Plain(20), 2));
    session.run("SET datafusion.execution.target_partitions = 1").await;
    for sql in [
        "SELECT count(*) OVER (PARTITION BY k ORDER BY sqrt(id)) c, count(*) OVER (PARTITION BY k, sqrt(id)) d FROM a",
        "SELECT count(*) OVER (PARTITION BY sqrt(id) ORDER BY sqrt(id)) FROM a",
        "SELECT k, grouping(k), rank() OVER (ORDER BY sum(x) / sqrt(2)) FROM a GROUP BY ROLLUP (k)",
        "SELECT value, -value AS __bonsai_key0 FROM range(9) ORDER BY sqrt(value)",
    ] {
        session.agree(Mode::Auto, sql).await;
    }
    let rolled_up = "SELECT k, grouping(k), rank() OVER (ORDER BY ?(sum(id))) FROM a GROUP BY ROLLUP (k)";
    assert_same(&session, Mode::Auto, &rolled_up.replace('?', "sqrt"), &rolled_up.replace('?', "")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn ruling_out_all_but_the_best_row_lists_no_product() {
    let gap = "abs(a.x - b.x) + abs(a.y - b.y)";
    let queries = [
        "SELECT a.id FROM a LEFT JOIN b ON b.x > a.x + 9 WHERE b.id IS NULL".to_owned(),
        "SELECT a.id, b.y FROM a LEFT JOIN b ON b.x > a.x + 9 WHERE b.x IS NULL AND a.id > 2".to_owned(),
        "SELECT a.id, b.id FROM a JOIN b ON b.x <= a.x WHERE NOT EXISTS (SELECT 1 FROM b c WHERE c.x > b.x AND c.x <= a.x)".to_owned(),
        format!("SELECT a.id, b.id FROM a, b WHERE NOT EXISTS (SELECT 1 FROM b c WHERE {gap} > abs(a.x - c.x) + abs(a.y - c.y))"),
        "SELECT a.id, b.id FROM a JOIN b ON b.x <= a.x LEFT JOIN b c ON c.x > b.x AND c.x <= a.x WHERE c.x IS NULL".to_owned(),
        "SELECT a.id, b.id FROM a JOIN b ON b.x <= a.x
         JOIN (SELECT a.id, max(b.id) AS last FROM a JOIN b ON b.x <= a.x GROUP BY a.id) m ON m.id = a.id AND m.last = b.id".to_owned(),
        "WITH p AS (SELECT a.id, b.id AS other, abs(a.x - b.x) AS gap FROM a, b WHERE NOT isnan(a.x - b.x))
         SELECT p.* FROM (SELECT id, min(gap) AS gap FROM p GROUP BY id) m, p WHERE p.id = m.id AND p.gap = m.gap".to_owned(),
        "WITH p AS (SELECT a.id, b.id AS other, abs(a.x - b.x) AS gap FROM a, b WHERE NOT isnan(a.x - b.x))
         SELECT *, gap + id AS both_keys FROM p JOIN (SELECT id, min(gap) AS gap FROM p GROUP BY id) m USING (id, gap)".to_owned(),
    ];
    let pairs = "WITH p AS (SELECT a.id, b.id AS other, abs(a.x - b.x) AS gap FROM a, b WHERE NOT isnan(a.x - b.x) AND abs(a.x - b.x) < 1e9)";
    let of_pairs = [
        "gap = (SELECT min(gap) FROM p q WHERE q.id = p.id) AND other > 2",
        "gap <= 1.5 * (SELECT min(gap) FROM p q WHERE p.id = q.id)",
        "NOT EXISTS (SELECT 1 FROM p q WHERE q.id = p.id AND q.gap < p.gap)",
        "EXISTS (SELECT 1 FROM (SELECT id, max(gap) AS most FROM p GROUP BY id) q WHERE q.id = p.id AND most = gap)",
    ];
    let rest = [
        "SELECT id FROM a WHERE id IN (SELECT a.id FROM a JOIN b ON a.x < b.x - 9)",
        "SELECT id FROM a WHERE id NOT IN (SELECT b.id + 1 FROM a, b WHERE a.x < b.x - 9)",
        "SELECT id FROM a EXCEPT SELECT a.id FROM a JOIN b ON a.x < b.x - 9",
    ];
    let of_pairs = of_pairs.map(|test| format!("{pairs} SELECT * FROM p WHERE {test}"));
    let queries = [&queries[..], &of_pairs, &rest.map(str::to_owned)].concat();
    for session in sessions() {
        for sql in &queries {
            session.agree(Mode::Interpreted, sql).await;
        }
        session
            .agree(Mode::Auto, "SELECT a.id, b.id FROM a LEFT JOIN b ON b.x > a.x WHERE b.n IS NULL")
            .await;
    }
    let session = pair(&square(3000, 1000.0, 1), &square(3000, 1000.0, 2));
    for sql in &queries {
        let outcome = session.run(sql).await;
        let is_small =
            outcome.counter("output_rows") <= 10 * 3000 && !outcome.explain().contains("CrossJoin");
        assert!(!outcome.operators().is_empty() && is_small, "{sql}\n{}", outcome.explain());
    }
    // Stock has no IN of rows.
    let by_row =
        format!("{pairs} SELECT * FROM p WHERE (id, gap) IN (SELECT id, max(gap) FROM p GROUP BY id)");
    let outcome = session.run(&by_row).await;
    outcome.assert_rows(&session.run(&of_pairs[3]).await, &by_row);
    assert!((3000..=10 * 3000).contains(&outcome.counter("output_rows")), "{}", outcome.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subquery_of_pairs_that_needs_more_than_the_best_gets_it() {
    let session = pair(&table(Shape::NullHeavy(30), 1), &table(Shape::NullHeavy(40), 2));
    let pairs = "WITH p AS (SELECT a.id, a.n, b.k, abs(a.x - b.x) AS gap, (a.x > b.x) IS TRUE AS is_above
        FROM a JOIN b ON a.y < b.y + 5)";
    for test in [
        "EXISTS (SELECT 1 FROM (SELECT id, min(gap) AS least FROM p GROUP BY id, k) q WHERE q.id = p.id AND least = gap)",
        "gap = (SELECT min(gap) FROM p q WHERE q.n = p.n AND q.k = p.k)",
        "EXISTS (SELECT 1 FROM p q WHERE q.n = p.n AND q.gap = p.gap + 1)",
        "NOT EXISTS (SELECT 1 FROM p a WHERE a.n = p.n AND a.gap >= p.gap + 2)",
        "(SELECT count(*) FROM p q WHERE q.n = p.n) = 0",
        "NOT EXISTS (SELECT 1 FROM p q WHERE q.id = p.id AND q.is_above > p.is_above)",
        "id IN (SELECT a.id + b.id FROM a JOIN b ON a.x < b.x - 15)",
    ] {
        let sql = format!("{pairs} SELECT * FROM p WHERE {test}");
        assert!(!session.check(Mode::Compiled, &sql).await.rows().is_empty(), "{sql}");
    }
}

#[tokio::test]
async fn a_subquery_that_moves_into_a_join_adds_no_error() {
    let session = Session::default();
    session.run("CREATE TABLE a (i INT, x INT) AS VALUES (1, 1), (2, 2), (3, 3)").await;
    session.run("CREATE TABLE b (y INT) AS VALUES (0), (3), (4)").await;
    let of_pairs = |value: &str, test: &str| {
        format!(
            "WITH p AS (SELECT i, {value} AS q FROM a JOIN b ON x < y) SELECT * FROM p WHERE {test} ORDER BY i"
        )
    };
    let greatest = "q = (SELECT max(q) FROM p o WHERE o.i = p.i)";
    let with_own = |from: &str, test: &str| {
        let test = test.replace('M', "(SELECT max(x) FROM a o WHERE o.i = a.i)");
        format!("SELECT i, y FROM {from} WHERE {test} ORDER BY i, y")
    };
    for (sql, rows) in [
        (of_pairs("100 / y", greatest), "1 33\n2 33\n3 25"),
        (with_own("a JOIN b ON CASE WHEN y = 0 THEN 0 ELSE x * 10 / y END > 2", "M IN (9 / y, 50, 60, 70)"), "2 4\n3 3"),
        (with_own("a JOIN b ON x < y", "array_has([9 / y], M)"), "2 4"),
        (with_own("a JOIN b ON x <> y JOIN (SELECT x + 2 AS j FROM a) ON j = y", "9 / y > M"), "1 3\n1 4\n2 3"),
        (of_pairs("100 / (y - x)", greatest), "1 50\n2 100\n3 100"),
        (of_pairs("100 / y", "NOT EXISTS (SELECT 1 FROM p o WHERE o.i = p.i AND o.q > p.q)"), "1 33\n2 33\n3 25"),
        (of_pairs("y - x", "i = 1 AND q = (SELECT 2 / (min(q) - 1) FROM p o WHERE o.i = p.i)"), "1 2"),
        (
            "SELECT i, y FROM a JOIN b ON x < y WHERE 100 / (y - x) = (SELECT max(x) * 50 FROM a o WHERE o.i = a.i) ORDER BY i".to_owned(),
            "1 3\n2 3",
        ),
    ] {
        assert_eq!(session.agree(Mode::Auto, &sql).await.text(), rows, "{sql}");
        assert_eq!(session.check(Mode::Compiled, &sql).await.text(), rows, "{sql}");
    }
}

#[tokio::test]
async fn a_function_that_is_equated_with_a_subquery_stays_a_key() {
    let session = Session::default();
    session.run("CREATE TABLE a AS SELECT value AS i, 'n' || value AS s FROM range(50)").await;
    session.run("CREATE TABLE b AS SELECT value AS y, 'N' || (value - 1) AS t FROM range(50)").await;
    let sql = "SELECT i, y FROM a JOIN b ON i < y WHERE lower(t) = (SELECT max(s) FROM a o WHERE o.i = a.i)";
    let outcome = session.agree(Mode::Auto, sql).await;
    assert_eq!(outcome.rows().len(), 49);
    assert!(!outcome.has_operator("NestedLoopJoinExec"), "{}", outcome.explain());
}

#[tokio::test]
async fn a_join_on_a_structs_field_may_lie_beside_a_subquery() {
    let session = Session::default();
    session
        .run("CREATE TABLE a AS SELECT value AS id, named_struct('f', value > 1) AS s FROM range(4)")
        .await;
    session.run("CREATE TABLE b AS SELECT value > 1 AS t FROM range(3)").await;
    let pairs = "a JOIN b ON CASE WHEN false THEN true WHEN s['f'] THEN t END";
    let sql = format!("SELECT id FROM a WHERE id > 2 OR id NOT IN (SELECT id FROM {pairs}) ORDER BY id");
    assert_eq!(session.agree(Mode::Auto, &sql).await.text(), "0\n1\n3");
    for test in ["t <= s['f']", "CASE WHEN s['f'] THEN true WHEN t THEN true END"] {
        let none = format!("SELECT t FROM b WHERE t OR EXISTS (SELECT 1 FROM a WHERE NOT true AND {test})");
        assert_eq!(session.agree(Mode::Compiled, &none).await.text(), "true");
    }
}
