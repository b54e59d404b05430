//! GeoJSON files. It relies on `functions::plane` for their geometry.

mod read;
mod write;

pub use read::read_geojson;
pub(crate) use write::GeoJsonFormat;
