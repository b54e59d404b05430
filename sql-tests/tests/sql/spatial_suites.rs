//! Outside data: the JTS Topology Suite's cases, GeoParquet's test files, and Natural Earth.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use bonsai_sql_tests::{Mode, Session};

use crate::spatial_files::with_files;

pub fn data(name: &str) -> PathBuf {
    Path::new(&std::env::var("BONSAI_SHARED").expect("BONSAI_SHARED is set")).join("data").join(name)
}

/// What lies between each `open` and the next `close`.
fn between<'a>(text: &'a str, open: &'a str, close: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(open).skip(1).filter_map(move |rest| Some(rest.split_once(close)?.0.trim()))
}

/// Each relation, and the patterns of which the intersection matrix matches one if it holds.
const PATTERNS: [(&str, &[&str]); 8] = [
    ("ST_Disjoint", &["FF*FF****"]),
    ("ST_Intersects", &["T********", "*T*******", "***T*****", "****T****"]),
    ("ST_Contains", &["T*****FF*"]),
    ("ST_Within", &["T*F**F***"]),
    ("ST_Covers", &["T*****FF*", "*T****FF*", "***T**FF*", "****T*FF*"]),
    ("ST_CoveredBy", &["T*F**F***", "*TF**F***", "**FT*F***", "**F*TF***"]),
    ("ST_Touches", &["FT*******", "F**T*****", "F***T****"]),
    ("ST_Equals", &["T*F**FFF*", "FFFFFFFF*"]),
];

/// The calls that an operation stands for, with `{a}` and `{b}` for its geometries, and their results.
fn calls(name: &str, third: &str, result: &str, has_empty: bool) -> Vec<(String, String)> {
    let call = |function: &str, result: &str| (format!("{function}({{a}}, {{b}})"), result.to_owned());
    let matches = |pattern: &&str| {
        pattern
            .chars()
            .zip(third.chars())
            .all(|(wanted, cell)| wanted == '*' || (wanted == 'F') == (cell == 'F'))
    };
    match name {
        "relate" => PATTERNS
            .iter()
            .map(|(function, patterns)| call(function, &patterns.iter().any(matches).to_string()))
            .chain([(format!("ST_Relate({{a}}, {{b}}, '{third}')"), result.to_owned())])
            .collect(),
        // JTS puts an empty geometry at distance 0 from all, and PostGIS at none.
        "distance" if has_empty => vec![("(ST_Distance({a}, {b}) IS NULL)".to_owned(), "true".to_owned())],
        "distance" => {
            vec![(format!("(abs(ST_Distance({{a}}, {{b}}) - {result}) < 1e-12)"), "true".to_owned())]
        }
        "isWithinDistance" => vec![(format!("ST_DWithin({{a}}, {{b}}, {third})"), result.to_owned())],
        "equalsTopo" => vec![call("ST_Equals", result)],
        _ => vec![call(&format!("ST_{name}"), result)],
    }
}

/// Calls `form` plainly, through an index with either geometry constant, and in a join.
async fn check(
    session: &Session,
    form: &str,
    [a, b]: [(&str, &str); 2],
    expected: &str,
    mode: Mode,
) -> Result<(), String> {
    let call = |a: &str, b: &str| format!("{} = {expected}", form.replace("{a}", a).replace("{b}", b));
    let [(a_column, a_constant), (b_column, b_constant)] =
        [a, b].map(|(table, wkt)| (format!("{table}.g"), format!("ST_GeomFromText('{wkt}')")));
    for (mode, sql) in [
        (Mode::Off, format!("SELECT count(*) WHERE {}", call(&a_constant, &b_constant))),
        (mode, format!("SELECT count(*) FROM {} WHERE {}", a.0, call(&a_column, &b_constant))),
        (mode, format!("SELECT count(*) FROM {} WHERE {}", b.0, call(&a_constant, &b_column))),
        (mode, format!("SELECT count(*) FROM a JOIN b ON {}", call(&a_column, &b_column))),
    ] {
        session.set_mode(mode);
        let outcome = session.run(&sql).await;
        assert_eq!(outcome.traversed(), mode != Mode::Off, "{sql}");
        if outcome.text() != "1" {
            return Err(sql);
        }
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the folder that BONSAI_SHARED names"]
async fn every_jts_case_passes_plainly_and_through_a_tree() {
    let (session, mut operations, mut failures) = (Session::default(), 0, Vec::new());
    for file in std::fs::read_dir(data("jts")).unwrap() {
        let xml = std::fs::read_to_string(file.unwrap().path()).unwrap();
        let xml: String =
            xml.split("<!--").map(|part| part.split_once("-->").map_or(part, |(_, rest)| rest)).collect();
        for case in between(&xml, "<case>", "</case>") {
            let geometries = [("a", "<a>"), ("b", "<b>")]
                .map(|(table, tag)| (table, between(case, tag, "<").next().unwrap()));
            for (table, wkt) in geometries {
                session
                    .run(&format!("CREATE OR REPLACE TABLE {table} AS SELECT ST_GeomFromText('{wkt}') AS g"))
                    .await;
                session.run(&format!("CREATE INDEX ON {table} (g)")).await;
            }
            let has_empty = geometries.iter().any(|(_, wkt)| !wkt.contains(|c: char| c.is_ascii_digit()));
            let mut wanted = BTreeSet::new();
            for operation in between(case, "<op ", "</op>") {
                let (attributes, result) = operation.split_once('>').unwrap();
                let attribute = |start| between(attributes, start, "\"").next().unwrap_or_default();
                let is_swapped = attribute("arg1=\"").eq_ignore_ascii_case("B");
                wanted.extend(
                    calls(attribute("name=\""), attribute("arg3=\""), result.trim(), has_empty)
                        .into_iter()
                        .map(|call| (call, is_swapped)),
                );
                operations += 1;
            }
            for (((form, expected), is_swapped), mode) in
                wanted.into_iter().zip([Mode::Compiled, Mode::Interpreted].into_iter().cycle())
            {
                let ordered = if is_swapped { [geometries[1], geometries[0]] } else { geometries };
                failures.extend(check(&session, &form, ordered, &expected, mode).await.err());
            }
        }
    }
    assert!(failures.is_empty() && operations > 900, "{operations} operations: {failures:#?}");
}

#[tokio::test]
#[ignore = "needs the folder that BONSAI_SHARED names"]
async fn the_geoparquet_test_files_hold_their_wkt() {
    let session = with_files();
    for kind in ["point", "linestring", "polygon", "multipoint", "multilinestring", "multipolygon"] {
        let [parquet, csv] =
            ["encoding_wkb.parquet", "wkt.csv"].map(|end| data(&format!("geoparquet/data-{kind}-{end}")));
        let read =
            session.run(&format!("SELECT col, ST_AsText(geometry) FROM '{}'", parquet.display())).await;
        let respaced = "replace(replace(geometry, ', ', ','), ' (', '(')";
        read.assert_rows(
            &session.run(&format!("SELECT col, {respaced} FROM '{}'", csv.display())).await,
            kind,
        );
    }
    let sql = format!(
        "SELECT name FROM '{}' WHERE ST_Contains(geometry, ST_Point(-100, 55, 4326))",
        data("geoparquet/example.parquet").display()
    );
    assert_eq!(session.run(&sql).await.text(), "Canada");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the folder that BONSAI_SHARED names"]
async fn natural_earth_is_the_same_in_every_encoding() {
    let session = with_files();
    let parquet = |name: &str, encoding: &str| {
        format!("'{}'", data(&format!("geo/natural-earth_{name}{encoding}.parquet")).display())
    };
    let mut answers = BTreeSet::new();
    for (first, second) in [("", "_geo"), ("_geo", "_native"), ("_native", "")] {
        let tables = format!("{} c JOIN {} p", parquet("countries", first), parquet("cities", second));
        let sql = format!(
            "SELECT c.name, p.name FROM {tables} ON ST_Contains(c.geometry, p.geometry) ORDER BY 1, 2"
        );
        answers.insert(session.check(Mode::Compiled, &sql).await.text());
    }
    assert!(answers.len() == 1 && answers.first().unwrap().contains("France Paris"));

    // The counts are those of GEOS, through shapely.
    for (name, file, rows) in [
        ("c", "ne_50m_admin_0_countries", "241"),
        ("u", "ne_50m_urban_areas", "2143"),
        ("a", "ne_10m_airports", "891"),
    ] {
        let file = data(&format!("geo/{file}.geojson"));
        session
            .run(&format!("CREATE TABLE {name} AS SELECT * FROM read_geojson('{}')", file.display()))
            .await;
        assert_eq!(session.run(&format!("SELECT count(geometry) FROM {name}")).await.text(), rows);
    }
    for (join, pairs) in [
        ("c JOIN a ON ST_Contains(c.geometry, a.geometry)", "823"),
        ("c JOIN u ON ST_Intersects(c.geometry, u.geometry)", "2222"),
    ] {
        assert_eq!(session.check(Mode::Auto, &format!("SELECT count(*) FROM {join}")).await.text(), pairs);
    }
}
