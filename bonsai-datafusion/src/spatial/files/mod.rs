//! Files of geometry.

mod geojson;
mod geoparquet;
mod parquet_footer;
mod properties;

pub(super) use geojson::ReadGeoJson;
pub(super) use geoparquet::GeoParquetFactory;
