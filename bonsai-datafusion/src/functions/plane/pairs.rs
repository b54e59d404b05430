//! Predicates and distances of two geometries.

use std::sync::Arc;

use bonsai_index::internal::{Extent, Outline, PlaneShape};
use bonsai_planner::internal::{Metric, Relation};
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, Float64Builder, NullBufferBuilder,
    StringViewBuilder,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::not;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, exec_err, internal_err, plan_err};

use super::geometries::Geometries;
use super::well_known::quoted;
use crate::eval::as_strings;

/// Shapes on the sphere intersect if they are this near, as in PostGIS.
pub(crate) const METRES_TO_MEET: f64 = 1e-5;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum PlaneTest {
    Holds(Relation),
    /// Of the second geometry and the first.
    HoldsReversed(Relation),
    Disjoint,
    BoxesMeet,
    /// The intersection matrix, or whether it fits a pattern.
    Relate,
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
    pub(super) fn result_type(self, arguments: usize) -> DataType {
        match self {
            PlaneTest::Relate if arguments == 2 => DataType::Utf8View,
            PlaneTest::Distance(_) | PlaneTest::DistanceOnSphere => DataType::Float64,
            _ => DataType::Boolean,
        }
    }

    /// Whether it has a meaning for edges that are great arcs.
    pub(super) fn has_spherical_form(self) -> bool {
        use PlaneTest::*;
        matches!(
            self,
            Holds(Relation::Intersects)
                | Disjoint
                | WithinDistance
                | Distance(Metric::Least)
                | DistanceOnSphere
        )
    }

    pub(super) fn in_plane(self, pairs: PlanePairs, third: Option<&ArrayRef>) -> Result<ArrayRef> {
        match (self, third) {
            (PlaneTest::Holds(relation), _) => pairs.contacts(|[a, b]| a.relate(relation, b)),
            (PlaneTest::HoldsReversed(relation), _) => pairs.contacts(|[a, b]| b.relate(relation, a)),
            (PlaneTest::Disjoint, _) => {
                let meet = pairs.contacts(|[a, b]| a.relate(Relation::Intersects, b))?;
                Ok(Arc::new(not(meet.as_boolean())?))
            }
            (PlaneTest::BoxesMeet, _) => {
                pairs.contacts(|[a, b]| a.extent().zip(b.extent()).is_some_and(|(a, b)| a.meets(b)))
            }
            (PlaneTest::Distance(metric), _) => pairs.distances(|[a, b]| Ok(a.distance(metric, b))),
            (PlaneTest::WithinDistance, Some(limits)) => {
                pairs.within(limits, Extent::gap, |[a, b], limit| {
                    let boxes_allow = a.extent().zip(b.extent()).is_some_and(|(a, b)| a.gap(b) <= limit);
                    Ok(boxes_allow.then(|| a.distance(Metric::Least, b)).flatten())
                })
            }
            (PlaneTest::Before { or_at }, Some(names)) => {
                let names = as_strings(names)?;
                let axis_of = |row| names.is_valid(row).then(|| axis(names.value(row))).transpose();
                pairs.truths(|row, pair| Ok(axis_of(row)?.map(|axis| is_before(pair, axis, or_at))))
            }
            (PlaneTest::Relate, None) => {
                let (rows, mut all) = (pairs.rows, StringViewBuilder::with_capacity(pairs.rows));
                pairs.for_each(0..rows, |_, pair| {
                    all.append_option(pair.map(matrix));
                    Ok(())
                })?;
                Ok(Arc::new(all.finish()))
            }
            (PlaneTest::Relate, Some(patterns)) => {
                let patterns = as_strings(patterns)?;
                let pattern_of =
                    |row| patterns.is_valid(row).then(|| Pattern::new(patterns.value(row))).transpose();
                pairs.truths(|row, pair| Ok(pattern_of(row)?.map(|pattern| pattern.fits(&matrix(pair)))))
            }
            _ => internal_err!("{self:?} has no such form in the plane"),
        }
    }

    pub(super) fn on_sphere(
        self,
        name: &str,
        pairs: PlanePairs,
        third: Option<&ArrayRef>,
    ) -> Result<ArrayRef> {
        let distance = |[a, b]: Pair<'_>| {
            check_latitudes(name, a).and(check_latitudes(name, b)).map(|()| a.distance_on_sphere(b))
        };
        match (self, third) {
            (PlaneTest::WithinDistance, Some(limits)) => {
                pairs.within(limits, |_, _| 0.0, |pair, _| distance(pair))
            }
            (PlaneTest::Holds(_) | PlaneTest::Disjoint, _) => pairs.truths(|_, pair| {
                let meet = distance(pair)?.is_some_and(|distance| distance <= METRES_TO_MEET);
                Ok(Some(meet != (self == PlaneTest::Disjoint)))
            }),
            _ => pairs.distances(distance),
        }
    }
}

pub(super) struct PlanePairs {
    pub columns: [Geometries; 2],
    pub rows: usize,
}

impl PlanePairs {
    fn truths(self, compute: impl Fn(usize, Pair<'_>) -> Result<Option<bool>>) -> Result<ArrayRef> {
        let all = BooleanBuffer::new_set(self.rows);
        self.truths_among(&all, compute)
    }

    /// Of a test that fails unless the boxes meet.
    fn contacts(mut self, holds: impl Fn(Pair<'_>) -> bool) -> Result<ArrayRef> {
        let near = self.rows_not_apart(|_, a, b| !a.meets(b));
        self.truths_among(&near, |_, pair| Ok(Some(holds(pair))))
    }

    /// All rows but the points that `are_apart` from a constant. Most of a filter's rows end in this short loop.
    fn rows_not_apart(&mut self, are_apart: impl Fn(usize, Extent, Extent) -> bool) -> BooleanBuffer {
        let constant = (0..2).find_map(|at| Some((at, self.columns[at].constant_extent()?)));
        let apart = constant.map(|(at, extent)| {
            self.columns[1 - at].points_where(|row, point| are_apart(row, Extent::of_point(point), extent))
        });
        apart
            .filter(|apart| apart.len() == self.rows)
            .map_or_else(|| BooleanBuffer::new_set(self.rows), |apart| !&apart)
    }

    /// False in the other rows.
    fn truths_among(
        self,
        rows: &BooleanBuffer,
        compute: impl Fn(usize, Pair<'_>) -> Result<Option<bool>>,
    ) -> Result<ArrayRef> {
        let (mut truths, mut nulls) =
            (BooleanBufferBuilder::new(self.rows), NullBufferBuilder::new(self.rows));
        truths.append_n(self.rows, false);
        nulls.append_n_non_nulls(self.rows);
        self.for_each(rows.set_indices(), |row, pair| {
            match pair.map_or(Ok(None), |pair| compute(row, pair))? {
                Some(truth) => truths.set_bit(row, truth),
                None => nulls.set_bit(row, false),
            }
            Ok(())
        })?;
        Ok(Arc::new(BooleanArray::new(truths.finish(), nulls.finish())))
    }

    fn distances(self, compute: impl Fn(Pair<'_>) -> Result<Option<f64>>) -> Result<ArrayRef> {
        let (rows, mut all) = (self.rows, Float64Builder::with_capacity(self.rows));
        self.for_each(0..rows, |_, pair| pair.map_or(Ok(None), &compute).map(|one| all.append_option(one)))?;
        Ok(Arc::new(all.finish()))
    }

    /// `distance` may give `None` for one beyond the limit. It is never below the `floor` of the boxes.
    fn within(
        mut self,
        limits: &ArrayRef,
        floor: impl Fn(Extent, Extent) -> f64,
        distance: impl Fn(Pair<'_>, f64) -> Result<Option<f64>>,
    ) -> Result<ArrayRef> {
        let limits = limits.as_primitive::<Float64Type>();
        let near = self.rows_not_apart(|row, a, b| {
            limits.is_valid(row) && (0.0..floor(a, b)).contains(&limits.value(row))
        });
        self.truths_among(&near, |row, pair| match limits.value(row) {
            _ if limits.is_null(row) => Ok(None),
            limit if limit < 0.0 => {
                exec_err!("the distance in st_dwithin must not be negative, but is {limit}")
            }
            limit => Ok(Some(distance(pair, limit)?.is_some_and(|distance| distance <= limit))),
        })
    }

    /// A row has no pair where either geometry is NULL.
    #[inline]
    fn for_each(
        self,
        mut rows: impl Iterator<Item = usize>,
        mut see: impl FnMut(usize, Option<Pair<'_>>) -> Result<()>,
    ) -> Result<()> {
        let [mut first, mut second] = self.columns;
        rows.try_for_each(|row| see(row, first.borrowed(row)?.zip(second.borrowed(row)?).map(Pair::from)))
    }
}

pub(super) fn check_latitudes(name: &str, shape: PlaneShape<&Outline>) -> Result<()> {
    let mut latitudes = shape.extent().into_iter().flat_map(|extent| [extent.min.y, extent.max.y]);
    latitudes.find(|latitude| latitude.abs() > 90.0).map_or(Ok(()), |latitude| {
        exec_err!("{name} takes longitude and then latitude in degrees, and {latitude} is no latitude")
    })
}

fn matrix([a, b]: Pair<'_>) -> String {
    let symbol = |dimension: &Option<u8>| dimension.map_or('F', |dimension| char::from(b'0' + dimension));
    a.intersection_matrix(b).as_flattened().iter().map(symbol).collect()
}

/// What an intersection matrix must be, in capitals.
pub(crate) struct Pattern([u8; 9]);

impl Pattern {
    pub fn new(text: &str) -> Result<Self> {
        match <[u8; 9]>::try_from(text.to_ascii_uppercase().as_bytes()) {
            Ok(symbols) if symbols.iter().all(|symbol| b"TF*012".contains(symbol)) => Ok(Self(symbols)),
            _ => exec_err!(
                "the pattern of st_relate must be nine of T, F, *, 0, 1 and 2, not {}",
                quoted(text)
            ),
        }
    }

    fn fits(&self, matrix: &str) -> bool {
        let fits = |(&wanted, found)| wanted == found || wanted == b'*' || wanted == b'T' && found != b'F';
        self.0.iter().zip(matrix.bytes()).all(fits)
    }

    /// Whether only shapes that intersect can fit it.
    pub fn needs_contact(&self) -> bool {
        [0, 1, 3, 4].into_iter().any(|at| !b"F*".contains(&self.0[at]))
    }
}

fn is_before([a, b]: Pair<'_>, axis: usize, or_at: bool) -> bool {
    a.extent().zip(b.extent()).is_some_and(|(a, b)| {
        let (end, start) = (a.on_axis(axis).1, b.on_axis(axis).0);
        end < start || or_at && end == start
    })
}
