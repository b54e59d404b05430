//! What a shape in space is: the public traits, and a shape's type as a value. The tests on shapes are in `bonsai-index`.

mod primitives;

use std::any::TypeId;
use std::fmt;
use std::hash::{Hash, Hasher};

pub use primitives::{Aabb, Point3, Ray, Segment, Sphere, Triangle};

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

/// A shape's type, as a value.
#[derive(Clone, Copy)]
pub struct Form(&'static Description);

struct Description {
    id: TypeId,
    name: &'static str,
    numbers: usize,
    hull: Hull,
}

type Hull = fn(&[f64], &mut dyn FnMut(Sphere));

/// What rules may take for granted about the shapes of a form.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Nature {
    /// No volume holds one.
    Ray,
    /// They hold no volume.
    Thin,
    Full,
    /// A user's, whose relations are whichever were supplied.
    Foreign,
}

impl Form {
    pub const fn of<S: Shape>() -> Self {
        Self(
            const {
                assert!(0 < S::NUMBERS && S::NUMBERS <= MOST_NUMBERS, "a shape has from 1 to 32 numbers");
                &Description {
                    id: TypeId::of::<S>(),
                    name: S::NAME,
                    numbers: S::NUMBERS,
                    hull: |numbers, ball| S::from_numbers(numbers).hull(ball),
                }
            },
        )
    }

    #[inline]
    pub fn is<S: Shape>(self) -> bool {
        self.0.id == TypeId::of::<S>()
    }

    pub fn name(self) -> &'static str {
        self.0.name
    }

    #[inline]
    pub fn numbers(self) -> usize {
        self.0.numbers
    }

    #[inline]
    pub fn hull(self, numbers: &[f64], ball: &mut dyn FnMut(Sphere)) {
        (self.0.hull)(numbers, ball);
    }

    pub fn nature(self) -> Nature {
        if self.is::<Ray>() {
            Nature::Ray
        } else if self.is::<Point3>() || self.is::<Segment>() || self.is::<Triangle>() {
            Nature::Thin
        } else if self.is::<Sphere>() || self.is::<Aabb>() {
            Nature::Full
        } else {
            Nature::Foreign
        }
    }
}

impl PartialEq for Form {
    fn eq(&self, other: &Self) -> bool {
        self.0.id == other.0.id
    }
}

impl Eq for Form {}

impl Hash for Form {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.id.hash(state);
    }
}

impl fmt::Debug for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
