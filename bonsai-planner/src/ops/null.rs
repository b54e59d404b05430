//! IS NULL.

use super::{Lanes, Notation, Operator};
use crate::analysis::{Bounds, Truth};
use crate::expr::Type;

pub(super) struct IsNull;

impl Operator for IsNull {
    fn notation(&self) -> Notation {
        Notation::Function("is_null".into())
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        matches!(operands, [ty] if *ty != Type::Shape).then_some(Type::Bool)
    }

    fn evaluate(&self, _: Type, lanes: Lanes<'_>) {
        // A derived expression always has a value.
        lanes.unary(|_| 0);
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (yes, no, fail) = match operands[0] {
            Bounds::Truth(a) => (a.null, a.yes | a.no, a.fail),
            Bounds::Number(a) => (a.null, a.number | a.nan(), a.fail),
            Bounds::Shape(_) | Bounds::Solid(_) => return None,
        };
        Some(Bounds::Truth(Truth { yes, no, null: yes.terms.truth(false), fail }))
    }
}
