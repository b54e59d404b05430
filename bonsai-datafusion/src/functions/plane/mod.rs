//! Functions of geometry in the plane. Some hand 3D shapes to `space`.
//!
//! Each takes GeoArrow, WKB or WKT, and gives WKB. So all results have one type, and can share a column. It
//! relies on `space` and `eval`.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `well_known`, `column`, `geometries`, `rectangles` | Values in each encoding; columns as WKB, and as shapes |
//! | `crs`, `projection`, `georeference` | What a column's metadata says of its coordinates |
//! | `pairs`, `measures`, `accessors`, `validity`, `convert`, `delegated`, `construct`, `transform` | What functions compute |
//! | `catalogue`, `function`, `aggregates` | Their names and parameters, and how DataFusion plans and calls them |
//! | `spellings`, `lineage`, `checks` | Operators and types; where a value comes from; what a plan must not change |

mod accessors;
mod aggregates;
mod catalogue;
mod checks;
mod column;
mod construct;
mod convert;
mod crs;
mod delegated;
mod function;
mod geometries;
mod georeference;
mod lineage;
mod measures;
mod pairs;
mod projection;
mod rectangles;
mod spellings;
mod transform;
mod validity;
pub(crate) mod well_known;

pub(crate) use aggregates::{NOT_A_LIST, plane_aggregates};
pub(crate) use catalogue::{Action, Marking, parse_function, plane_function, plane_functions, plane_tests};
pub(crate) use checks::GeometryChecks;
pub use column::geometry_as_text;
pub(crate) use column::{as_wkb, is_geometry};
pub use construct::polygons_of_rings;
pub(crate) use construct::{Derivation, Gathering, Style};
pub(crate) use crs::Crs;
pub(crate) use function::PlaneFunction;
pub(crate) use geometries::Geometries;
pub use georeference::geometry_field;
pub(crate) use georeference::{Georeference, Merger};
pub(crate) use pairs::{METRES_TO_MEET, Pattern, PlaneTest, axis};
pub(crate) use spellings::{GeometryOperators, GeometryType, GeometryTypes};
