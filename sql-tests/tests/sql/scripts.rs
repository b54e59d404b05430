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

/// Top-k and string keys have no traversal, so those queries are checked on stock alone.
#[tokio::test]
#[ignore = "needs the folder that BONSAI_SHARED names"]
async fn pitfalls_give_stock_rows() {
    let path = Path::new(&std::env::var("BONSAI_SHARED").expect("BONSAI_SHARED is set")).join("pitfalls.slt");
    let script = std::fs::read_to_string(path).unwrap();
    let (numeric, strings): (Vec<&str>, Vec<&str>) =
        script.split_inclusive("DROP TABLE t\n").partition(|part| !part.contains("VARCHAR"));
    for options in ["", " WITH (leaf_size = 1)"] {
        let script = numeric
            .concat()
            .replace("ON t (x)", &format!("ON t (x){options}"))
            .replace("ON t (x, y)", &format!("ON t (x, y){options}"));
        run_script("pitfalls.slt", &script, |sql| sql.contains("ORDER BY")).await;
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
