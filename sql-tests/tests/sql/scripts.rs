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

#[tokio::test]
#[ignore = "needs the folder that BONSAI_SHARED names"]
async fn pitfalls_give_stock_rows() {
    let path = Path::new(&std::env::var("BONSAI_SHARED").expect("BONSAI_SHARED is set")).join("pitfalls.slt");
    let mut script = std::fs::read_to_string(path).unwrap();
    // The file takes `ln(-2)` to be +NaN, but the sign is the C library's choice, for stock too.
    if std::hint::black_box(-2_f64).ln().is_sign_negative() {
        script = script.replace("ln(x) > 500\n----\n3\n", "ln(x) > 500\n----\n");
    }
    for script in with_leaves_of_one_too(&script) {
        // DataFusion counts the rows of a limit from its statistics.
        run_script("pitfalls.slt", &script, |sql| sql.contains("count(*) FROM (SELECT")).await;
    }
}

/// A script, and the same with a leaf size of 1 for each index that sets none.
fn with_leaves_of_one_too(script: &str) -> Vec<String> {
    let is_plain_index = |line: &str| {
        line.starts_with("CREATE INDEX i ON t (") && line.ends_with(')') && !line.contains("WITH")
    };
    let changed = script
        .lines()
        .map(|line| format!("{line}{}\n", if is_plain_index(line) { " WITH (leaf_size = 1)" } else { "" }));
    vec![script.to_owned(), changed.collect()]
}

#[tokio::test]
async fn each_kind_of_pitfall_gives_stock_rows() {
    for script in with_leaves_of_one_too(include_str!("../../pitfalls/kinds.slt")) {
        run_script("kinds.slt", &script, |_| false).await;
    }
}
