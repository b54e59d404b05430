//! Chooses the fastest answerer for a question about two standard shapes, or about one and a volume.

use std::sync::Arc;

use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Sphere, Triangle};
use bonsai_planner::internal::{Form, Lean, Question, SpaceAsk};

use super::batch::{Flipped, vectorised};
use super::convex::{Convex, box_covers, boxes_meet, slack, span};
use super::ray_slabs::RaySlabs;
use super::volume_bounds::{self, VolumeBounds};
use super::{Solid, SolidAnswerer, float_filter, with_shape};
use crate::lanes::greater;

/// `None` if there is none, as for a user's form.
pub(super) fn answerer(ask: SpaceAsk) -> Option<Arc<dyn SolidAnswerer>> {
    let [a, b] = ask.forms;
    let flipped = SpaceAsk { forms: [b, a], ..ask };
    let is_symmetric = ask.question.is_symmetric();
    let either_way = |find: &dyn Fn(SpaceAsk) -> Option<Arc<dyn SolidAnswerer>>| {
        find(ask).or_else(|| Some(Arc::new(Flipped(find(flipped).filter(|_| is_symmetric)?))))
    };
    match ask.lean {
        Lean::Exact => either_way(&filtered).or_else(|| general(ask)),
        _ => either_way(&bounding),
    }
}

fn general(SpaceAsk { question, forms, .. }: SpaceAsk) -> Option<Arc<dyn SolidAnswerer>> {
    let (first, second) = (Solid::reader(forms[0])?, Solid::reader(forms[1])?);
    let answer: fn(Solid, Solid) -> f64 = match question {
        Question::Intersects => |a, b| a.intersects(b).into(),
        Question::Covers => |a, b| a.covers(b).into(),
        Question::Contains => |a, b| a.contains(b).into(),
        Question::Touches => |a, b| a.touches(b).into(),
        Question::Equals => |a, b| (a.covers(b) && b.covers(a)).into(),
        Question::Distance => Solid::distance,
        Question::MaxDistance => |a, b| {
            let (a, b) = if a.rank() <= b.rank() { (a, b) } else { (b, a) };
            with_shape!(a, a => with_shape!(b, b => span(a, b)))
        },
        Question::Hit => |a, b| if let Solid::Ray(ray) = a { b.hit_by(ray) } else { f64::INFINITY },
        Question::Before { .. } => return None,
    };
    Some(Arc::new(move |a: &[f64], b: &[f64]| answer(first(a), second(b))))
}

/// Returns a [`vectorised`] answerer if one of the rows fits `$ask`.
macro_rules! table {
    ($ask:ident, $either:literal, $general:expr; $($question:pat => |$a:ident: $A:ty, $b:ident: $B:ty| $answer:expr;)*) => {$(
        if matches!(($ask.question, $ask.lean), $question) && $ask.forms == [Form::of::<$A>(), Form::of::<$B>()] {
            return Some(vectorised::<$A, $B, $either>(
                #[inline(always)]
                |$a: $A, $b: $B| f64::from($answer),
                $general,
            ));
        }
    )*};
}

fn filtered(ask: SpaceAsk) -> Option<Arc<dyn SolidAnswerer>> {
    use Question::*;
    use float_filter::{ball_distance, ball_meets, may_meet};
    table! { ask, true, general(ask)?;
        (Hit, _) => |a: Ray, b: Triangle| float_filter::hit_triangle(a, b);
        (Hit, _) => |a: Ray, b: Aabb| float_filter::hit_box(a, b);
        (Hit, _) => |a: Ray, b: Sphere| float_filter::hit_sphere(a, b);
        (Intersects, _) => |a: Segment, b: Triangle| float_filter::segment_meets_triangle(a, b);
        (Intersects, _) => |a: Triangle, b: Triangle| float_filter::triangles_meet(a, b);
        (Intersects, _) => |a: Triangle, b: Aabb| may_meet(a, b);
        (Intersects, _) => |a: Aabb, b: Aabb| boxes_meet(a, b);
        (Intersects, _) => |a: Aabb, b: Point3| boxes_meet(a, b.extent());
        (Intersects, _) => |a: Sphere, b: Triangle| ball_meets(a, b);
        (Intersects, _) => |a: Sphere, b: Aabb| ball_meets(a, b);
        (Intersects, _) => |a: Sphere, b: Sphere| ball_meets(a, b);
        (Intersects | Covers | Contains, _) => |a: Sphere, b: Point3| ball_meets(a, b);
        (Covers | Contains, _) => |a: Aabb, b: Point3| float_filter::box_holds(a, b);
        (Distance, _) => |a: Point3, b: Point3| ball_distance(Sphere::new(a, 0.0), b);
        (Distance, _) => |a: Point3, b: Segment| ball_distance(Sphere::new(a, 0.0), b);
        (Distance, _) => |a: Point3, b: Triangle| ball_distance(Sphere::new(a, 0.0), b);
        (Distance, _) => |a: Point3, b: Aabb| ball_distance(Sphere::new(a, 0.0), b);
        (Distance, _) => |a: Sphere, b: Point3| ball_distance(a, b);
        (Distance, _) => |a: Sphere, b: Triangle| ball_distance(a, b);
        (Distance, _) => |a: Sphere, b: Sphere| ball_distance(a, b);
    }
    None
}

fn bounding(ask: SpaceAsk) -> Option<Arc<dyn SolidAnswerer>> {
    use {Lean::*, Question::*};
    if ask == (SpaceAsk { question: Hit, lean: Under, forms: [Form::of::<Ray>(), Form::of::<Aabb>()] }) {
        return Some(Arc::new(RaySlabs));
    }
    table! { ask, false, safe(ask.lean);
        (Hit, Under) => |a: Ray, b: Sphere| volume_bounds::hit_sphere(a, b);
        (Covers, Under) => |a: Aabb, b: Aabb| box_covers(a, b.extent());
        (Covers, Under) => |a: Aabb, b: Sphere| box_covers(a, b.extent());
        (Covers, Under) => |a: Sphere, b: Aabb| volume_bounds::sphere_surrounds(a, b);
        (Covers, Under) => |a: Sphere, b: Sphere| volume_bounds::sphere_surrounds(a, b);
    }
    let shapes = [
        to_volume::<Point3>,
        to_volume::<Segment>,
        to_volume::<Ray>,
        to_volume::<Triangle>,
        to_volume::<Aabb>,
        to_volume::<Sphere>,
    ];
    shapes.into_iter().find_map(|find| find(ask))
}

fn to_volume<S: VolumeBounds>(ask: SpaceAsk) -> Option<Arc<dyn SolidAnswerer>> {
    use {Lean::*, Question::*};
    table! { ask, false, safe(ask.lean);
        (Intersects, Over) => |a: S, b: Aabb| a.may_meet_box(b);
        (Intersects, Over) => |a: S, b: Sphere| a.gap_to_sphere(b) <= slack(a, b);
        (Distance, Under) => |a: S, b: Aabb| greater(a.gap_to_box(b) - slack(a, b), 0.0);
        (Distance, Under) => |a: S, b: Sphere| greater(a.gap_to_sphere(b) - slack(a, b), 0.0);
        (MaxDistance, Over) => |a: S, b: Aabb| span(a, b) + slack(a, b);
        (MaxDistance, Over) => |a: S, b: Sphere| span(a, b) + slack(a, b);
    }
    // Here the volume comes first, and so the shapes are flipped.
    let ask = SpaceAsk { forms: [ask.forms[1], ask.forms[0]], ..ask };
    let may_be_covered = || {
        table! { ask, false, safe(ask.lean);
            (Covers, Over) => |a: S, b: Aabb| box_covers(b, a.extent());
            (Covers, Over) => |a: S, b: Sphere| a.furthest(b.centre) <= b.radius + slack(a, b);
        }
        None
    };
    Some(Arc::new(Flipped(may_be_covered()?)))
}

pub(super) fn safe(lean: Lean) -> Arc<dyn SolidAnswerer> {
    Arc::new(move |_: &[f64], _: &[f64]| lean.safe_answer())
}
