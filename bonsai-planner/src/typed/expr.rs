//! Typed expressions.

use std::marker::PhantomData;
use std::ops;

use super::{Column, Held, Syntax};
use crate::ops::{Arith, Compare, Logic, Monotone, Op, Question, Sign, Solid};
use crate::space::{Form, MOST_NUMBERS, Point3, Ray, Shape};
use crate::value::{Type, Value, lane_of};

pub(super) mod sealed {
    use super::Held;

    pub trait Datum: Copy + Send + Sync + 'static {
        #[doc(hidden)]
        const HELD: Held;
        /// Adds a lane for each of its numbers.
        #[doc(hidden)]
        fn push_lanes(self, lanes: &mut Vec<u64>);
    }

    pub trait Scalar {
        #[doc(hidden)]
        fn from_lane(lane: u64) -> Self;
    }
}

/// What a column, a parameter or an expression can hold: `f64`, `i64`, `bool`, or any [`Shape`].
pub trait Datum: sealed::Datum {}
impl<T: sealed::Datum> Datum for T {}

/// `f64`, `i64` or `bool`. No other type will join these, since the types of literals are inferred from them.
pub trait Scalar: Datum + sealed::Scalar {}

/// `f64` or `i64`.
pub trait Number: Scalar {}
impl Number for f64 {}
impl Number for i64 {}

macro_rules! scalars {
    ($($native:ident: $ty:ident, $to_lane:expr, $from_lane:expr;)*) => {$(
        impl Scalar for $native {}

        impl sealed::Scalar for $native {
            fn from_lane(lane: u64) -> Self {
                $from_lane(lane)
            }
        }

        impl sealed::Datum for $native {
            const HELD: Held = Held::Scalar(Type::$ty);

            fn push_lanes(self, lanes: &mut Vec<u64>) {
                lanes.push($to_lane(self));
            }
        }
    )*};
}

scalars! {
    f64: F64, f64::to_bits, f64::from_bits;
    i64: I64, i64::cast_unsigned, u64::cast_signed;
    bool: Bool, lane_of, |lane| lane != 0;
}

impl<S: Shape> sealed::Datum for S {
    const HELD: Held = Held::Solid(Form::of::<S>());

    fn push_lanes(self, lanes: &mut Vec<u64>) {
        let numbers = &mut [0.0; MOST_NUMBERS][..S::NUMBERS];
        self.to_numbers(numbers);
        lanes.extend(numbers.iter().copied().map(f64::to_bits));
    }
}

/// A lane for each number of each value in turn.
pub fn lanes<T: Datum>(values: impl IntoIterator<Item = T>) -> Vec<u64> {
    let mut lanes = Vec::new();
    values.into_iter().for_each(|value| value.push_lanes(&mut lanes));
    lanes
}

/// A value of type `T` for each element of a set, or NULL.
///
/// It means what it does in DataFusion's SQL. NULL passes through operators, `i64` arithmetic wraps,
/// and NaN sorts beyond all numbers, on the side of its sign. `+ - *` apply to numbers, `/` to `f64`,
/// and `& | !` to `bool`. An operand on the right may be a plain value.
#[derive(Debug, Clone)]
pub struct Expr<T> {
    pub(super) syntax: Syntax,
    of: PhantomData<fn() -> T>,
}

/// The same value for every element.
pub fn constant<T: Datum>(value: T) -> Expr<T> {
    let lanes = lanes([value]);
    let scalar = |ty, lane| Syntax::constant(Value::from_lane(ty, lane));
    Expr::new(match T::HELD {
        Held::Scalar(ty) => scalar(ty, lanes[0]),
        Held::Solid(form) => {
            Syntax::call(Solid::Made(form), lanes.into_iter().map(|lane| scalar(Type::F64, lane)).collect())
        }
    })
}

/// A value that is given each time that the query runs.
pub fn parameter<T: Datum>(name: &str) -> Expr<T> {
    Expr::new(Syntax::column(Column { set: None, name: name.into(), held: T::HELD }))
}

/// The point with these coordinates. A tree that bounds them prunes by it.
pub fn point3(x: impl Into<Expr<f64>>, y: impl Into<Expr<f64>>, z: impl Into<Expr<f64>>) -> Expr<Point3> {
    let coordinates = vec![x.into().syntax, y.into().syntax, z.into().syntax];
    Expr::new(Syntax::call(Solid::Made(Form::of::<Point3>()), coordinates))
}

impl<T: Scalar> From<T> for Expr<T> {
    fn from(value: T) -> Self {
        constant(value)
    }
}

impl<T> From<&Expr<T>> for Expr<T> {
    fn from(expr: &Expr<T>) -> Self {
        Self::new(expr.syntax.clone())
    }
}

impl<T> Expr<T> {
    pub(super) fn new(syntax: Syntax) -> Self {
        Self { syntax, of: PhantomData }
    }

    fn apply<R>(&self, op: impl Into<Op>) -> Expr<R> {
        Expr::new(Syntax::call(op, vec![self.syntax.clone()]))
    }

    fn with<U, R>(&self, op: impl Into<Op>, other: &Expr<U>) -> Expr<R> {
        Expr::new(Syntax::call(op, vec![self.syntax.clone(), other.syntax.clone()]))
    }
}

impl<T: Scalar> Expr<T> {
    /// It is never NULL itself.
    pub fn is_null(&self) -> Expr<bool> {
        self.apply(Op::IsNull)
    }
}

impl<T: Number> Expr<T> {
    /// `<`. As in SQL, a comparison with NULL is NULL.
    pub fn lt(&self, other: impl Into<Self>) -> Expr<bool> {
        self.with(Compare::Lt, &other.into())
    }

    /// `<=`.
    pub fn le(&self, other: impl Into<Self>) -> Expr<bool> {
        self.with(Compare::Le, &other.into())
    }

    /// `>`.
    pub fn gt(&self, other: impl Into<Self>) -> Expr<bool> {
        other.into().lt(self)
    }

    /// `>=`.
    pub fn ge(&self, other: impl Into<Self>) -> Expr<bool> {
        other.into().le(self)
    }

    /// `=`.
    pub fn eq(&self, other: impl Into<Self>) -> Expr<bool> {
        self.with(Compare::Eq, &other.into())
    }

    /// `<>`.
    pub fn ne(&self, other: impl Into<Self>) -> Expr<bool> {
        self.with(Compare::Ne, &other.into())
    }

    /// It fails on `i64::MIN`.
    pub fn abs(&self) -> Self {
        self.apply(Sign::Abs)
    }
}

impl Expr<i64> {
    /// The nearest `f64`.
    pub fn to_f64(&self) -> Expr<f64> {
        self.apply(Op::Cast(Type::F64))
    }
}

impl Expr<f64> {
    /// It fails below zero.
    pub fn sqrt(&self) -> Self {
        self.apply(Monotone::Sqrt)
    }

    /// Rounds down.
    pub fn floor(&self) -> Self {
        self.apply(Monotone::Floor)
    }
}

/// One of the three axes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Axis {
    X,
    Y,
    Z,
}

/// A predicate is false of an empty shape, except that two are equal. A distance to one is NULL.
impl<A: Shape> Expr<A> {
    /// Whether the two have a point in common. Its negation is *disjoint*.
    pub fn intersects<B: Shape>(&self, other: &Expr<B>) -> Expr<bool> {
        self.with(Question::Intersects, other)
    }

    /// Whether every point of `other` is one of this.
    pub fn covers<B: Shape>(&self, other: &Expr<B>) -> Expr<bool> {
        self.with(Question::Covers, other)
    }

    /// Whether this covers `other`, and not with its boundary alone. Its reverse is *within*.
    pub fn contains<B: Shape>(&self, other: &Expr<B>) -> Expr<bool> {
        self.with(Question::Contains, other)
    }

    /// Whether the two intersect, but their interiors do not.
    pub fn touches<B: Shape>(&self, other: &Expr<B>) -> Expr<bool> {
        self.with(Question::Touches, other)
    }

    /// Whether each covers the other.
    pub fn equals<B: Shape>(&self, other: &Expr<B>) -> Expr<bool> {
        self.with(Question::Equals, other)
    }

    /// Whether this ends before `other` starts. A shape of your own is judged by its [hull](Shape::hull).
    pub fn before<B: Shape>(&self, other: &Expr<B>, axis: Axis) -> Expr<bool> {
        self.with(Question::Before { axis: axis as usize, or_at: false }, other)
    }

    /// As [`Expr::before`], or it ends just where `other` starts.
    pub fn before_or_at<B: Shape>(&self, other: &Expr<B>, axis: Axis) -> Expr<bool> {
        self.with(Question::Before { axis: axis as usize, or_at: true }, other)
    }

    /// The least distance between a point of each.
    pub fn distance<B: Shape>(&self, other: &Expr<B>) -> Expr<f64> {
        self.with(Question::Distance, other)
    }

    /// The greatest distance between a point of each. Neither may be a ray.
    pub fn max_distance<B: Shape>(&self, other: &Expr<B>) -> Expr<f64> {
        self.with(Question::MaxDistance, other)
    }
}

impl Expr<Ray> {
    /// The distance from the origin to the ray's first point in `target`, or NULL if it has none.
    pub fn hit<B: Shape>(&self, target: &Expr<B>) -> Expr<f64> {
        self.with(Question::Hit, target)
    }
}

macro_rules! operators {
    ($($name:ident::$method:ident for $($ty:ident)* => $op:expr;)*) => {$($(
        impl<R: Into<Expr<$ty>>> ops::$name<R> for &Expr<$ty> {
            type Output = Expr<$ty>;
            fn $method(self, other: R) -> Expr<$ty> {
                self.with($op, &other.into())
            }
        }

        impl<R: Into<Expr<$ty>>> ops::$name<R> for Expr<$ty> {
            type Output = Expr<$ty>;
            fn $method(self, other: R) -> Expr<$ty> {
                self.with($op, &other.into())
            }
        }
    )*)*};
}

operators! {
    Add::add for f64 i64 => Arith::Add;
    Sub::sub for f64 i64 => Arith::Sub;
    Mul::mul for f64 i64 => Arith::Mul;
    Div::div for f64 => Arith::Div;
    BitAnd::bitand for bool => Logic::And;
    BitOr::bitor for bool => Logic::Or;
}

macro_rules! prefix_operators {
    ($($name:ident::$method:ident for $($operand:ty => $ty:ident),*: $op:expr;)*) => {$($(
        impl ops::$name for $operand {
            type Output = Expr<$ty>;
            fn $method(self) -> Expr<$ty> {
                self.apply($op)
            }
        }
    )*)*};
}

prefix_operators! {
    Neg::neg for Expr<f64> => f64, &Expr<f64> => f64, Expr<i64> => i64, &Expr<i64> => i64: Sign::Neg;
    Not::not for Expr<bool> => bool, &Expr<bool> => bool: Logic::Not;
}
