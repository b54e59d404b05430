//! Coordinate reference systems and curved edges: a right value, or an error that names the cause.

use std::path::Path;

use bonsai_sql_tests::Session;
use datafusion::parquet::file::metadata::KeyValue;
use datafusion::parquet::file::properties::WriterProperties;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::parquet::{open, write};
use crate::spatial_files::geo_entry;

/// Writes `g`, which has `shape` in one row. With a null `description`, the file has no `geo` entry.
async fn save(path: &Path, shape: &str, mut description: Value) {
    let entry = description.as_object_mut().map(|column| {
        column.insert("encoding".to_owned(), "WKB".into());
        vec![KeyValue::new("geo".to_owned(), json!({"columns": {"g": column}}).to_string())]
    });
    let properties = WriterProperties::builder().set_key_value_metadata(entry);
    write(&Session::default(), &format!("SELECT ST_AsBinary('{shape}') AS g"), path, properties).await;
}

async fn holding(shape: &str, description: Value) -> (Session, TempDir) {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    save(&folder.path().join("t.parquet"), shape, description).await;
    open(&session, "t", &folder.path().join("t.parquet")).await;
    (session, folder)
}

async fn answer(session: &Session, sql: &str) -> Result<String, String> {
    session.try_run(sql).await.map(|outcome| outcome.text()).map_err(|error| error.to_string())
}

async fn assert_refused(session: &Session, sql: &str, cause: &str) {
    let outcome = answer(session, sql).await;
    assert!(outcome.as_ref().is_err_and(|error| error.contains(cause)), "{sql}: {outcome:?}");
}

const GEOGRAPHIC: &str = r#"DATUM["d",SPHEROID["s",6378137,298.257223563]],PRIMEM["Greenwich",0],UNIT["Degree",0.0174532925199433]"#;

#[tokio::test]
async fn every_usual_spelling_names_one_system() {
    let degrees = [
        json!("CRS84"),
        json!("crs:84"),
        json!("OGC:CRS84"),
        json!(" epsg:4326 "),
        json!("WGS 84"),
        json!("srid:4326"),
        json!("4326"),
        json!(4326),
        json!("urn:ogc:def:crs:OGC:1.3:CRS84"),
        json!("urn:x-ogc:def:crs:EPSG:6.6:4326"),
        json!("https://www.opengis.net/def/crs/OGC/0/CRS84"),
        json!("http://www.opengis.net/gml/srs/epsg.xml#4326"),
        json!("+proj=longlat +datum=WGS84 +no_defs"),
        json!(format!(r#"GEOGCS["GCS_WGS_1984",{GEOGRAPHIC}]"#)),
        json!(format!("GEOGCS[\"x\",{GEOGRAPHIC},\n  AUTHORITY[\"EPSG\", \"4326\"]\n]")),
        json!({"type": "GeographicCRS", "name": "WGS 84 (CRS84)"}),
        json!({"id": {"authority": "OGC", "code": "CRS84"}}),
    ];
    let mercator =
        [json!("http://www.opengis.net/def/crs/EPSG/0/3857"), json!("SRID:3857"), json!("+init=epsg:3857")];
    let none = [json!("srid:0"), json!("EPSG:0"), json!(0), json!(""), json!(null)];
    for (spellings, fits) in
        [(&degrees[..], [true, false]), (&mercator, [false, true]), (&none, [true, true])]
    {
        for crs in spellings {
            let (session, _folder) = holding("POINT(1 2)", json!({"crs": crs})).await;
            for (srid, fits) in [4326, 3857].into_iter().zip(fits) {
                let outcome =
                    answer(&session, &format!("SELECT ST_Equals(g, ST_Point(1, 2, {srid})) FROM t")).await;
                assert_eq!(outcome.is_ok(), fits, "{crs} and {srid}: {outcome:?}");
            }
        }
    }
}

#[tokio::test]
async fn distance_on_the_sphere_takes_only_degrees() {
    let projected = format!(r#"PROJCS["Mine",GEOGCS["g",{GEOGRAPHIC}],PROJECTION["Mercator"],UNIT["m",1]]"#);
    let in_degrees = json!({"type": "GeographicCRS", "name": "Mine"});
    for (crs, refusal) in [
        (json!("EPSG:4269"), None),
        (json!("EPSG:4979"), None),
        (json!("ESRI:104199"), None),
        (json!("EPSG:8449"), None),
        (json!("+proj=lonlat +ellps=GRS80"), None),
        (json!("local"), None),
        (json!({"type": "BoundCRS", "source_crs": in_degrees}), None),
        (json!("EPSG:27700"), Some("EPSG:27700")),
        // In grads, and from the Earth's centre.
        (json!("EPSG:4807"), Some("EPSG:4807")),
        (json!("EPSG:4978"), Some("EPSG:4978")),
        (json!("EPSG:7405"), Some("EPSG:7405")),
        (json!("EPSG:900913"), Some("EPSG:900913")),
        (json!("ESRI:54009"), Some("ESRI:54009")),
        (json!("+proj=utm +zone=31"), Some("UTM")),
        (json!(projected), Some("MINE")),
        (json!({"type": "ProjectedCRS", "name": "Mine"}), Some("'Mine'")),
    ] {
        let (session, _folder) = holding("POINT(0 0)", json!({"crs": crs})).await;
        let sql = "SELECT round(ST_DistanceSphere('POINT(1 0)', g)) FROM t";
        match refusal {
            Some(name) => assert_refused(&session, sql, name).await,
            None => assert_eq!(answer(&session, sql).await.unwrap(), "111195.0", "{crs}"),
        }
    }
}

#[tokio::test]
async fn a_planar_measure_refuses_just_the_curved_edges_that_it_would_misread() {
    let shapes = [
        "POINT(1 2)",
        "MULTIPOINT(0 0,9 9)",
        "LINESTRING(0 0,9 9)",
        "POLYGON((0 0,9 0,0 9,0 0))",
        "LINESTRING(170 0,-170 0)",
    ];
    let refusals = [
        ("ST_ConvexHull", "xxxxx"),
        ("ST_Union", "xxxxx"),
        ("ST_Centroid", "-xxxx"),
        ("ST_XMin", "----x"),
        ("ST_XMax", "----x"),
        ("ST_YMin", "--xxx"),
        ("ST_YMax", "--xxx"),
        ("ST_Envelope", "--xxx"),
        ("ST_IsValid", "--xxx"),
        ("ST_IsValidReason", "--xxx"),
        ("ST_NPoints", "-----"),
    ];
    for (at, shape) in shapes.into_iter().enumerate() {
        let (session, _folder) = holding(shape, json!({"edges": "spherical"})).await;
        for (function, refused) in refusals {
            let planar = answer(&session, &format!("SELECT {function}(ST_GeomFromWKB(g, 4326)) FROM t"))
                .await
                .unwrap();
            for argument in ["g", "ST_GeomFromWKB(g)"] {
                let sql = format!("SELECT {function}({argument}) FROM t");
                match refused.as_bytes()[at] {
                    b'x' => assert_refused(&session, &sql, "are spherical").await,
                    _ => assert_eq!(answer(&session, &sql).await.unwrap(), planar, "{sql}: {shape}"),
                }
            }
        }
    }
}

#[tokio::test]
async fn a_value_stays_in_its_space_where_datafusion_drops_its_mark() {
    let (curved, _folder) = holding("LINESTRING(0 0,9 9)", json!({"edges": "spherical"})).await;
    let (projected, _other) = holding("POINT(1 2)", json!({"crs": "EPSG:3857"})).await;
    for query in [
        "SELECT ?(coalesce(g, g)) FROM t",
        "SELECT ?(CASE WHEN random() < 2 THEN g END) FROM t",
        "SELECT ?((SELECT g FROM t LIMIT 1))",
        "SELECT ?(h) FROM (SELECT (SELECT g FROM t LIMIT 1) AS h) WHERE random() < 2",
        "SELECT ?(min(g)) FROM t",
        "SELECT ?(g::bytea) FROM t",
        "SELECT ?(h) FROM (SELECT unnest(array_agg(g)) AS h FROM t)",
        "SELECT ?(h) FROM (SELECT n, max(g) AS h FROM t, (SELECT 1 AS n) GROUP BY n) WHERE n > 0",
        "SELECT ?(h) FROM (SELECT max(g) OVER () AS h FROM t UNION ALL SELECT NULL) JOIN range(1) ON true",
        "SELECT ?(ST_GeomFromWKB(nullif(g, NULL))) FROM t",
        "SELECT d FROM (SELECT coalesce(g, g) AS h FROM t) a, LATERAL (SELECT ?(a.h) AS d FROM range(1))",
        "SELECT (SELECT ?(a.h) FROM range(1)) FROM (SELECT coalesce(g, g) AS h FROM t) a",
        "SELECT ?(d.geom) FROM t, ST_Dump(coalesce(g, g)) d",
        "SELECT ?(ST_MakeLine(array_reverse([g]))) FROM t",
        "SELECT ?(s['b']) FROM (SELECT named_struct('a', ST_Point(1, 1, 27700), 'b', g) AS s FROM t)",
    ] {
        assert_refused(&curved, &query.replace('?', "ST_Envelope"), "spherical").await;
        let metres = answer(&curved, &query.replace('?', "ST_Length")).await.unwrap();
        assert!(metres.lines().any(|line| line.starts_with("1412")), "{query}: {metres}");
        assert_refused(&projected, &query.replace("?(", "ST_DistanceSphere('POINT(0 0)', "), "3857").await;
        assert_refused(&projected, &query.replace("?(", "ST_Distance(ST_Point(0, 0, 4326), "), "3857").await;
        projected.run(&query.replace("?(", "ST_Distance(ST_Point(0, 0, 3857), ")).await;
    }
    assert_refused(&projected, "SELECT coalesce(g, g)::geography FROM t", "3857").await;
    assert_refused(&projected, "SELECT g::geometry(Point, 4326) FROM t", "3857").await;
    assert_refused(&projected, "SELECT coalesce(g, g)::geometry <-> ST_Point(0, 0, 4326) FROM t", "3857")
        .await;
    assert_refused(&curved, "SELECT ST_Union(coalesce(g, g)) OVER () FROM t", "spherical").await;
    assert_refused(&curved, "SELECT ST_Envelope(ST_SetSRID(coalesce(g, g), 4326)) FROM t", "spherical").await;
    projected.run("CREATE TABLE degrees AS SELECT ST_Point(1, 2, 4326) AS g").await;
    projected.run("CREATE TABLE metres AS SELECT * FROM t").await;
    for query in
        ["SELECT g FROM ? UNION ALL SELECT coalesce(g, g) FROM t", "INSERT INTO ? SELECT min(g) FROM t"]
    {
        assert_refused(&projected, &query.replace('?', "degrees"), "3857").await;
        projected.run(&query.replace('?', "metres")).await;
    }
    curved.run("SELECT ST_Length(ST_GeomFromWKB(min(g), 4326)), ST_Length(ST_AsBinary(min(g))) FROM t").await;
}

#[tokio::test]
async fn every_file_of_a_folder_must_be_in_one_space_whenever_it_came() {
    let wkt =
        |name: &str| json!({"crs": format!(r#"PROJCS["{name}",UNIT["metre",1,AUTHORITY["EPSG","9001"]]]"#)});
    for (first, second, cause) in [
        (json!({"crs": "EPSG:3857"}), json!({"crs": "EPSG:27700"}), "27700"),
        (json!({}), json!({"edges": "spherical"}), "curved"),
        (wkt("one"), wkt("other"), "OTHER"),
    ] {
        let (session, folder) = (Session::default(), TempDir::new().unwrap());
        session.run("SET datafusion.runtime.list_files_cache_limit = '0K'").await;
        for plain in 0..6 {
            save(&folder.path().join(format!("{plain}.parquet")), "POINT(1 2)", Value::Null).await;
        }
        save(&folder.path().join("first.parquet"), "POINT(1 2)", first).await;
        open(&session, "t", &folder.path().join("")).await;
        assert_eq!(session.run("SELECT sum(ST_X(g)) FROM t").await.text(), "7.0");

        save(&folder.path().join("second.parquet"), "POINT(1 2)", second).await;
        assert_refused(&session, "SELECT ST_X(g) FROM t", cause).await;
        let create =
            format!("CREATE EXTERNAL TABLE u STORED AS PARQUET LOCATION '{}/'", folder.path().display());
        assert_refused(&session, &create, cause).await;
    }
}

#[tokio::test]
async fn a_written_system_is_projjson_wherever_that_is_known() {
    let custom = r#"PROJCRS["Mine",BASEGEOGCRS["x",DATUM["d",ELLIPSOID["e",6378137,298.257]]],CONVERSION["y",METHOD["m"]],CS[Cartesian,2]]"#;
    for (crs, name) in [
        ("urn:ogc:def:crs:EPSG::27700", Some("OSGB36 / British National Grid")),
        (custom, Some("Mine")),
        ("urn:ogc:def:crs:OGC::CRS84h", None),
    ] {
        let (session, folder) = holding("POINT(1 2)", json!({"crs": crs})).await;
        let path = folder.path().join("copy.parquet");
        session.run(&format!("COPY t TO '{}'", path.display())).await;
        let written = &geo_entry(&path.to_string_lossy()).unwrap()["columns"]["g"]["crs"];
        match name {
            Some(name) => assert!(
                written["name"] == name && written["base_crs"]["coordinate_system"].is_object(),
                "{written}"
            ),
            None => assert_eq!(written, "OGC:CRS84h"),
        }
        open(&session, "copy", &path).await;
        assert_eq!(session.run("SELECT ST_Equals(t.g, copy.g) FROM t, copy").await.text(), "true");
    }
}
