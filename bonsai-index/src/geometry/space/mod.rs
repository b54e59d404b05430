//! Shapes in space, and the answers to the planner's questions about them. No number may exceed 1e50, so nothing overflows.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `exact_flats`, `exact_spheres`, `relate` | Exact predicates of any two standard shapes, and where a ray hits |
//! | `convex`, `closest` | Distances, in floating point |
//! | `float_filter` | Branch-free answers for 16 rows, where rounding cannot change them |
//! | `volume_bounds`, `ray_slabs` | Branch-free answers for 16 volumes, which err only one way |
//! | `batch` | Runs any of those for a kernel |
//! | `dispatch`, `relations` | Say which function answers which question |

mod batch;
mod closest;
mod convex;
mod dispatch;
mod exact_flats;
mod exact_spheres;
mod float_filter;
mod ray_slabs;
mod relate;
mod relations;
mod volume_bounds;

use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Shape, Sphere, Triangle, Volume};
use bonsai_planner::internal::{Form, MOST_NUMBERS};

pub use batch::SolidAnswerer;
pub(crate) use batch::answer_one_by_one;
pub use closest::closest_point;
use convex::Convex;
pub(crate) use convex::union;
pub use relations::{Relations, standard_answerer};

/// Room for any shape's numbers.
pub(crate) type Numbers = [f64; MOST_NUMBERS];

/// Any of the standard shapes.
#[derive(Debug, Clone, Copy)]
enum Solid {
    Point(Point3),
    Segment(Segment),
    Ray(Ray),
    Triangle(Triangle),
    Box(Aabb),
    Sphere(Sphere),
}

type Reader = fn(&[f64]) -> Solid;

/// Runs `$body` with `$shape` as the shape inside a [`Solid`].
macro_rules! with_shape {
    ($solid:expr, $shape:ident => $body:expr) => {
        match $solid {
            Solid::Point($shape) => $body,
            Solid::Segment($shape) => $body,
            Solid::Ray($shape) => $body,
            Solid::Triangle($shape) => $body,
            Solid::Box($shape) => $body,
            Solid::Sphere($shape) => $body,
        }
    };
}
use with_shape;

impl Solid {
    /// `None` for a user's form.
    fn reader(form: Form) -> Option<Reader> {
        let readers: [(Form, Reader); 6] = [
            (Form::of::<Point3>(), |numbers| Solid::Point(Shape::from_numbers(numbers))),
            (Form::of::<Segment>(), |numbers| Solid::Segment(Shape::from_numbers(numbers))),
            (Form::of::<Ray>(), |numbers| Solid::Ray(Shape::from_numbers(numbers))),
            (Form::of::<Triangle>(), |numbers| Solid::Triangle(Shape::from_numbers(numbers))),
            (Form::of::<Aabb>(), |numbers| Solid::Box(Shape::from_numbers(numbers))),
            (Form::of::<Sphere>(), |numbers| Solid::Sphere(Shape::from_numbers(numbers))),
        ];
        readers.into_iter().find(|(standard, _)| *standard == form).map(|(_, reader)| reader)
    }

    fn extent(self) -> Aabb {
        with_shape!(self, shape => shape.extent())
    }

    fn nearest(self, to: Point3) -> Point3 {
        with_shape!(self, shape => shape.nearest(to))
    }

    /// Tests take the lesser shape first.
    fn rank(self) -> u8 {
        match self {
            Solid::Point(_) => 0,
            Solid::Segment(_) => 1,
            Solid::Ray(_) => 2,
            Solid::Triangle(_) => 3,
            Solid::Box(_) => 4,
            Solid::Sphere(_) => 5,
        }
    }
}

/// Finds the box round a shape of `form`. A sphere's is rounded.
pub(crate) fn extent_of(form: Form) -> impl Fn(&[f64]) -> Aabb + Send + Sync + Copy {
    let reader = Solid::reader(form);
    move |numbers| match reader {
        Some(read) => read(numbers).extent(),
        None => {
            let mut extent = Aabb::around(std::iter::empty());
            form.hull(numbers, &mut |ball| extent = union(extent, ball.extent()));
            extent
        }
    }
}
