//! CSV files that are large enough to be read in blocks.

use tempfile::TempDir;

use crate::bonsai;

const ROWS: usize = 9000;
/// Every column is read twice: from what the survey has kept, and from the file.
const QUERY: &str = "SELECT arrow_typeof(id), arrow_typeof(n), arrow_typeof(x) FROM t LIMIT 1; \
    SELECT count(*), md5(string_agg(concat_ws('|', id, n, x, name), ';')) FROM t; \
    SELECT count(name), max(n) FROM t WHERE id IS NOT NULL";

/// All that the shell prints. UTF-16 is read from start to end.
fn printed(text: &str, options: &str, in_utf16: bool) -> String {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("t.csv").display().to_string();
    let wide = || text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(&path, if in_utf16 { wide() } else { text.as_bytes().to_vec() }).unwrap();
    let table = format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{path}' {options}");
    // Several threads read, and one partition keeps the rows' order.
    let settings = "SET datafusion.execution.target_partitions = 4; SET datafusion.optimizer.enable_round_robin_repartition = false";
    let finished = bonsai(&["-q", "--format", "csv"], format!("{settings}; {table}; {QUERY}"));
    (finished.out + &finished.err).replace(&path, "FILE")
}

fn rows(name: impl Fn(usize) -> String) -> String {
    let row = |id: usize| format!("{id},{},{}.25,{}\n", id as i64 % 7 - 3, id % 1000, name(id));
    (0..ROWS).map(row).fold("id,n,x,name\n".to_owned(), |text, row| text + &row)
}

#[test]
fn an_oddity_in_a_late_block_is_treated_as_in_a_small_file() {
    let plain = rows(|id| format!("né {id}"));
    for (last, options, expected) in [
        ("", "", "Int64,Int64,Float64"),
        ("1,2.5,3,a\r\n\r\n2,,,\r3,-0,1e3,b", "", "Int64,Float64,Float64"),
        ("1,007,3,a\n", "", "Int64,Utf8,Float64"),
        ("1,lost,3,a\n", "", "row 9001 has 'lost'"),
        ("1,NA,N/A,a\n", "", "Int64,Int64,Float64"),
        ("# a\n1,2,3,a\n# b,c,d,e\n", "", "comment lines are skipped: 2"),
        ("Source: us\n", "", "as a footer: 1"),
        ("1, n/a ,3,a\n", "OPTIONS (null_value 'n/a')", "Int64,Int64,Float64"),
        ("1,9007199254740993,3,\"a,\"\"b\"\n", "", "9007199254740993"),
        (",,,\n \n1,2,3,a,\n", "", "rows with no values are skipped: 1"),
        ("1,2,3\n", "", "have NULL there: 1"),
        ("1,2,3,a,b\n", "", "row 9001 has 5 cells"),
        ("1,2,3,\"a\n", "", "a quote on line 9002 is never closed"),
        ("Total,2,3,\n\n", "", "may be a total"),
    ] {
        let [in_blocks, whole] =
            [false, true].map(|in_utf16| printed(&(plain.clone() + last), options, in_utf16));
        assert_eq!(in_blocks, whole, "{last:?}");
        assert!(in_blocks.contains(expected), "{last:?} gives {in_blocks}");
    }
}

#[test]
fn a_block_may_seem_to_start_inside_quotes() {
    // Nearly every line feed is in a cell, and what follows it looks like rows.
    let text = rows(|id| format!("\"{}\"", "\n1,2,3.5,a".repeat(if id % 100 == 0 { 2000 } else { 1 })));
    let [in_blocks, whole] = [false, true].map(|in_utf16| printed(&text, "", in_utf16));
    assert_eq!(in_blocks, whole);
    assert!(in_blocks.contains("\n9000,3\n"), "{in_blocks}");
}
