//! Dates, words for NULL, comments and short rows; and scripts that parse such columns themselves.

use crate::folder::Folder;

/// A file with `id` and `v`, as CSV and as JSON.
fn column(cells: &[&str]) -> Folder {
    let rows =
        |row: fn(usize, &str) -> String| String::from_iter((1..).zip(cells).map(|(id, cell)| row(id, cell)));
    let csv = rows(|id, cell| format!("{id},\"{cell}\"\n"));
    Folder::with(&[
        ("a.csv", &format!("id,v\n{csv}")),
        ("a.json", &rows(|id, cell| format!("{{\"id\":{id},\"v\":{cell:?}}}\n"))),
    ])
}

#[test]
fn each_spelling_of_a_date_is_read_and_can_be_written_again() {
    let (days, minutes) = ("2023-12-25 2024-02-05", "2023-12-25T09:30:00 2024-02-05T17:00:00");
    for (cells, values) in [
        (["25/12/2023", "05/02/2024"], days),
        (["12/25/2023", "2/5/2024"], days),
        (["25-12-2023", "05-02-2024"], days),
        (["25.12.2023", "5.2.2024"], days),
        (["01.12.2023", "05.02.2024"], "2023-12-01 2024-02-05"),
        (["2023/12/25", "2024/02/05"], days),
        (["2023-12-25", "2024-2-5"], days),
        (["25-Dec-2023", "05-Feb-2024"], days),
        (["December 25, 2023", "February 5, 2024"], days),
        (["2023-12-25 09:30", "2024-02-05 17:00"], minutes),
        (["12/25/2023 9:30 AM", "2/5/2024 5:00 PM"], minutes),
        (
            ["25/12/2023 09:30:00.250", "05/02/2024 17:00:00.000"],
            "2023-12-25T09:30:00.250 2024-02-05T17:00:00",
        ),
        (
            ["Mon, 25 Dec 2023 09:30:00 GMT", "Mon, 05 Feb 2024 17:00:00 GMT"],
            "2023-12-25T09:30:00Z 2024-02-05T17:00:00Z",
        ),
        (["2023-12-25T00:30-01:30", "2024-02-05T23:00-01:30"], "2023-12-25T02:00:00Z 2024-02-06T00:30:00Z"),
        (["9:30", "17:00"], "09:30:00 17:00:00"),
    ] {
        let folder = column(&cells);
        let texts = format!("v || '' = ['{}', '{}'][id]", cells[0], cells[1]);
        assert_eq!(
            folder.rows("SELECT v FROM (FROM 'a.csv' UNION FROM 'a.json') ORDER BY v"),
            values,
            "{cells:?}"
        );
        assert_eq!(folder.rows(&format!("SELECT count(*) FROM 'a.csv' WHERE {texts}")), "2", "{cells:?}");
    }
    column(&["31/12/69", "01/01/70"]).expect("SELECT v FROM 'a.csv'", "2069-12-31 1970-01-01", "two digits");
}

#[test]
fn what_only_looks_like_a_date_stays_text() {
    for cells in [
        ["1.2.10", "1.10.11"],
        ["2024.1.2", "2024.10.1"],
        ["1/2/3", "4/5/6"],
        ["4711/10/12", "0815/01/02"],
        ["3:1", "2:2"],
        ["007", "NA"],
    ] {
        assert_eq!(column(&cells).noted("SELECT v FROM 'a.csv'").0, cells.join(" "));
    }
    column(&["13/01/2024", "01/13/2024"]).expect(
        "SELECT v FROM 'a.csv'",
        "13/01/2024 01/13/2024",
        "written in different ways",
    );
    column(&["13/01/2024", "31/02/2024"]).expect(
        "SELECT v FROM 'a.csv'",
        "13/01/2024 31/02/2024",
        "row 2 has '31/02/2024'",
    );
}

#[test]
fn an_ambiguous_date_is_never_guessed() {
    let folder = column(&["01/02/2024", "03/04/2024"]);
    for file in ["a.csv", "a.json"] {
        let note =
            "OPTIONS (dateformat '%d/%m/%Y'); if the month comes first, OPTIONS (dateformat '%m/%d/%Y')";
        folder.expect(&format!("SELECT to_date(v, '%m/%d/%Y') FROM '{file}'"), "2024-01-02 2024-03-04", note);
        folder.refuses(&format!("FROM '{file}' WHERE v > '2024-03-01'"), "its day and month are ambiguous");
    }
    folder.expect("SELECT v FROM read_json('a.json', dateformat = '%m/%d/%Y')", "2024-01-02 2024-03-04", "");
    let table = |columns, options| {
        format!("CREATE EXTERNAL TABLE t {columns} STORED AS CSV LOCATION 'a.csv' {options}; SELECT v FROM t")
    };
    folder.expect(&table("", "OPTIONS (dateformat '%d/%m/%Y')"), "2024-02-01 2024-04-03", "");
    folder.refuses(&table("(id INT, v DATE)", ""), "dates such as '01/02/2024' are ambiguous");
    // Another file, or another column, may settle it.
    folder.write("b.csv", "id,v\n3,12/31/2024\n");
    folder.expect("SELECT v FROM '*.csv' ORDER BY id", "2024-01-02 2024-03-04 2024-12-31", "");
    folder.write("b.csv", "a,b\n01/02/2024,13/02/2024\n");
    folder.expect("FROM 'b.csv'", "2024-02-01,2024-02-13", "");
}

#[test]
fn a_word_for_null_is_null_only_among_numbers_dates_or_booleans() {
    for word in ["NA", "n/a", "null", "\\N", "#N/A", "-", "None"] {
        let text = format!(
            "i;f;d;b;t;z\n9;1,5;2024-01-31;true;x;{word}\n{}\n10;2;2024-02-01;FALSE;y;{word}\n",
            [word; 6].join(";")
        );
        let sql =
            "SELECT max(i), sum(f), max(d) + INTERVAL '1 day', count(b), count(t), count(z) FROM 'a.csv'";
        assert_eq!(Folder::with(&[("a.csv", &text)]).rows(sql), "10,3.5,2024-02-02,2,3,3", "{word}");
    }
    let folder = Folder::with(&[(
        "a.json",
        r#"{"x":9,"code":"7","s":{"day":"31/01/2024"}} {"x":"NA","code":"NA"} {"x":10.5,"s":{"day":""}}"#,
    )]);
    assert_eq!(folder.rows("SELECT max(x), count(code), max(s['day']) FROM 'a.json'"), "10.5,2,2024-01-31");
    let folder = Folder::with(&[
        ("1.csv", "id,x\n1,NA\n"),
        ("2.csv", "id,x\n2,9\n"),
        ("3.csv", "id,x\n3,10.5\n4,NA\n"),
    ]);
    assert_eq!(folder.rows("SELECT count(x), max(x) FROM '*.csv'"), "2,10.5");
}

#[test]
fn a_key_whose_values_have_several_shapes_is_json() {
    let folder = Folder::with(&[(
        "a.json",
        r#"{"v":1,"n":1} {"v":{"a":12345678901234567891},"n":2} {"v":[1,[2]],"n":3} {"v":"x"}"#,
    )]);
    folder.expect(
        "SELECT replace(replace(v, '\"', ''), ',', ';'), n FROM 'a.json'",
        "1,1 {a:12345678901234567891},2 [1;[2]],3 x,",
        "given as JSON",
    );
}

#[test]
fn a_script_that_parses_a_column_itself_gets_what_plain_types_give() {
    let folder = Folder::with(&[
        (
            "a.csv",
            "id;day;seen;x;price\n1;25/12/2023;2023-12-25 09:30;9;1,5\n2;05/02/2024;2024-02-05 17:00;NA;NA\n3;20/11/2024;2024-11-20 00:00;200;10\n",
        ),
        (
            "a.json",
            "{\"id\":1,\"ts\":\"2024-01-31T23:30:00+01:00\"}\n{\"id\":2,\"ts\":\"2024-02-01T00:30:00+01:00\"}\n",
        ),
    ]);
    let queries = [
        "SELECT id, to_date(day, '%d/%m/%Y'), to_timestamp(day, '%d/%m/%Y'), to_timestamp(seen, '%Y-%m-%d %H:%M') FROM @ ORDER BY 1",
        "SELECT id, (seen || ':00')::timestamp, substr(day, 7, 4), split_part(day, '/', 2), left(t.seen, 7) FROM @ t ORDER BY 1",
        "SELECT sum(CAST(nullif(x, 'NA') AS INT)), sum(TRY_CAST(x AS DOUBLE)), sum(replace(nullif(price, 'NA'), ',', '.')::decimal(9, 2)) FROM @",
        "SELECT id, CASE WHEN x = 'NA' THEN 0 ELSE x::int END, CASE x WHEN 'NA' THEN 'none' ELSE x END FROM @ ORDER BY 1",
        "SELECT id FROM @ WHERE x NOT IN ('NA', '') AND day LIKE '%/2024' OR day = '25/12/2023' ORDER BY 1",
        "SELECT id FROM @ WHERE seen >= '2024-02-05 17:00' AND seen < '2025' ORDER BY 1",
        "SELECT right(d, 4), count(*) FROM (SELECT day AS d FROM @) GROUP BY right(d, 4) ORDER BY 1",
        "SELECT id FROM @ a WHERE EXISTS (SELECT 1 FROM @ b WHERE b.x = 'NA' AND b.id <= a.id) ORDER BY 1",
        "SELECT id, substr(ts, 1, 10), CAST(ts AS TIMESTAMP), ts >= '2024-02' FROM 'a.json' ORDER BY 1",
    ];
    let tables = "CREATE EXTERNAL TABLE e STORED AS CSV LOCATION 'a.csv'; CREATE TABLE m AS FROM 'a.csv'; CREATE VIEW v AS FROM e";
    let script = String::from_iter(
        ["'a.csv'", "e", "m", "v"]
            .iter()
            .flat_map(|table| queries.map(|query| query.replace('@', table) + ";")),
    );
    let [plain, typed, off] =
        ["plain_types = true", "plain_types = false", "enabled = false"].map(|setting| {
            folder.shell(&[
                "-q",
                "--format",
                "csv",
                "-c",
                &format!("SET bonsai.{setting}; {tables}; {script}"),
            ])
        });
    assert_eq!(
        (plain.status, typed.status, off.status, typed.err.as_str()),
        (Some(0), Some(0), Some(0), ""),
        "{}{}",
        plain.err,
        off.err
    );
    assert_eq!((&plain.out, &plain.out), (&typed.out, &off.out));
    folder.expect("SELECT id FROM 'a.csv' WHERE day BETWEEN '01/01/2024' AND '01/03/2024'", "2", "");
    folder.expect("SELECT max(x), min(day) FROM read_csv('a.csv', plain_types = true)", "NA,05/02/2024", "");
    folder.expect(
        "COPY 'a.csv' TO 'a.parquet'; SELECT sum(nullif(x, 'NA')::int) FROM 'a.parquet'",
        "209",
        "",
    );
    folder.write("b.csv", "id,x\n1,NA\n2,\n3,5\n");
    folder.expect("SELECT id FROM 'b.csv' WHERE x <> 'NA'", "3", "SET bonsai.plain_types = true");
}

#[test]
fn marked_columns_are_pruned_and_joined_as_any_others() {
    let row = |id: usize| {
        format!(
            "{id},{:02}/{:02}/2024,{}\n",
            id % 28 + 1,
            id % 12 + 1,
            if id.is_multiple_of(7) { "NA".to_owned() } else { (id % 50).to_string() }
        )
    };
    let folder =
        Folder::with(&[("a.csv", &(0..300).map(row).fold("id,day,x\n".to_owned(), |text, row| text + &row))]);
    for query in [
        "SELECT count(*), min(day), max(x) FROM t WHERE x * x < 90",
        "SELECT a.day, count(b.x), max(b.day) FROM t a LEFT JOIN t b ON b.day BETWEEN a.day - INTERVAL '3 days' AND a.day GROUP BY 1 ORDER BY 1",
        "SELECT x, count(*) FROM (SELECT a.x FROM t a JOIN 'a.csv' b ON abs(a.x - b.x) < 2 UNION ALL SELECT id FROM t) GROUP BY x ORDER BY x",
        "SELECT day, x FROM t WHERE day > '15/06/2024' ORDER BY abs(x - 20), id LIMIT 5",
    ] {
        let run = |setting, query: &str| {
            folder.rows(&format!(
                "CREATE TABLE t AS FROM 'a.csv'; CREATE INDEX ON t (x, day); SET bonsai.{setting}; {query}"
            ))
        };
        assert_eq!(run("force = true", query), run("enabled = false", query));
        assert!(run("force = true", &format!("EXPLAIN {query}")).contains("Bonsai"), "{query}");
    }
}

#[test]
fn a_mark_stops_no_query() {
    let folder = column(&["9", "NA"]);
    for (sql, rows) in [
        (
            "WITH RECURSIVE r(n) AS (SELECT v FROM 'a.csv' UNION ALL SELECT n + 1 FROM r WHERE n < 11) SELECT count(*), max(n) FROM r",
            "4,11",
        ),
        (
            "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT v FROM r JOIN 'a.csv' ON n = id) SELECT sum(n) FROM r",
            "10",
        ),
        (
            "SELECT count(DISTINCT n) FROM (SELECT v * 1 AS n FROM 'a.csv' UNION ALL SELECT id FROM 'a.csv')",
            "3",
        ),
    ] {
        folder.expect(sql, rows, "");
    }
}

#[test]
fn json_may_be_as_python_and_people_write_it() {
    let text = "// by hand\n{\"x\": NaN, \"s\": \"NaN,}\", \"l\": [-Infinity,],}\n# more\n{\"x\": 1}\n";
    Folder::with(&[("a.json", text)]).expect(
        "SELECT x, l[1], length(s) FROM 'a.json'",
        "NaN,-inf,5 1.0,,",
        "",
    );
}

#[test]
fn lines_that_are_not_whole_rows_are_read_with_a_note() {
    for (text, rows, note) in [
        ("# a\n\n# b, c\nid,x\n1,2\n# d\n# e, f\n3,4\n", "1,2 3,4", "comment lines are skipped: 4"),
        ("# made by,hand\n# a \"b, c\nname,city\nAda,Oslo\n", "Ada,Oslo", "comment lines are skipped: 2"),
        ("## v2\n#id\tx\n1\t2\n", "1,2", "comment lines are skipped: 1"),
        ("# id,x\n1,2\n", "1,2", ""),
        ("#,name\n#1,a\n#2,b\n", "#1,a #2,b", ""),
        ("#,name,note\n#1,a\n#2,b,c\n#3,d,e\n", "#1,a, #2,b,c #3,d,e", "lack their last cells"),
        ("rank,name\n#1,a,\n#2,b,\n", "#1,a #2,b", ""),
        ("colour,n\n#fff,1\n# 2,2\n", "#fff,1 # 2,2", ""),
        ("id,x,y\n1,2,3\n4\n5,6\n", "1,2,3 4,, 5,6,", "lack their last cells have NULL there: 2"),
        ("1,a\n2,b,c\n3,d\n", "1,a, 2,b,c 3,d,", "the first row is read as data"),
        ("id,x\n1,2\n3,4\n\nSource: a survey\n(2 rows)\n", "1,2 3,4", "skipped as a footer: 2"),
        ("land,2019,2020\nPeru,5,7\n", "Peru,5,7", "a header of years"),
        ("Sales,,Costs\nshop,net,wages\nOslo,1,2\n", "Oslo,1,2", "skipped as a title: 1"),
        ("Towns\n\nname,land\nOslo,Norway\n", "Oslo,Norway", "skipped as a title: 1"),
        ("a,a,,b\nx,1,2,3\n", "x,1,2,3", "the later is 'a_1'"),
        ("\"a\",\"b\"\n\"p\",1,2\n\"q\",3,4\n", "p,1,2 q,3,4", "one cell too few"),
        ("id,n\n1,\"1,234\"\n", "1,1234", "taken to part thousands"),
        ("id,t\n1,\"a \\\"b\\\" c:\\d\"\n", "1,\"a \"\"b\"\" c:\\d\"", ""),
        ("id\tt\n1\t\"a\" b\n", "1,\"\"\"a\"\" b\"", ""),
    ] {
        Folder::with(&[("a.csv", text)]).expect("FROM 'a.csv'", rows, note);
    }
}

#[test]
fn no_option_is_suggested_that_would_lose_data() {
    for text in [
        &b"id,x\n1,2\n3,4,5\n"[..],
        b"id,x\n1,\"a, b\"\n2,\"c\" d\n",
        b"id,x\n1,Z\xc3\xbcrich\n2,Lyon\xff\n",
        b"id,x\n1,2\n2,3\n3,A7\n",
    ] {
        let folder = Folder::with(&[]);
        folder.write("a.csv", text);
        let message = folder.shell(&["-q", "-c", "FROM 'a.csv'"]).err;
        assert!(message.contains("a.csv") && !message.contains("OPTIONS"), "{message}");
    }
    let folder = Folder::with(&[("a.csv", "\r\nTowns\r\nname,land\r\nOslo,Norway\r\n")]);
    folder.refuses("FROM 'a.csv'", "if it is a title, OPTIONS (skip_rows ");
    let message = folder.shell(&["-q", "-c", "FROM 'a.csv'"]).err;
    let option = message.rsplit_once("OPTIONS").unwrap().1.lines().next().unwrap();
    folder.expect(
        &format!(
            "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 'a.csv' OPTIONS {option}; SELECT land FROM t"
        ),
        "Norway",
        "",
    );
}
