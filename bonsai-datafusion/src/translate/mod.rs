//! Translates DataFusion's physical expressions to the planner's. It relies on `encode` and `functions`, and
//! knows trees only through a [`Scope`].
//!
//! A formula must give what DataFusion gives wherever its `provided` conditions hold. Elsewhere, and for what has
//! no rule and so becomes opaque, the row is undecided and DataFusion evaluates it.

mod cast;
mod compare;
mod counts;
mod decimal;
mod formula;
mod functions;
mod geography;
mod great_circle;
mod lists;
mod occurrence;
mod shapes;
mod sketch;
mod solids;
mod text;
mod time;
mod vectors;
mod waves;

use std::cell::RefCell;

use bonsai_planner::internal::{
    Arena, Arith, Best, Bitwise, Choice, Compare, ExprId, Logic, Op, Order, Proviso, Sign, Type, Value,
};
use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, NegativeExpr, NotExpr,
    TryCastExpr,
};
use datafusion::physical_expr::{PhysicalSortExpr, ScalarFunctionExpr};

use crate::Expr;
use crate::encode::{Rank, Texts, held_type, numbers};
use crate::eval::{
    arithmetic_type, as_bytes, constant, is_text, label, plain_type, with_known_values, wraps,
};
pub(crate) use decimal::is_short_decimal;
use formula::Formula;
pub(crate) use functions::has_rule;
pub use functions::ruled_functions;
pub(crate) use lists::{Inclusion, Sharing};
pub(crate) use occurrence::{Occurrence, Reading};
pub(crate) use shapes::is_field_of_enclosed;
pub(crate) use solids::point_coordinates;

/// Says which expressions are fields of the trees at hand.
pub(crate) trait Scope {
    /// The field that holds `expr`, in the type that [`held_type`] gives.
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId>;

    /// Two fields that compare as `left` and `right` do, whose own type is not a plain number.
    fn ranked(&mut self, _arena: &mut Arena, _left: &Expr, _right: &Expr) -> Option<[ExprId; 2]> {
        None
    }

    /// What fields of text are ranked among.
    fn texts(&self) -> Option<&Texts> {
        None
    }
}

impl<F: FnMut(&mut Arena, &Expr) -> Option<ExprId>> Scope for F {
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        self(arena, expr)
    }
}

/// Translates an expression that [`is_manageable`](crate::eval::is_manageable). `None` if the planner has no type for it.
pub(crate) fn translate(
    expr: &Expr,
    schema: &Schema,
    arena: &mut Arena,
    scope: &mut dyn Scope,
) -> Option<ExprId> {
    translate_by(schema, arena, scope, |translator| translator.expr(&with_known_values(expr))?.id)
}

fn translate_by(
    schema: &Schema,
    arena: &mut Arena,
    scope: &mut dyn Scope,
    make: impl FnOnce(&Translator<'_>) -> Option<ExprId>,
) -> Option<ExprId> {
    let shared = RefCell::new(std::mem::take(arena));
    let id = make(&Translator { schema, arena: &shared, scope: RefCell::new(scope) });
    *arena = shared.take();
    id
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

struct Translator<'a> {
    schema: &'a Schema,
    arena: &'a RefCell<Arena>,
    scope: RefCell<&'a mut dyn Scope>,
}

impl<'a> Translator<'a> {
    fn expr(&self, expr: &Expr) -> Option<Formula<'a>> {
        let data_type = self.data_type(expr)?;
        let ty = if data_type == DataType::Boolean { Type::Bool } else { held_type(&data_type)? };
        if let Some(field) = self.field(expr) {
            return Some(match ty {
                Type::Bool => field.is_not_zero(),
                _ if data_type.is_decimal() => field.apply(Proviso::Approximate),
                _ => field,
            });
        }
        let by_rule = || self.by_rule(expr, &data_type, ty).filter(|formula| formula.ty() == Some(ty));
        let ruled = match ty {
            Type::Bool => self.with_occurrence(expr, by_rule()),
            Type::F32 | Type::F64 if data_type.is_floating() => self.great_circle(expr, ty).or_else(by_rule),
            _ => by_rule(),
        };
        Some(ruled.unwrap_or_else(|| self.formula(|arena| arena.opaque(&label(expr), ty))))
    }

    /// As [`Translator::expr`], with false as 0 and true as 1.
    fn number(&self, expr: &Expr) -> Option<Formula<'a>> {
        self.expr(expr).map(|value| if value.ty() == Some(Type::Bool) { value.cast(Type::U8) } else { value })
    }

    fn field(&self, expr: &Expr) -> Option<Formula<'a>> {
        let id = self.scope.borrow_mut().field(&mut self.arena.borrow_mut(), expr)?;
        Some(self.formula_of(id))
    }

    fn by_rule(&self, expr: &Expr, data_type: &DataType, ty: Type) -> Option<Formula<'a>> {
        if let Some(scalar) = constant(expr) {
            self.literal(scalar, ty)
        } else if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            self.binary(binary, data_type)
        } else if let Some(not) = expr.downcast_ref::<NotExpr>() {
            Some(!self.expr(not.arg())?)
        } else if let Some(test) = expr.downcast_ref::<IsNullExpr>() {
            self.is_null(test.arg())
        } else if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
            Some(!self.is_null(test.arg())?)
        } else if let Some(negative) = expr.downcast_ref::<NegativeExpr>() {
            match data_type {
                DataType::Duration(_) => Some(self.whole(0) - self.expr(negative.arg())?),
                _ => data_type.is_numeric().then(|| Some(self.expr(negative.arg())?.apply(Sign::Neg)))?,
            }
        } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            self.cast(cast.expr(), cast.cast_type(), cast.cast_options().safe)
        } else if let Some(cast) = expr.downcast_ref::<TryCastExpr>() {
            self.cast(cast.expr(), cast.cast_type(), true)
        } else if let Some(case) = expr.downcast_ref::<CaseExpr>() {
            self.case(case, data_type)
        } else if let Some(test) = expr.downcast_ref::<InListExpr>() {
            self.in_list(test)
        } else if let Some(like) = expr.downcast_ref::<LikeExpr>() {
            self.like(like)
        } else {
            self.function(expr.downcast_ref::<ScalarFunctionExpr>()?, data_type)
        }
    }

    fn binary(&self, binary: &BinaryExpr, result: &DataType) -> Option<Formula<'a>> {
        let (left, right) = (binary.left(), binary.right());
        let op: Op = match binary.op() {
            Operator::And => return Some(self.expr(left)? & self.expr(right)?),
            Operator::Or => return Some(self.expr(left)? | self.expr(right)?),
            Operator::Eq => return self.compare(Compare::Eq, left, right),
            Operator::NotEq => return self.compare(Compare::Ne, left, right),
            Operator::Lt => return self.compare(Compare::Lt, left, right),
            Operator::LtEq => return self.compare(Compare::Le, left, right),
            Operator::Gt => return self.compare(Compare::Lt, right, left),
            Operator::GtEq => return self.compare(Compare::Le, right, left),
            Operator::IsNotDistinctFrom => return self.not_distinct(left, right),
            Operator::IsDistinctFrom => return Some(!self.not_distinct(left, right)?),
            Operator::BitwiseAnd => return self.bitwise(Bitwise::And, left, right),
            Operator::BitwiseOr => return self.bitwise(Bitwise::Or, left, right),
            Operator::BitwiseXor => return self.bitwise(Bitwise::Xor, left, right),
            Operator::BitwiseShiftLeft => return self.bitwise(Bitwise::Shl, left, right),
            Operator::BitwiseShiftRight => return self.bitwise(Bitwise::Shr, left, right),
            Operator::Plus => Arith::Add.into(),
            Operator::Minus => Arith::Sub.into(),
            Operator::Multiply => Arith::Mul.into(),
            Operator::Divide => Arith::Div.into(),
            Operator::Modulo => Op::Remainder,
            _ => return None,
        };
        let (first, second) = (self.data_type(left)?, self.data_type(right)?);
        if first.is_decimal() {
            return self.decimal_arithmetic(binary, result);
        }
        if first.is_temporal() {
            return self.time_arithmetic(*binary.op(), left, right, result);
        }
        let is_plain = first == second && (arithmetic_type(&first)?.is_float() || wraps(binary));
        is_plain.then(|| Some(self.expr(left)?.with(op, self.expr(right)?)))?
    }

    fn bitwise(&self, op: Bitwise, left: &Expr, right: &Expr) -> Option<Formula<'a>> {
        // DataFusion has no kernel for a dictionary's bits.
        let (first, second) = (left.data_type(self.schema).ok()?, right.data_type(self.schema).ok()?);
        (first == second && first.is_integer()).then(|| Some(self.expr(left)?.with(op, self.expr(right)?)))?
    }

    fn formula(&self, make: impl FnOnce(&mut Arena) -> ExprId) -> Formula<'a> {
        self.formula_of(make(&mut self.arena.borrow_mut()))
    }

    /// A condition that only DataFusion can decide.
    fn unknown(&self, label: &str) -> Formula<'a> {
        self.formula(|arena| arena.opaque(label, Type::Bool))
    }

    fn formula_of(&self, id: ExprId) -> Formula<'a> {
        Formula { arena: self.arena, id: Some(id) }
    }

    /// A dictionary counts as its values.
    fn data_type(&self, expr: &Expr) -> Option<DataType> {
        expr.data_type(self.schema).ok().map(|data_type| plain_type(&data_type).clone())
    }

    fn literal(&self, scalar: &ScalarValue, ty: Type) -> Option<Formula<'a>> {
        if scalar.is_null() {
            return Some(self.formula(|arena| arena.null(ty)));
        }
        if is_text(&scalar.data_type()) {
            return Some(match self.rank(scalar)? {
                Rank::Of(rank) => self.whole(rank),
                // Other constants may share the gap.
                Rank::InGap(start) => self.whole(start).with(Choice::Between, start + 1),
            });
        }
        let value = held_value(scalar)?;
        let value = if ty == Type::Bool { Value::bool(value.as_bool()) } else { value };
        let literal = self.formula(|arena| arena.literal(value));
        let is_decimal = ty == Type::F64 && !plain_type(&scalar.data_type()).is_floating();
        Some(if is_decimal { literal.apply(Proviso::Approximate) } else { literal })
    }

    fn whole(&self, number: i64) -> Formula<'a> {
        self.formula(|arena| arena.literal(Value::int(Type::I64, number.into())))
    }

    fn rank(&self, text: &ScalarValue) -> Option<Rank> {
        let bytes = as_bytes(&text.to_array().ok()?).ok().filter(|bytes| bytes.is_valid(0))?;
        Some(self.scope.borrow().texts()?.rank_of(bytes.as_binary_view().value(0)))
    }
}

/// The number that a tree would hold for a constant that is neither NULL nor text.
fn held_value(scalar: &ScalarValue) -> Option<Value> {
    numbers(&scalar.to_array().ok()?).ok()?.get(0)
}

#[derive(Debug, Clone)]
pub(crate) struct Ranking {
    /// `None` if any rows will do.
    pub key: Option<PhysicalSortExpr>,
    pub k: usize,
    pub with_ties: bool,
}

impl Ranking {
    /// `None` if the key has no bounds.
    pub fn translate(&self, schema: &Schema, arena: &mut Arena, scope: &mut dyn Scope) -> Option<Best> {
        let metric = match &self.key {
            Some(key) => {
                let key = with_known_values(&key.expr);
                let sorted_by = |t: &Translator<'_>| t.without_arc(&key).or_else(|| t.expr(&key))?.id;
                translate_by(schema, arena, scope, sorted_by).filter(|&id| !arena.has_opaque(id))?
            }
            None => arena.literal(Value::int(Type::U8, 0)),
        };
        let options = self.key.as_ref().map(|key| key.options).unwrap_or_default();
        let order = Order { metric, descending: options.descending, nulls_first: options.nulls_first };
        Some(Best { order, k: self.k, with_ties: self.with_ties })
    }
}

impl std::fmt::Display for Ranking {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let key = self.key.as_ref().map_or(String::new(), |key| format!(" by {key}"));
        write!(f, "[{}{}{key}]", self.k, if self.with_ties { " with ties" } else { "" })
    }
}
