//! Aggregates of an index that has no stored reduction for them, and joins of equality keys on an index.

use bonsai_sql_tests::Mode;

use crate::joins::JOINS;
use crate::terms::{ledgers, rounded};

#[tokio::test(flavor = "multi_thread")]
async fn every_aggregate_of_an_index_fuses_as_its_table_changes() {
    let session = ledgers([0, 900]).await;
    session
        .run("CREATE INDEX i ON b (t) INCLUDE (id, n, amount, x, kind, flag, at) WITH (leaf_size = 3)")
        .await;
    let moments = rounded(&["stddev(x)", "corr(x, id)", "regr_slope(x, id)"]);
    let lists = [
        "sum(amount), avg(amount), min(kind), max(amount), avg(at - TIMESTAMP '1970-01-01')",
        "sum(CASE WHEN flag THEN amount ELSE 0 END), count(*) FILTER (WHERE kind = 'kind 1'), sum(900 / (t - 20))",
        "bool_or(flag), bit_xor(n), arg_max(kind, id)",
        "count(DISTINCT kind)",
        "count(DISTINCT x), count(*)",
        &moments,
    ];
    for change in
        ["SELECT 1", "INSERT INTO b SELECT * FROM b WHERE id < 9", "UPDATE b SET amount = 1 WHERE id = 7"]
    {
        session.run(change).await;
        for (list, rest) in lists
            .iter()
            .flat_map(|list| ["t > 20", "t > 300 AND n <> 2 GROUP BY t / 200"].map(|rest| (list, rest)))
        {
            let outcome = session.check(Mode::Compiled, &format!("SELECT {list} FROM b WHERE {rest}")).await;
            assert!(
                outcome.operators().iter().all(|name| *name == "BonsaiAggregateExec"),
                "{list}\n{}",
                outcome.explain()
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_later_query_reads_only_the_rows_at_its_edges() {
    let session = ledgers([0, 60_000]).await;
    session.run("CREATE INDEX i ON b (t) INCLUDE (amount, x)").await;
    let sql = |from: usize| format!("SELECT sum(amount), round(stddev(x), 6) FROM b WHERE t > {from}");
    assert!(session.check(Mode::Auto, &sql(9000)).await.counter("rows_folded") > 50_000);
    let later = session.check(Mode::Auto, &sql(12_345)).await;
    assert!(later.counter("rows_folded") < 1100 && later.counter("states_merged") > 80);
}

#[tokio::test]
async fn what_may_change_between_queries_is_not_kept() {
    let session = ledgers([1, 400]).await;
    session.run("CREATE INDEX i ON b (t) INCLUDE (amount) WITH (leaf_size = 2)").await;
    for _ in 0..2 {
        let sql = "SELECT sum(amount * (SELECT count(*) FROM a WHERE id < 9)) FROM b WHERE t > 20";
        assert!(session.check(Mode::Compiled, sql).await.explain().contains("may change between queries"));
        session.run("INSERT INTO a SELECT * FROM a").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_keyed_join_uses_an_index_that_starts_with_its_keys() {
    use crate::data::{Shape, pair, table};
    let session = pair(&table(Shape::Awkward(40), 1), &table(Shape::Awkward(300), 2));
    session.run("INSERT INTO a VALUES (99, 0, 0, 0, 'a key that b lacks')").await;
    let others = [
        "SELECT a.id, count(*), max(b.k) FROM a LEFT JOIN b ON ? GROUP BY a.id",
        "SELECT a.id, b.id FROM a JOIN b ON ? QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY b.x DESC, b.id) = 1",
    ];
    for (keys, equal) in
        [("k", "a.k = b.k"), ("n", "(a.n IS NOT DISTINCT FROM b.n)"), ("k, y", "a.y = b.y AND a.k = b.k")]
    {
        session.run(&format!("CREATE INDEX i ON b ({keys}, x) WITH (leaf_size = 3)")).await;
        session.run("INSERT INTO b SELECT id + 1000, x, y, n, 'key 9' FROM a WHERE id < 3").await;
        for join in JOINS.iter().chain(&others) {
            let outcome =
                session.check(Mode::Compiled, &join.replace('?', &format!("{equal} AND b.x < a.x"))).await;
            assert!(outcome.explain().contains("_index=i"), "{join}: {equal}\n{}", outcome.explain());
        }
        session.run("DROP INDEX i").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn few_probes_search_the_index_and_many_get_a_tree_for_each_key() {
    let session = ledgers([20_000, 20_000]).await;
    session.run("CREATE INDEX i ON b (kind, t)").await;
    let sql = |probes: usize| {
        format!(
            "SELECT a.id, sum(b.amount) FROM a JOIN b ON a.kind = b.kind AND b.t BETWEEN a.t - 4000 AND a.t \
             WHERE a.id < {probes} GROUP BY a.id"
        )
    };
    let few = session.check(Mode::Auto, &sql(20)).await;
    assert!(few.explain().contains("_index=i"));
    assert_eq!([few.counter("trees_built"), few.counter("index_skipped")], [0, 0]);
    let many = session.run(&sql(20_000)).await;
    assert_eq!([many.counter("index_skipped"), many.counter("fell_back")], [1, 0]);
    session.run("DROP INDEX i").await;
    many.assert_rows(&session.run(&sql(20_000)).await, "without the index");
}

#[tokio::test]
async fn an_index_leaves_a_table_its_first_and_last_values() {
    let session = bonsai_sql_tests::Session::default();
    session.run("CREATE TABLE t (x INT) AS VALUES (NULL), (3), (4), (1)").await;
    session.run("CREATE INDEX i ON t (x) WITH (leaf_size = 1)").await;
    assert_eq!(
        session.agree(Mode::Compiled, "SELECT first_value(x), last_value(x) FROM t").await.text(),
        "NULL 1"
    );
    assert_eq!(
        session.check(Mode::Compiled, "SELECT last_value(x ORDER BY x NULLS FIRST) FROM t").await.text(),
        "4"
    );
}
