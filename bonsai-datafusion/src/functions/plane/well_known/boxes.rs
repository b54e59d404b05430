//! What tests need of a value in WKB: its box at once, and its paths if the box does not settle them.

use bonsai_index::internal::{Extent, PlaneShapeBuilder, Role, greater, lesser};
use datafusion::common::Result;

use super::{Coordinates, Dimensions, Visitor, WkbType, visit};

pub(crate) struct Boxed {
    least: [f64; 2],
    greatest: [f64; 2],
    pub has_nan: bool,
    /// The holes of an empty shell count for nothing.
    lacks_shell: bool,
    /// As `Encoded` has it.
    pub sole_path: Option<(Role, u32)>,
    /// The address where the value ends, until a path has been seen.
    end: Option<usize>,
}

impl Boxed {
    /// It checks the value's structure too.
    #[inline]
    pub fn of(wkb: &[u8]) -> Result<Self> {
        let (least, greatest) = ([f64::INFINITY; 2], [f64::NEG_INFINITY; 2]);
        let end = Some(wkb.as_ptr_range().end.addr());
        let mut boxed = Self { least, greatest, has_nan: false, lacks_shell: false, sole_path: None, end };
        visit(wkb, &mut boxed).map(|()| boxed)
    }

    /// `None` if it counts as empty.
    #[inline]
    pub fn extent(&self) -> Option<Extent> {
        let is_some = !self.has_nan && self.least[0] <= self.greatest[0];
        is_some.then(|| Extent { min: self.least.into(), max: self.greatest.into() })
    }

    /// The size of its largest coordinate, leaving out NaN. It is negative if there is none.
    #[inline]
    pub fn magnitude(&self) -> f64 {
        Extent { min: self.least.into(), max: self.greatest.into() }.magnitude()
    }
}

impl Visitor for Boxed {
    #[inline]
    fn path(&mut self, role: Role, coordinates: Coordinates<'_>) {
        self.sole_path = self.end.take().and_then(|end| Some((role, coordinates.ending_at(end)?)));
        if role != Role::Hole {
            self.lacks_shell = coordinates.in_plane().next().is_none();
        }
        let (mut least, mut greatest, mut has_nan) = (self.least, self.greatest, self.has_nan);
        coordinates.for_each_in_plane(|vertex| {
            least = [0, 1].map(|axis| lesser(vertex[axis], least[axis]));
            greatest = [0, 1].map(|axis| greater(vertex[axis], greatest[axis]));
            has_nan |= vertex[0].is_nan() | vertex[1].is_nan();
        });
        self.has_nan = has_nan;
        if !self.lacks_shell {
            (self.least, self.greatest) = (least, greatest);
        }
    }
}

pub(crate) fn trace(wkb: &[u8], builder: &mut PlaneShapeBuilder) -> Result<()> {
    visit(wkb, builder)
}

impl Visitor for PlaneShapeBuilder {
    fn open(&mut self, kind: WkbType, _: Dimensions, _: bool) {
        if kind == WkbType::GeometryCollection {
            self.mark_as_collection();
        }
    }

    fn path(&mut self, role: Role, coordinates: Coordinates<'_>) {
        self.add(role, coordinates.in_plane());
    }
}
