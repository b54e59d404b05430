//! Workers that die or fall silent.

use std::io::Read;
use std::process::{Output, Stdio};

use super::harness::{Cluster, FORCE, LARGE, NEAR, SPREAD, TOKEN, Worker, failure, over_files, text};
use crate::relay::{Fate, Relay};

/// Runs `sql` on three workers, of which the last meets its `fate`. It also gives the bytes that passed that one's link.
fn run(cluster: &Cluster, fate: Fate, sql: &str) -> (Output, usize) {
    let relay = Relay::to(&cluster.workers[2].address, fate);
    let addresses =
        format!("{},{},{}", cluster.workers[0].address, cluster.workers[1].address, relay.address);
    let sql = over_files(&format!("{SPREAD} {FORCE} {LARGE} {sql}"));
    (cluster.shell(TOKEN, &["--workers", &addresses], &sql).output().unwrap(), relay.bytes())
}

fn three_workers() -> (Cluster, String) {
    let cluster = Cluster::of([TOKEN; 3].map(Worker::start).into(), [6000, 6000]);
    (cluster, format!("SELECT a.id AS i, b.id AS j FROM $a LEFT JOIN $b ON {NEAR} < 1"))
}

fn assert_retried(output: &Output, expected: &[String]) {
    let notes = text(&output.stderr);
    assert!(notes.contains("2 of 3 workers go on") && notes.contains("runs again"), "{notes}");
    assert_eq!(
        (output.status.code(), text(&output.stdout).trim_end()),
        (Some(0), &*expected.join("\n")),
        "{notes}"
    );
}

#[test]
fn a_worker_that_dies_at_any_point_costs_a_retry() {
    let (cluster, pairs) = three_workers();
    let totals = "SELECT count(*), sum(i) AS i, sum(j) AS j FROM";
    let expected = cluster.alone(&over_files(&format!("{totals} ({pairs})")));
    let statements = [
        format!("{totals} ({pairs})"),
        format!("CREATE TABLE t AS {pairs}; {totals} t"),
        format!("CREATE TABLE t (i BIGINT, j BIGINT); INSERT INTO t {pairs}; {totals} t"),
        format!("COPY ({pairs}) TO 't.csv'; {totals} 't.csv'"),
    ];
    let (_, bytes) = run(&cluster, Fate::Lives, &statements[0]);
    // The sample, the census, and then the join itself.
    for (sql, tenths) in statements.iter().cycle().zip([1, 3, 4, 5, 6, 6, 6, 6]) {
        let (mut output, _) = run(&cluster, Fate::DiesAfter(bytes * tenths / 10), sql);
        // INSERT and COPY print a count first.
        output.stdout.drain(..text(&output.stdout).find("count(*)").unwrap_or(0));
        assert_retried(&output, &expected);
    }
    // It may have done its share by now.
    let (output, _) = run(&cluster, Fate::DiesAfter(bytes * 19 / 20), &statements[2]);
    assert!(text(&output.stdout).trim_end().ends_with(&expected[1]), "{}", text(&output.stderr));
}

#[test]
fn a_statement_that_adds_files_is_not_run_again() {
    let (cluster, _) = three_workers();
    let sql = "COPY (SELECT a.id, b.y FROM $a JOIN $b ON a.id = b.id AND a.x <= b.x) TO 'folder/' STORED AS PARQUET";
    let (output, _) = run(&cluster, Fate::DiesAfter(5000), sql);
    assert!(failure(&output).contains("cannot be reached"), "{}", failure(&output));
}

#[test]
fn a_worker_that_stalls_costs_a_retry() {
    let (cluster, pairs) = three_workers();
    let sql = format!("SELECT count(*), sum(i), sum(j) FROM ({pairs})");
    let (_, bytes) = run(&cluster, Fate::Lives, &sql);
    assert_retried(
        &run(&cluster, Fate::StallsAfter(bytes * 3 / 5), &sql).0,
        &cluster.alone(&over_files(&sql)),
    );
}

#[test]
fn a_worker_that_dies_once_rows_are_printed_is_named() {
    let mut cluster = Cluster::start([100_000, 100_000]);
    // The join cannot end while its five billion rows are not read.
    let sql = over_files(
        "SET distributed.worker_connection_buffer_budget_bytes = 1; SELECT a.y * b.y FROM $a JOIN $b ON a.x < b.x",
    );
    let mut shell =
        cluster.coordinator(TOKEN, &sql).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    shell.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    cluster.workers[1].kill();
    let output = shell.wait_with_output().unwrap();
    let lost = format!("worker {} cannot be reached", cluster.workers[1].address);
    let error = text(&output.stderr);
    assert!(
        output.status.code() == Some(1) && error.contains(&lost) && error.contains("not the whole result"),
        "{error}"
    );

    let sql = over_files("SELECT sum(id) AS n FROM $a");
    let output = cluster.coordinator(TOKEN, &sql).output().unwrap();
    assert_eq!(text(&output.stdout), "n\n4999950000\n");
    assert!(text(&output.stderr).contains(&lost), "{}", text(&output.stderr));

    cluster.workers[0].kill();
    let output = cluster.coordinator(TOKEN, &sql).output().unwrap();
    assert!(failure(&output).contains("cannot be reached"), "{}", failure(&output));
}
