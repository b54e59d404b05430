//! Shapes in the plane, and the exact tests on them.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `outline` | A shape that is prepared once: its paths, and a hierarchy of boxes on its edges |
//! | `edges` | Searches of that hierarchy |
//! | `site`, `star` | What a shape looks like round a point, in exact arithmetic |
//! | `relate`, `measure`, `sphere` | Predicates and distances of two shapes |
//! | `probe` | Answers kernels' questions |
//!
//! SQL functions and kernels call the same tests. Each test starts from the boxes and edges that
//! pruning goes by, so the two agree on invalid shapes too.

mod edges;
mod extent;
mod measure;
mod outline;
mod probe;
mod relate;
mod site;
mod sphere;
mod star;

use std::sync::Arc;

use geo::Coord;

pub use extent::Extent;
pub use outline::{Outline, Role, ShapeBuilder};
pub(crate) use probe::answer;
pub use sphere::EARTH_RADIUS;

/// The outlines that a column's numbers stand for, counting from 1.
pub type Outlines = Arc<[Arc<Outline>]>;

/// A set of points, whose coordinates are at most `LARGEST_COORDINATE` in size.
#[derive(Debug, Clone, Copy)]
pub enum Shape<O = Arc<Outline>> {
    Empty,
    Point(Coord),
    /// It has two points or more.
    Outline(O),
}

impl Shape {
    /// Empty if a coordinate is NaN.
    pub fn point(x: f64, y: f64) -> Self {
        if x.is_nan() || y.is_nan() { Shape::Empty } else { Shape::Point(Coord { x, y }) }
    }

    pub fn borrowed(&self) -> Shape<&Outline> {
        match self {
            Shape::Empty => Shape::Empty,
            Shape::Point(point) => Shape::Point(*point),
            Shape::Outline(outline) => Shape::Outline(outline),
        }
    }
}

impl Shape<&Outline> {
    pub fn extent(self) -> Option<Extent> {
        match self {
            Shape::Empty => None,
            Shape::Point(point) => Some(Extent::of_point(point)),
            Shape::Outline(outline) => Some(outline.extent()),
        }
    }
}
