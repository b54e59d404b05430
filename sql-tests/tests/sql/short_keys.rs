//! Joins that carry dictionaries with keys of 8 or 16 bits.

use std::sync::Arc;

use bonsai_sql_tests::{Cramped, Mode, Session};
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::MemTable;

/// Each batch has a dictionary of its own, of 100 names from `batch * shift` on. `plain_` tables have the names as text.
fn register(session: &Session, name: &str, key: DataType, shift: i64) {
    let short = DataType::Dictionary(key.into(), DataType::Utf8.into());
    for (name, data_type) in [(name.to_owned(), short), (format!("plain_{name}"), DataType::Utf8)] {
        let batch = |batch: i64| {
            let ids = Int64Array::from_iter_values(150 * batch..150 * (batch + 1));
            let tag = |id: &i64| (id % 11 > 0).then(|| format!("tag {}", batch * shift + id * 7 % 100));
            let tags = cast(&StringArray::from_iter(ids.values().iter().map(tag)), &data_type).unwrap();
            RecordBatch::try_from_iter_with_nullable([
                ("id", Arc::new(ids) as ArrayRef, false),
                ("tag", tags, true),
            ])
            .unwrap()
        };
        let batches = Vec::from_iter((0..8).map(batch));
        session
            .ctx
            .register_table(name, Arc::new(MemTable::try_new(batches[0].schema(), vec![batches]).unwrap()))
            .unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_carries_them_whether_or_not_all_values_fit_one() {
    for (key, shift) in [(DataType::Int8, 0), (DataType::Int8, 20), (DataType::UInt16, 20)] {
        let session = Session::default();
        ["a", "b"].into_iter().for_each(|name| register(&session, name, key.clone(), shift));
        // DataFusion would merge small batches, and their dictionaries.
        session.run("SET datafusion.execution.target_partitions = 1").await;
        for query in [
            "a.id, a.tag::text, b.tag::text FROM $a FULL JOIN $b ON a.id BETWEEN b.id + 200 AND b.id + 201",
            "a.id, b.id FROM $a JOIN $b ON a.tag = b.tag AND a.id BETWEEN b.id - 100 AND b.id + 100",
            "a.id, b.id FROM $a JOIN $b ON a.tag < b.tag AND a.id BETWEEN b.id AND b.id + 1",
            "a.tag::text, count(*), sum(b.id) FROM $a JOIN $b ON a.id < b.id - 900 GROUP BY 1",
            "id, tag FROM (SELECT a.id, b.tag::text AS tag, a.id - b.id AS gap FROM $a JOIN $b ON a.id BETWEEN b.id - 9 AND b.id + 9) \
             QUALIFY row_number() OVER (PARTITION BY id ORDER BY abs(gap - 3)) = 1",
        ] {
            let [sql, plain] = [["a", "b"], ["plain_a a", "plain_b b"]]
                .map(|[a, b]| format!("SELECT {query}").replace("$a", a).replace("$b", b));
            session.set_mode(Mode::Off);
            let stock = session.run(&plain).await;
            session.set_mode(Mode::Interpreted);
            let outcome = session.run(&sql).await;
            outcome.assert_rows(&stock, &sql);
            assert!(outcome.counter("nodes_visited") > 0, "{sql}\n{}", outcome.explain());
            let cramped = Cramped { bytes: 60_000, batch_size: 150 }
                .run(session.clone(), sql.clone())
                .await
                .expect(&sql);
            cramped.assert_rows(&stock, &sql);
            assert_eq!(cramped.counter("partitions_joined") > 0, key == DataType::UInt16, "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_is_grouped_by_one() {
    let session = Session::default();
    ["a", "b"].into_iter().for_each(|name| register(&session, name, DataType::UInt16, 20));
    for aggregates in
        ["count(*), sum(b.id)", "stddev(b.id % 1), count(DISTINCT b.tag)", "min(abs(a.id - b.id - 0.5))"]
    {
        session
            .check(
                Mode::Interpreted,
                &format!("SELECT a.tag, {aggregates} FROM a JOIN b ON a.id < b.id - 900 GROUP BY a.tag"),
            )
            .await;
    }
}
