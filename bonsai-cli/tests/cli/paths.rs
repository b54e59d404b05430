//! Folders, patterns and Hive's partitions.

use crate::folder::Folder;

fn nested() -> Folder {
    Folder::with(&[
        ("data/a.csv", "x\n1\n"),
        ("data/north/a.CSV", "x\n10\n"),
        ("data/north/old/b.csv", "x\n100\n"),
        ("data/south [2]/a.csv", "x\n1000\n"),
        ("data/_SUCCESS", ""),
        ("data/._a.csv", "\0\u{5}"),
    ])
}

#[test]
fn a_path_names_the_same_files_in_every_statement() {
    let folder = nested();
    for (path, sum) in [
        ("data", 1111),
        ("data/", 1111),
        ("~/data", 1111),
        ("data/north/../**", 1111),
        ("data/**/*.csv", 1111),
        ("**.csv", 1111),
        ("data/*.csv", 1),
        ("data/*", 1),
        ("*/*/a.*", 1010),
        ("d?ta/**/old/*", 100),
        ("data/n*", 110),
        ("data/*/", 1110),
        ("data/south [2]/*.csv", 1000),
    ] {
        let sql = format!(
            "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{path}'; \
             SELECT sum(x) FROM '{path}' UNION ALL SELECT sum(x) FROM read_csv('{path}') UNION ALL SELECT sum(x) FROM t"
        );
        assert_eq!(folder.rows(&sql), format!("{sum} {sum} {sum}"), "{path}");
    }
}

#[test]
fn what_is_left_out_is_named() {
    let folder = nested();
    folder.write("data/.ipynb_checkpoints/a.csv", "x\n5\n");
    folder.write("data/north/README.txt", "Notes\n");
    folder.expect("SELECT sum(x) FROM 'data'", "1111", "hidden folders are left out: '.ipynb_checkpoints'");
    folder.expect(
        "SELECT sum(x) FROM 'data/north'",
        "110",
        "other formats are left out: 'data/north/README.txt'",
    );
    folder.expect("SELECT sum(x) FROM 'data/.ipynb*/*.csv'", "5", "");
}

#[cfg(unix)]
#[test]
fn links_are_followed_but_not_round_in_circles() {
    let folder = nested();
    let link = |target, name| std::os::unix::fs::symlink(target, folder.0.path().join(name)).unwrap();
    link("..", "data/north/old/up");
    link("../a.csv", "data/north/again.csv");
    folder.expect("SELECT sum(x) FROM 'data/north'", "111", "");
    link("gone.csv", "data/north/broken.csv");
    folder.refuses("FROM 'data/north'", "broken.csv");
}

#[test]
fn a_folder_hides_no_table_and_no_function() {
    let folder = Folder::with(&[("t/deep/a.csv", "x\n1\n"), ("range/a.csv", "a,a\n\"")]);
    assert_eq!(folder.rows("SELECT t.x FROM 't'"), "1");
    assert_eq!(folder.rows("CREATE TABLE \"t\" AS SELECT value AS x FROM range(7, 8); FROM \"t\""), "7");
    assert_eq!(folder.rows("WITH \"t\" AS (SELECT 8) FROM \"t\""), "8");
}

#[test]
fn a_mistyped_path_is_a_missing_file() {
    let folder = nested();
    for (table, cause) in [
        ("'dtaa'", "no such file or folder as 'dtaa'; did you mean 'data'?"),
        ("'data/nrth/a.csv'", "did you mean 'data/north/a.CSV'?"),
        ("read_csv(['data/a.csv', 'data/a.cvs'])", "'data/a.cvs'; did you mean 'data/a.csv'?"),
        ("'daat/*.csv'", "no file matches 'daat/*.csv'; did you mean 'data/*.csv'?"),
        ("'data/zzz.shp'", "no such file or folder as 'data/zzz.shp'\n"),
        ("daat", "table 'datafusion.public.daat' not found"),
    ] {
        folder.refuses(&format!("FROM {table}"), cause);
    }
    folder.refuses("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'dat'", "did you mean 'data'?");
    folder.write("notes.dat", "x\n1\n");
    folder.refuses("FROM 'notes.dat'", "write read_csv('notes.dat')");
}

#[test]
fn partitions_are_columns_wherever_they_lie() {
    let folder = Folder::with(&[
        ("sales/eu/year=2023/month=12/a.csv", "x\n1\n"),
        ("sales/eu/year=2024/month=02/a.csv", "x\n10\n"),
        ("sales/us/year=2024/month=__HIVE_DEFAULT_PARTITION__/a.csv", "x\n100\n"),
        ("sales/stray.csv", "x\n1000\n"),
    ]);
    for table in ["'sales'", "'sales/**/*.csv'", "read_csv('sales')", "t"] {
        let rows = |rest| {
            folder.rows(&format!(
                "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 'sales'; SELECT * FROM {table} {rest}"
            ))
        };
        assert_eq!(rows("ORDER BY x"), "1,2023,12 10,2024,02 100,2024, 1000,,", "{table}");
        assert_eq!(rows("WHERE year = 2024 AND month = 2"), "10,2024,02", "{table}");
        assert_eq!(rows("WHERE year IS NULL"), "1000,,", "{table}");
    }
    let typed =
        "SELECT year + 1, month, filename FROM read_csv('sales/eu/year=2024/*/*.csv', filename = true)";
    assert_eq!(folder.rows(typed), "2025,02,sales/eu/year=2024/month=02/a.csv");
    assert_eq!(folder.rows("FROM read_csv('sales/us', hive_partitioning = false)"), "100");
    let plan = folder.rows("EXPLAIN FORMAT indent SELECT x FROM 'sales' WHERE year = '2023'");
    assert!(plan.contains("month=12/a.csv") && !plan.contains("month=02"), "{plan}");
}

#[test]
fn a_folder_takes_inserts_and_its_indexes_follow_its_subfolders() {
    let folder = Folder::with(&[]);
    let (table, near) = (
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 't'",
        "SELECT count(*), sum(x) FROM t WHERE x * x < 10",
    );
    let [first, second] = ["a/b/0", "c/1"]
        .map(|path| format!("COPY (SELECT value AS x FROM range(1000)) TO '~/t/{path}.parquet'"));
    let indexed = format!("SET bonsai.force = true; {first}; {table}; CREATE INDEX i ON t (x)");
    assert_eq!(
        folder.rows(&format!("{indexed}; {near}; {second}; INSERT INTO t VALUES (-1); {near}")),
        "9,11"
    );
    assert_eq!(folder.rows(&format!("SET bonsai.enabled = false; {table}; {near}")), "9,11");
    assert!(folder.rows(&format!("{table}; EXPLAIN {near}")).contains("BonsaiParquetExec"));
    assert!(folder.rows(&format!("{indexed}; EXPLAIN {near}")).contains("index=i"));
}
