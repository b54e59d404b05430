//! The two stages of a kernel that asks Rust about outlines or sequences.
//!
//! The first asks nothing, and so can be compiled. The second runs on the lanes that the first leaves open. Each is sound
//! alone, since any question in the plane may be answered "unsure", and both operands of [`Refined`] are bounds.

use std::collections::HashMap;

use super::{Arena, Op, Operator, Term, Terms, UNSURE, same_number};
use crate::expr::ExprId;
use crate::value::{Range, Type, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Unasked,
    Asked,
}

/// `refined(unasked, asked)`: one end of a bound, at each stage.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Refined;

impl Operator for Refined {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 2)
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        Some(operands[0].range()?.union(operands[1].range()?))
    }
}

/// Derived expressions as they are at one stage, in an arena of their own. `None` if the stages do not differ.
pub fn at_stage(arena: &Arena, roots: &[ExprId], stage: Stage) -> Option<(Arena, Vec<ExprId>)> {
    arena.has_operator(roots, |op| matches!(op, Op::PlaneAsk(_) | Op::Refined(_))).then_some(())?;
    let terms = Terms::new(arena.clone(), true);
    let mut replaced: HashMap<ExprId, Term<'_>> = HashMap::new();
    for id in arena.reachable(roots) {
        let term = match terms.get(id).as_call() {
            Some((Op::PlaneAsk(_), _)) if stage == Stage::Unasked => {
                terms.literal(Value::float(Type::F64, UNSURE))
            }
            Some((Op::Refined(_), operands)) => replaced[&operands[stage as usize].id],
            Some((op, operands)) if operands.iter().any(|operand| replaced[&operand.id].id != operand.id) => {
                terms.call(op, &operands.iter().map(|operand| replaced[&operand.id]).collect::<Vec<_>>())
            }
            _ => terms.get(id),
        };
        replaced.insert(id, term);
    }
    let roots = roots.iter().map(|root| replaced[root].id).collect();
    Some((terms.into_arena(), roots))
}
