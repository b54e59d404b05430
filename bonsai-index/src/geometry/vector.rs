//! Points as vectors, in floating point. Nothing here branches, so loops over lanes vectorise.

use bonsai_planner::internal::api::Point3;

use crate::lanes::{greater, lesser};

#[inline(always)]
pub(crate) fn each(of_axis: impl Fn(usize) -> f64) -> Point3 {
    [of_axis(0), of_axis(1), of_axis(2)]
}

#[inline(always)]
pub(crate) fn on_all_axes(holds: impl Fn(usize) -> bool) -> bool {
    holds(0) & holds(1) & holds(2)
}

/// `low` for NaN.
#[inline(always)]
pub(crate) fn clamp(number: f64, low: f64, high: f64) -> f64 {
    lesser(greater(number, low), high)
}

#[inline(always)]
pub(crate) fn minus(a: Point3, b: Point3) -> Point3 {
    each(|axis| a[axis] - b[axis])
}

/// `start + times * step`.
#[inline(always)]
pub(crate) fn moved(start: Point3, step: Point3, times: f64) -> Point3 {
    each(|axis| start[axis] + times * step[axis])
}

#[inline(always)]
pub(crate) fn dot(a: Point3, b: Point3) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

#[inline(always)]
pub(crate) fn cross(a: Point3, b: Point3) -> Point3 {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

#[inline(always)]
pub(crate) fn squared(a: Point3) -> f64 {
    dot(a, a)
}

#[inline(always)]
pub(crate) fn length(a: Point3) -> f64 {
    squared(a).sqrt()
}

/// The greatest absolute coordinate.
#[inline(always)]
pub(crate) fn size(a: Point3) -> f64 {
    greater(greater(a[0].abs(), a[1].abs()), a[2].abs())
}

/// The same direction with a size of 1, so that its square cannot underflow. Zero stays zero.
#[inline(always)]
pub(crate) fn rescaled(a: Point3) -> Point3 {
    let size = greater(size(a), f64::from_bits(1));
    each(|axis| a[axis] / size)
}

/// Whichever of `a` and `b` is nearer `to`.
#[inline(always)]
pub(crate) fn nearer(a: Point3, b: Point3, to: Point3) -> Point3 {
    let is_first = squared(minus(a, to)) < squared(minus(b, to));
    each(|axis| if is_first { a[axis] } else { b[axis] })
}

/// `2` to the power of minus `bits`.
pub(crate) const fn share(bits: u32) -> f64 {
    1.0 / (1u64 << bits) as f64
}
