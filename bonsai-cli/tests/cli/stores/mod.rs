//! Files in object stores.

mod server;

use server::{SECRET, Server, run};

use crate::Finished;
use crate::relay::{Fate, Relay};

const ROWS: &str = "SELECT value AS id, named_struct('xmin', value / 1000.0) AS bbox, sin(value) AS y, md5(value::text) AS name FROM range(60000) ORDER BY id";

fn last_line(finished: Finished) -> String {
    assert_eq!((finished.status, finished.err.as_str()), (Some(0), ""));
    finished.out.lines().last().unwrap().to_owned()
}

fn with_files() -> Server {
    let server = Server::start();
    last_line(server.run(&format!(
        "COPY ({ROWS}) TO 's3://open/t.parquet' OPTIONS (max_row_group_size 2000); COPY 's3://open/t.parquet' TO 's3://closed/t.parquet'"
    )));
    server
}

#[test]
#[ignore = "needs SeaweedFS's weed on the PATH"]
fn each_scheme_and_format_is_read() {
    let server = with_files();
    let (plain, secure) = (&server.address, &server.address_with_tls);
    for file in ["t.csv", "t.csv.gz", "t.json"] {
        let options = if file.ends_with("gz") { "STORED AS CSV OPTIONS (compression gzip)" } else { "" };
        last_line(server.run(&format!(
            "COPY (SELECT id, name FROM 's3://open/t.parquet') TO 's3://open/{file}' {options}"
        )));
    }
    let expected = last_line(server.run(&format!("SELECT count(*), sum(id), max(name) FROM ({ROWS})")));
    for url in [
        "s3://closed/t.parquet",
        "s3://open/t.csv",
        "s3://open/t.csv.gz",
        "s3://open/t.json",
        "s3://open/*.parquet",
        "gs://open/t.parquet",
        "az://open/t.parquet",
        "az://open/t.csv",
        &format!("https://{secure}/open/t.parquet"),
        &format!("http://{plain}/open/t.csv"),
    ] {
        let mut shell = server.command(plain);
        shell.env("SSL_CERT_FILE", server.authority.file()).env("GOOGLE_BASE_URL", format!("http://{plain}"));
        shell.env("AZURE_STORAGE_CONNECTION_STRING", format!("AccountName=any;BlobEndpoint=http://{plain}"));
        let sql = format!("SELECT count(*), sum(id), max(name) FROM '{url}'");
        assert_eq!(last_line(run(&mut shell, &sql)), expected, "{url}");
    }
    let mut stranger = server.command(plain);
    stranger.env_remove("AWS_ACCESS_KEY_ID").env_remove("AWS_SECRET_ACCESS_KEY");
    assert_eq!(last_line(run(&mut stranger, "SELECT max(id) FROM 's3://open/t.parquet'")), "59999");
}

#[test]
#[ignore = "needs SeaweedFS's weed on the PATH"]
fn pruning_saves_range_requests_and_csv_is_fetched_once() {
    let server = with_files();
    let fetch = |sql: &str| {
        let relay = Relay::to(&server.address, Fate::Lives);
        (last_line(run(&mut server.command(&relay.address), sql)), relay.bytes())
    };
    for test in ["id * id < 1000000", "bbox.xmin < 1"] {
        let sql = format!(
            "SET datafusion.execution.parquet.metadata_size_hint = 30000; SELECT max(name) FROM 's3://open/t.parquet' WHERE {test}"
        );
        let [(row, bytes), (stock_row, stock_bytes)] =
            [true, false].map(|is_on| fetch(&format!("SET bonsai.enabled = {is_on}; {sql}")));
        assert!(
            row == stock_row && bytes < stock_bytes / 3,
            "{test}: {bytes} bytes, and {stock_bytes} in stock"
        );
    }
    let copy = "COPY (SELECT id, name, name AS again FROM 's3://open/t.parquet') TO";
    last_line(server.run(&format!("{copy} 's3://open/t.csv'; {copy} 't.csv'")));
    let size = server.folder.path().join("t.csv").metadata().unwrap().len() as usize;
    let (sum, bytes) = fetch("SELECT sum(id) FROM 's3://open/t.csv'");
    assert!(sum == "1799970000" && bytes < size + size / 10, "{bytes} bytes of {size}");
}

#[test]
#[ignore = "needs SeaweedFS's weed on the PATH"]
fn a_listing_may_have_many_pages_and_is_never_stale() {
    let server = Server::start();
    let copy = |ids: &str| {
        format!(
            "COPY (SELECT value AS id, value AS part FROM range({ids})) TO 's3://closed/many/' STORED AS PARQUET PARTITIONED BY (part)"
        )
    };
    for start in (0..1100).step_by(275) {
        last_line(server.run(&copy(&format!("{start}, {}", start + 275))));
    }
    let count = "SELECT count(*), sum(id), count(DISTINCT part) FROM 's3://closed/many'";
    let finished = server.run(&format!("{count}; {}; {count}", copy("1100, 1101")));
    assert!(finished.out.contains("\n1100,604450,1100\n"), "{}{}", finished.out, finished.err);
    assert_eq!(last_line(finished), "1101,605550,1101");
}

#[test]
#[ignore = "needs SeaweedFS's weed on the PATH"]
fn a_failure_names_its_cause_and_no_secret() {
    let server = with_files();
    let (plain, secure) = (&server.address, &server.address_with_tls);
    let endpoint = &format!("http://{plain}");
    let azure = [
        ("AZURE_STORAGE_ACCOUNT", "any"),
        ("AZURE_STORAGE_ENDPOINT", endpoint),
        ("AZURE_STORAGE_SAS_TOKEN", "sig=hush-hush"),
    ];
    for (url, variables, cause) in [
        ("s3://closed/missing.parquet", &[][..], "there is no file at s3://closed/missing.parquet"),
        ("s3://closed/*.json", &[], "there is no file"),
        (&format!("http://{plain}/open/missing.csv"), &[], "there is no file"),
        (
            "s3://closed/t.parquet",
            &[("AWS_SECRET_ACCESS_KEY", "hush-hush")],
            "were refused; check AWS_ACCESS_KEY_ID",
        ),
        (
            "s3://closed/",
            &[("AWS_SECRET_ACCESS_KEY", "hush-hush"), ("AWS_SESSION_TOKEN", "hush-hush")],
            "were refused",
        ),
        (
            "s3://closed/t.parquet",
            &[("AWS_SESSION_TOKEN", "hush\nhush")],
            "AWS_SESSION_TOKEN has a line break",
        ),
        ("s3://closed/t.parquet", &[("AWS_ENDPOINT_URL", plain)], "AWS_ENDPOINT_URL must start with"),
        ("s3://closed/t.parquet", &[("AWS_SESSION_TOKEN", "“hush”")], "not printable ASCII"),
        ("s3://closed/t.parquet", &[("AWS_ENDPOINT_URL", &format!("http://hush@{plain}/a b"))], "no user"),
        ("s3://closed/t.parquet", &[("AWS_REGION", "us east")], "AWS_REGION may hold only"),
        ("s3://{bucket}/t.parquet", &[], "not the name of a bucket"),
        ("az://closed/t.parquet", &azure, "were refused; check AZURE"),
        (
            "gs://closed/t.parquet",
            &[("GOOGLE_BASE_URL", endpoint), ("GOOGLE_APPLICATION_CREDENTIALS", "{hush-hush}")],
            "$GOOGLE_APPLICATION_CREDENTIALS",
        ),
        (&format!("https://{secure}/open/t.parquet"), &[], "invalid peer certificate"),
        (&format!("http://user:hush-hush@{plain}/open/t.parquet"), &[], "may not hold a user or a password"),
        (&format!("http://{plain}/open/t.parquet?signature=hush-hush"), &[], "may not have a '?'"),
        (&format!("ftp://{plain}/t.csv"), &[], "not with ftp"),
    ] {
        let table = format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{url}'");
        let [named, declared] = [format!("SELECT * FROM '{url}'"), table]
            .map(|sql| run(server.command(plain).envs(variables.iter().copied()), &sql));
        assert!(named.err.contains(cause), "{url}: {}", named.err);
        for Finished { status, err, .. } in [named, declared] {
            assert!(status == Some(1) && !err.contains("hush") && !err.contains(SECRET), "{url}: {err}");
        }
    }
    let plan =
        server.run("EXPLAIN ANALYZE VERBOSE SELECT id FROM 's3://closed/t.parquet' WHERE id * id < 9").out;
    assert!(
        plan.contains("BonsaiParquetExec") && !plan.contains(SECRET) && !plan.contains("key-id"),
        "{plan}"
    );
}

#[cfg(feature = "cluster")]
mod on_workers {
    use std::time::{Duration, Instant};

    use super::*;
    use crate::cluster::harness::{FORCE, LARGE, SPREAD, Worker};

    /// Workers reach the server at `address`.
    fn on_two(server: &Server, address: &str, sql: &str) -> Finished {
        let workers =
            [0, 1].map(|_| Worker::of(server.command(address).args(["worker", "--listen", "127.0.0.1:0"])));
        let addresses = workers.each_ref().map(|worker| worker.address.as_str()).join(",");
        run(
            server.command(&server.address).args(["--workers", &addresses]),
            &format!("{SPREAD} {FORCE} {sql}"),
        )
    }

    #[test]
    #[ignore = "needs SeaweedFS's weed on the PATH"]
    fn workers_read_with_their_own_credentials() {
        let server = with_files();
        let relay = Relay::to(&server.address, Fate::Lives);
        let sql = "SELECT count(*) FROM 's3://open/t.parquet' a JOIN 's3://closed/t.parquet' b ON a.id BETWEEN b.id AND b.id + 1";
        assert_eq!(last_line(on_two(&server, &relay.address, &format!("{LARGE} {sql}"))), "119999");
        assert!(relay.bytes() > 100_000);
    }

    #[test]
    #[ignore = "needs SeaweedFS's weed on the PATH, and takes twelve minutes"]
    fn slow_first_input_may_take_over_ten_minutes() {
        let server = Server::start();
        let rows = |count| {
            format!(
                "SELECT value * 7 % {count} AS id, value % 7 AS k, repeat(md5(value::text), 99) AS padding FROM range({count})"
            )
        };
        last_line(server.run(&format!(
            "COPY ({}) TO 's3://open/t.parquet' OPTIONS (max_row_group_size 10, compression uncompressed); COPY ({}) TO 't.parquet'",
            rows(1320),
            rows(5000)
        )));
        // Each of four partitions fetches 33 row groups. Meanwhile, nobody asks for the rows of the other side's groups.
        let (relay, start) =
            (Relay::to(&server.address, Fate::Lags(Duration::from_secs(20))), Instant::now());
        let sql = "SELECT count(*) FROM (SELECT DISTINCT id FROM 's3://open/t.parquet') a \
            JOIN (SELECT id, max(k) AS k FROM 't.parquet' GROUP BY id) b \
            ON a.id BETWEEN b.id AND b.id + least(b.k, 0)";
        assert_eq!(
            last_line(on_two(
                &server,
                &relay.address,
                &format!(
                    "SET datafusion.optimizer.join_reordering = false; SET datafusion.optimizer.repartition_file_min_size = 1; \
                     SET datafusion.execution.batch_size = 100; {sql}"
                )
            )),
            "1320"
        );
        assert!(start.elapsed() > Duration::from_secs(630));
    }
}
