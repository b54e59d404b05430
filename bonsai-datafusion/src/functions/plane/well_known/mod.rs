//! WKB, WKT and GeoJSON's geometry. It works on single values, and relies on nothing else in this crate.
//!
//! The `wkb` and `wkt` crates do not say where a fault is, and `wkt` neither limits nesting nor
//! handles an empty member, as in `MULTIPOINT((1 2), EMPTY)`.

mod binary;
mod boxes;
mod drawing;
mod geojson;
mod text;

use datafusion::common::{DataFusionError, exec_datafusion_err};

pub(crate) use binary::{Coordinates, Visitor, Writer, plain_copy, plain_point, visit, walk};
pub(crate) use boxes::{Boxed, trace};
pub use drawing::{Drawing, Vertex};
pub(crate) use geojson::{GeoJsonWkb, print_geojson};
pub(crate) use text::{parse_wkt, print_wkt};

/// How many collections may lie one inside another.
const DEEPEST: usize = 32;
/// An error quotes this many characters, to tell which row it is about.
const QUOTED: usize = 60;

/// Numbered as in WKB, and named as in GeoJSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[allow(missing_docs)]
pub enum WkbType {
    Point = 1,
    LineString,
    Polygon,
    MultiPoint,
    MultiLineString,
    MultiPolygon,
    GeometryCollection,
}

impl WkbType {
    const ALL: [(WkbType, &str); 7] = [
        (WkbType::Point, "POINT"),
        (WkbType::LineString, "LINESTRING"),
        (WkbType::Polygon, "POLYGON"),
        (WkbType::MultiPoint, "MULTIPOINT"),
        (WkbType::MultiLineString, "MULTILINESTRING"),
        (WkbType::MultiPolygon, "MULTIPOLYGON"),
        (WkbType::GeometryCollection, "GEOMETRYCOLLECTION"),
    ];

    pub(crate) fn name(self) -> &'static str {
        WkbType::ALL[self as usize - 1].1
    }

    /// `None` for a collection.
    pub(crate) fn dimension(self) -> Option<u8> {
        (self != WkbType::GeometryCollection).then(|| (self as u8 - 1) % 3)
    }

    /// The kind of a multi-shape's members.
    pub fn member(self) -> Option<WkbType> {
        match self {
            WkbType::MultiPoint => Some(WkbType::Point),
            WkbType::MultiLineString => Some(WkbType::LineString),
            WkbType::MultiPolygon => Some(WkbType::Polygon),
            _ => None,
        }
    }
}

/// What each vertex has beyond x and y.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Dimensions {
    pub z: bool,
    pub m: bool,
}

impl Dimensions {
    pub(crate) fn union(self, other: Self) -> Self {
        Self { z: self.z || other.z, m: self.m || other.m }
    }

    pub(crate) fn count(self) -> usize {
        2 + usize::from(self.z) + usize::from(self.m)
    }
}

#[derive(Debug)]
pub(crate) struct Fault {
    /// In bytes.
    offset: usize,
    pub reason: String,
}

impl Fault {
    pub fn in_wkb(self, wkb: &[u8]) -> DataFusionError {
        let start: String = wkb.iter().take(QUOTED / 2).map(|byte| format!("{byte:02x}")).collect();
        let (Fault { offset, reason }, more) = (self, if wkb.len() > QUOTED / 2 { "..." } else { "" });
        exec_datafusion_err!(
            "malformed WKB at byte {offset} of the {}-byte value X'{start}{more}': {reason}",
            wkb.len()
        )
    }

    fn in_wkt(self, text: &str) -> DataFusionError {
        let position = text.char_indices().take_while(|(at, _)| *at < self.offset).count() + 1;
        exec_datafusion_err!("malformed WKT at character {position} of {}: {}", quoted(text), self.reason)
    }
}

/// The start of some text, for an error.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(QUOTED) {
        Some((end, _)) => format!("'{}...'", text[..end].escape_debug()),
        None => format!("'{}'", text.escape_debug()),
    }
}
