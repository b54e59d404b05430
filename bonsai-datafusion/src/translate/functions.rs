//! Translates the built-in scalar functions that have bound rules.

use bonsai_planner::internal::{Arith, ExprId, Monotone, Op, Sign, Value};
use datafusion::common::ScalarValue;
use datafusion::functions::math;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::Literal;

use super::{Translator, arithmetic_type};
use crate::Expr;

impl Translator<'_> {
    pub(super) fn function(&mut self, call: &ScalarFunctionExpr) -> Option<ExprId> {
        let (builtin, op): (_, Op) = match call.fun().name() {
            "abs" => (math::abs(), Sign::Abs.into()),
            "sqrt" => (math::sqrt(), Monotone::Sqrt.into()),
            "floor" => (math::floor(), Monotone::Floor.into()),
            "ceil" => (math::ceil(), Monotone::Ceil.into()),
            "round" => (math::round(), Monotone::Round.into()),
            "power" => (math::power(), Op::Power),
            _ => return None,
        };
        // A user's function may have taken the name.
        if *call.fun() != *builtin || !call.return_type().is_numeric() {
            return None;
        }
        match (op, call.args()) {
            (Op::Sign(_), [number]) => self.unary(op, number),
            (Op::Monotone(Monotone::Round), [number]) => self.round(number, 0),
            (Op::Monotone(Monotone::Round), [number, digits]) => {
                match digits.downcast_ref::<Literal>()?.value() {
                    ScalarValue::Int32(digits) => self.round(number, (*digits)?),
                    _ => None,
                }
            }
            (Op::Power, [base, exponent]) if exponent.is::<Literal>() => {
                let operands = [self.expr(base)?, self.expr(exponent)?];
                self.call(op, &operands)
            }
            (Op::Monotone(_), [number]) => {
                arithmetic_type(&self.data_type(number)?).and_then(|_| self.unary(op, number))
            }
            _ => None,
        }
    }

    /// The very operations that DataFusion performs, so that the result has the same bits.
    fn round(&mut self, number: &Expr, digits: i32) -> Option<ExprId> {
        let ty = arithmetic_type(&self.data_type(number)?)?;
        if ty.is_integer() {
            return self.expr(number).filter(|_| digits >= 0);
        }
        if digits == 0 {
            return self.unary(Monotone::Round, number);
        }
        let (number, factor) =
            (self.expr(number)?, self.arena.literal(Value::float(ty, 10_f64.powi(digits))));
        let scaled = self.call(Arith::Mul, &[number, factor])?;
        let rounded = self.call(Monotone::Round, &[scaled])?;
        self.call(Arith::Div, &[rounded, factor])
    }
}
