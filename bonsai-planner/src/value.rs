//! Scalar types and values. Every value fits a 64-bit lane: integers are extended, `F32` is held
//! as the equal `f64`, and true is all ones.

use std::cmp::Ordering;
use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Type {
    Bool,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
    F32,
    F64,
    /// In the plane or in space. No lane holds one.
    Shape,
}

impl Type {
    pub const NUMBERS: [Type; 10] = {
        use Type::*;
        [I8, I16, I32, I64, U8, U16, U32, U64, F32, F64]
    };
    pub const INTEGERS: &[Type] = Self::NUMBERS.split_at(8).0;

    #[inline]
    pub fn is_float(self) -> bool {
        matches!(self, Type::F32 | Type::F64)
    }

    #[inline]
    pub fn is_signed(self) -> bool {
        matches!(self, Type::I8 | Type::I16 | Type::I32 | Type::I64)
    }

    #[inline]
    pub fn is_unsigned(self) -> bool {
        matches!(self, Type::U8 | Type::U16 | Type::U32 | Type::U64)
    }

    #[inline]
    pub fn is_integer(self) -> bool {
        self.is_signed() || self.is_unsigned()
    }

    #[inline]
    pub fn bits(self) -> u32 {
        match self {
            Type::Bool | Type::I8 | Type::U8 => 8,
            Type::I16 | Type::U16 => 16,
            Type::I32 | Type::U32 | Type::F32 => 32,
            Type::I64 | Type::U64 | Type::F64 | Type::Shape => 64,
        }
    }

    /// Every number of this type, infinities included.
    pub fn range(self) -> Range {
        let (lo, hi) = if self.is_float() {
            (Value::float(self, f64::NEG_INFINITY), Value::float(self, f64::INFINITY))
        } else if self.is_signed() {
            let half = 1 << (self.bits() - 1);
            (Value::int(self, -half), Value::int(self, half - 1))
        } else {
            (Value::int(self, 0), Value::int(self, -1))
        };
        Range { lo, hi }
    }

    /// Below this, a float type's rounding error is not in proportion to the number.
    pub(crate) fn least_normal(self) -> f64 {
        if self == Type::F32 { f32::MIN_POSITIVE.into() } else { f64::MIN_POSITIVE }
    }

    /// Whether this integer type can hold `number`.
    #[inline]
    pub(crate) fn holds(self, number: i128) -> bool {
        Value::int(self, number).as_int() == number
    }

    /// Wraps an integer lane to this type's width.
    #[inline]
    pub(crate) fn wrap(self, lane: u64) -> u64 {
        let spare = 64 - self.bits();
        if self.is_signed() { ((lane << spare) as i64 >> spare) as u64 } else { lane << spare >> spare }
    }

    /// The integer in a lane of this type.
    #[inline]
    pub(crate) fn int_in(self, lane: u64) -> i128 {
        if self.is_signed() { i128::from(lane as i64) } else { i128::from(lane) }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A typed scalar. `==` compares bits; [`Value::compare`] compares numbers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Value {
    ty: Type,
    lane: u64,
}

impl Value {
    #[inline]
    pub fn from_lane(ty: Type, lane: u64) -> Self {
        Self { ty, lane }
    }

    pub fn bool(value: bool) -> Self {
        Self::from_lane(Type::Bool, lane_of(value))
    }

    /// `number`, wrapped to the integer type `ty`.
    pub fn int(ty: Type, number: i128) -> Self {
        Self::from_lane(ty, ty.wrap(number as u64))
    }

    /// `number`, rounded to the float type `ty`.
    pub fn float(ty: Type, number: f64) -> Self {
        let rounded = if ty == Type::F32 { f64::from(number as f32) } else { number };
        Self::from_lane(ty, rounded.to_bits())
    }

    /// A small whole number in any numeric type.
    pub fn whole(ty: Type, number: i8) -> Self {
        if ty.is_float() { Self::float(ty, number.into()) } else { Self::int(ty, number.into()) }
    }

    pub fn ty(self) -> Type {
        self.ty
    }

    #[inline]
    pub fn lane(self) -> u64 {
        self.lane
    }

    pub fn as_bool(self) -> bool {
        self.lane != 0
    }

    pub fn as_int(self) -> i128 {
        self.ty.int_in(self.lane)
    }

    /// The nearest `f64`, for a number of any type.
    pub fn as_float(self) -> f64 {
        if self.ty.is_float() { f64::from_bits(self.lane) } else { self.as_int() as f64 }
    }

    pub fn is_nan(self) -> bool {
        self.as_float().is_nan()
    }

    /// Orders two numbers of one type, neither of them NaN. The zeros are equal.
    pub fn compare(self, other: Self) -> Ordering {
        if self.ty.is_float() {
            self.as_float().partial_cmp(&other.as_float()).unwrap_or(Ordering::Equal)
        } else {
            self.as_int().cmp(&other.as_int())
        }
    }

    pub(crate) fn min(self, other: Self) -> Self {
        std::cmp::min_by(self, other, |a, b| a.compare(*b))
    }

    pub(crate) fn max(self, other: Self) -> Self {
        std::cmp::max_by(self, other, |a, b| a.compare(*b))
    }
}

#[inline]
pub(crate) fn lane_of(truth: bool) -> u64 {
    u64::from(truth).wrapping_neg()
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let float = match self.ty {
            Type::Bool => return write!(f, "{}", self.as_bool()),
            Type::F32 => format!("{:?}", self.as_float() as f32),
            Type::F64 => format!("{:?}", self.as_float()),
            _ => return write!(f, "{}", self.as_int()),
        };
        f.write_str(float.strip_suffix(".0").unwrap_or(&float))
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.is_nan() && self.as_float().is_sign_negative() { "-" } else { "" };
        write!(f, "{sign}{self}{}", self.ty)
    }
}

/// The numbers from `lo` to `hi`, both included. Neither is NaN.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Range {
    pub lo: Value,
    pub hi: Value,
}

impl Range {
    /// The least range that holds all of `values`, or `None` if there is none or one is NaN.
    pub fn spanning(values: impl IntoIterator<Item = Value>) -> Option<Self> {
        let point = |value: Value| (!value.is_nan()).then_some(Range { lo: value, hi: value });
        values.into_iter().map(point).reduce(|a, b| Some(a?.union(b?)))?
    }

    pub fn union(self, other: Self) -> Self {
        Self { lo: self.lo.min(other.lo), hi: self.hi.max(other.hi) }
    }

    pub fn covers(self, other: Self) -> bool {
        self.lo.compare(other.lo).is_le() && other.hi.compare(self.hi).is_le()
    }

    pub(crate) fn is_finite(self) -> bool {
        self.lo.as_float().is_finite() && self.hi.as_float().is_finite()
    }

    pub(crate) fn holds_zero(self) -> bool {
        self.lo.as_float() <= 0.0 && 0.0 <= self.hi.as_float()
    }

    pub(crate) fn corners(self, other: Self) -> [(Value, Value); 4] {
        [(self.lo, other.lo), (self.lo, other.hi), (self.hi, other.lo), (self.hi, other.hi)]
    }
}
