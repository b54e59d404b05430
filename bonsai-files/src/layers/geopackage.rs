//! GeoPackage, through SQLite. A layer is a table of features, or one of attributes alone.

use std::io::Write;

use bonsai_datafusion::internal::geometry_field;
use datafusion::arrow::array::{BinaryViewBuilder, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, OptionalExtension};

use super::columns::{Cell, Column, TIMESTAMP, batch_of};
use super::sources::Source;
use super::{Reading, chosen};

pub(super) fn read(source: &mut dyn Source, path: &str, layer: Option<&str>) -> Reading<RecordBatch> {
    if source.is_disk() {
        let path = std::fs::canonicalize(path).map_err(|error| error.to_string())?;
        return read_layer(&Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?, layer);
    }
    let folder = tempfile::tempdir()?;
    let copy = folder.path().join("copy.gpkg");
    std::fs::File::create(&copy)?.write_all(&source.required(path)?)?;
    read_layer(&Connection::open_with_flags(copy, OpenFlags::SQLITE_OPEN_READ_ONLY)?, layer)
}

fn read_layer(database: &Connection, wanted: Option<&str>) -> Reading<RecordBatch> {
    let tables = |kinds: &str| -> Reading<Vec<String>> {
        let sql = format!("SELECT table_name FROM gpkg_contents WHERE data_type IN ({kinds}) ORDER BY 1");
        Ok(database.prepare(&sql)?.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    };
    // Programs keep their styles in tables of attributes.
    let mut layers = tables("'features'")?;
    if wanted.is_some() || layers.is_empty() {
        layers = tables("'features', 'attributes', 'aspatial'")?;
    }
    let layer = &layers[chosen(&layers, wanted)?];
    let geometry = if tables("'features'")?.contains(layer) { geometry_of(database, layer)? } else { None };

    let mut described = database.prepare("SELECT name, type FROM pragma_table_info(?1)")?;
    let described = described.query_map([layer], |row| {
        Ok(Column::new(&row.get::<_, String>(0)?, declared(&row.get::<_, String>(1)?)))
    })?;
    let mut columns = described.collect::<Result<Vec<_>, _>>()?;
    columns
        .retain(|column| geometry.as_ref().is_none_or(|(name, _)| !column.name.eq_ignore_ascii_case(name)));
    let quoted = |name: &String| format!("\"{}\"", name.replace('"', "\"\""));
    let names = columns.iter().map(|column| &column.name).chain(geometry.iter().map(|(name, _)| name));
    let names = Vec::from_iter(names.map(|name| format!("t.{}", quoted(name)))).join(", ");
    let mut statement = database.prepare(&format!("SELECT {names} FROM {} AS t", quoted(layer)))?;

    let (mut found, mut shapes, mut rows) = (statement.query([])?, BinaryViewBuilder::new(), 0);
    while let Some(row) = found.next()? {
        rows += 1;
        for (at, column) in columns.iter_mut().enumerate() {
            column.cells.push(match row.get_ref(at)? {
                ValueRef::Null => Cell::Null,
                ValueRef::Integer(number) => Cell::Integer(number),
                ValueRef::Real(number) => Cell::Float(number),
                ValueRef::Text(text) => str::from_utf8(text)
                    .map_or_else(|_| Cell::Bytes(text.to_vec()), |text| Cell::Text(text.to_owned())),
                ValueRef::Blob(bytes) => Cell::Bytes(bytes.to_vec()),
            });
        }
        if geometry.is_some() {
            let blob = row.get_ref(columns.len())?.as_blob_or_null()?;
            let wkb = blob.map(|blob| {
                wkb_of(blob).ok_or_else(|| format!("row {rows} of {layer} has no GeoPackage geometry"))
            });
            shapes.append_option(wkb.transpose()?);
        }
    }
    batch_of(
        columns,
        geometry.map(|(name, crs)| (geometry_field(&name, crs.as_deref()), shapes.finish())),
        rows,
    )
}

/// Its column's name, and its reference system.
fn geometry_of(database: &Connection, layer: &str) -> Reading<Option<(String, Option<String>)>> {
    let sql = "SELECT column_name, CASE
            WHEN upper(organization) = 'EPSG' AND organization_coordsys_id > 0 THEN 'EPSG:' || organization_coordsys_id
            WHEN srs_id > 0 AND definition <> 'undefined' AND definition NOT LIKE 'LOCAL_CS[\"Undefined%' THEN definition END
        FROM gpkg_geometry_columns LEFT JOIN gpkg_spatial_ref_sys USING (srs_id) WHERE table_name = ?1 COLLATE NOCASE";
    Ok(database.query_row(sql, [layer], |row| Ok((row.get(0)?, row.get(1)?))).optional()?)
}

fn declared(kind: &str) -> DataType {
    match kind.split('(').next().unwrap_or_default().trim().to_uppercase().as_str() {
        "BOOLEAN" => DataType::Boolean,
        "TINYINT" | "SMALLINT" | "MEDIUMINT" => DataType::Int32,
        "INT" | "INTEGER" => DataType::Int64,
        "FLOAT" | "DOUBLE" | "REAL" => DataType::Float64,
        "DATE" => DataType::Date32,
        "DATETIME" => TIMESTAMP,
        "BLOB" => DataType::BinaryView,
        _ => DataType::Null,
    }
}

/// What follows the header, whose flags say how long its box is.
fn wkb_of(blob: &[u8]) -> Option<&[u8]> {
    let [b'G', b'P', _, flags, _, _, _, _, rest @ ..] = blob else { return None };
    rest.get(*[0, 32, 48, 48, 64].get(usize::from(flags >> 1 & 7))?..)
}
