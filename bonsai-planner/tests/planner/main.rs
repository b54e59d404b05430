//! The planner's tests, in one binary.

mod conditions;
mod lowering;
mod reference;
mod soundness;

use bonsai_planner::internal::{Arena, ExprId, Field, Known, Op, Side, Summary, Type, Value};

/// Shorthand for building expressions.
#[derive(Default)]
struct Builder(std::cell::RefCell<Arena>);

impl Builder {
    fn field(&self, side: Side, column: usize, name: &str, ty: Type) -> ExprId {
        self.0.borrow_mut().field(Field { side, column }, name, ty)
    }

    fn literal(&self, value: Value) -> ExprId {
        self.0.borrow_mut().literal(value)
    }

    fn float(&self, number: f64) -> ExprId {
        self.literal(Value::float(Type::F64, number))
    }

    fn opaque(&self, label: &str, ty: Type) -> ExprId {
        self.0.borrow_mut().opaque(label, ty)
    }

    fn call(&self, op: impl Into<Op>, operands: &[ExprId]) -> ExprId {
        self.0.borrow_mut().call(op.into(), operands).unwrap()
    }

    fn arena(&self) -> Arena {
        self.0.borrow().clone()
    }
}

fn interval() -> Known {
    Known::Summaries(vec![Summary::INTERVAL])
}
