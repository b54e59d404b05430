//! A column's shapes. Points and boxes come straight from the WKB, and the rest only when a test needs it.

use std::sync::Arc;

use bonsai_index::internal::{Encoded, Extent, Outline, PlaneShape};
use bonsai_planner::internal::LARGEST_COORDINATE;
use datafusion::arrow::array::{Array, ArrayRef, BinaryViewArray, ByteView};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::Field;
use datafusion::common::{HashMap, Result, exec_err};
use geo::Coord;

use super::column::{as_wkb, row_of};
use super::well_known::{Boxed, plain_point, print_wkt, quoted, trace};

const FEW_OUTLINES: usize = 256;

/// A value is prepared once, however many rows view it.
pub(crate) struct Geometries {
    wkb: BinaryViewArray,
    outlines: Vec<Arc<Outline>>,
    /// For each view, its place among those.
    places: HashMap<u128, usize>,
    /// The last row that had an outline, and its place.
    latest: Option<(usize, usize)>,
    is_detached: bool,
}

/// `None` if it counts as empty. An error if it is malformed, or too large for exact tests.
#[inline]
pub(super) fn extent_of(wkb: &[u8]) -> Result<Option<Extent>> {
    Ok(checked(wkb)?.extent())
}

#[inline]
fn checked(wkb: &[u8]) -> Result<Boxed> {
    let boxed = Boxed::of(wkb)?;
    if boxed.magnitude() > LARGEST_COORDINATE {
        return exec_err!("{} has a coordinate beyond {LARGEST_COORDINATE:e}", quoted(&print_wkt(wkb)?));
    }
    Ok(boxed)
}

#[inline(always)]
fn usual_point(wkb: &[u8]) -> Option<Coord> {
    let is_near = |[x, y]: &[f64; 2]| (x.abs() <= LARGEST_COORDINATE) & (y.abs() <= LARGEST_COORDINATE);
    plain_point(wkb).filter(is_near).map(Coord::from)
}

impl Geometries {
    pub fn new(field: &Field, array: &ArrayRef) -> Result<Self> {
        as_wkb(field, array).map(Self::of_wkb)
    }

    pub(super) fn of_wkb(wkb: BinaryViewArray) -> Self {
        let (outlines, places) = Default::default();
        Self { wkb, outlines, places, latest: None, is_detached: false }
    }

    /// Its shapes will be prepared at once, and will not keep the column alive.
    pub fn detached(self) -> Self {
        Self { is_detached: true, ..self }
    }

    /// `None` for NULL. A column of one row stands for a constant.
    #[inline]
    pub fn shape(&mut self, row: usize) -> Result<Option<PlaneShape>> {
        self.read(row, Arc::clone)
    }

    #[inline]
    pub(super) fn borrowed(&mut self, row: usize) -> Result<Option<PlaneShape<&Outline>>> {
        self.read(row, |outline| &**outline)
    }

    #[inline(always)]
    fn read<'a, O>(
        &'a mut self,
        row: usize,
        hold: impl Fn(&'a Arc<Outline>) -> O,
    ) -> Result<Option<PlaneShape<O>>> {
        let Some(row) = row_of(&self.wkb, row) else { return Ok(None) };
        if let Some(point) = usual_point(self.wkb.value(row)) {
            return Ok(Some(PlaneShape::Point(point)));
        }
        let shape = match self.latest {
            Some((latest, place)) if latest == row => PlaneShape::Outline(place),
            _ => self.find(row)?,
        };
        Ok(Some(match shape {
            PlaneShape::Empty => PlaneShape::Empty,
            PlaneShape::Point(point) => PlaneShape::Point(point),
            PlaneShape::Outline(place) => PlaneShape::Outline(hold(&self.outlines[place])),
        }))
    }

    /// The box of a constant that is neither NULL nor empty.
    pub(super) fn constant_extent(&mut self) -> Option<Extent> {
        (self.wkb.len() == 1).then(|| self.borrowed(0).ok()??.extent())?
    }

    /// Which rows are points in the usual layout that pass `test`.
    #[inline]
    pub(super) fn points_where(&self, test: impl Fn(usize, Coord) -> bool) -> BooleanBuffer {
        let column = &self.wkb;
        let passes = |row| usual_point(column.value(row)).is_some_and(|point| test(row, point));
        let passed = BooleanBuffer::collect_bool(column.len(), passes);
        column.nulls().map_or_else(|| passed.clone(), |nulls| &passed & nulls.inner())
    }

    fn find(&mut self, row: usize) -> Result<PlaneShape<usize>> {
        let (column, view) = (&self.wkb, self.wkb.views()[row]);
        let repeated = || self.latest.filter(|&(latest, _)| column.value(latest) == column.value(row));
        if let Some(place) = self.places.get(&view).copied().or_else(|| Some(repeated()?.1)) {
            return Ok(PlaneShape::Outline(place));
        }
        let boxed = checked(column.value(row))?;
        let outline = match boxed.extent() {
            None => return Ok(PlaneShape::Empty),
            Some(Extent { min, max }) if min == max => return Ok(PlaneShape::Point(min)),
            Some(extent) => {
                // Two vertices are too long for a view to hold.
                let ByteView { buffer_index, offset, length, .. } = view.into();
                let bytes = column.data_buffers()[buffer_index as usize]
                    .slice_with_length(offset as usize, length as usize);
                Outline::deferred(
                    extent,
                    Encoded {
                        bytes,
                        trace: |wkb, builder| _ = trace(wkb, builder),
                        sole_path: boxed.sole_path,
                    },
                )
            }
        };
        let place = self.outlines.len();
        // Once a few have been distinct, most will be.
        self.places.reserve(if place == FEW_OUTLINES { column.len() - row } else { 0 });
        self.outlines.push(Arc::new(if self.is_detached { outline.detached() } else { outline }));
        self.places.insert(view, place);
        self.latest = Some((row, place));
        Ok(PlaneShape::Outline(place))
    }

    /// The start of a row's WKT.
    pub fn quote(&self, row: usize) -> Result<String> {
        Ok(quoted(&print_wkt(self.wkb.value(row))?))
    }
}
