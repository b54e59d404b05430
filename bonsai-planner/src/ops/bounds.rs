//! What an expression can be over some rows. Every flag means "for some row, perhaps".

use super::{PlaneBounds, Presence, Primitive, Sign, SpaceBounds, Term, Terms};
use crate::facts::Kinds;
use crate::value::{Type, Value};

#[derive(Clone, Copy)]
pub(crate) enum Bounds<'a> {
    Truth(Truth<'a>),
    Number(Number<'a>),
    Plane(PlaneBounds<'a>),
    Space(SpaceBounds<'a>),
}

#[derive(Clone, Copy)]
pub(crate) struct Truth<'a> {
    pub yes: Term<'a>,
    pub no: Term<'a>,
    pub null: Term<'a>,
    pub fail: Term<'a>,
}

#[derive(Clone, Copy)]
pub(crate) struct Number<'a> {
    /// With `hi`, the interval of the numbers. Both mean nothing unless `number` holds.
    pub lo: Term<'a>,
    pub hi: Term<'a>,
    /// Whether `lo` is the very number, down to the sign of a zero.
    pub exact: bool,
    pub number: Term<'a>,
    pub null: Term<'a>,
    pub low_nan: Term<'a>,
    pub high_nan: Term<'a>,
    pub fail: Term<'a>,
}

impl<'a> Bounds<'a> {
    /// The bounds of an expression that has no rule.
    pub fn anything(terms: &'a Terms, ty: Type) -> Self {
        let can = terms.truth(true);
        if ty == Type::Bool {
            return Bounds::Truth(Truth { yes: can, no: can, null: can, fail: can });
        }
        // Rules find no box or volume in these, so a shape's functions have no rule either.
        let ty = if ty == Type::Shape { Type::U8 } else { ty };
        let [lo, hi] = [ty.range().lo, ty.range().hi].map(|end| terms.literal(end));
        let is_possible = |kind| terms.truth(ty.is_float() || !Kinds::NAN.intersects(kind));
        Bounds::Number(Number { fail: can, ..Number::new(lo, hi, false, is_possible) })
    }

    pub fn truth(self) -> Option<Truth<'a>> {
        match self {
            Bounds::Truth(truth) => Some(truth),
            _ => None,
        }
    }

    pub fn number(self) -> Option<Number<'a>> {
        match self {
            Bounds::Number(number) => Some(number),
            _ => None,
        }
    }

    pub fn numbers(operands: &[Self]) -> Option<Vec<Number<'a>>> {
        operands.iter().map(|bounds| bounds.number()).collect()
    }

    pub fn plane(self) -> Option<PlaneBounds<'a>> {
        match self {
            Bounds::Plane(shape) => Some(shape),
            _ => None,
        }
    }

    pub fn space(self) -> Option<SpaceBounds<'a>> {
        match self {
            Bounds::Space(shape) => Some(shape),
            _ => None,
        }
    }

    /// Of a shape in the plane or in space.
    pub fn presence(self) -> Option<Presence<'a>> {
        self.plane().map(|shape| shape.presence).or(self.space().map(|shape| shape.presence))
    }

    /// False is 0 and true is 1.
    pub fn as_number(self) -> Number<'a> {
        let Truth { yes, no, null, fail } = match self {
            Bounds::Number(number) => return number,
            Bounds::Truth(truth) => truth,
            Bounds::Plane(PlaneBounds { presence, .. }) | Bounds::Space(SpaceBounds { presence, .. }) => {
                return Self::anything(presence.some.terms, Type::Shape).as_number();
            }
        };
        let [zero, one] = [0, 1].map(|number| yes.terms.literal(Value::whole(Type::U8, number)));
        let (lo, hi, never) = (no.select(zero, one), yes.select(one, zero), yes.terms.truth(false));
        Number { lo, hi, exact: false, number: yes | no, null, low_nan: never, high_nan: never, fail }
    }
}

impl<'a> Truth<'a> {
    /// Where `condition` holds, it counts as an expression with no rule.
    pub fn anything_if(self, condition: Term<'a>) -> Self {
        let [yes, no, null, fail] =
            [self.yes, self.no, self.null, self.fail].map(|flag| flag | condition.guard());
        Self { yes, no, null, fail }
    }
}

/// Several times the relative error of the system's maths library.
pub(crate) fn library_error(ty: Type) -> f64 {
    8.0 * if ty == Type::F32 { f32::EPSILON.into() } else { f64::EPSILON }
}

/// Questions about the operand of a rule.
impl<'a> Number<'a> {
    /// One that cannot fail, and that may be of each kind that `has` holds of.
    pub fn new(lo: Term<'a>, hi: Term<'a>, exact: bool, has: impl Fn(Kinds) -> Term<'a>) -> Self {
        let [number, null, low_nan, high_nan] =
            [Kinds::NUMBER, Kinds::NULL, Kinds::LOW_NAN, Kinds::HIGH_NAN].map(has);
        Self { lo, hi, exact, number, null, low_nan, high_nan, fail: lo.terms.truth(false) }
    }

    pub fn constant(self) -> Option<Value> {
        let plain = self.number.is(true) && (self.null | self.nan() | self.fail).is(false);
        self.lo.constant().filter(|_| self.exact && plain)
    }

    pub fn nan(self) -> Term<'a> {
        self.low_nan | self.high_nan
    }

    pub fn holds_zero(self) -> Term<'a> {
        let zero = self.lo.whole(0);
        if self.exact { self.lo.equals(zero) } else { self.lo.le(zero) & zero.le(self.hi) }
    }

    pub fn reaches_bottom(self) -> Term<'a> {
        self.lo.equals(self.lo.bottom())
    }

    pub fn reaches_top(self) -> Term<'a> {
        self.hi.equals(self.hi.top())
    }

    pub fn is_unbounded(self) -> Term<'a> {
        self.reaches_bottom() | self.reaches_top()
    }

    /// Whether it can be the one signed integer whose negation does not fit.
    pub fn lacks_negation(self) -> Term<'a> {
        if self.lo.ty().is_signed() { self.reaches_bottom() } else { self.lo.terms.truth(false) }
    }

    /// The least and greatest absolute value, unless [`Number::lacks_negation`].
    pub fn magnitude(self) -> (Term<'a>, Term<'a>) {
        if let Some(known) = self.lo.terms.known_magnitude([self.lo, self.hi]) {
            known
        } else if self.exact {
            let size = self.lo.unary(Sign::Abs);
            (size, size)
        } else if self.lo.never_negative() {
            (self.lo, self.hi)
        } else {
            let zero = self.lo.whole(0);
            (self.lo.max(-self.hi).max(zero), (-self.lo).max(self.hi))
        }
    }
}

/// Steps that build the result of a rule from its operand.
impl<'a> Number<'a> {
    /// The flags of an operation that passes on either operand's NULL, NaN or failure.
    pub fn combined(self, other: Self) -> Self {
        Self {
            number: self.number & other.number,
            null: self.null | other.null,
            low_nan: self.low_nan | other.low_nan,
            high_nan: self.high_nan | other.high_nan,
            fail: self.fail | other.fail,
            ..self
        }
    }

    pub fn between(self, lo: Term<'a>, hi: Term<'a>) -> Self {
        Self { lo, hi, exact: false, ..self }
    }

    /// Gives [`Number::magnitude`] cheaper terms for this interval.
    pub fn with_magnitude(self, least: Term<'a>, greatest: Term<'a>) -> Self {
        self.lo.terms.note_magnitude([self.lo, self.hi], [least, greatest]);
        self
    }

    /// The one value computed from exact operands, which may turn out to be NaN.
    pub fn exactly(self, value: Term<'a>) -> Self {
        let result = Self { lo: value, hi: value, exact: true, ..self };
        if !value.ty().is_float() {
            return result;
        }
        let nan = value.unary(Primitive::IsNan).guard();
        Self { number: self.number & !nan, ..result.nan_if(nan) }
    }

    /// Applies a function that never decreases.
    pub fn rising(self, function: impl Fn(Term<'a>) -> Term<'a>) -> Self {
        Self { lo: function(self.lo), hi: function(self.hi), ..self }
    }

    /// The sign of a new NaN depends on the processor, so it can be either.
    pub fn nan_if(self, condition: Term<'a>) -> Self {
        let nan = self.number & condition.guard();
        Self { low_nan: self.low_nan | nan, high_nan: self.high_nan | nan, ..self }
    }

    /// For a library function, which may change the sign of a NaN.
    pub fn with_either_nan(self) -> Self {
        Self { low_nan: self.nan(), high_nan: self.nan(), ..self }
    }

    /// Moves both ends outwards by a share of their size.
    pub fn widened(self, share: f64) -> Self {
        let ty = self.lo.ty();
        let moved = |end: Term<'a>, direction: f64| {
            let scaled = match end.never_negative() {
                true => end * end.float(1.0 + direction * share),
                false => end + end.unary(Sign::Abs) * end.float(direction * share),
            };
            scaled + end.float(direction * ty.least_normal())
        };
        // An end that overflowed may stand for a finite result.
        let largest = self.lo.float(if ty == Type::F32 { f32::MAX.into() } else { f64::MAX });
        let (lo, hi) = (self.lo.min(largest), self.hi.max(-largest));
        self.between(moved(lo, -1.0), moved(hi, 1.0))
    }

    /// Where `condition` holds, it counts as an expression with no rule.
    pub fn anything_if(self, condition: Term<'a>) -> Self {
        let unknown = condition.guard();
        let nan = unknown & unknown.terms.truth(self.lo.ty().is_float());
        Self {
            number: self.number | unknown,
            null: self.null | unknown,
            low_nan: self.low_nan | nan,
            high_nan: self.high_nan | nan,
            fail: self.fail | unknown,
            ..self.unbounded_if(unknown)
        }
    }

    pub fn unbounded_if(self, condition: Term<'a>) -> Self {
        if condition.is(false) {
            return self;
        }
        self.between(condition.select(self.lo.bottom(), self.lo), condition.select(self.hi.top(), self.hi))
    }

    /// A row that fails counts as any number, so that it reaches the host, which raises the error.
    pub fn failing_if(self, condition: Term<'a>) -> Self {
        let condition = condition.guard();
        Self { fail: self.fail | (self.number & condition), ..self }.unbounded_if(condition)
    }
}
