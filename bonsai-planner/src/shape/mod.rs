//! What a shape in three dimensions is. The tests on shapes are in `bonsai-index`.

mod form;
mod standard;

pub use form::{Form, Nature};
pub use standard::{Aabb, Point3, Ray, Segment, Sphere, Triangle};

/// The most numbers that a shape has.
pub const MOST_NUMBERS: usize = 32;

/// Exact tests multiply six coordinates, and would overflow beyond this.
pub const LARGEST_NUMBER: f64 = 1e50;

/// A volume is wider than its shapes by this share of their greatest coordinate, and by [`LEAST_MARGIN`].
/// That absorbs the rounding of tests on it, and puts its shapes in its interior.
pub const MARGIN: f64 = 1.0 / (1u64 << 40) as f64;
/// The square of less than this underflows.
pub const LEAST_MARGIN: f64 = 1e-150;

/// A closed set of points in space that a few numbers describe.
///
/// No number may be larger than 1e50. A shape with a NaN is empty, and no function of yours sees it.
pub trait Shape: Copy + Send + Sync + 'static {
    /// What errors and printed programs call it.
    const NAME: &'static str;

    /// How many numbers describe it, from 1 to 32.
    const NUMBERS: usize;

    /// `numbers` has [`Shape::NUMBERS`] elements.
    fn from_numbers(numbers: &[f64]) -> Self;

    /// Undoes [`Shape::from_numbers`].
    fn to_numbers(&self, numbers: &mut [f64]);

    /// Gives some balls whose convex hull holds the shape, such as its corners with a radius of 0.
    ///
    /// Every [`Volume`] is made from these, so a tighter hull prunes more. A shape with no end gives
    /// a ball of infinite radius.
    fn hull(&self, ball: impl FnMut(Sphere));
}

/// A convex shape that a tree stores for each node, to hold all the shapes beneath.
pub trait Volume: Shape {
    /// One that holds all of `balls`, of which there is at least one.
    ///
    /// The balls have been widened by about 1e-12 of their greatest coordinate, so ordinary rounding
    /// here, or in a relation of the volume, loses no row.
    fn around(balls: impl Iterator<Item = Sphere> + Clone) -> Self;
}
