//! What is known of a field across a whole set, from the root's bounds.

use std::fmt;
use std::ops::BitOr;

use crate::value::{Range, Type, Value};

/// A set of the kinds of value that a field can hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Kinds(u8);

impl Kinds {
    /// Anything but NULL and NaN.
    pub const NUMBER: Kinds = Kinds(1);
    pub const NULL: Kinds = Kinds(2);
    /// NaN with its sign set, which sorts below all numbers.
    pub const LOW_NAN: Kinds = Kinds(4);
    pub const HIGH_NAN: Kinds = Kinds(8);
    pub const NAN: Kinds = Kinds(12);
    /// The field could not be computed, so it counts as an expression with no rule.
    pub const FAILED: Kinds = Kinds(16);

    #[inline]
    pub fn of(value: Value) -> Kinds {
        match value.as_float() {
            number if !number.is_nan() => Kinds::NUMBER,
            nan if nan.is_sign_negative() => Kinds::LOW_NAN,
            _ => Kinds::HIGH_NAN,
        }
    }

    #[inline]
    pub fn from_bits(bits: u8) -> Kinds {
        Kinds(bits)
    }

    #[inline]
    pub fn bits(self) -> u8 {
        self.0
    }

    pub fn without(self, other: Kinds) -> Kinds {
        Kinds(self.0 & !other.0)
    }

    #[inline]
    pub fn intersects(self, other: Kinds) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for Kinds {
    type Output = Kinds;
    #[inline]
    fn bitor(self, other: Kinds) -> Kinds {
        Kinds(self.0 | other.0)
    }
}

impl fmt::Display for Kinds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = ["number", "null", "low_nan", "high_nan"].into_iter().enumerate();
        let held: Vec<_> = names.filter(|(bit, _)| self.0 >> bit & 1 == 1).map(|(_, name)| name).collect();
        f.write_str(&held.join("_or_"))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Facts {
    pub kinds: Kinds,
    /// Holds all of the field's numbers.
    pub range: Range,
}

impl Facts {
    /// Any value of the type, NULL and NaN included.
    pub fn unknown(ty: Type) -> Self {
        let nan = if ty.is_float() { Kinds::NAN } else { Kinds::NUMBER };
        Self { kinds: Kinds::NUMBER | Kinds::NULL | nan, range: ty.range() }
    }

    /// Any number of the type.
    pub fn numbers(ty: Type) -> Self {
        Self { kinds: Kinds::NUMBER, range: ty.range() }
    }

    pub fn covers(self, other: Self) -> bool {
        self.kinds | other.kinds == self.kinds && self.range.covers(other.range)
    }

    pub fn union(self, other: Self) -> Self {
        Self { kinds: self.kinds | other.kinds, range: self.range.union(other.range) }
    }

    /// Weaker facts that are likely to hold for the rest of a stream too, so that one compiled
    /// program serves it all. Each end moves out to zero or to the next power of four.
    pub fn loosened(self) -> Self {
        let ty = self.range.lo.ty();
        let move_out = |end: Value, direction: f64| {
            let size = end.as_float() * direction;
            let bound =
                if size <= 0.0 { 0.0 } else { direction * (size.log2() / 2.0).floor().exp2().powi(2) * 4.0 };
            if ty.is_float() {
                return Value::float(ty, bound);
            }
            Value::int(ty, (bound as i128).clamp(ty.range().lo.as_int(), ty.range().hi.as_int()))
        };
        let range = Range { lo: move_out(self.range.lo, -1.0), hi: move_out(self.range.hi, 1.0) };
        Self { range: range.union(self.range), ..self }
    }
}
