//! Moves geometry between reference systems, through `proj-core`. x is always the longitude or the easting.
//!
//! As in PROJ, each vertex gets the most accurate shift of datum whose area holds it. No grid files are read.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock, OnceLock};

use datafusion::arrow::array::{Array, ArrayRef, BinaryViewArray};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use parking_lot::Mutex;
use proj_core::{
    AxisOrder, CoordinateOperationMetadata, CrsDef, GeographicCrsDef, HelmertParams, OperationMethod,
    SelectionOptions, Transform,
};

use super::column::written;
use super::crs::Crs;
use super::well_known::Drawing;

/// A shift with no grid stands in for one with a grid only if it is stated to be this accurate.
const METRES_WITHOUT_GRID: f64 = 5.0;
/// A longitude that passes the antimeridian by less than this stays on its side, as in PROJ.
const DEGREES_OF_ROUNDING: f64 = 1e-9;
const WEB_MERCATOR: i32 = 3857;
const MOST_KEPT: usize = 64;

pub(super) fn transformed(wkb: &BinaryViewArray, from: &Crs, to: &Crs) -> Result<ArrayRef> {
    let (is_same, degrees) = (from.identity() == to.identity(), Crs::longitude_latitude());
    let is_for_web = to.srid() == WEB_MERCATOR && !is_same;
    let target = if is_for_web { &degrees } else { to };
    let projector =
        (from.identity() != target.identity()).then(|| Projector::kept(from, target)).transpose()?;
    let moved = |point: (f64, f64)| {
        let point = projector.as_ref().map_or(Ok(point), |projector| projector.moved(point))?;
        if is_for_web { web_mercator(point) } else { Ok(point) }
    };
    written(wkb.len(), |row, out| {
        if wkb.is_valid(row) {
            let mut drawing = Drawing::read(wkb.value(row))?;
            drawing.try_for_each_vertex(&mut |vertex| {
                if !vertex[0].is_nan() && !vertex[1].is_nan() {
                    (vertex[0], vertex[1]) = moved((vertex[0], vertex[1]))?;
                }
                Ok(())
            })?;
            *out = drawing.to_wkb();
        }
        Ok(wkb.is_valid(row))
    })
}

fn wrapped(longitude: f64) -> f64 {
    match longitude.abs() <= 180.0 + DEGREES_OF_ROUNDING {
        true => longitude.clamp(-180.0, 180.0),
        false => (longitude + 180.0).rem_euclid(360.0) - 180.0,
    }
}

/// `proj-core` refuses latitudes beyond 85 degrees, which any map of the world has.
fn web_mercator((x, y): (f64, f64)) -> Result<(f64, f64)> {
    const RADIUS: f64 = 6_378_137.0;
    if !x.is_finite() || y.abs() > 90.0 + DEGREES_OF_ROUNDING {
        return exec_err!(
            "st_transform cannot take ({x} {y}) to EPSG:{WEB_MERCATOR}: that is no longitude and latitude"
        );
    }
    Ok((RADIUS * wrapped(x).to_radians(), RADIUS * y.clamp(-90.0, 90.0).to_radians().tan().asinh()))
}

struct System {
    label: String,
    text: String,
    definition: CrsDef,
}

impl System {
    fn new(crs: &Crs) -> Result<Self> {
        let (label, text) = (crs.label(), crs.for_projection());
        match proj_wkt::parse_crs(&text) {
            Ok(definition) => Ok(Self { label, text, definition }),
            Err(error) => exec_err!("st_transform does not know the reference system {label}: {error}"),
        }
    }

    /// Between x and y, and the order of its own axes.
    fn ordered(&self, (a, b): (f64, f64)) -> (f64, f64) {
        if self.definition.axis_order() == Some(AxisOrder::NorthEast) { (b, a) } else { (a, b) }
    }
}

struct Projector {
    from: System,
    to: System,
    /// For the points that no shift's area holds.
    general: Result<Transform, String>,
    /// The most accurate first. Each is `None` if it cannot run.
    shifts: Vec<(CoordinateOperationMetadata, OnceLock<Option<Transform>>)>,
    /// To the longitudes and latitudes that the areas are in, unless the source is in those.
    unprojection: Option<Transform>,
    back: OnceLock<Option<Transform>>,
}

fn metres_of(shift: &CoordinateOperationMetadata) -> f64 {
    shift.accuracy.map_or(f64::INFINITY, |accuracy| accuracy.meters)
}

fn moves_nothing(shift: &CoordinateOperationMetadata) -> bool {
    match shift.id.and_then(proj_core::lookup_operation).map(|operation| operation.method) {
        Some(OperationMethod::Helmert { params }) => params == HelmertParams::identity(),
        method => matches!(method, Some(OperationMethod::Identity)),
    }
}

/// EPSG lists no shift between WGS 84 and some modern datums, such as China's. They share its ellipsoid's size and centre.
fn unshifted([from, to]: &[Option<CrsDef>; 2]) -> Option<Transform> {
    let (wgs84, both) = (proj_core::lookup_epsg(4326)?.datum().clone(), [from.clone()?, to.clone()?]);
    let is_modern =
        |system: &CrsDef| system.datum().ellipsoid().semi_major_axis() == wgs84.ellipsoid().semi_major_axis();
    let applies =
        both.iter().all(is_modern) && both.iter().any(|system| system.datum().epsg() == wgs84.epsg());
    let [from, to] = both.map(|system| system.with_datum(wgs84.clone()));
    Transform::from_crs_defs(&from, &to).ok().filter(|_| applies)
}

impl Projector {
    fn kept(from: &Crs, to: &Crs) -> Result<Arc<Self>> {
        static KEPT: LazyLock<Mutex<HashMap<[String; 2], Arc<Projector>>>> = LazyLock::new(Mutex::default);
        let (key, mut kept) = ([from, to].map(Crs::for_projection), KEPT.lock());
        if !kept.contains_key(&key) {
            if kept.len() >= MOST_KEPT {
                kept.clear();
            }
            kept.insert(key.clone(), Arc::new(Self::new(System::new(from)?, System::new(to)?)));
        }
        Ok(Arc::clone(&kept[&key]))
    }

    fn new(from: System, to: System) -> Self {
        let general = between(&from, &to, SelectionOptions::default().with_wgs84_pivot());
        let horizontal = [&from, &to].map(|system| system.definition.horizontal_crs());
        let mut shifts = match &horizontal {
            [Some(a), Some(b)] if !a.datum().same_datum(b.datum()) => {
                proj_core::operation_candidates_between(a, b).unwrap_or_default()
            }
            _ => Vec::new(),
        };
        let general =
            general.or_else(|reason| unshifted(&horizontal).filter(|_| shifts.is_empty()).ok_or(reason));
        // A shift that a definition declares has no number, and then comes before all others.
        let is_declared =
            general.as_ref().is_ok_and(|general| general.selected_operation().name.starts_with("Parsed"));
        shifts.retain(|shift| !is_declared && shift.id.is_some() && !shift.deprecated);
        let size = |shift: &CoordinateOperationMetadata| {
            let area = shift.area_of_use.as_ref();
            area.map_or(f64::MAX, |area| {
                (area.east - area.west + 360.0 * f64::from(area.east < area.west)) * (area.north - area.south)
            })
        };
        // Of equals, PROJ takes one that moves nothing, or else the last by name.
        shifts.sort_by_cached_key(|shift| Reverse((moves_nothing(shift), shift.name.clone())));
        shifts.sort_by(|a, b| metres_of(a).total_cmp(&metres_of(b)).then(size(a).total_cmp(&size(b))));
        let projected = horizontal[0].as_ref().filter(|source| source.is_projected());
        let unprojection = projected.and_then(|source| {
            let degrees = CrsDef::Geographic(GeographicCrsDef::new(0, source.datum().clone(), ""));
            let base = source.base_geographic_crs_epsg().and_then(proj_core::lookup_epsg).unwrap_or(degrees);
            Transform::from_crs_defs(source, &base).ok()
        });
        shifts.retain(|_| projected.is_none() || unprojection.is_some());
        Self {
            from,
            to,
            general,
            shifts: shifts.into_iter().map(|shift| (shift, OnceLock::new())).collect(),
            unprojection,
            back: OnceLock::new(),
        }
    }

    fn moved(&self, point: (f64, f64)) -> Result<(f64, f64)> {
        let is_in_degrees = |system: &System| system.definition.as_geographic().is_some();
        let given =
            self.from.ordered(if is_in_degrees(&self.from) { (wrapped(point.0), point.1) } else { point });
        let degrees = match &self.unprojection {
            Some(unprojection) if !self.shifts.is_empty() => {
                unprojection.convert(given).map_err(|error| self.failure(point, error))?
            }
            _ => point,
        };
        let transform = self.transform_at(degrees).map_err(|reason| self.failure(point, reason))?;
        match self.to.ordered(transform.convert(given).map_err(|error| self.failure(point, error))?) {
            (x, y) if is_in_degrees(&self.to) && (x.abs() - 180.0).abs() <= DEGREES_OF_ROUNDING => {
                Ok((self.side_of_antimeridian(given, y).unwrap_or(x), y))
            }
            (x, y) if x.is_finite() && y.is_finite() => Ok((x, y)),
            _ => Err(self.failure(point, "it lies outside the projection")),
        }
    }

    /// Which of -180 and 180 leads back to the `given` point, on a map that is cut there.
    fn side_of_antimeridian(&self, given: (f64, f64), latitude: f64) -> Option<f64> {
        let back = self.back.get_or_init(|| {
            between(&self.to, &self.from, SelectionOptions::default().with_wgs84_pivot()).ok()
        });
        let [west, east] = [-1.0, 1.0].map(|side| {
            let (a, b) = back.as_ref()?.convert(self.to.ordered((side * (180.0 - 1e-6), latitude))).ok()?;
            Some((a - given.0).hypot(b - given.1))
        });
        Some(if 2.0 * west? < east? { -180.0 } else { 180.0 })
    }

    fn transform_at(&self, degrees: (f64, f64)) -> Result<&Transform, String> {
        let holds = |shift: &CoordinateOperationMetadata| {
            shift.area_of_use.as_ref().is_none_or(|area| area.contains_point(degrees.into()))
        };
        let mut with_grid = None;
        let direct = self.shifts.iter().filter(|(shift, _)| holds(shift)).find_map(|(shift, transform)| {
            with_grid = with_grid.or(shift.uses_grids.then_some(shift));
            let made =
                || between(&self.from, &self.to, SelectionOptions::default().with_operation(shift.id?)).ok();
            transform.get_or_init(|| (!shift.uses_grids).then(made)?).as_ref()
        });
        let transform = direct.map_or(self.general.as_ref(), Ok);
        let used = transform.ok().map(Transform::selected_operation);
        let is_good =
            |used: &CoordinateOperationMetadata| !used.uses_grids && metres_of(used) <= METRES_WITHOUT_GRID;
        match with_grid.or(used.filter(|used| used.uses_grids)) {
            Some(needed) if !used.is_some_and(|used| is_good(used) && (direct.is_some() || holds(used))) => {
                Err(format!(
                    "it needs the datum grid of '{}', and Bonsai has no grids; for a rougher shift, give a PROJ string with +towgs84",
                    needed.name
                ))
            }
            _ => transform.map_err(String::clone),
        }
    }

    fn failure(&self, (x, y): (f64, f64), reason: impl std::fmt::Display) -> DataFusionError {
        exec_datafusion_err!(
            "st_transform cannot take ({x} {y}) from {} to {}: {reason}",
            self.from.label,
            self.to.label
        )
    }
}

fn between(from: &System, to: &System, options: SelectionOptions) -> Result<Transform, String> {
    proj_wkt::transform_from_crs_strings_horizontal_with_selection_options(&from.text, &to.text, options)
        .map_err(|error| error.to_string())
}
