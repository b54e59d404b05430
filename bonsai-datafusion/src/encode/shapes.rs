//! Geometry and 3D shapes, as the fields that a tree holds for them.

use bonsai_index::internal::{Build, PlaneColumns, Summaries, Values};
use bonsai_planner::internal::PLANE_FIELDS;
use datafusion::arrow::array::{RecordBatch, new_empty_array};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::physical_expr::ScalarFunctionExpr;

use super::Part;
use crate::Expr;
use crate::eval::{concatenated, evaluate, guarded, slices};
use crate::functions::plane::{Action, Geometries, PlaneFunction};
use crate::functions::space::SolidKind;
use crate::tasks::index_error;

/// Stock spends at least this many times as long on a pair of shapes as on a pair of numbers.
pub(crate) const SHAPE_COST: usize = 30;
/// Rows read at a time, so that threads can share the work and it can be cancelled.
const SLICE: usize = 1 << 13;
const OUTLINE: usize = PLANE_FIELDS.len() - 1;

/// The expressions for a geometry's fields. Parsing changes no shape, so an index on
/// `ST_GeomFromWKB(b)` serves `b` too.
pub(crate) fn plane_fields(mut geometry: &Expr) -> [Expr; 5] {
    while let Some(call) = geometry.downcast_ref::<ScalarFunctionExpr>()
        && PlaneFunction::of(call.fun()).is_some_and(|function| matches!(function.action, Action::Parse(_)))
    {
        geometry = &call.args()[0];
    }
    std::array::from_fn(|index| Part::Plane(index).of(geometry))
}

pub(crate) fn is_shape_field(expr: &Expr) -> bool {
    matches!(Part::within(expr), Some((_, Part::Plane(_) | Part::Space(_))))
}

/// The kind of 3D shape that `expr` is the field of.
pub(crate) fn space_kind(expr: &Expr) -> Option<SolidKind> {
    if let (_, Part::Space(kind)) = Part::within(expr)? { Some(kind) } else { None }
}

/// What building a tree takes for each row of a 3D shape's field: two copies of its numbers, and its box.
pub(crate) fn space_bytes(expr: &Expr) -> usize {
    space_kind(expr).map_or(0, |kind| 2 * size_of::<f64>() * kind.form().numbers() + 64)
}

pub(crate) fn is_outline(expr: &Expr) -> bool {
    matches!(Part::within(expr), Some((_, Part::Plane(OUTLINE))))
}

/// What a tree keeps round the values of `expr`, if it keeps `volumes` round solids. No volume holds a ray.
pub(crate) fn enclosing(expr: &Expr, volumes: &Summaries) -> Summaries {
    match Part::within(expr) {
        Some((_, Part::Space(SolidKind::Ray))) => Summaries::default(),
        Some((_, Part::Space(_))) => volumes.clone(),
        Some((_, Part::Plane(_))) => Summaries::boxes(),
        _ => Summaries::interval(),
    }
}

/// Computes the fields of shapes, which are asked for in order. The first one parses the geometry.
pub(crate) struct ShapeValues<'a> {
    schema: &'a Schema,
    batches: &'a [RecordBatch],
    latest: Option<[Values; 5]>,
    is_lasting: bool,
}

impl<'a> ShapeValues<'a> {
    pub fn new(schema: &'a Schema, batches: &'a [RecordBatch]) -> Self {
        Self { schema, batches, latest: None, is_lasting: false }
    }

    /// For an index, which must know its size, and holds on to no computed column.
    pub fn lasting(self) -> Self {
        Self { is_lasting: true, ..self }
    }

    /// `None` if `expr` is no shape's field, or if its shape has failed already.
    pub fn of(&mut self, expr: &Expr, build: &Build) -> Result<Option<Values>> {
        let (geometry, index) = match Part::within(expr) {
            Some((geometry, Part::Plane(index))) => (geometry, index),
            Some((shape, Part::Space(kind))) => return self.in_space(shape, kind, build).map(Some),
            _ => return Ok(None),
        };
        if index == 0 {
            self.latest = None;
            self.latest = Some(self.compute(geometry, build)?);
        }
        Ok(self.latest.as_ref().map(|fields| fields[index].clone()))
    }

    fn in_space(&self, shape: &Expr, kind: SolidKind, build: &Build) -> Result<Values> {
        let shape = guarded(shape)?;
        let compute = |batch| build.check().map_err(index_error).and_then(|()| evaluate(&shape, batch));
        let arrays = self.batches.iter().map(compute).collect::<Result<Vec<_>>>()?;
        let all = if arrays.is_empty() { new_empty_array(&kind.data_type()) } else { concatenated(&arrays)? };
        Ok(kind.read(&all)?.into_values())
    }

    fn compute(&self, geometry: &Expr, build: &Build) -> Result<[Values; 5]> {
        let (field, geometry) = (geometry.return_field(self.schema)?, guarded(geometry)?);
        let slices = self.batches.iter().flat_map(|batch| slices(batch, SLICE));
        let read = |slice: &RecordBatch| {
            let geometries = Geometries::new(&field, &evaluate(&geometry, slice)?)?;
            let mut geometries = if self.is_lasting { geometries.detached() } else { geometries };
            let mut columns = PlaneColumns::with_capacity(slice.num_rows());
            for row in 0..slice.num_rows() {
                columns.push(geometries.shape(row)?);
            }
            Ok(columns)
        };
        let mut pieces: Vec<_> = slices.map(|slice| (slice, Ok(PlaneColumns::default()))).collect();
        let fill = |_, pieces: &mut [(RecordBatch, Result<PlaneColumns>)]| {
            pieces.iter_mut().for_each(|(slice, columns)| *columns = read(slice))
        };
        build.pieces(&mut pieces, 2 * SLICE, &fill).map_err(index_error)?;
        let mut all = PlaneColumns::with_capacity(self.batches.iter().map(RecordBatch::num_rows).sum());
        pieces.into_iter().try_for_each(|(_, columns)| columns.map(|columns| all.append(columns)))?;
        Ok(all.finish())
    }
}
