//! Two workers, beside one process with Bonsai on and off.

use super::harness::{Cluster, FORCE, LARGE, NEAR, SPREAD, TOKEN, Worker, over_files, ran_on_both, text};

#[test]
fn joins_give_the_rows_of_one_process() {
    let cluster = Cluster::start([1000, 200]);
    for query in [
        format!("SELECT a.id, b.id FROM $a JOIN $b ON {NEAR} < 3"),
        format!("SELECT a.id, b.id FROM $a LEFT JOIN $b ON {NEAR} < 3"),
        format!("SELECT a.id, b.id FROM $b LEFT JOIN $a ON {NEAR} < 1"),
        format!("SELECT id FROM $a WHERE EXISTS (SELECT 1 FROM $b WHERE {NEAR} < 3)"),
        format!("SELECT id FROM $b WHERE NOT EXISTS (SELECT 1 FROM $a WHERE {NEAR} < 2)"),
        format!("SELECT a.id, b.id FROM $a JOIN $b ON a.k = b.k AND {NEAR} < 5"),
        format!("SELECT a.g, count(*), sum(b.id) FROM $a JOIN $b ON {NEAR} < 9 GROUP BY a.g"),
        format!("SELECT b.g, sum(a.id * b.id) FILTER (WHERE a.x < b.x), count(DISTINCT a.id) FROM $a JOIN $b ON {NEAR} < 9 GROUP BY a.g, b.g"),
        format!("SELECT a.g, median(b.id) FROM $a JOIN $b ON {NEAR} < 9 GROUP BY a.g"),
        "SELECT a.id, ST_Point(b.x, b.y) FROM $a JOIN $b ON ST_DWithin(ST_Point(a.x, a.y), ST_Point(b.x, b.y), 2)".to_owned(),
    ] {
        let plan = cluster.compare("", &query);
        assert!(ran_on_both(&plan, "BonsaiJoinExec") && plan.contains("NetworkBroadcastExec"), "{plan}");
    }
}

#[test]
fn nearest_joins_give_the_rows_of_one_process() {
    let cluster = Cluster::start([500, 100]);
    let ranked = |key| {
        format!(
            "SELECT a.id, b.id FROM $a, $b QUALIFY row_number() OVER (PARTITION BY {key} ORDER BY {NEAR}) <= 2"
        )
    };
    for query in [
        ranked("a.id"),
        // Each group has rows in both workers' shares of the file.
        ranked("a.g"),
        format!("SELECT a.id, n.id FROM $a, LATERAL (SELECT id FROM $b ORDER BY {NEAR} LIMIT 3) n"),
        format!("SELECT a.id, min({NEAR}) FROM $a, $b GROUP BY a.id"),
        format!("SELECT a.id, b.id FROM $a, $b ORDER BY {NEAR} LIMIT 5"),
    ] {
        let plan = cluster.compare("", &query);
        assert!(ran_on_both(&plan, "best=["), "{plan}");
    }
}

#[test]
fn large_keyed_joins_are_split_on_their_keys() {
    let cluster = Cluster::start([600, 400]);
    for kind in ["INNER", "LEFT", "FULL"] {
        let plan = cluster
            .compare(LARGE, &format!("SELECT a.id, b.id FROM $a {kind} JOIN $b ON a.k = b.k AND {NEAR} < 5"));
        assert!(
            ran_on_both(&plan, "BonsaiJoinExec") && plan.matches("NetworkShuffleExec").count() == 2,
            "{plan}"
        );
    }
}

#[test]
fn what_must_see_every_row_stays_in_one_task() {
    let cluster = Cluster::start([1000, 200]);
    for query in [
        format!("SELECT a.id, b.id FROM $a FULL JOIN $b ON {NEAR} < 3"),
        format!(
            "SELECT a.id, b.id FROM $a, $b QUALIFY rank() OVER (PARTITION BY a.id % 3 ORDER BY {NEAR}) <= 2"
        ),
        format!("SELECT n, b.id FROM (SELECT x, y, count(*) OVER () AS n FROM $a) a JOIN $b ON {NEAR} < 1"),
        "SELECT count(*) FROM (SELECT * FROM $a LIMIT 700) a JOIN $b ON a.x < b.x + 200".to_owned(),
    ] {
        let plan = cluster.compare("", &query);
        assert!(plan.contains("BonsaiJoinExec") && plan.contains("─ Stage "), "{plan}");
    }
}

#[test]
fn workers_prune_and_count_their_shares_of_a_file() {
    let cluster = Cluster::start([1000, 10]);
    for (selected, operator) in [("count(*)", "BonsaiCountExec"), ("id", "FilterExec")] {
        let plan = cluster.compare("", &format!("SELECT {selected} FROM $a WHERE id * id < 550000"));
        assert!(
            ran_on_both(&plan, "BonsaiParquetExec")
                && plan.contains(operator)
                && plan.contains("nodes_pruned=2"),
            "{plan}"
        );
    }
    // Only the session's setting spares them looking for NaN.
    for assumed in [true, false] {
        let query = over_files("EXPLAIN ANALYZE SELECT count(*) FROM $a WHERE x * x < 300");
        let plan =
            cluster.run(&format!("{SPREAD} {FORCE} SET bonsai.assume_no_nan = {assumed}; {query}")).concat();
        assert!(plan.contains("nodes_pruned=8") && plan.contains("rows_tested=0") == assumed, "{plan}");
    }
}

#[test]
fn sorted_files_keep_their_order() {
    let cluster = Cluster::start([1000, 200]);
    for part in 0..3 {
        cluster.alone(&over_files(&format!(
            "COPY (SELECT id FROM $a WHERE id / 400 = {part} ORDER BY id) TO 'parts/{part}.parquet'"
        )));
    }
    for (setting, query) in [
        ("prefer_hash_join = false", "SELECT count(*) FROM $a JOIN 'parts/*.parquet' USING (id)"),
        ("prefer_hash_join = true", "SELECT id FROM 'parts/*.parquet' ORDER BY id DESC LIMIT 7"),
        ("prefer_hash_join = true", "SELECT id FROM 'parts/*.parquet' UNION SELECT count(*) FROM $b"),
        ("prefer_hash_join = true", "SELECT sum(id) FROM 'parts/*.parquet'"),
    ] {
        let plan = cluster.compare(&format!("SET datafusion.optimizer.{setting};"), query);
        assert!(plan.contains("tasks=2"), "{plan}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn workers_come_to_rest_once_the_shell_has_gone() {
    let cluster = Cluster::start([200_000, 200_000]);
    let ticks = || {
        let of = |worker: &Worker| {
            let status = std::fs::read_to_string(format!("/proc/{}/stat", worker.process.id())).unwrap();
            status.split(' ').nth(13).unwrap().parse::<u64>().unwrap()
        };
        std::thread::sleep(std::time::Duration::from_millis(500));
        cluster.workers.iter().map(of).sum::<u64>()
    };
    // It would take hours, and sends nothing until it ends.
    let sql = over_files("SELECT a.g, sum(sin(a.x * b.y)) FROM $a JOIN $b ON a.x < b.x GROUP BY a.g");
    let mut shell = cluster.coordinator(TOKEN, &sql).spawn().unwrap();
    while ticks() < 200 && shell.try_wait().unwrap().is_none() {}
    shell.kill().unwrap();
    assert_eq!(shell.wait().unwrap().code(), None);
    assert!((0..60).any(|_| ticks() == ticks()));
}

#[test]
fn explain_analyze_ends_when_a_stage_is_never_read() {
    let cluster = Cluster::start([1000, 200]);
    let query = "SELECT count(*) FROM (SELECT * FROM $b WHERE id % 2 > 5) b
                 JOIN (SELECT g, min(x) AS x FROM $a GROUP BY g) a ON a.x < b.x";
    assert!(cluster.compare("", query).contains("BonsaiJoinExec"));
}

#[test]
fn a_statement_that_cannot_be_sent_runs_here_and_says_so() {
    let cluster = Cluster::start([1000, 200]);
    cluster.alone("COPY (VALUES (1), (2)) TO 'c.csv'");
    cluster.alone(&over_files(
        "COPY (SELECT id, id % 2 AS h FROM $a) TO 'h' STORED AS PARQUET PARTITIONED BY (h)",
    ));
    let window = |call| {
        format!(
            "SELECT count(w), sum(w), count(v) FROM (SELECT {call} AS w, lag(k) OVER (PARTITION BY g ORDER BY y) AS v FROM $a)"
        )
    };
    for (query, reason) in [
        (window("lag(k) IGNORE NULLS OVER (PARTITION BY g ORDER BY y)").as_str(), "all of its BoundedWindowAggExec"),
        (&window("lag(id) OVER (PARTITION BY g ORDER BY y DESC)"), "all of its BoundedWindowAggExec"),
        (&window("count(*) FILTER (WHERE k = 1) OVER (PARTITION BY g)"), "all of its WindowAggExec"),
        ("SELECT sum(id) FROM $a GROUP BY GROUPING SETS (())", "all of its AggregateExec"),
        ("SELECT sum(id) FROM (SELECT id FROM $a LIMIT 4294967297)", "all of its"),
        ("SELECT DISTINCT arrow_metadata(with_metadata(id, 'a', 'b'), 'a') FROM $a", "reads metadata"),
        (
            "SET datafusion.optimizer.preserve_file_partitions = 1; CREATE EXTERNAL TABLE h STORED AS PARQUET LOCATION 'h/';
             SELECT count(*) FROM h GROUP BY h",
            "how its files are partitioned",
        ),
        (
            "CREATE TABLE t AS SELECT x FROM $b; CREATE INDEX ON t (x); SELECT count(*) FROM $a JOIN t ON a.x < t.x",
            "uses an index",
        ),
        ("SELECT count(*) FROM $a WHERE x < (SELECT avg(y) FROM $b)", "scalar subquery"),
        ("SELECT count(*) FROM $a JOIN 'c.csv' c ON a.x < c.column1", "not Parquet"),
    ] {
        let query = over_files(query);
        let output = cluster.coordinator(TOKEN, &format!("{SPREAD} {FORCE} {query}")).output().unwrap();
        assert_eq!(text(&output.stdout).lines().collect::<Vec<_>>(), cluster.alone(&query));
        assert!(text(&output.stderr).contains(reason), "{query}: {}", text(&output.stderr));
    }
}
