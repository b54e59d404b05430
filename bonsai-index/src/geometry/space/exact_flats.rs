//! Exact tests on shapes with flat sides.
//!
//! One shape is written as `start + u * first + v * second`, and the other as linear limits on a point.
//! They meet if some `u` and `v` satisfy all the limits, which Fourier-Motzkin elimination decides. So
//! coplanar, collinear and touching shapes need no cases of their own. No shape here is degenerate.

use std::cmp::Ordering;

use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Triangle};

use super::Solid;
use crate::geometry::exact::{Arithmetic, Vector};
use crate::geometry::vector::{each, length, minus, rescaled, size};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Must {
    BeZero,
    NotBeNegative,
    BePositive,
}

/// Says what `terms[0] + terms[1] * u + terms[2] * v` must be.
#[derive(Clone)]
struct Limit<N> {
    terms: [N; 3],
    must: Must,
    /// Set for a box's sides. Two opposite ones never conflict, but rounded numbers cannot show it.
    axis: Option<usize>,
}

struct Patch<N> {
    start: Point3,
    steps: Vec<Vector<N>>,
    limits: Vec<Limit<N>>,
    /// What a limit that is no equation demands.
    inside: Must,
}

impl<N: Arithmetic> Patch<N> {
    /// `solid` is no box and no sphere.
    fn of(solid: Solid, inside: Must) -> Self {
        let (start, steps, limits): (_, _, &[[f64; 3]]) = match solid {
            Solid::Segment(Segment { a, b, .. }) => {
                (a, vec![Vector::between(a, b)], &[[0., 1., 0.], [1., -1., 0.]])
            }
            Solid::Ray(ray) => (ray.origin, vec![Vector::of(ray.direction)], &[[0., 1., 0.]]),
            Solid::Triangle(Triangle { a, b, c, .. }) => (
                a,
                vec![Vector::between(a, b), Vector::between(a, c)],
                &[[0., 1., 0.], [0., 0., 1.], [1., -1., -1.]],
            ),
            point => (point.extent().low, Vec::new(), &[]),
        };
        let limits = limits.iter().map(|terms| Limit { terms: terms.map(N::from), must: inside, axis: None });
        Self { start, steps, limits: limits.collect(), inside }
    }

    /// Limits `normal · (x - through)`.
    fn limit(&mut self, normal: &Vector<N>, through: Point3, must: Must, axis: Option<usize>) {
        let rate = |variable: usize| self.steps.get(variable).map_or(0.0.into(), |step| normal.dot(step));
        let terms = [normal.dot(&Vector::between(through, self.start)), rate(0), rate(1)];
        self.limits.push(Limit { terms, must, axis });
    }

    /// Keeps the points that lie in `solid`, which is no sphere.
    fn within(mut self, solid: Solid) -> Self {
        match solid {
            Solid::Segment(Segment { a, b, .. }) => {
                self.on_ray(a, &Vector::between(a, b), minus(b, a));
                self.limit(&Vector::between(b, a), b, self.inside, None);
            }
            Solid::Ray(ray) => self.on_ray(ray.origin, &Vector::of(ray.direction), ray.direction),
            Solid::Triangle(Triangle { a, b, c, .. }) => {
                let normal = Vector::between(a, b).cross(&Vector::between(a, c));
                self.limit(&normal, a, Must::BeZero, None);
                for (from, to) in [(a, b), (b, c), (c, a)] {
                    self.limit(&normal.cross(&Vector::between(from, to)), from, self.inside, None);
                }
            }
            // Tests on spheres are not linear, and so never come here.
            Solid::Point(_) | Solid::Box(_) | Solid::Sphere(_) => {
                let Aabb { low, high, .. } = solid.extent();
                for axis in 0..3 {
                    if low[axis] == high[axis] {
                        self.limit(&unit(axis, 1.0), low, Must::BeZero, None);
                    } else {
                        self.limit(&unit(axis, 1.0), low, self.inside, Some(axis));
                        self.limit(&unit(axis, -1.0), high, self.inside, Some(axis));
                    }
                }
            }
        }
        self
    }

    fn on_ray(&mut self, origin: Point3, direction: &Vector<N>, rounded: Point3) {
        let longest = (0..3).position(|axis| rounded[axis].abs() == size(rounded));
        for axis in (0..3).filter(|&axis| Some(axis) != longest) {
            self.limit(&unit(axis, 1.0).cross(direction), origin, Must::BeZero, None);
        }
        self.limit(direction, origin, self.inside, None);
    }

    fn has_point(self) -> Option<bool> {
        let mut limits = self.limits;
        for variable in (1..=self.steps.len()).rev() {
            limits = eliminate(limits, variable)?;
        }
        let mut verdict = Some(true);
        for Limit { terms: [value, ..], must, .. } in limits {
            match (value.sign(), must) {
                (None, _) => verdict = None,
                (Some(Ordering::Less), _)
                | (Some(Ordering::Equal), Must::BePositive)
                | (Some(Ordering::Greater), Must::BeZero) => return Some(false),
                _ => {}
            }
        }
        verdict
    }
}

fn unit<N: Arithmetic>(axis: usize, sign: f64) -> Vector<N> {
    Vector::of(each(|at| if at == axis { sign } else { 0.0 }))
}

/// Limits on the earlier variables that can be met just where `limits` can.
fn eliminate<N: Arithmetic>(limits: Vec<Limit<N>>, variable: usize) -> Option<Vec<Limit<N>>> {
    let (mut rising, mut falling, mut rest) = (Vec::new(), Vec::new(), Vec::new());
    for limit in limits {
        match (limit.terms[variable].sign()?, limit.must) {
            (Ordering::Equal, _) => rest.push(limit),
            (Ordering::Greater, _) => rising.push(limit),
            (Ordering::Less, Must::BeZero) => rising.push(Limit { terms: limit.terms.map(N::neg), ..limit }),
            (Ordering::Less, _) => falling.push(limit),
        }
    }
    let cancel = |rising: &Limit<N>, other: &Limit<N>| Limit {
        terms: [0, 1, 2].map(|at| match at < variable {
            true => {
                other.terms[at].clone() * rising.terms[variable].clone()
                    - rising.terms[at].clone() * other.terms[variable].clone()
            }
            false => 0.0.into(),
        }),
        must: rising.must.max(other.must),
        axis: None,
    };
    if let Some(at) = rising.iter().position(|limit| limit.must == Must::BeZero) {
        let equation = rising.swap_remove(at);
        rest.extend(rising.iter().chain(&falling).map(|limit| cancel(&equation, limit)));
    } else {
        for lower in &rising {
            let uppers = falling.iter().filter(|upper| upper.axis.is_none() || upper.axis != lower.axis);
            rest.extend(uppers.map(|upper| cancel(lower, upper)));
        }
    }
    Some(rest)
}

/// Whether two shapes meet, or their `interiors` do. `a` is no box, and neither is a sphere.
pub(super) fn meet<N: Arithmetic>(a: Solid, b: Solid, interiors: bool) -> Option<bool> {
    Patch::<N>::of(a, if interiors { Must::BePositive } else { Must::NotBeNegative }).within(b).has_point()
}

/// The distance along `ray` to `target`, which is no sphere. It is infinite for a miss.
pub(super) fn hit<N: Arithmetic>(ray: Ray, target: Solid) -> Option<f64> {
    let patch = Patch::<N>::of(Solid::Ray(ray), Must::NotBeNegative).within(target);
    let limits = patch.limits.clone();
    if !patch.has_point()? {
        return Some(f64::INFINITY);
    }
    let mut entry = 0.0;
    for Limit { terms: [value, rate, _], must, .. } in limits {
        let (now, change) = (value.sign()?, rate.sign()?);
        if now.is_lt() || now.is_gt() && must == Must::BeZero && change.is_lt() {
            entry = (-value * size(ray.direction).into()).over(&rate)?.max(entry);
        }
    }
    // Two rays may meet further away than any number.
    Some((entry * length(rescaled(ray.direction))).min(f64::MAX))
}
