//! The Rust types behind the planner's numeric types.

use arrow::datatypes::ArrowNativeType;
use bonsai_planner::internal::{Kinds, Type, Value};

pub(crate) trait Native: ArrowNativeType + PartialOrd {
    const TYPE: Type;
    /// The least and greatest numbers, NaN aside.
    const BOTTOM: Self;
    const TOP: Self;

    /// The value as kernels hold it.
    fn lane(self) -> u64;

    fn from_lane(lane: u64) -> Self;

    /// An integer that sorts as ORDER BY sorts the value.
    fn ordinal(self) -> u64;

    fn from_ordinal(ordinal: u64) -> Self;

    fn to_float(self) -> f64;

    #[inline]
    fn kind(self) -> Kinds {
        Kinds::NUMBER
    }

    fn value(self) -> Value {
        Value::from_lane(Self::TYPE, self.lane())
    }
}

macro_rules! integers {
    ($($native:ident $ty:ident)*) => {$(
        impl Native for $native {
            const TYPE: Type = Type::$ty;
            const BOTTOM: Self = Self::MIN;
            const TOP: Self = Self::MAX;

            #[inline]
            fn lane(self) -> u64 {
                self as u64
            }

            #[inline]
            fn from_lane(lane: u64) -> Self {
                lane as Self
            }

            #[inline]
            fn ordinal(self) -> u64 {
                (self as u64).wrapping_sub(Self::MIN as u64)
            }

            #[inline]
            fn from_ordinal(ordinal: u64) -> Self {
                ordinal.wrapping_add(Self::MIN as u64) as Self
            }

            #[inline]
            fn to_float(self) -> f64 {
                self as f64
            }
        }
    )*};
}

integers!(i8 I8 i16 I16 i32 I32 i64 I64 u8 U8 u16 U16 u32 U32 u64 U64);

macro_rules! floats {
    ($($native:ident $ty:ident $bits:ident)*) => {$(
        impl Native for $native {
            const TYPE: Type = Type::$ty;
            const BOTTOM: Self = Self::NEG_INFINITY;
            const TOP: Self = Self::INFINITY;

            #[inline]
            fn lane(self) -> u64 {
                self.to_float().to_bits()
            }

            #[inline]
            fn from_lane(lane: u64) -> Self {
                f64::from_bits(lane) as Self
            }

            #[inline]
            fn ordinal(self) -> u64 {
                let (bits, sign): ($bits, $bits) = (self.to_bits(), 1 << ($bits::BITS - 1));
                u64::from(bits ^ ((bits >> ($bits::BITS - 1)).wrapping_neg() | sign))
            }

            #[inline]
            fn from_ordinal(ordinal: u64) -> Self {
                let (bits, sign) = (ordinal as $bits, 1 << ($bits::BITS - 1));
                Self::from_bits(if bits & sign == 0 { !bits } else { bits ^ sign })
            }

            #[inline]
            fn to_float(self) -> f64 {
                f64::from(self)
            }

            #[inline]
            fn kind(self) -> Kinds {
                match (self.is_nan(), self.is_sign_negative()) {
                    (false, _) => Kinds::NUMBER,
                    (true, true) => Kinds::LOW_NAN,
                    (true, false) => Kinds::HIGH_NAN,
                }
            }
        }
    )*};
}

floats!(f32 F32 u32 f64 F64 u64);

/// Runs `$body` with `$T` as the Rust type of `$ty`.
macro_rules! with_native {
    ($ty:expr, $T:ident => $body:expr) => {
        $crate::column::with_native!($ty, $T => $body;
            I8 => i8, I16 => i16, I32 => i32, I64 => i64, Bool | Shape | U8 => u8, U16 => u16, U32 => u32, U64 => u64,
            F32 => f32, F64 => f64)
    };
    ($ty:expr, $T:ident => $body:expr; $($($variant:ident)|+ => $native:ty),*) => {
        match $ty {
            $($(bonsai_planner::internal::Type::$variant)|+ => {
                type $T = $native;
                $body
            })*
        }
    };
}

pub(crate) use with_native;
