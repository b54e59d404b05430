//! Statements from arguments, files and standard input.

use std::io::Read;
use std::process::{Command, Stdio};

use crate::folder::Folder;
use crate::{BINARY, bonsai, output};

#[test]
fn commands_and_files_run_in_order_with_timings() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("script.sql");
    std::fs::write(
        &file,
        "\u{feff}-- first; a comment\r\nINSERT INTO t\r\nVALUES (2);\r\nSELECT sum(x) AS s FROM t",
    )
    .unwrap();
    let finished = bonsai(
        &[
            "--format",
            "csv",
            "-c",
            "CREATE TABLE t (x INT) AS VALUES (1)",
            "-f",
            file.to_str().unwrap(),
            "-c",
            "SELECT ';' AS t",
        ],
        "",
    );
    assert_eq!((finished.status, finished.out.as_str()), (Some(0), "count\n1\ns\n3\nt\n;\n"));
    let seconds = |line: &str| {
        line.strip_prefix("Elapsed ")?
            .strip_suffix(" seconds.")?
            .split_once('.')
            .map(|(_, fraction)| fraction.len())
    };
    assert_eq!(finished.err.lines().map(seconds).collect::<Vec<_>>(), [Some(6); 4]);
}

#[test]
fn a_script_stops_at_its_first_error() {
    for (script, message) in [
        ("SELECT nonsense;", "nonsense"),
        ("SELECT 'open;", "Unterminated string"),
        ("DROP INDEX gone;", "index 'gone'"),
    ] {
        let finished = bonsai(&["-q", "--format", "csv"], format!("SELECT 1 AS a; {script}\nSELECT 2 AS b;"));
        assert_eq!((finished.status, finished.out.as_str()), (Some(1), "a\n1\n"));
        assert!(finished.err.contains(message), "{}", finished.err);
    }
}

#[test]
fn bad_input_is_named() {
    let cases = [
        (bonsai(&["-f", "no-such-file.sql"], ""), 1, "cannot read no-such-file.sql"),
        (bonsai(&[], b"SELECT 1;\nSELECT '\xff';"), 1, "line 2 of standard input"),
        (bonsai(&["-m", "lots"], ""), 2, "such as 512m"),
        (bonsai(&["--format", "xml"], ""), 2, "ndjson"),
        (
            bonsai(
                &[
                    "-m",
                    "100k",
                    "-c",
                    "CREATE TABLE t AS SELECT * FROM range(100000); CREATE INDEX i ON t (value)",
                ],
                "",
            ),
            1,
            "Resources exhausted",
        ),
    ];
    for (finished, status, message) in cases {
        assert!(finished.status == Some(status) && finished.err.contains(message), "{}", finished.err);
    }
}

#[test]
fn every_format_keeps_text_as_text() {
    let sql = "SELECT 'a,\"b\"\t' AS t, NULL AS n, [1, 2] AS l";
    assert_eq!(output("csv", sql), "t,n,l\n\"a,\"\"b\"\"\t\",,\"[1, 2]\"\n");
    assert_eq!(output("tsv", sql), "t\tn\tl\n\"a,\"\"b\"\"\t\"\t\t[1, 2]\n");
    let object = r#"{"t":"a,\"b\"\t","n":null,"l":[1,2]}"#;
    assert_eq!(
        (output("json", sql), output("ndjson", sql)),
        (format!("[{object}]\n"), format!("{object}\n"))
    );
    assert_eq!(output("table", "SELECT NULL AS n"), "+------+\n| n    |\n+------+\n| NULL |\n+------+\n");
}

#[test]
fn empty_and_long_results_are_well_formed() {
    let (none, three) =
        ("SELECT * FROM range(0)", "SET datafusion.execution.batch_size = 2; SELECT * FROM range(3)");
    assert_eq!(["csv", "json", "ndjson"].map(|format| output(format, none)), ["value\n", "[]\n", ""]);
    assert_eq!(output("csv", three), "value\n0\n1\n2\n");
    assert_eq!(output("json", three), "[{\"value\":0},{\"value\":1},{\"value\":2}]\n");
}

#[test]
fn maxrows_shortens_only_the_table() {
    let lines = |arguments: &[&str]| bonsai(arguments, "SELECT * FROM range(100)").out;
    assert!(
        lines(&["--maxrows", "2"])
            .ends_with("| 1     |\n+-------+\n2 of 100 rows shown; --maxrows shows more.\n")
    );
    assert_eq!(
        [&[][..], &["--maxrows", "inf"], &["--maxrows", "2", "--format", "csv"]].map(|arguments| lines(
            arguments
        )
        .lines()
        .count()),
        [45, 104, 101]
    );
}

#[test]
fn files_are_tables() {
    let folder = tempfile::tempdir().unwrap();
    for extension in ["parquet", "csv", "json", "arrow"] {
        let path = folder.path().join(format!("t.{extension}"));
        let sql = format!(
            "COPY (SELECT * FROM range(5)) TO '{0}'; SELECT sum(value) AS s FROM '{0}'",
            path.display()
        );
        assert_eq!(output("csv", &sql), "count\n5\ns\n10\n");
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let mut command = Command::new(BINARY);
    command
        .args(["--format", "csv", "-c", "SELECT * FROM range(100000000000)"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    let finished = child.wait_with_output().unwrap();
    assert_eq!((finished.status.code(), finished.stderr), (Some(0), Vec::new()));
}

#[test]
#[ignore = "needs the folder that BONSAI_SHARED names"]
fn a_million_addresses_find_their_real_ranges() {
    let path =
        format!("{}/data/ip/ipv4_country.csv", std::env::var("BONSAI_SHARED").expect("BONSAI_SHARED is set"));
    let text = std::fs::read_to_string(&path).unwrap();
    let [starts, ends] = [0, 1].map(|column| {
        let mut bounds: Vec<u64> =
            text.lines().skip(1).map(|line| line.split(',').nth(column).unwrap().parse().unwrap()).collect();
        bounds.sort_unstable();
        bounds
    });
    // The ranges that hold an address are those that have started, less those that have ended.
    let holding =
        |ip: u64| starts.partition_point(|&start| start <= ip) - ends.partition_point(|&end| end < ip);
    let expected: usize = (0..1_000_000).map(|n| holding(n * 2_654_435_761 % (1 << 32))).sum();

    let sql = format!(
        "SELECT count(*) AS n FROM (SELECT value * 2654435761 % 4294967296 AS ip FROM range(1000000)) JOIN '{path}' ON ip BETWEEN ip_start AND ip_end"
    );
    assert_eq!(output("csv", &sql), format!("n\n{expected}\n"));
    assert!(expected > 0 && output("csv", &format!("EXPLAIN ANALYZE {sql}")).contains("fell_back=0"));
}

#[test]
fn a_chain_of_ten_thousand_ors_does_not_overflow_the_stack() {
    let chain: Vec<String> = (0..10_000).map(|n| format!("value < {n}")).collect();
    // DataFusion copies the whole chain before it looks at the sort key, and would then plan for minutes.
    let finished =
        bonsai(&[], format!("SELECT 1 FROM range(3) WHERE {} ORDER BY missing;", chain.join(" OR ")));
    assert!(finished.status == Some(1) && finished.err.contains("missing"), "{}", finished.err);
}

#[test]
fn an_error_names_the_line_that_its_statement_starts_on() {
    for (script, line) in
        [("SELECT\n1; SELECT\n2;\n\nSELECT\nnonsense;", 5), ("SELECT 1;\n\nSELECT\nnonsense", 3)]
    {
        let error = bonsai(&["-q"], script).err;
        assert!(
            error.starts_with(&format!("In the statement from line {line} of standard input:\n")),
            "{error}"
        );
    }
    let error = bonsai(&["-q"], "SELECT 1; SELECT nonsense").err;
    assert!(error.contains("nonsense") && !error.contains("from line"), "{error}");
}

#[test]
fn json_keeps_columns_of_one_name_apart() {
    let sql = r#"SELECT a.id, b.id, 3 AS "id:1" FROM (SELECT 1 AS id) a, (SELECT 2 AS id) b"#;
    assert_eq!(output("ndjson", sql), "{\"id\":1,\"id:2\":2,\"id:1\":3}\n");
}

#[test]
fn tables_and_errors_spell_out_what_a_terminal_would_obey() {
    let sql = "SELECT chr(27) || '[2J' || chr(13) || chr(155) AS \"a\u{7}\", [chr(8)] AS b";
    let table = "+---------------+--------+\n\
                 | a\\x07         | b      |\n\
                 +---------------+--------+\n\
                 | \\x1b[2J\\r\\x9b | [\\x08] |\n\
                 +---------------+--------+\n";
    assert_eq!(output("table", sql), table);
    assert_eq!(output("csv", "SELECT chr(27) AS a"), "a\n\u{1b}\n");
    let error = bonsai(&[], "SELECT CAST(chr(27) || '[2J' AS INT)").err;
    assert!(error.contains(r"\x1b[2J") && !error.contains('\u{1b}'), "{error}");
}

#[test]
fn scripts_may_be_the_only_arguments() {
    let folder = Folder::with(&[("a.sql", "CREATE TABLE t AS SELECT 6 * 7 AS x;"), ("b.sql", "FROM t")]);
    assert_eq!(
        folder.shell(&["-q", "a.sql", "--format", "csv", "-c", "INSERT INTO t FROM t", "b.sql"]).out,
        "count\n1\nx\n42\n42\n"
    );
    let refused = folder.shell(&["t.csv"]);
    assert!(refused.status == Some(2) && refused.err.contains("FROM 't.csv'"), "{}", refused.err);
}

#[test]
fn a_limit_with_no_unit_is_explained_when_it_runs_out() {
    let error = |limit| bonsai(&["-m", limit], "SELECT count(DISTINCT value % 1000) FROM range(10000)").err;
    assert!(
        error("512").contains("is 512 bytes")
            && error("1k").contains("exhausted")
            && !error("1k").contains("unit")
    );
}

#[test]
fn an_error_shows_its_place() {
    for (sql, place) in [
        (
            "SELECT 1,\n  '東京', prise FROM (SELECT 1 AS price)",
            "LINE 2:   '東京', prise FROM (SELECT 1 AS price)\n                  ^^^^^\n",
        ),
        ("SELECT * FORM t", "LINE 1: SELECT * FORM t\n                 ^^^^\n"),
        ("SELECT (1 +", "LINE 1: SELECT (1 +\n                   ^\n"),
        ("SELECT sqr(2)", "LINE 1: SELECT sqr(2)\n               ^^^\n"),
        ("SELECT 'x1'::int", "LINE 1: SELECT 'x1'::int\n               ^^^^\n"),
        ("FROM 'gone.csv'", "LINE 1: FROM 'gone.csv'\n             ^^^^^^^^^^\n"),
    ] {
        let error = bonsai(&[], sql).err;
        assert!(error.ends_with(place), "{error}");
    }
}

#[test]
fn a_time_needs_no_seconds() {
    let sql = "CREATE TABLE t (seen TIMESTAMP); INSERT INTO t VALUES ('2024-01-31 9:30'), ('2024-01-31T12:00+01:00'); \
        SELECT seen FROM t, generate_series(TIMESTAMP '2024-01-31 09:30', '2024-01-31 11:00'::timestamp, INTERVAL '30 minutes') \
        WHERE value = seen AND seen IN ('2024-01-31 09:30', '2024-01-31 11:00') ORDER BY 1";
    assert_eq!(Folder::with(&[]).rows(sql), "2024-01-31T09:30:00 2024-01-31T11:00:00");
}

#[test]
fn a_query_may_start_with_from() {
    for (query, rows) in [
        ("FROM range(3)", "0 1 2"),
        ("FROM range(9) WHERE value IS DISTINCT FROM 8 ORDER BY 1 DESC LIMIT 1", "7"),
        (
            "WITH c AS (FROM range(3) WHERE value > 1) FROM c WHERE true UNION ALL FROM (FROM c SELECT value) WHERE true",
            "2 2",
        ),
        (
            "SELECT * EXCEPT (a) FROM (SELECT 1 a, substring(('ab') FROM 2) b) WHERE 1 IN (FROM range(2) WHERE true)",
            "b",
        ),
    ] {
        assert_eq!(Folder::with(&[]).rows(query), rows);
    }
}
