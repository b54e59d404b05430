//! The sqllogictest files.

use std::path::Path;

use bonsai_sql_tests::run_script;

#[tokio::test]
async fn every_script_passes_in_every_mode() {
    let files: Vec<_> = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("slt"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!files.is_empty());
    for file in files {
        run_script(&file.display().to_string(), &std::fs::read_to_string(&file).unwrap(), |sql| {
            sql.contains("-- stock")
        })
        .await;
    }
}

/// Strings cannot be keys of an index, so those queries are checked on stock alone.
#[tokio::test]
#[ignore = "needs the folder that BONSAI_SHARED names"]
async fn pitfalls_give_stock_rows() {
    let path = Path::new(&std::env::var("BONSAI_SHARED").expect("BONSAI_SHARED is set")).join("pitfalls.slt");
    let mut script = std::fs::read_to_string(path).unwrap();
    // The file takes `ln(-2)` to be +NaN, but the sign is the C library's choice, for stock too.
    if std::hint::black_box(-2_f64).ln().is_sign_negative() {
        script = script.replace("ln(x) > 500\n----\n3\n", "ln(x) > 500\n----\n");
    }
    let (numeric, strings): (Vec<&str>, Vec<&str>) =
        script.split_inclusive("DROP TABLE t\n").partition(|part| !part.contains("VARCHAR"));
    for options in ["", " WITH (leaf_size = 1)"] {
        let script = numeric
            .concat()
            .replace("ON t (x)", &format!("ON t (x){options}"))
            .replace("ON t (x, y)", &format!("ON t (x, y){options}"));
        // DataFusion counts the rows of a limit from its statistics.
        run_script("pitfalls.slt", &script, |sql| sql.contains("count(*) FROM (SELECT")).await;
    }
    run_script(
        "pitfalls.slt",
        &strings
            .concat()
            .replace("statement ok\nCREATE INDEX", "statement error cannot index x\nCREATE INDEX"),
        |_| true,
    )
    .await;
}
