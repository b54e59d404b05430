//! Starts worker processes on loopback, and shells that use them.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};

use tempfile::TempDir;

use crate::BINARY;

pub const TOKEN: &str = "open-sesame";
/// Spreads even small files over both workers, and makes trees of them.
pub const SPREAD: &str = "SET distributed.file_scan_config_bytes_per_partition = 1;";
pub const FORCE: &str = "SET bonsai.force = true; SET datafusion.execution.target_partitions = 2;";
/// Has a join of small files count as one of two large sides.
pub const LARGE: &str = "SET datafusion.optimizer.hash_join_single_partition_threshold_rows = 100;";
pub const NEAR: &str = "abs(a.x - b.x) + abs(a.y - b.y)";

pub fn command(token: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).env("BONSAI_TOKEN", token).stdin(Stdio::null());
    command
}

pub fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

pub fn failure(output: &Output) -> &str {
    assert_eq!((output.status.code(), text(&output.stdout)), (Some(1), ""), "{}", text(&output.stderr));
    text(&output.stderr)
}

pub struct Worker {
    pub process: Child,
    pub address: String,
}

impl Worker {
    pub fn start(token: &str) -> Self {
        Self::of(&mut Self::command(token))
    }

    pub fn command(token: &str) -> Command {
        command(token, &["worker", "--listen", "127.0.0.1:0"])
    }

    pub fn of(command: &mut Command) -> Self {
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(process.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
        Self { process, address: line.trim_start_matches("Listening on ").to_owned() }
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Cluster {
    pub folder: TempDir,
    pub workers: Vec<Worker>,
}

impl Cluster {
    /// With `a.parquet` and `b.parquet`, each in ten row groups. No two distances from one row are equal.
    pub fn start(rows: [usize; 2]) -> Self {
        Self::of([TOKEN; 2].map(Worker::start).into(), rows)
    }

    pub fn of(workers: Vec<Worker>, rows: [usize; 2]) -> Self {
        let cluster = Self { folder: TempDir::new().unwrap(), workers };
        for (name, rows) in ["a", "b"].into_iter().zip(rows) {
            cluster.alone(&format!(
                "COPY (SELECT value AS id, nullif(value % 7, 0) AS k, value % 50 AS g, 100.0 * value / {rows} AS x,
                        50 + 50 * sin(value * value + {rows}) AS y FROM range({rows}) ORDER BY id)
                 TO '{name}.parquet' OPTIONS (max_row_group_size {})",
                rows / 10
            ));
        }
        cluster
    }

    pub fn shell(&self, token: &str, arguments: &[&str], sql: &str) -> Command {
        let mut shell = command(token, &["-q", "--format", "csv", "-c", sql]);
        shell.args(arguments).current_dir(&self.folder);
        shell
    }

    pub fn coordinator(&self, token: &str, sql: &str) -> Command {
        let addresses = Vec::from_iter(self.workers.iter().map(|worker| worker.address.as_str())).join(",");
        self.shell(token, &["--workers", &addresses], sql)
    }

    pub fn alone(&self, sql: &str) -> Vec<String> {
        lines(self.shell("", &[], sql))
    }

    pub fn run(&self, sql: &str) -> Vec<String> {
        lines(self.coordinator(TOKEN, sql))
    }

    /// Asserts that the workers give the rows of one process, and returns the plan that they ran.
    pub fn compare(&self, settings: &str, query: &str) -> String {
        let query = &over_files(query);
        let rows = sorted(self.run(&format!("{SPREAD} {FORCE} {settings} {query}")));
        assert!(rows.len() > 1, "{query}");
        // Stock cannot run a subquery with a limit.
        let is_on = query.contains("LATERAL");
        assert_eq!(
            rows,
            sorted(self.alone(&format!("SET bonsai.enabled = {is_on}; {settings} {query}"))),
            "{query}"
        );
        self.run(&format!("{SPREAD} {FORCE} {settings} EXPLAIN ANALYZE {query}")).join("\n")
    }
}

pub fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

pub fn over_files(query: &str) -> String {
    query.replace("$a", "'a.parquet' a").replace("$b", "'b.parquet' b")
}

pub fn lines(mut shell: Command) -> Vec<String> {
    let output = shell.output().unwrap();
    assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), ""), "{shell:?}");
    text(&output.stdout).lines().map(str::to_owned).collect()
}

/// Whether `operator` is in a stage of two tasks, and visited nodes there.
pub fn ran_on_both(plan: &str, operator: &str) -> bool {
    let did_work = |line: &str| {
        line.contains(operator) && line.contains("nodes_visited=") && !line.contains("nodes_visited=0")
    };
    plan.split("─ Stage ")
        .any(|stage| stage.lines().next().unwrap().contains("tasks=2") && stage.lines().any(did_work))
}
