//! A user's own aggregate functions, in joins and on indexes.

use bonsai_sql_tests::{Mode, Session, register_product};
use datafusion::logical_expr::Volatility;

use crate::terms::{assert_fused, create_ledgers, ledgers};

#[tokio::test(flavor = "multi_thread")]
async fn one_that_merges_is_fused_whatever_its_name() {
    for rows in [[100, 400], [9, 400]] {
        let session = ledgers(rows).await;
        session.run("CREATE INDEX i ON b (t) INCLUDE (id) WITH (leaf_size = 4)").await;
        for name in ["product", "sum", "min"] {
            register_product(&session, name, Volatility::Immutable, true);
            for by in ["", "GROUP BY a.id", "GROUP BY a.k, b.k"] {
                let sql = format!(
                    "SELECT {name}(b.id + 1), {name}(a.id + 2) FILTER (WHERE b.flag) FROM a LEFT JOIN b ON a.t < b.t {by}"
                );
                let outcome = session.check(Mode::Interpreted, &sql).await;
                assert_fused(&outcome, &sql);
                assert!(outcome.counter("states_merged") > 0, "{sql}");
            }
            let outcome =
                session.check(Mode::Compiled, &format!("SELECT {name}(id + 1) FROM b WHERE t > 50")).await;
            assert_eq!(outcome.operators(), ["BonsaiAggregateExec"]);
        }
    }
}

#[tokio::test]
async fn one_that_cannot_merge_or_is_volatile_takes_the_pairs() {
    let session = Session::default();
    // On one partition, DataFusion never merges.
    session.run("SET datafusion.execution.target_partitions = 1").await;
    create_ledgers(&session, [50, 50]).await;
    for (volatility, merges, reason) in [
        (Volatility::Immutable, false, "its states cannot be merged"),
        (Volatility::Volatile, true, "it is volatile"),
    ] {
        register_product(&session, "product", volatility, merges);
        let sql = "SELECT product(b.id + 1) FROM a JOIN b ON a.t < b.t GROUP BY a.id";
        assert!(session.check(Mode::Compiled, sql).await.explain().contains(reason));
    }
}
