//! SQL's meaning for a query expression, written apart from the planner's own evaluation.

use std::cmp::Ordering;

use bonsai_planner::internal::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Failure;

pub type Row = [Option<Value>; 2];

pub fn evaluate(arena: &Arena, id: ExprId, row: &Row) -> Result<Option<Value>, Failure> {
    let (op, operands) = match arena.node(id) {
        Node::Literal(value) => return Ok(Some(*value)),
        Node::Null(_) => return Ok(None),
        Node::Field(field, _) => return Ok(row[field.column]),
        Node::Call(op, operands) => (op, operands),
        other => panic!("{other:?} is not part of a query"),
    };
    let first = evaluate(arena, operands[0], row)?;
    let last = || evaluate(arena, operands[operands.len() - 1], row);
    match op {
        Op::IsNull => Ok(Some(Value::bool(first.is_none()))),
        Op::Choice(Choice::Case) => {
            evaluate(arena, operands[if first == Some(Value::bool(true)) { 1 } else { 2 }], row)
        }
        Op::Choice(which) => {
            let values = first.into_iter().chain(last()?);
            Ok(if *which == Choice::Least { values.min_by(sorted) } else { values.max_by(sorted) })
        }
        &Op::TryCast(TryCast(target)) => Ok(first.and_then(|a| strict(&Op::Cast(target), a, a))),
        Op::Logic(Logic::Not) => Ok(first.map(|truth| Value::bool(!truth.as_bool()))),
        Op::Logic(logic) => {
            let deciding = Some(Value::bool(*logic == Logic::Or));
            if first == deciding {
                return Ok(deciding);
            }
            let second = last()?;
            Ok(if second == deciding { deciding } else { first.and(second) })
        }
        _ => first.zip(last()?).map(|(a, b)| strict(op, a, b).ok_or(Failure)).transpose(),
    }
}

/// `b` is `a` again for an operator of one operand.
fn strict(op: &Op, a: Value, b: Value) -> Option<Value> {
    let ty = a.ty();
    let fitting = |ty, number: i128| Some(Value::int(ty, number)).filter(|value| value.as_int() == number);
    Some(match op {
        Op::Compare(compare) => Value::bool(match *compare {
            Compare::Lt => order(a, b).is_lt(),
            Compare::Le => order(a, b).is_le(),
            Compare::Eq => order(a, b).is_eq(),
            Compare::Ne => order(a, b).is_ne(),
        }),
        Op::Cast(Type::F32) if !ty.is_float() => Value::float(Type::F32, (a.as_int() as f32).into()),
        &Op::Cast(target) if target.is_float() => Value::float(target, a.as_float()),
        Op::Cast(_) if a.is_nan() => return None,
        &Op::Cast(target) => fitting(target, if ty.is_float() { a.as_float() as i128 } else { a.as_int() })?,
        Op::Power if a.as_float() == 0.0 && b.as_float() < 0.0 => return None,
        Op::Power => Value::float(ty, a.as_float().powf(b.as_float())),
        Op::Monotone(Monotone::Sqrt) if a.as_float() < 0.0 => return None,
        Op::Primitive(Primitive::IsNan) => Value::bool(a.is_nan()),
        _ if ty == Type::F32 => {
            Value::float(ty, on_floats!(op, a.as_float() as f32, b.as_float() as f32).into())
        }
        _ if ty == Type::F64 => Value::float(ty, on_floats!(op, a.as_float(), b.as_float())),
        Op::Arith(Arith::Add) => Value::int(ty, a.as_int() + b.as_int()),
        Op::Arith(Arith::Sub) => Value::int(ty, a.as_int() - b.as_int()),
        Op::Arith(Arith::Mul) => Value::int(ty, a.as_int().wrapping_mul(b.as_int())),
        Op::Arith(Arith::Div) => fitting(ty, a.as_int().checked_div(b.as_int())?)?,
        Op::Checked(Checked(Arith::Add)) => fitting(ty, a.as_int() + b.as_int())?,
        Op::Checked(Checked(Arith::Sub)) => fitting(ty, a.as_int() - b.as_int())?,
        Op::Checked(Checked(Arith::Mul)) => fitting(ty, a.as_int().checked_mul(b.as_int())?)?,
        Op::Bitwise(Bitwise::And) => Value::int(ty, a.as_int() & b.as_int()),
        Op::Bitwise(Bitwise::Or) => Value::int(ty, a.as_int() | b.as_int()),
        Op::Bitwise(Bitwise::Xor) => Value::int(ty, a.as_int() ^ b.as_int()),
        Op::Bitwise(Bitwise::Shl) => Value::int(ty, a.as_int() << b.as_int().rem_euclid(ty.bits().into())),
        Op::Bitwise(Bitwise::Shr) => Value::int(ty, a.as_int() >> b.as_int().rem_euclid(ty.bits().into())),
        Op::Bitwise(Bitwise::Count) => Value::int(ty, (0..ty.bits()).map(|bit| a.as_int() >> bit & 1).sum()),
        Op::Remainder => Value::int(ty, a.as_int().checked_rem(b.as_int())?),
        &Op::Calendar(Calendar::FloorDiv(by)) => Value::int(ty, a.as_int().div_euclid(by.into())),
        &Op::Calendar(Calendar::FloorMod(by)) => Value::int(ty, a.as_int().rem_euclid(by.into())),
        Op::Sign(Sign::Neg) => Value::int(ty, -a.as_int()),
        Op::Sign(Sign::Abs) => fitting(ty, a.as_int().abs())?,
        _ => panic!("{op} does not apply to {ty}"),
    })
}

macro_rules! on_floats {
    ($op:expr, $a:expr, $b:expr) => {{
        let (a, b) = ($a, $b);
        match $op {
            Op::Arith(Arith::Add) => a + b,
            Op::Arith(Arith::Sub) => a - b,
            Op::Arith(Arith::Mul) => a * b,
            Op::Arith(Arith::Div) => a / b,
            Op::Sign(Sign::Neg) => -a,
            Op::Sign(Sign::Abs) => a.abs(),
            Op::Monotone(Monotone::Sqrt) => a.sqrt(),
            Op::Monotone(Monotone::Round) => a.round(),
            Op::Monotone(Monotone::Floor) => a.floor(),
            Op::Monotone(Monotone::Ceil) => a.ceil(),
            Op::Monotone(Monotone::Trunc) => a.trunc(),
            Op::Monotone(Monotone::Signum) if a == 0.0 => 0.0,
            Op::Monotone(Monotone::Signum) => a.signum(),
            Op::Remainder => a % b,
            Op::Library(Library::Exp) => a.exp(),
            Op::Library(Library::Ln) => a.ln(),
            Op::Library(Library::Log2) => a.log2(),
            Op::Library(Library::Log10) => a.log10(),
            Op::Library(Library::Cbrt) => a.cbrt(),
            Op::Library(Library::Asin) => a.asin(),
            Op::Library(Library::Acos) => a.acos(),
            Op::Library(Library::Atan) => a.atan(),
            Op::Library(Library::Sinh) => a.sinh(),
            Op::Library(Library::Cosh) => a.cosh(),
            Op::Library(Library::Tanh) => a.tanh(),
            Op::Angle(Angle::Sin) => a.sin(),
            Op::Angle(Angle::Cos) => a.cos(),
            Op::Angle(Angle::Tan) => a.tan(),
            Op::Angle(Angle::Atan2) => a.atan2(b),
            other => panic!("{other} does not apply to floats"),
        }
    }};
}
use on_floats;

pub fn order(a: Value, b: Value) -> Ordering {
    let plain = |value: Value| if value.as_float() == 0.0 { 0.0 } else { value.as_float() };
    if a.ty().is_float() { plain(a).total_cmp(&plain(b)) } else { a.as_int().cmp(&b.as_int()) }
}

fn sorted(a: &Value, b: &Value) -> Ordering {
    if a.ty().is_float() { a.as_float().total_cmp(&b.as_float()) } else { order(*a, *b) }
}

/// What a tree would store for a column of some rows.
pub fn facts(rows: &[Row], column: usize, ty: Type) -> Facts {
    let kinds =
        rows.iter().fold(Kinds::default(), |kinds, row| kinds | row[column].map_or(Kinds::NULL, Kinds::of));
    let numbers = rows.iter().filter_map(|row| row[column]).filter(|value| !value.is_nan());
    let zero = Value::whole(ty, 0);
    Facts { kinds, range: Range::spanning(numbers).unwrap_or(Range { lo: zero, hi: zero }) }
}

/// A derived condition on a node that holds `rows`. Uniform fields come from the first row.
pub fn holds(arena: &Arena, condition: ExprId, rows: &[Row]) -> bool {
    let mut values = std::collections::HashMap::new();
    for id in arena.reachable(&[condition]) {
        let value = match *arena.node(id) {
            Node::Literal(value) => value,
            Node::Input { field, part: Part::Value, .. } => {
                rows[0][field.column].unwrap_or(arena.ty(id).range().hi)
            }
            Node::Input { field, part: Part::Word(Summary::INTERVAL, 0), .. } => {
                facts(rows, field.column, arena.ty(id)).range.lo
            }
            Node::Input { field, part: Part::Word(Summary::INTERVAL, 1), .. } => {
                facts(rows, field.column, arena.ty(id)).range.hi
            }
            Node::Input { field, part: Part::Word(BITS, word), .. } => {
                let numbers = rows.iter().filter_map(|row| row[field.column]).map(Value::as_int);
                let words = numbers.fold([-1, 0], |[and, or], number| [and & number, or | number]);
                Value::int(arena.ty(id), words[word])
            }
            Node::Input { field, .. } => {
                Value::int(Type::U8, facts(rows, field.column, Type::U8).kinds.bits().into())
            }
            Node::Call(ref op, ref operands) => {
                op.apply(&operands.iter().map(|id| values[id]).collect::<Vec<_>>())
            }
            ref other => panic!("{other:?} is not derived"),
        };
        values.insert(id, value);
    }
    values[&condition].as_bool()
}
