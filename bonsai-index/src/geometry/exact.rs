//! Polynomials of floats with exact signs, for plane and space alike.
//!
//! A test is written once, for any [`Arithmetic`]. It runs on floats that carry a bound on their error, and again on big
//! integers only if some sign was in doubt. The first is sound because each step adds to the bound all that it may lose:
//! its operands' errors as they propagate, a unit in the last place of its result, and any underflow. The second is exact
//! because every finite float is an integer times a power of two, and so are their sums and products.

use std::cmp::Ordering;
use std::ops::{Add, Mul, Neg, Sub};

use bonsai_planner::internal::api::Point3;
use num_bigint::{BigInt, Sign};

use super::vector::share;

pub(crate) trait Arithmetic:
    Clone + From<f64> + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Neg<Output = Self>
{
    /// `None` if it is in doubt.
    fn sign(&self) -> Option<Ordering>;

    /// The quotient, with a relative error below 2^-30; `None` if that is in doubt. `divisor` is not 0.
    fn over(&self, divisor: &Self) -> Option<f64>;
}

/// Calls a function that is generic over [`Arithmetic`], and that gives `None` only when in doubt.
macro_rules! exactly {
    ($test:ident($($argument:expr),*)) => {
        $test::<$crate::geometry::exact::FloatFilter>($($argument),*)
            .or_else(|| $test::<$crate::geometry::exact::BigFloat>($($argument),*))
            .expect("exact numbers leave no doubt")
    };
}
pub(crate) use exactly;

#[derive(Clone, Copy)]
pub(crate) struct FloatFilter {
    value: f64,
    error: f64,
}

/// More than underflow can take from a product and from its error.
const UNDERFLOW: f64 = 1e-300;

impl FloatFilter {
    #[inline]
    fn is_zero(self) -> bool {
        self.value == 0.0 && self.error == 0.0
    }
}

impl From<f64> for FloatFilter {
    #[inline]
    fn from(value: f64) -> Self {
        Self { value, error: 0.0 }
    }
}

impl Add for FloatFilter {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        let value = self.value + other.value;
        Self { value, error: self.error + other.error + f64::EPSILON * value.abs() }
    }
}

impl Mul for FloatFilter {
    type Output = Self;
    #[inline]
    fn mul(self, other: Self) -> Self {
        let value = self.value * other.value;
        let carried = self.error * (other.value.abs() + other.error) + other.error * self.value.abs();
        let underflow = if self.is_zero() || other.is_zero() { 0.0 } else { UNDERFLOW };
        Self { value, error: carried + f64::EPSILON * value.abs() + underflow }
    }
}

impl Neg for FloatFilter {
    type Output = Self;
    #[inline]
    fn neg(self) -> Self {
        Self { value: -self.value, ..self }
    }
}

impl Sub for FloatFilter {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

impl Arithmetic for FloatFilter {
    #[inline]
    fn sign(&self) -> Option<Ordering> {
        // The factor covers the rounding of the error itself. Overflow makes the error infinite.
        (self.value.abs() > 2.0 * self.error || self.is_zero()).then(|| self.value.partial_cmp(&0.0))?
    }

    fn over(&self, divisor: &Self) -> Option<f64> {
        let is_accurate = |n: &Self| n.error < n.value.abs() * share(32) || n.is_zero();
        (is_accurate(self) && is_accurate(divisor)).then(|| self.value / divisor.value)
    }
}

/// `digits` times two to the power of `exponent`.
#[derive(Clone)]
pub(crate) struct BigFloat {
    digits: BigInt,
    exponent: i64,
}

impl From<f64> for BigFloat {
    fn from(value: f64) -> Self {
        const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
        let bits = value.abs().to_bits();
        let shift = (bits >> FRACTION_BITS).saturating_sub(1);
        let size = (bits - (shift << FRACTION_BITS)).cast_signed();
        let zeros = size.trailing_zeros() % i64::BITS;
        let exponent = if size == 0 { 0 } else { shift.cast_signed() + i64::from(zeros) - 1074 };
        Self { digits: ((if value < 0.0 { -size } else { size }) >> zeros).into(), exponent }
    }
}

impl Add for BigFloat {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        let exponent = self.exponent.min(other.exponent);
        Self { digits: self.digits_at(exponent) + other.digits_at(exponent), exponent }
    }
}

impl Mul for BigFloat {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self { digits: self.digits * other.digits, exponent: self.exponent + other.exponent }
    }
}

impl Neg for BigFloat {
    type Output = Self;
    fn neg(self) -> Self {
        Self { digits: -self.digits, ..self }
    }
}

impl Sub for BigFloat {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

impl BigFloat {
    pub fn exact_sign(&self) -> Ordering {
        self.digits.sign().cmp(&Sign::NoSign)
    }

    fn digits_at(self, lower_exponent: i64) -> BigInt {
        self.digits << (self.exponent - lower_exponent)
    }

    /// Its highest digits, and the power of two that scales them.
    fn leading(&self) -> (f64, i64) {
        let dropped = self.digits.bits().saturating_sub(u64::BITS.into());
        let size = (self.digits.magnitude() >> dropped).iter_u64_digits().next().unwrap_or(0) as f64;
        (if self.digits.sign() == Sign::Minus { -size } else { size }, self.exponent + dropped.cast_signed())
    }
}

impl Arithmetic for BigFloat {
    fn sign(&self) -> Option<Ordering> {
        Some(self.exact_sign())
    }

    fn over(&self, divisor: &Self) -> Option<f64> {
        let ((above, up), (below, down)) = (self.leading(), divisor.leading());
        // In two steps, since one power of two might not fit where the result does.
        let power = (up - down).clamp(-2000, 2000) as i32;
        Some(above / below * 2f64.powi(power / 2) * 2f64.powi(power - power / 2))
    }
}

#[derive(Clone)]
pub(crate) struct Vector<N>(pub [N; 3]);

impl<N: Arithmetic> Vector<N> {
    #[inline]
    pub fn of(point: Point3) -> Self {
        Self(point.map(N::from))
    }

    #[inline]
    pub fn between(from: Point3, to: Point3) -> Self {
        Self([0, 1, 2].map(|axis| N::from(to[axis]) - N::from(from[axis])))
    }

    #[inline]
    pub fn dot(&self, other: &Self) -> N {
        self.times(0, other, 0) + self.times(1, other, 1) + self.times(2, other, 2)
    }

    #[inline]
    pub fn cross(&self, other: &Self) -> Self {
        Self([(1, 2), (2, 0), (0, 1)].map(|(i, j)| self.times(i, other, j) - self.times(j, other, i)))
    }

    #[inline]
    pub fn squared(&self) -> N {
        self.dot(self)
    }

    pub fn is_zero(&self) -> Option<bool> {
        let signs = self.0.each_ref().map(N::sign);
        if signs.iter().flatten().any(|sign| sign.is_ne()) {
            return Some(false);
        }
        signs.iter().all(Option::is_some).then_some(true)
    }

    #[inline]
    fn times(&self, axis: usize, other: &Self, other_axis: usize) -> N {
        self.0[axis].clone() * other.0[other_axis].clone()
    }
}
