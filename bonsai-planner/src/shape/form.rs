//! A shape's type, as a value.

use std::any::TypeId;
use std::fmt;
use std::hash::{Hash, Hasher};

use super::{Aabb, MOST_NUMBERS, Point3, Ray, Segment, Shape, Sphere, Triangle};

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
