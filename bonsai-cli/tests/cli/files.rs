//! CSV, JSON and scripts, as people save them.

use std::path::Path;

use tempfile::TempDir;

use crate::{Finished, bonsai, output};

const CSV: &str = "id,city,price,day\n1,Zürich,12.5,2024-02-01\n2,\"Lyon, Rhône\",1234.25,\n";
const JSON: &str = "{\"city\":\"Zürich\",\"id\":1}\n{\"city\":null,\"id\":2.5}\n";
const ROWS: &str = "{\"id\":1,\"city\":\"Zürich\",\"price\":12.5,\"day\":\"2024-02-01\"}\n\
                    {\"id\":2,\"city\":\"Lyon, Rhône\",\"price\":1234.25,\"day\":null}\n";

/// `sql` has `FILE` for the path.
fn run(name: &str, bytes: &[u8], sql: &str) -> Finished {
    let folder = TempDir::with_prefix("my [files]").unwrap();
    let folder = if sql.contains("EXTERNAL") { TempDir::new().unwrap() } else { folder };
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    bonsai(&["-q", "--format", "ndjson"], sql.replace("FILE", &format!("'{}'", path.display())))
}

fn read(name: &str, bytes: impl AsRef<[u8]>) -> Finished {
    run(name, bytes.as_ref(), "SELECT * FROM FILE")
}

fn read_with(options: &str, bytes: impl AsRef<[u8]>) -> String {
    let finished = run(
        "t.csv",
        bytes.as_ref(),
        &format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION FILE OPTIONS ({options}); SELECT * FROM t"),
    );
    finished.out + &finished.err
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|letter| letter as u8).collect()
}

fn gzipped(query: &str, format: &str) -> Vec<u8> {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(Path::new("t").with_extension(format!("{format}.gz")));
    output(
        "csv",
        &format!("COPY ({query}) TO '{}' STORED AS {format} OPTIONS (compression gzip)", path.display()),
    );
    std::fs::read(path).unwrap()
}

#[test]
fn each_way_of_saving_csv_gives_the_clean_files_rows() {
    let semicolons = "id;city;price;day\n1;Zürich;12,5;2024-02-01\n2;Lyon, Rhône;1.234,25;\n";
    let values = "SELECT * FROM (VALUES (1, 'Zürich', 12.5, '2024-02-01'), (2, 'Lyon, Rhône', 1234.25, NULL)) v(id, city, price, day)";
    let variants: [(&str, Vec<u8>); 16] = [
        ("t.csv", CSV.into()),
        ("T.CSV", format!("\u{feff}{}", CSV.replace('\n', "\r\n")).into()),
        ("t.csv", CSV.replace('\n', "\r").trim_end().into()),
        ("t.csv", utf16(&format!("\u{feff}{CSV}"), u16::to_be_bytes)),
        ("t.txt", utf16(&semicolons.replace(';', "\t"), u16::to_le_bytes)),
        ("t.csv", semicolons.into()),
        ("t.csv", format!("sep=;\r\n{semicolons}").into()),
        ("t.csv", format!("\n{}  \n,,,\n", CSV.replace("01\n", "01\n\n")).into()),
        ("t.csv", format!("Prices\n\n{CSV}").into()),
        ("t.csv", format!("Prices;;;\nExported;today;;\n;;;\n{semicolons}").into()),
        ("t.csv", format!("Prices, by city\n{semicolons}").into()),
        ("t.csv", CSV.replace("id,city,", " id , city ,").into()),
        ("t.csv", semicolons.replace(';', "; ").into()),
        ("t.csv", CSV.replace('\n', ",\n").into()),
        ("t.csv", CSV.replace("1234.25", "\"1,234.25\"").replace("12.5", "1.25e1").into()),
        ("t.CSV.GZ", gzipped(values, "csv")),
    ];
    for (name, bytes) in variants {
        let finished = read(name, &bytes);
        assert_eq!(finished.out, ROWS, "{}\n{}", bytes.escape_ascii(), finished.err);
    }
}

#[test]
fn what_is_ambiguous_names_its_cause_and_an_option_that_settles_it() {
    let cases: [(Vec<u8>, &str, &str, &str); 7] = [
        (latin1(CSV), "line 2 is not valid UTF-8", "encoding 'windows-1252'", ROWS),
        (
            "a;b\n1.234;x\n".into(),
            "column a has numbers such as '1.234'",
            "decimal_separator ','",
            "{\"a\":1234,\"b\":\"x\"}\n",
        ),
        (
            "a,b;c\nx,y;z\n".into(),
            "the delimiter could be",
            "delimiter ';'",
            "{\"a,b\":\"x,y\",\"c\":\"z\"}\n",
        ),
        (
            "tags\na\nb|c\nd|e\n".into(),
            "or a title",
            "has_header true",
            "{\"tags\":\"a\"}\n{\"tags\":\"b|c\"}\n{\"tags\":\"d|e\"}\n",
        ),
        (
            "a\n\"5 inch\n\"6 inch\n".into(),
            "starts with a quote on line 2",
            "quote ''",
            "{\"a\":\"\\\"5 inch\"}\n{\"a\":\"\\\"6 inch\"}\n",
        ),
        ("0,1\n5,6\n".into(), "may be a header", "has_header true", "{\"0\":5,\"1\":6}\n"),
        (format!("{CSV}Total,,1246.75,\n").into(), "may be a total", "skip_footer 1", ROWS),
    ];
    for (bytes, cause, option, rows) in cases {
        let refused = read("t.csv", &bytes);
        assert!(
            refused.status == Some(1) && refused.err.contains(cause) && refused.err.contains(option),
            "{}",
            refused.err
        );
        assert_eq!(read_with(option, &bytes), rows);
    }
}

#[test]
fn a_columns_type_comes_from_all_of_its_rows_and_loses_nothing() {
    let late = |last: &str| read("t.csv", format!("n,m\n{}{last},0\n", "1,0\n".repeat(30_000)));
    assert!(late("2.5").out.ends_with("{\"n\":1.0,\"m\":0}\n{\"n\":2.5,\"m\":0}\n"));
    let mixed = late("lost");
    assert!(
        mixed.out.ends_with("{\"n\":\"lost\",\"m\":0}\n") && mixed.err.contains("row 30001 has 'lost'"),
        "{}",
        mixed.err
    );
    assert_eq!(read_with("null_value 'lost'", "n\n1\nlost\n"), "{\"n\":1}\n{\"n\":null}\n");

    assert!(read("t.csv", "price\n$1.50\n").err.contains("numbers such as '$1.50' have a sign or a unit"));
    let texts = read("t.csv", "zip,big,host,padded\n00123,9223372036854775808,192.168.100.200, x \n");
    assert_eq!(
        texts.out,
        "{\"zip\":\"00123\",\"big\":\"9223372036854775808\",\"host\":\"192.168.100.200\",\"padded\":\" x \"}\n"
    );
    assert_eq!(read("t.csv", "x\n1,5\n\"\"\n2,25\n").out, "{\"x\":1.5}\n{\"x\":null}\n{\"x\":2.25}\n");
    let listed = run(
        "t.csv",
        b"a;b\n1,5;7\n",
        "CREATE EXTERNAL TABLE t (b DECIMAL(4, 1), a TEXT) STORED AS CSV LOCATION FILE; SELECT * FROM t",
    );
    assert_eq!(listed.out, "{\"b\":1.5,\"a\":\"7\"}\n");
}

#[test]
fn each_way_of_saving_json_gives_the_clean_files_rows() {
    let variants: [(&str, Vec<u8>); 5] = [
        ("t.jsonl", JSON.into()),
        ("T.JSON", format!("\u{feff}\r\n{}", JSON.replace('\n', "\r\n\r\n")).into()),
        ("t.json", utf16(&format!("\u{feff}{JSON}"), u16::to_le_bytes)),
        ("t.json", format!("[\n{}]", JSON.replacen('\n', ",", 1).replace(':', ":\n  ")).into()),
        ("t.json.gz", gzipped("SELECT * FROM (VALUES ('Zürich', 1), (NULL, 2.5)) v(city, id)", "json")),
    ];
    for (name, bytes) in variants {
        let finished = read(name, &bytes);
        assert_eq!(finished.out, JSON.replace(":1}", ":1.0}"), "{name}: {}", finished.err);
    }
    let late = read("t.json", format!("{}{{\"n\":\"x\",\"more\":true}}", "{\"n\":1}\n".repeat(3000)));
    assert!(
        late.out.contains("\"x\"")
            && late.out.contains("true")
            && late.err.contains("column n is read as text"),
        "{}",
        late.err
    );
}

#[test]
fn a_broken_file_is_refused_by_its_cause() {
    let cases: [(&str, Vec<u8>, &str); 8] = [
        ("t.csv", "a,b\n1,\"x\n2,y\n".into(), "a quote on line 2 is never closed"),
        ("t.csv", "a,b\n1,x\n2,y,z\n".into(), "row 2 has 3 cells"),
        ("t.csv", Vec::new(), "it is empty"),
        ("t.csv", "PK\x03\x04".into(), "a zip archive or a workbook"),
        ("t.json", latin1(JSON), "encoding 'windows-1252'"),
        ("t.json", "[{\"a\":1},".into(), "neither a comma nor an end after object 1"),
        ("t.json", "{\"a\":1}\n{\"a\":".into(), "object 2 is not valid JSON"),
        ("t.json", "[1, 2]".into(), "object 1 starts with '1'"),
    ];
    for (name, bytes, cause) in cases {
        let refused = read(name, bytes);
        assert!(
            refused.status == Some(1) && refused.out.is_empty() && refused.err.contains(cause),
            "{}",
            refused.err
        );
    }
}

#[test]
fn such_a_file_can_be_indexed() {
    let sql = "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION FILE; CREATE INDEX i ON t (x); SET bonsai.force = true;
               EXPLAIN SELECT x FROM t WHERE x * x < 3; SELECT x FROM t WHERE x * x < 3";
    let printed = run("t.csv", b"x;y\n1,5;a\n2,5;b\n", sql).out;
    assert!(printed.contains("index=i") && printed.ends_with("\n{\"x\":1.5}\n"), "{printed}");
}

#[test]
fn a_script_may_have_a_byte_order_mark_and_crlf() {
    let script = "\u{feff}-- a note\r\nSELECT 'é'\r\n  AS a;\r\n";
    for bytes in [script.into(), utf16(script, u16::to_le_bytes)] {
        assert_eq!(bonsai(&["-q", "--format", "csv"], bytes).out, "a\né\n");
    }
}

#[test]
fn no_value_is_changed_or_dropped_in_silence() {
    for (name, text, row, note) in [
        ("t.csv", "ip;v\n192.168.100.200;1,5\n", r#"{"ip":"192.168.100.200","v":1.5}"#, "read as text"),
        ("t.csv", "n\n9007199254740993\n1.5\n", r#"{"n":"9007199254740993"}"#, "read as text"),
        ("t.csv", "a,b\n\"1,5\",x\n", r#"{"a":"1,5","b":"x"}"#, "decimal_separator ','"),
        ("t.csv", "code\n12e345\n", r#"{"code":"12e345"}"#, ""),
        ("t.csv", "at\n2024-01-01T10:00:00+01:00\n", r#"{"at":"2024-01-01T09:00:00Z"}"#, ""),
        (
            "t.csv",
            "at\n2024-01-01T10:00:00Z\n2024-01-01T10:00:00\n",
            r#"{"at":"2024-01-01T10:00:00Z"}"#,
            "read as text",
        ),
        ("t.csv", "a, b\n1 , \" x, y \" \n", r#"{"a":1,"b":" x, y "}"#, ""),
        ("t.csv", "\"a\",\"b \"\n1, x\n", r#"{"a":1,"b":" x"}"#, ""),
        ("t.csv", "a,b\nw,x,\ny,z,\n", r#"{"a":"w","b":"x"}"#, ""),
        ("t.csv", "sep=;\ra;b\r1;2\r", r#"{"a":1,"b":2}"#, ""),
        ("t.csv", "a\r\n1\r\n\r\n2\r\n", r#"{"a":1}"#, "skipped: 1"),
        ("t.json", r#"{"id":12345678901234567891}"#, r#"{"id":"12345678901234567891"}"#, "read as text"),
        ("t.json", r#"{"n":9007199254740993}{"n":0.5}"#, r#"{"n":"9007199254740993"}"#, "read as text"),
        ("t.json", r#"{"a":[{"x":"}\""},null]}"#, r#"{"a":[{"x":"}\""},null]}"#, ""),
    ] {
        let Finished { out, err, .. } = read(name, text);
        assert!(
            out.lines().next() == Some(row) && err.contains(note) && err.is_empty() == note.is_empty(),
            "{text}\n{out}{err}"
        );
    }
}

#[test]
fn a_table_that_lists_its_columns_gives_back_what_was_inserted() {
    let rows = [
        "(NULL, NULL, NULL)",
        "('u\tv', '1,5', 1), ('p\tq', 'a;b', 2)",
        "('Total', ' ', 1234567890123456789.0123456789)",
    ];
    for (format, options) in [("CSV", ""), ("CSV", "OPTIONS (has_header false)"), ("JSON", "")] {
        let folder = TempDir::new().unwrap();
        let files = format!("STORED AS {format} LOCATION '{}/' {options}", folder.path().display());
        let [stored, in_memory] = [("EXTERNAL", files.as_str()), ("", "")].map(|(kind, place)| {
            let inserts = rows.map(|rows| format!("INSERT INTO t VALUES {rows};")).concat();
            let table = format!("CREATE {kind} TABLE t (a TEXT, b TEXT, c DECIMAL(38, 10)) {place}");
            let exact = "SET datafusion.sql_parser.parse_float_as_decimal = true";
            bonsai(
                &["-q", "--format", "ndjson"],
                format!("{exact}; {table}; {inserts} SELECT * FROM t ORDER BY a"),
            )
            .out
        });
        assert!(stored == in_memory && stored.contains("Total"), "{stored}{in_memory}");
    }
}

#[test]
fn the_files_of_a_table_agree_or_are_refused() {
    for (ending, texts, expected) in [
        ("json", [r#"{"s":{"x":1}}"#, r#"{"s":{"x":1.5}}"#, "[]"], r#"{"s":{"x":1.0}}"#),
        ("csv", ["a\tb\n1,5\tx\n", "a\tb\n1.500\tx\n", "a\tb\n"], "decimal_separator"),
        ("csv", ["a\n0.5\n", "a\n9007199254740993\n", "a\n"], "would be rounded"),
    ] {
        let folder = TempDir::new().unwrap();
        for (number, text) in texts.into_iter().enumerate() {
            std::fs::write(folder.path().join(format!("{number}.{ending}")), text).unwrap();
        }
        let sql = format!("SELECT * FROM '{}/*.{ending}'", folder.path().display());
        let Finished { out, err, .. } = bonsai(&["-q", "--format", "ndjson"], sql);
        assert!(out.contains(expected) || err.contains(expected), "{out}{err}");
    }
}
