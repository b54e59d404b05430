//! An export that is killed.

use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::{BINARY, output};

#[test]
fn killing_an_export_leaves_the_old_file_or_the_new_one() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("t.parquet");
    let export = |rows: usize| {
        format!(
            "CREATE TABLE t AS SELECT value AS x FROM range({rows}); CREATE INDEX i ON t (x); CALL bonsai_export('i', '{}')",
            path.display()
        )
    };
    output("csv", &export(10));
    let bytes = || {
        folder
            .path()
            .read_dir()
            .unwrap()
            .filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len()))
            .sum::<u64>()
    };
    let before = bytes();
    let mut writer =
        Command::new(BINARY).args(["-q", "-c", &export(3_000_000)]).stdout(Stdio::null()).spawn().unwrap();
    while bytes() == before && writer.try_wait().unwrap().is_none() {
        std::thread::yield_now();
    }
    writer.kill().unwrap();
    writer.wait().unwrap();
    assert_ne!(bytes(), before);
    let sum = output("csv", &format!("SELECT sum(x) AS s FROM '{}'", path.display()));
    assert!(["s\n45\n", "s\n4499998500000\n"].contains(&sum.as_str()), "{sum}");
}
