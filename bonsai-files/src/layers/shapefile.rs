//! A `.shp` file, with the `.dbf`, `.prj`, `.cpg` and `.shx` beside it.

use std::io::Cursor;

use bonsai_datafusion::internal::{Dimensions, Drawing, Vertex, WkbType, geometry_field, polygons_of_rings};
use datafusion::arrow::array::{BinaryViewBuilder, RecordBatch};
use shapefile::{NO_DATA, Patch, Point, PointM, PointZ, PolygonRing, Shape, ShapeReader};

use super::Reading;
use super::columns::batch_of;
use super::dbase::{Table, named_encoding};
use super::sources::Source;
use crate::Notify;

pub(super) fn read(source: &mut dyn Source, path: &str, notify: &Notify) -> Reading<RecordBatch> {
    let shapes = Cursor::new(source.required(path)?);
    // Only the index says where records are in a file that has been edited.
    let mut reader = match source.beside(path, "shx")? {
        Some(index) => ShapeReader::with_shx(shapes, &index[..])?,
        None => ShapeReader::new(shapes)?,
    };
    let attributes = source.beside(path, "dbf")?;
    let table = attributes.as_deref().map(Table::new).transpose()?;
    let liveness = table.as_ref().map(Table::liveness);
    let (mut geometries, mut count, mut rows) = (BinaryViewBuilder::new(), 0, 0);
    for shape in reader.iter_shapes() {
        let shape = shape.map_err(|error| format!("in shape {}, {error}", count + 1))?;
        if liveness.as_ref().is_none_or(|liveness| liveness.get(count) != Some(&false)) {
            geometries.append_option(drawing(&shape).map(|drawing| drawing.to_wkb()));
            rows += 1;
        }
        count += 1;
    }
    if let Some(records) = liveness.map(|liveness| liveness.len()).filter(|&records| records != count) {
        return Err(format!("it has {count} shapes, but its .dbf file has {records} records").into());
    }

    let mut text_of = |ending| -> Reading<_> {
        Ok(source
            .beside(path, ending)?
            .map(|bytes| String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned()))
    };
    let (crs, declared) = (text_of("prj")?, text_of("cpg")?.as_deref().and_then(named_encoding));
    let columns = match table {
        Some(table) => {
            let (encoding, is_guess) =
                declared.map_or_else(|| table.encoding(), |declared| (declared, false));
            if is_guess {
                notify(format!(
                    "the text of {path} is read as {}; a .cpg file beside it can name another encoding",
                    encoding.name()
                ));
            }
            table.columns(encoding)?
        }
        None => {
            notify(format!("{path} has no .dbf file beside it, and so no attributes"));
            Vec::new()
        }
    };
    batch_of(columns, Some((geometry_field("geometry", crs.as_deref()), geometries.finish())), rows)
}

trait Place {
    const HAS_Z: bool = false;

    /// Its m is NaN if it has none.
    fn vertex(&self) -> Vertex;
}

fn measure(m: f64) -> f64 {
    if m > NO_DATA { m } else { f64::NAN }
}

impl Place for Point {
    fn vertex(&self) -> Vertex {
        [self.x, self.y, 0.0, f64::NAN]
    }
}

impl Place for PointM {
    fn vertex(&self) -> Vertex {
        [self.x, self.y, 0.0, measure(self.m)]
    }
}

impl Place for PointZ {
    const HAS_Z: bool = true;

    fn vertex(&self) -> Vertex {
        [self.x, self.y, self.z, measure(self.m)]
    }
}

fn path(points: &[impl Place]) -> Vec<Vertex> {
    points.iter().map(Place::vertex).collect()
}

/// With the dimensions that its vertices have.
fn finished<P: Place>(drawing: Drawing) -> Drawing {
    let paths = drawing.members.iter().chain([&drawing]).flat_map(|single| &single.paths);
    let m = paths.flatten().any(|vertex| !vertex[3].is_nan());
    Drawing { dimensions: Dimensions { z: P::HAS_Z, m }, ..drawing }
}

fn point<P: Place>(point: &P) -> Drawing {
    finished::<P>(Drawing::new(WkbType::Point, vec![vec![point.vertex()]]))
}

fn points<P: Place>(points: &[P]) -> Drawing {
    finished::<P>(Drawing {
        kind: WkbType::MultiPoint,
        ..Drawing::collection(points.iter().map(point).collect())
    })
}

fn lines<P: Place>(parts: &[Vec<P>]) -> Drawing {
    let lines = parts.iter().map(|part| Drawing::new(WkbType::LineString, vec![path(part)]));
    finished::<P>(Drawing::simplest(lines.collect(), WkbType::LineString))
}

fn polygons<P: Place>(rings: &[PolygonRing<P>]) -> Drawing {
    let (shells, holes): (Vec<_>, Vec<_>) =
        rings.iter().partition(|ring| matches!(ring, PolygonRing::Outer(_)));
    let [shells, holes] =
        [shells, holes].map(|rings| rings.into_iter().map(|ring| path(ring.points())).collect());
    finished::<P>(polygons_of_rings(shells, holes))
}

/// A polygon for each face of a solid.
fn faces(patches: &[Patch]) -> Drawing {
    let mut faces: Vec<Vec<Vec<Vertex>>> = Vec::new();
    for patch in patches {
        let mut corners = path(patch.points());
        let triangle = |[a, b, c]: [Vertex; 3]| vec![vec![a, b, c, a]];
        match patch {
            Patch::TriangleStrip(_) => {
                faces.extend(corners.windows(3).map(|three| triangle([three[0], three[1], three[2]])))
            }
            Patch::TriangleFan(_) => {
                faces.extend(corners.windows(2).skip(1).map(|two| triangle([corners[0], two[0], two[1]])))
            }
            _ => {
                corners.extend(
                    corners.first().copied().filter(|first| first[..3] != corners[corners.len() - 1][..3]),
                );
                match faces.last_mut().filter(|_| matches!(patch, Patch::InnerRing(_) | Patch::Ring(_))) {
                    Some(face) => face.push(corners),
                    None => faces.push(vec![corners]),
                }
            }
        }
    }
    let faces = faces.into_iter().map(|rings| Drawing::new(WkbType::Polygon, rings));
    finished::<PointZ>(Drawing { kind: WkbType::MultiPolygon, ..Drawing::collection(faces.collect()) })
}

fn drawing(shape: &Shape) -> Option<Drawing> {
    Some(match shape {
        Shape::NullShape => return None,
        Shape::Point(shape) => point(shape),
        Shape::PointM(shape) => point(shape),
        Shape::PointZ(shape) => point(shape),
        Shape::Multipoint(shape) => points(shape.points()),
        Shape::MultipointM(shape) => points(shape.points()),
        Shape::MultipointZ(shape) => points(shape.points()),
        Shape::Polyline(shape) => lines(shape.parts()),
        Shape::PolylineM(shape) => lines(shape.parts()),
        Shape::PolylineZ(shape) => lines(shape.parts()),
        Shape::Polygon(shape) => polygons(shape.rings()),
        Shape::PolygonM(shape) => polygons(shape.rings()),
        Shape::PolygonZ(shape) => polygons(shape.rings()),
        Shape::Multipatch(shape) => faces(shape.patches()),
    })
}
