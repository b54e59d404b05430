//! Whether there is a shape at all, over some rows.

use super::{Number, Truth};
use crate::expr::Term;

#[derive(Clone, Copy)]
pub(crate) struct Presence<'a> {
    /// Whether some shape is neither empty nor NULL.
    pub some: Term<'a>,
    pub empty: Term<'a>,
    pub null: Term<'a>,
    /// Where this holds, nothing is known of a function of the shape.
    pub doubt: Term<'a>,
}

impl<'a> Presence<'a> {
    /// Of a stored shape, from a field that is NaN where the shape is empty.
    pub fn marked_by(field: Number<'a>) -> Self {
        Self { some: field.number, empty: field.nan(), null: field.null, doubt: field.fail }
    }

    /// Of a shape that is made of `numbers`, and that fails if one is beyond `largest`.
    pub fn made_of(numbers: &[Number<'a>], largest: f64) -> Option<Self> {
        let all = numbers.iter().copied().reduce(Number::combined)?;
        let largest = all.lo.float(largest);
        let is_too_far = |n: &Number<'a>| n.number & (n.lo.lt(-largest) | largest.lt(n.hi));
        let doubt = numbers.iter().map(is_too_far).fold(all.fail, |any, next| any | next);
        Some(Self { doubt, ..Self::marked_by(all) })
    }

    /// A predicate that shapes can make `yes` or `no`, and that is false of an empty shape, except
    /// of two if `of_two_empty`.
    pub fn truth(self, other: Self, yes: Term<'a>, no: Term<'a>, of_two_empty: bool) -> Truth<'a> {
        let (both, empty) = (self.some & other.some, self.empty & other.empty);
        let one_empty = (self.empty & other.some) | (self.some & other.empty);
        let (outcome, doubt) = (yes.terms.truth(of_two_empty), (self.doubt | other.doubt).guard());
        Truth {
            yes: (both & yes) | (empty & outcome) | doubt,
            no: (both & no) | (empty & !outcome) | one_empty | doubt,
            null: self.null | other.null | doubt,
            fail: doubt,
        }
    }

    /// A measure that is NULL of an empty shape. Add [`Presence::doubt`] to it last.
    pub fn measure(self, other: Self, lo: Term<'a>, hi: Term<'a>, exact: bool) -> Number<'a> {
        let (never, null) = (lo.terms.truth(false), self.null | other.null | self.empty | other.empty);
        let number = self.some & other.some;
        Number { lo, hi, exact, number, null, low_nan: never, high_nan: never, fail: never }
    }
}
