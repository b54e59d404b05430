//! Functions whose bounds the host computes: users' functions, and time zones.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::{Bounds, End, Lanes, MOST_OPERANDS, Number, Operator, Primitive, Term};
use crate::expr::Notation;
use crate::value::Type;

/// A function of `f64`s, known by what it gives on intervals.
pub trait IntervalFunction: Send + Sync {
    fn name(&self) -> &str;

    /// Whether a NULL argument always gives NULL.
    fn passes_null(&self) -> bool;

    /// One end of the result's interval for each box of arguments, or NaN if the function may give
    /// something other than a number there. A box is each argument's two ends in turn. Its ends
    /// can be any bits, NaN too, and this must not panic.
    fn bound(&self, end: End, boxes: std::slice::ChunksExact<'_, f64>) -> Vec<f64>;
}

#[derive(Clone)]
pub struct Foreign {
    function: Arc<dyn IntervalFunction>,
    /// `None` for the call in a query.
    end: Option<End>,
}

impl Foreign {
    pub fn new(function: Arc<dyn IntervalFunction>) -> Self {
        Self { function, end: None }
    }

    fn identity(&self) -> (*const (), Option<End>) {
        (Arc::as_ptr(&self.function).cast(), self.end)
    }
}

impl PartialEq for Foreign {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Foreign {}

impl Hash for Foreign {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl fmt::Debug for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = self.end.map_or("", |end| if end == End::Lo { "_lo" } else { "_hi" });
        write!(f, "{}{suffix}", self.function.name())
    }
}

impl Operator for Foreign {
    fn notation(&self) -> Notation {
        Notation::Function(format!("{self:?}"))
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        let most = if self.end.is_some() { MOST_OPERANDS } else { MOST_OPERANDS / 2 };
        ((1..=most).contains(&operands.len()) && operands.iter().all(|&ty| ty == Type::F64))
            .then_some(Type::F64)
    }

    fn evaluate(&self, _: Type, Lanes { operands, out }: Lanes<'_>) {
        let of_lane = |lane: usize| operands.iter().map(move |operand| f64::from_bits(operand[lane]));
        let boxes: Vec<f64> = (0..out.len()).flat_map(of_lane).collect();
        let ends = self.function.bound(self.end.unwrap_or(End::Lo), boxes.chunks_exact(operands.len()));
        out.iter_mut().zip(ends).for_each(|(lane, end)| *lane = end.to_bits());
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let arguments = Bounds::numbers(operands)?;
        let ends: Vec<Term<'a>> = arguments.iter().flat_map(|argument| [argument.lo, argument.hi]).collect();
        let all = arguments.into_iter().reduce(Number::combined)?;
        let [lo, hi] = [End::Lo, End::Hi]
            .map(|end| all.lo.terms.call(Self { end: Some(end), ..self.clone() }.into(), &ends));
        let declined = lo.unary(Primitive::IsNan) | hi.unary(Primitive::IsNan);
        let odd = if self.function.passes_null() { all.nan() } else { all.nan() | all.null };
        Some(Bounds::Number(all.between(lo, hi).anything_if((all.number & declined) | odd)))
    }
}
