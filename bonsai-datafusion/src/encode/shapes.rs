//! Geometry as the fields that a tree holds for a shape.

use bonsai_index::internal::{Build, ShapeColumns, Values};
use bonsai_planner::internal::{Annotation, Field, SHAPE_FIELDS};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::physical_expr::ScalarFunctionExpr;

use super::Part;
use crate::Expr;
use crate::exec::{evaluate, guarded, index_error};
use crate::spatial::{Action, Geometries, SpatialFunction};

/// Rows read at a time, so that threads can share the work and it can be cancelled.
const SLICE: usize = 1 << 13;
const OUTLINE: usize = SHAPE_FIELDS.len() - 1;

/// The expressions for a geometry's fields. Parsing changes no shape, so an index on
/// `ST_GeomFromWKB(b)` serves `b` too.
pub(crate) fn shape_fields(mut geometry: &Expr) -> [Expr; 5] {
    while let Some(call) = geometry.downcast_ref::<ScalarFunctionExpr>()
        && SpatialFunction::of(call.fun()).is_some_and(|function| matches!(function.action, Action::Parse))
    {
        geometry = &call.args()[0];
    }
    std::array::from_fn(|index| Part::Shape(index).of(geometry))
}

pub(crate) fn is_shape_field(expr: &Expr) -> bool {
    matches!(Part::within(expr), Some((_, Part::Shape(_))))
}

pub(crate) fn is_outline(expr: &Expr) -> bool {
    matches!(Part::within(expr), Some((_, Part::Shape(OUTLINE))))
}

/// How a tree's spec says that it bounds `field`, which holds `expr`. One volume covers a shape's fields.
pub(crate) fn annotation(expr: &Expr, field: Field) -> Option<Annotation> {
    match is_shape_field(expr) {
        true => is_outline(expr).then_some(Annotation::Volume(field)),
        false => Some(Annotation::Bounds(field)),
    }
}

/// Computes the fields of shapes, which are asked for in order. The first one parses the geometry.
pub(crate) struct ShapeValues<'a> {
    schema: &'a Schema,
    batches: &'a [RecordBatch],
    latest: Option<[Values; 5]>,
}

impl<'a> ShapeValues<'a> {
    pub fn new(schema: &'a Schema, batches: &'a [RecordBatch]) -> Self {
        Self { schema, batches, latest: None }
    }

    /// `None` if `expr` is no shape's field, or if its shape has failed already.
    pub fn of(&mut self, expr: &Expr, build: &Build) -> Result<Option<Values>> {
        let Some((geometry, Part::Shape(index))) = Part::within(expr) else { return Ok(None) };
        if index == 0 {
            self.latest = None;
            self.latest = Some(self.compute(geometry, build)?);
        }
        Ok(self.latest.as_ref().map(|fields| fields[index].clone()))
    }

    fn compute(&self, geometry: &Expr, build: &Build) -> Result<[Values; 5]> {
        let (field, geometry) = (geometry.return_field(self.schema)?, guarded(geometry)?);
        let slices = self.batches.iter().flat_map(|batch| {
            (0..batch.num_rows())
                .step_by(SLICE)
                .map(|start| batch.slice(start, SLICE.min(batch.num_rows() - start)))
        });
        let read = |slice: &RecordBatch| {
            let (mut geometries, mut columns) =
                (Geometries::new(&field, &evaluate(&geometry, slice)?)?, ShapeColumns::default());
            (0..slice.num_rows())
                .try_for_each(|row| geometries.shape(row).map(|shape| columns.push(shape)))
                .map(|()| columns)
        };
        let mut pieces: Vec<_> = slices.map(|slice| (slice, Ok(ShapeColumns::default()))).collect();
        let fill = |_, pieces: &mut [(RecordBatch, Result<ShapeColumns>)]| {
            pieces.iter_mut().for_each(|(slice, columns)| *columns = read(slice))
        };
        build.pieces(&mut pieces, 2 * SLICE, &fill).map_err(index_error)?;
        let mut all = ShapeColumns::default();
        pieces.into_iter().try_for_each(|(_, columns)| columns.map(|columns| all.append(columns)))?;
        Ok(all.finish())
    }
}
