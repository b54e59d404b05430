//! Joins of two large sides with no key.

use super::harness::{Cluster, FORCE, LARGE, NEAR, SPREAD, TOKEN, Worker, over_files, sorted};

fn on_workers(count: usize, rows: [usize; 2]) -> Cluster {
    Cluster::of((0..count).map(|_| Worker::start(TOKEN)).collect(), rows)
}

/// The rows of both sides that each task gets. There are none unless both are shuffled.
fn rows_per_task(plan: &str) -> Vec<usize> {
    let numbers = |rest: &str| {
        Vec::from_iter(rest.split(']').next().unwrap().split(", ").map(|rows| rows.parse::<usize>().unwrap()))
    };
    match &Vec::from_iter(plan.split("rows_per_task=[").skip(1).map(numbers))[..] {
        [left, right] => left.iter().zip(right).map(|(left, right)| left + right).collect(),
        _ => Vec::new(),
    }
}

/// Replaces both files' rows.
fn rewrite(cluster: &Cluster, columns: &str) {
    for name in ["a", "b"] {
        cluster.alone(&format!(
            "CREATE TABLE t AS SELECT {columns} FROM '{name}.parquet'; COPY t TO '{name}.parquet' OPTIONS (max_row_group_size 100)"
        ));
    }
}

#[test]
fn each_kind_of_join_meets_its_pairs_once() {
    let cluster = on_workers(3, [900, 800]);
    rewrite(
        &cluster,
        "id, k, g, CASE id % 97 WHEN 0 THEN NULL WHEN 1 THEN 'NaN'::double WHEN 2 THEN -('NaN'::double) WHEN 3 THEN 50 ELSE x END AS x, \
         CASE WHEN id % 97 = 3 THEN 50 ELSE y END AS y, x AS u, 'name ' || lpad((id * 7 % 900)::text, 3, '0') AS name",
    );
    let near = format!("{NEAR} < 3");
    let [a, b] = ["a", "b"].map(|side| format!("ST_Point({side}.u, {side}.y)"));
    for query in [
        format!("SELECT a.id, a.name, b.id FROM $a JOIN $b ON {near}"),
        format!("SELECT a.id, b.id FROM $a LEFT JOIN $b ON {near} AND b.k > 2"),
        format!("SELECT a.id, b.id FROM $a RIGHT JOIN $b ON {near}"),
        format!("SELECT id FROM $a WHERE EXISTS (SELECT 1 FROM $b WHERE {near})"),
        format!("SELECT id FROM $b WHERE NOT EXISTS (SELECT 1 FROM $a WHERE {near})"),
        "SELECT id FROM $a WHERE EXISTS (SELECT 1 FROM $b WHERE a.id > b.id + 5) OR g = 1".to_owned(),
        format!("SELECT a.g, count(*), sum(b.id), median(b.id) FROM $a JOIN $b ON {near} GROUP BY a.g"),
        "SELECT a.id, min(abs(a.u - b.u) + abs(a.y - b.y)) FROM $a, $b GROUP BY a.id".to_owned(),
        "SELECT a.id, b.id FROM $a, $b ORDER BY abs(a.u - b.u) + abs(a.y - b.y), 1, 2 LIMIT 5".to_owned(),
        "SELECT a.id, b.id FROM $a JOIN $b ON a.name >= b.name AND a.name < b.name || 'z'".to_owned(),
        format!("SELECT a.id, b.id FROM $a JOIN $b ON ST_DWithin({a}, {b}, 2)"),
        "SELECT a.id, b.id FROM $a JOIN $b ON ST_3DIntersects(sphere(point3(a.u, a.y, 0), 1), sphere(point3(b.u, b.y, 0), 1))".to_owned(),
    ] {
        let plan = cluster.compare(LARGE, &query);
        assert!(rows_per_task(&plan).len() == 3 && !plan.contains("Broadcast"), "{query}\n{plan}");
    }
}

#[test]
fn few_rows_are_copied_and_tasks_get_equal_shares_however_the_rows_lie() {
    let cluster = on_workers(4, [4000, 4000]);
    let clustered = "id, pow(x / 100, 2) AS x, pow(y / 100, 3) * (1 + 99 * (id % 10 = 0)::int) AS y";
    for (columns, reach) in [("id, x, y", 0.5), (clustered, 0.001)] {
        rewrite(&cluster, columns);
        let query = format!("SELECT a.id, b.id FROM $a JOIN $b ON {NEAR} < {reach}");
        let rows = rows_per_task(&cluster.compare(LARGE, &query));
        let all: usize = rows.iter().sum();
        assert!(rows.len() == 4 && all < 10_000 && rows.iter().all(|rows| *rows < all / 3), "{rows:?}");
    }
}

#[test]
fn any_number_of_tasks_may_take_the_rows() {
    let cluster = on_workers(3, [600, 600]);
    let join = format!("SELECT a.id AS i, b.id AS j FROM $a LEFT JOIN $b ON {NEAR} < 3");
    for (setting, query) in [
        ("max_tasks_per_stage = 2", join.clone()),
        ("max_tasks_per_stage = 5", join.clone()),
        (
            "children_isolator_unions = true",
            format!("{join} UNION ALL {join} UNION ALL SELECT id, k FROM $a"),
        ),
        ("children_isolator_unions = false", format!("{join} UNION ALL {join}")),
    ] {
        let query = over_files(&query);
        let on_workers = format!("{LARGE} {FORCE} {SPREAD} SET distributed.{setting};");
        let rows = sorted(cluster.run(&format!("{on_workers} {query}")));
        assert_eq!(rows, sorted(cluster.alone(&format!("SET bonsai.enabled = false; {query}"))), "{setting}");
        assert!(
            cluster
                .run(&format!("{on_workers} EXPLAIN ANALYZE {query}"))
                .concat()
                .contains("BonsaiCellsExec"),
            "{setting}"
        );
    }
}

#[test]
fn a_side_is_copied_where_cells_would_not_pay_or_could_change() {
    let cluster = on_workers(2, [600, 600]);
    for query in [
        "SELECT count(*) FROM $a JOIN $b ON a.x < b.x + 200".to_owned(),
        format!("SELECT count(*) FROM $a JOIN (SELECT * FROM $b WHERE random() < 2) b ON {NEAR} < 3"),
        format!(
            "SELECT count(*) FROM $a JOIN (SELECT max(x) AS x, max(y) AS y FROM $b GROUP BY id) b ON {NEAR} < 3"
        ),
    ] {
        let plan = cluster.compare(LARGE, &query);
        assert!(
            plan.contains("NetworkBroadcastExec") && !plan.contains("BonsaiCellsExec"),
            "{query}\n{plan}"
        );
    }

    // A key fails on a row that the condition guards, and so does stock.
    let query = over_files(
        "SELECT count(*) FROM $a JOIN $b ON a.id < b.id + 9 AND CASE WHEN a.id > b.id THEN 600 / a.id + b.x < 99 END",
    );
    assert_eq!(
        cluster.run(&format!("{SPREAD} {FORCE} {LARGE} {query}")),
        cluster.alone(&format!("{FORCE} {query}"))
    );
}
