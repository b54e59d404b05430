//! Functions that turn round or jump inside an interval: `sin`, `cos`, `tan` and `atan2`.
//!
//! Angles are counted in half turns, where reducing one to the first period is exact. Sines are
//! bounded by a polynomial, which compiles to SIMD code and is many times faster than the library.

use std::f64::consts::{FRAC_1_PI, PI};

use crate::expr::Notation;
use crate::ops::{Bounds, Lanes, Monotone, Number, Op, Operator, Term, library_error, same_number};
use crate::value::{Range, Type, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Angle {
    Sin,
    Cos,
    Tan,
    /// `atan2(y, x)`.
    Atan2,
    /// Nearly the sine of an angle in half turns. Only bounds use it, and the next.
    SinPi,
    /// The same, for an angle from 0 to a quarter turn.
    SinPiAcute,
}

/// The Taylor series of `sin(π r) / r` in `r²`, from its first term.
pub const SINE_SERIES: [f64; 8] = {
    let (mut series, mut term, mut index) = ([0.0; 8], PI, 0);
    while index < series.len() {
        series[index] = term;
        index += 1;
        term *= -PI * PI / (2 * index * (2 * index + 1)) as f64;
    }
    series
};

/// The series' first missing term is 6.1e-12 at a quarter turn, and less in proportion before it.
const SERIES_ERROR: f64 = 1e-11;
/// Counting in half turns rounds thrice, which moves the sine by less than this for each.
const ERROR_PER_HALF_TURN: f64 = 2e-15;
/// From here on, that error covers every sine.
const LARGEST_ANGLE: f64 = 1e16;
/// Up to this many half turns, one slack serves every angle.
const FEW_HALF_TURNS: f64 = 16.0;

fn sin_pi(half_turns: f64) -> f64 {
    let reduced = half_turns - 2.0 * (0.5 * half_turns).round_ties_even();
    sine_series(reduced.min(1.0 - reduced).max(-1.0 - reduced))
}

/// The terms are summed in pairs, since the processor would wait for each step of Horner's rule.
fn sine_series(half_turns: f64) -> f64 {
    let ([a, b, c, d, e, f, g, h], square) = (SINE_SERIES, half_turns * half_turns);
    let fourth = square * square;
    let (low, high) =
        ((a + b * square) + (c + d * square) * fourth, (e + f * square) + (g + h * square) * fourth);
    half_turns * (low + high * (fourth * fourth))
}

/// An angle's ends in half turns, and the greater of their sizes.
fn in_half_turns(a: Number<'_>, shift: f64) -> (Term<'_>, Term<'_>, Term<'_>) {
    let turned = a.rising(|end| {
        let end = end.unary(Op::Cast(Type::F64));
        let turns = end.max(end.float(-LARGEST_ANGLE)).min(end.float(LARGEST_ANGLE)) * end.float(FRAC_1_PI);
        if shift == 0.0 { turns } else { turns + end.float(shift) }
    });
    (turned.lo, turned.hi, turned.magnitude().1)
}

/// The sine of `a` plus `shift` half turns.
fn wave(a: Number<'_>, shift: f64) -> Number<'_> {
    let (ty, (from, to, size)) = (a.lo.ty(), in_half_turns(a, shift));
    let (first, last, one) = (from.unary(Angle::SinPi), to.unary(Angle::SinPi), from.float(1.0));
    let passes = |phase: f64| {
        let periods = |end| end * from.float(0.5) - from.float(phase / 2.0);
        if a.exact { from.terms.truth(false) } else { periods(from).le(periods(to).unary(Monotone::Floor)) }
    };
    let few = size.range().map(|range| range.hi.as_float()).filter(|&most| most <= FEW_HALF_TURNS);
    let least_drift = if shift == 0.0 { ty.least_normal() } else { ERROR_PER_HALF_TURN };
    let drift =
        few.map_or(size, |most| from.float(most)) * from.float(ERROR_PER_HALF_TURN) + from.float(least_drift);
    let relative = SERIES_ERROR + library_error(ty);
    let slack = (size * from.float(4.0 * relative)).min(from.float(relative)) + drift;
    let lo = passes(-0.5).select(-one, (first.min(last) - slack).max(-one));
    let hi = passes(0.5).select(one, (first.max(last) + slack).min(one));

    // Squares of sines are common, and their bounds need neither signs nor a search for peaks.
    let whole = from.unary(Monotone::Nearest);
    let reduced = Number { lo: from - whole, hi: to - whole, ..a };
    let (near, far) = match reduced.magnitude() {
        (near, far) if a.exact => (near, far),
        (near, far) => (near.min((one - reduced.hi).max(from.whole(0))), far.min(from.float(0.5))),
    };
    let least = (near.unary(Angle::SinPiAcute) * from.float(1.0 - relative) - drift).max(from.whole(0));
    let greatest = (far.unary(Angle::SinPiAcute) * from.float(1.0 + relative) + drift).min(one);
    let [lo, hi, least, greatest] = [lo, hi, least, greatest].map(|end| end.unary(Op::Cast(ty)));
    a.between(lo, hi).with_magnitude(least, greatest)
}

fn tangent(a: Number<'_>) -> Number<'_> {
    let (from, to, size) = in_half_turns(a, 0.5);
    let slack = (size + from.float(1.0)) * from.float(ERROR_PER_HALF_TURN);
    let passes_pole = (from - slack).le((to + slack).unary(Monotone::Floor));
    a.rising(|end| end.unary(Angle::Tan)).widened(library_error(a.lo.ty())).unbounded_if(passes_pole)
}

/// Away from the cut along the negative `x` axis, the extreme angles are at a box's corners.
fn direction<'a>(y: Number<'a>, x: Number<'a>) -> Option<Number<'a>> {
    let corners =
        [(y.lo, x.lo), (y.lo, x.hi), (y.hi, x.lo), (y.hi, x.hi)].map(|(y, x)| y.binary(Angle::Atan2, x));
    let (zero, half_turn) = (x.lo.whole(0), x.lo.float(PI));
    let meets_cut = x.lo.le(zero) & y.holds_zero();
    let lo = meets_cut.select(-half_turn, corners.into_iter().reduce(Term::min)?);
    let hi = meets_cut.select(half_turn, corners.into_iter().reduce(Term::max)?);
    Some(y.combined(x).between(lo, hi).widened(library_error(lo.ty())))
}

impl Angle {
    fn is_series(self) -> bool {
        matches!(self, Angle::SinPi | Angle::SinPiAcute)
    }
}

impl Operator for Angle {
    fn notation(&self) -> Notation {
        if self.is_series() { Notation::Function("sin_pi".into()) } else { Notation::of(self) }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        let ty = same_number(operands, if *self == Angle::Atan2 { 2 } else { 1 })?;
        (ty == Type::F64 || ty == Type::F32 && !self.is_series()).then_some(ty)
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        match self {
            Angle::Sin => lanes.unary_float(ty, f64::sin),
            Angle::Cos => lanes.unary_float(ty, f64::cos),
            Angle::Tan => lanes.unary_float(ty, f64::tan),
            Angle::Atan2 => lanes.binary_float(ty, f64::atan2),
            Angle::SinPi => lanes.unary_float(ty, sin_pi),
            Angle::SinPiAcute => lanes.unary_float(ty, sine_series),
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].number()?;
        let result = match self {
            Angle::Sin => wave(a, 0.0).nan_if(a.is_unbounded()),
            Angle::Cos => wave(a, 0.5).nan_if(a.is_unbounded()),
            Angle::Tan => tangent(a).nan_if(a.is_unbounded()),
            Angle::Atan2 => direction(a, operands[1].number()?)?,
            Angle::SinPi | Angle::SinPiAcute => return None,
        };
        Some(Bounds::Number(result.with_either_nan()))
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let range = operands[0].range().filter(|range| self.is_series() && range.is_finite())?;
        if *self == Angle::SinPiAcute {
            return Range::spanning([0.0, 1.0 + SERIES_ERROR].map(|end| Value::float(Type::F64, end)));
        }
        let (from, to) = (range.lo.as_float(), range.hi.as_float());
        let passed =
            [-0.5, 0.5].into_iter().filter(|phase| (from - phase) / 2.0 <= ((to - phase) / 2.0).floor());
        let sines = passed.chain([from, to]).map(sin_pi);
        let ends = sines.flat_map(|sine| [sine - 2.0 * SERIES_ERROR, sine + 2.0 * SERIES_ERROR]);
        Range::spanning(ends.map(|end| Value::float(Type::F64, end)))
    }
}
