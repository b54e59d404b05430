//! Translates DataFusion's physical expressions to the planner's. What has no rule becomes opaque.

mod aggregate;
mod functions;
mod inspect;
mod literal;
mod ranking;

use bonsai_index::internal::key_type;
use bonsai_planner::internal::{Arena, Arith, Compare, ExprId, Logic, Node, Op, Sign, Type, Value};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, IsNotNullExpr, IsNullExpr, Literal, NegativeExpr, NotExpr,
};

pub(crate) use aggregate::{Aggregate, Function};
pub(crate) use inspect::{is_manageable, is_portable, label, never_fails, same_expr, substitute};

pub(crate) use ranking::Ranking;

use crate::Expr;

/// Says which expressions are fields of the trees at hand.
pub(crate) trait Scope {
    /// The field that holds `expr`, in the type that [`key_type`] gives.
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId>;

    /// Two fields that compare as `left` and `right` do, whose own type is not numeric.
    fn comparable(&mut self, _arena: &mut Arena, _left: &Expr, _right: &Expr) -> Option<[ExprId; 2]> {
        None
    }
}

impl<F: FnMut(&mut Arena, &Expr) -> Option<ExprId>> Scope for F {
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        self(arena, expr)
    }
}

/// Translates an expression that [`is_manageable`]. `None` if the planner has no type for it.
pub(crate) fn translate(
    expr: &Expr,
    schema: &Schema,
    arena: &mut Arena,
    scope: &mut dyn Scope,
) -> Option<ExprId> {
    Translator { schema, arena, scope }.expr(expr)
}

/// Translates predicates that must all hold, each guarding the next.
pub(crate) fn translate_all(
    predicates: &[Expr],
    schema: &Schema,
    arena: &mut Arena,
    scope: &mut dyn Scope,
) -> ExprId {
    let mut all = arena.literal(Value::bool(true));
    for (index, predicate) in predicates.iter().enumerate() {
        let translated = translate(predicate, schema, arena, scope).filter(|&id| arena.ty(id) == Type::Bool);
        let next = translated.unwrap_or_else(|| arena.opaque(&label(predicate), Type::Bool));
        all = if index == 0 { next } else { arena.call(Logic::And.into(), &[all, next]).unwrap_or(next) };
    }
    all
}

/// The planner's type for a value whose arithmetic the planner reproduces.
pub(crate) fn arithmetic_type(data_type: &DataType) -> Option<Type> {
    key_type(data_type)
        .filter(|_| data_type.is_integer() || matches!(data_type, DataType::Float32 | DataType::Float64))
}

struct Translator<'a> {
    schema: &'a Schema,
    arena: &'a mut Arena,
    scope: &'a mut dyn Scope,
}

impl Translator<'_> {
    fn expr(&mut self, expr: &Expr) -> Option<ExprId> {
        let data_type = self.data_type(expr)?;
        let ty = if data_type == DataType::Boolean { Type::Bool } else { key_type(&data_type)? };
        if let Some(field) = self.scope.field(self.arena, expr) {
            if ty != Type::Bool {
                return Some(field);
            }
            let zero = self.arena.literal(Value::int(Type::U8, 0));
            return self.call(Compare::Ne, &[field, zero]);
        }
        let ruled = self.by_rule(expr, &data_type, ty).filter(|&id| self.arena.ty(id) == ty);
        Some(ruled.unwrap_or_else(|| self.arena.opaque(&label(expr), ty)))
    }

    fn by_rule(&mut self, expr: &Expr, data_type: &DataType, ty: Type) -> Option<ExprId> {
        if let Some(constant) = expr.downcast_ref::<Literal>() {
            literal::translate(constant.value(), ty, self.arena)
        } else if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            self.binary(binary)
        } else if let Some(not) = expr.downcast_ref::<NotExpr>() {
            self.unary(Logic::Not, not.arg())
        } else if let Some(test) = expr.downcast_ref::<IsNullExpr>() {
            self.unary(Op::IsNull, test.arg())
        } else if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
            let is_null = self.unary(Op::IsNull, test.arg())?;
            self.call(Logic::Not, &[is_null])
        } else if let Some(negative) = expr.downcast_ref::<NegativeExpr>() {
            data_type.is_numeric().then(|| self.unary(Sign::Neg, negative.arg()))?
        } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            // A "safe" cast gives NULL where the rule expects an error.
            let plain = self.data_type(cast.expr())?.is_numeric() && !cast.cast_options().safe;
            self.unary(Op::Cast(arithmetic_type(data_type).filter(|_| plain)?), cast.expr())
        } else {
            self.function(expr.downcast_ref::<ScalarFunctionExpr>()?)
        }
    }

    fn binary(&mut self, binary: &BinaryExpr) -> Option<ExprId> {
        let (left, right) = (binary.left(), binary.right());
        let (op, left, right): (Op, _, _) = match binary.op() {
            Operator::And => (Logic::And.into(), left, right),
            Operator::Or => (Logic::Or.into(), left, right),
            Operator::Eq => (Compare::Eq.into(), left, right),
            Operator::NotEq => (Compare::Ne.into(), left, right),
            Operator::Lt => (Compare::Lt.into(), left, right),
            Operator::LtEq => (Compare::Le.into(), left, right),
            Operator::Gt => (Compare::Lt.into(), right, left),
            Operator::GtEq => (Compare::Le.into(), right, left),
            Operator::IsNotDistinctFrom => return self.not_distinct(left, right),
            Operator::IsDistinctFrom => {
                let same = self.not_distinct(left, right)?;
                return self.call(Logic::Not, &[same]);
            }
            Operator::Plus => (Arith::Add.into(), left, right),
            Operator::Minus => (Arith::Sub.into(), left, right),
            Operator::Multiply => (Arith::Mul.into(), left, right),
            Operator::Divide => (Arith::Div.into(), left, right),
            _ => return None,
        };
        let data_type = self.data_type(left).filter(|ty| Some(ty) == self.data_type(right).as_ref())?;
        if matches!(op, Op::Arith(_))
            && (arithmetic_type(&data_type)?.is_integer() && !inspect::wraps(binary))
        {
            return None;
        }
        let operands = match key_type(&data_type) {
            Some(_) => [self.expr(left)?, self.expr(right)?],
            None => self.scope.comparable(self.arena, left, right)?,
        };
        self.call(op, &operands)
    }

    /// Also IS TRUE and its kin, which DataFusion writes this way, as it does `> ALL`.
    fn not_distinct(&mut self, left: &Expr, right: &Expr) -> Option<ExprId> {
        self.data_type(left).filter(|ty| Some(ty) == self.data_type(right).as_ref())?;
        let (left, right) = (self.expr(left)?, self.expr(right)?);
        let nulls = [self.call(Op::IsNull, &[left])?, self.call(Op::IsNull, &[right])?];
        let equal = match self.arena.node(right) {
            Node::Null(_) => return Some(nulls[0]),
            Node::Literal(truth) if *truth == Value::bool(true) => left,
            Node::Literal(truth) if *truth == Value::bool(false) => self.call(Logic::Not, &[left])?,
            _ => self.call(Compare::Eq, &[left, right])?,
        };
        let (both_null, either_null) = (self.call(Logic::And, &nulls)?, self.call(Logic::Or, &nulls)?);
        let neither_null = self.call(Logic::Not, &[either_null])?;
        let same_value = self.call(Logic::And, &[neither_null, equal])?;
        self.call(Logic::Or, &[same_value, both_null])
    }

    fn unary(&mut self, op: impl Into<Op>, operand: &Expr) -> Option<ExprId> {
        let operand = self.expr(operand)?;
        self.call(op, &[operand])
    }

    fn call(&mut self, op: impl Into<Op>, operands: &[ExprId]) -> Option<ExprId> {
        self.arena.call(op.into(), operands).ok()
    }

    fn data_type(&self, expr: &Expr) -> Option<DataType> {
        expr.data_type(self.schema).ok()
    }
}
