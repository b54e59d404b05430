//! Predicates and distances of two geometries.

use std::sync::Arc;

use bonsai_index::internal::{Outline, PlaneShape};
use bonsai_planner::internal::{Metric, Relation};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::{Result, exec_err, plan_err};

use super::{Geometries, Georeference};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum PlaneTest {
    Holds(Relation),
    /// Of the second geometry and the first.
    HoldsReversed(Relation),
    Disjoint,
    Before {
        or_at: bool,
    },
    WithinDistance,
    Distance(Metric),
    DistanceOnSphere,
}

pub(crate) fn axis(name: &str) -> Result<usize> {
    match name {
        "x" | "X" => Ok(0),
        "y" | "Y" => Ok(1),
        _ => plan_err!("the axis must be 'x' or 'y', not '{}'", name.escape_debug()),
    }
}

type Pair<'a> = [PlaneShape<&'a Outline>; 2];

impl PlaneTest {
    pub(super) fn result_type(self) -> DataType {
        match self {
            PlaneTest::Distance(_) | PlaneTest::DistanceOnSphere => DataType::Float64,
            _ => DataType::Boolean,
        }
    }

    /// An error unless the function of this `name` means something in the georeferences of `a` and `b`.
    pub(super) fn check_georeferences(self, name: &str, a: &Field, b: &Field) -> Result<()> {
        let (first, second) = (Georeference::of(a), Georeference::of(b));
        first.check_goes_with(&format!("in {name}, {}", a.name()), &second, b.name())?;
        [(first, a), (second, b)].iter().try_for_each(|(georeference, field)| match self {
            PlaneTest::DistanceOnSphere => georeference.check_is_in_degrees(name, field.name()),
            _ => georeference.check_is_planar(name, field.name()),
        })
    }

    pub(super) fn compute(self, fields: &[FieldRef], arrays: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let column = |at: usize| Geometries::new(&fields[at], &arrays[at]);
        let pairs = PlanePairs { columns: [column(0)?, column(1)?], rows };
        match self {
            PlaneTest::Holds(relation) => pairs.truths(|_, [a, b]| Ok(Some(a.relate(relation, b)))),
            PlaneTest::HoldsReversed(relation) => pairs.truths(|_, [a, b]| Ok(Some(b.relate(relation, a)))),
            PlaneTest::Disjoint => pairs.truths(|_, [a, b]| Ok(Some(!a.relate(Relation::Intersects, b)))),
            PlaneTest::Distance(metric) => pairs.distances(|[a, b]| Ok(a.distance(metric, b))),
            PlaneTest::DistanceOnSphere => pairs.distances(distance_on_sphere),
            PlaneTest::WithinDistance => {
                let limits = arrays[2].as_primitive::<Float64Type>();
                pairs.truths(|row, pair| {
                    limits.is_valid(row).then(|| is_within(pair, limits.value(row))).transpose()
                })
            }
            PlaneTest::Before { or_at } => {
                let names = cast(&arrays[2], &DataType::Utf8View)?;
                let axis_of =
                    |row| names.is_valid(row).then(|| axis(names.as_string_view().value(row))).transpose();
                pairs.truths(|row, pair| Ok(axis_of(row)?.map(|axis| is_before(pair, axis, or_at))))
            }
        }
    }
}

struct PlanePairs {
    columns: [Geometries; 2],
    rows: usize,
}

impl PlanePairs {
    fn truths(self, compute: impl Fn(usize, Pair<'_>) -> Result<Option<bool>>) -> Result<ArrayRef> {
        Ok(Arc::new(self.map(compute).collect::<Result<BooleanArray>>()?))
    }

    fn distances(self, compute: impl Fn(Pair<'_>) -> Result<Option<f64>>) -> Result<ArrayRef> {
        Ok(Arc::new(self.map(|_, pair| compute(pair)).collect::<Result<Float64Array>>()?))
    }

    /// NULL where either geometry is.
    fn map<T>(
        mut self,
        compute: impl Fn(usize, Pair<'_>) -> Result<Option<T>>,
    ) -> impl Iterator<Item = Result<Option<T>>> {
        (0..self.rows).map(move |row| match (self.columns[0].shape(row)?, self.columns[1].shape(row)?) {
            (Some(a), Some(b)) => compute(row, [a.borrowed(), b.borrowed()]),
            _ => Ok(None),
        })
    }
}

fn distance_on_sphere([a, b]: Pair<'_>) -> Result<Option<f64>> {
    let latitudes =
        [a, b].into_iter().filter_map(PlaneShape::extent).flat_map(|extent| [extent.min.y, extent.max.y]);
    match latitudes.into_iter().find(|latitude| latitude.abs() > 90.0) {
        Some(latitude) => exec_err!(
            "st_distancesphere takes longitude and then latitude in degrees, and {latitude} is no latitude"
        ),
        None => Ok(a.distance_on_sphere(b)),
    }
}

fn is_within([a, b]: Pair<'_>, limit: f64) -> Result<bool> {
    if limit < 0.0 {
        return exec_err!("the distance in st_dwithin must not be negative, but is {limit}");
    }
    let boxes_allow = a.extent().zip(b.extent()).is_some_and(|(a, b)| a.gap(b) <= limit);
    Ok(boxes_allow && a.distance(Metric::Least, b).is_some_and(|distance| distance <= limit))
}

fn is_before([a, b]: Pair<'_>, axis: usize, or_at: bool) -> bool {
    a.extent().zip(b.extent()).is_some_and(|(a, b)| {
        let (end, start) = (a.on_axis(axis).1, b.on_axis(axis).0);
        end < start || or_at && end == start
    })
}
