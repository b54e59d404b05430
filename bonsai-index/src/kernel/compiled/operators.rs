//! Operators as vector instructions. One that has none here is called in Rust, so a new operator
//! works before this file knows of it.

use bonsai_planner::internal::{
    Angle, Arith, Bitwise, Compare, Logic, Monotone, Op, Primitive, SINE_SERIES, Sign, Type,
};

use super::listing::{Binary, Id, Listing, Unary};

const SIGN_BIT: u64 = 1 << 63;
const LOWER_HALF: u64 = u32::MAX as u64;
/// In floats from here to twice this, the last bit is worth 1.
const TWO_TO_52: f64 = (1u64 << 52) as f64;
const TWO_TO_84: f64 = (1u128 << 84) as f64;

impl Listing {
    /// `ty` is the last operand's type. `None` if the operator has no instructions.
    pub(super) fn operator(&mut self, op: &Op, ty: Type, operands: &[Id]) -> Option<Id> {
        Some(match (op, operands) {
            (Op::Logic(Logic::And) | Op::Bitwise(Bitwise::And), &[a, b]) => self.binary(Binary::And, a, b),
            (Op::Logic(Logic::Or) | Op::Bitwise(Bitwise::Or), &[a, b]) => self.binary(Binary::Or, a, b),
            (Op::Bitwise(Bitwise::Xor), &[a, b]) => self.binary(Binary::Xor, a, b),
            (Op::Logic(Logic::Not), &[a]) => self.not(a),
            (Op::Compare(compare), &[a, b]) => self.compare(*compare, ty, a, b),
            (Op::Primitive(Primitive::Select), &[mask, a, b]) => self.select(mask, a, b),
            _ if ty.is_float() => self.on_floats(op, ty, operands)?,
            _ => self.on_integers(op, ty, operands)?,
        })
    }

    fn not(&mut self, a: Id) -> Id {
        self.with_bits(Binary::Xor, a, u64::MAX)
    }

    fn compare(&mut self, compare: Compare, ty: Type, a: Id, b: Id) -> Id {
        match (compare, ty.is_float()) {
            (Compare::Lt, true) => self.binary(Binary::Less, a, b),
            (Compare::Le, true) => self.binary(Binary::LessOrEqual, a, b),
            (Compare::Eq, true) => self.binary(Binary::Equal, a, b),
            (Compare::Ne, true) => self.binary(Binary::NotEqual, a, b),
            (Compare::Lt, false) if ty == Type::U64 => {
                let [a, b] = [a, b].map(|id| self.with_bits(Binary::Xor, id, SIGN_BIT));
                self.binary(Binary::SignedGreater, b, a)
            }
            (Compare::Lt, false) => self.binary(Binary::SignedGreater, b, a),
            (Compare::Eq, false) => self.binary(Binary::IntEqual, a, b),
            (Compare::Le | Compare::Ne, false) => {
                let opposite = if compare == Compare::Le { Compare::Lt } else { Compare::Eq };
                let fails = self.compare(opposite, ty, b, a);
                self.not(fails)
            }
        }
    }

    fn on_floats(&mut self, op: &Op, ty: Type, operands: &[Id]) -> Option<Id> {
        let rounded = match (op, operands) {
            (Op::Arith(Arith::Add), &[a, b]) => self.binary(Binary::Add, a, b),
            (Op::Arith(Arith::Sub), &[a, b]) => self.binary(Binary::Sub, a, b),
            (Op::Arith(Arith::Mul), &[a, b]) => self.binary(Binary::Mul, a, b),
            (Op::Arith(Arith::Div), &[a, b]) => self.binary(Binary::Div, a, b),
            (Op::Monotone(Monotone::Sqrt), &[a]) => self.unary(Unary::Sqrt, a),
            (Op::Primitive(Primitive::Min), &[a, b]) => return Some(self.binary(Binary::Min, a, b)),
            (Op::Primitive(Primitive::Max), &[a, b]) => return Some(self.binary(Binary::Max, a, b)),
            (_, &[a]) => return self.exact_on_float(op, a),
            _ => return None,
        };
        Some(if ty == Type::F32 { self.unary(Unary::Narrow, rounded) } else { rounded })
    }

    fn exact_on_float(&mut self, op: &Op, a: Id) -> Option<Id> {
        Some(match op {
            Op::Cast(Type::F64) => a,
            Op::Cast(Type::F32) => self.unary(Unary::Narrow, a),
            Op::Sign(Sign::Neg) => self.with_bits(Binary::Xor, a, SIGN_BIT),
            Op::Sign(Sign::Abs) => self.with_bits(Binary::And, a, !SIGN_BIT),
            Op::Monotone(Monotone::Floor) => self.unary(Unary::Floor, a),
            Op::Monotone(Monotone::Ceil) => self.unary(Unary::Ceil, a),
            Op::Monotone(Monotone::Trunc) => self.unary(Unary::Trunc, a),
            Op::Monotone(Monotone::Nearest) => self.unary(Unary::Nearest, a),
            Op::Angle(Angle::SinPiAcute) => self.sine_series(a),
            Op::Angle(Angle::SinPi) => self.sin_pi(a),
            Op::Monotone(Monotone::Round) => {
                let sign = self.with_bits(Binary::And, a, SIGN_BIT);
                // Adding 0.5 itself would carry the float just below 0.5 up to 1.
                let away = self.with_bits(Binary::Or, sign, 0.5f64.next_down().to_bits());
                let moved = self.binary(Binary::Add, a, away);
                self.unary(Unary::Trunc, moved)
            }
            Op::Primitive(Primitive::IsNan) => self.binary(Binary::NotEqual, a, a),
            _ => return None,
        })
    }

    fn sin_pi(&mut self, half_turns: Id) -> Id {
        let [half, one, minus_one] = [0.5, 1.0, -1.0].map(|number| self.float(number));
        let turns = self.binary(Binary::Mul, half_turns, half);
        let whole = self.unary(Unary::Nearest, turns);
        let passed = self.binary(Binary::Add, whole, whole);
        let reduced = self.binary(Binary::Sub, half_turns, passed);
        let [above, below] = [one, minus_one].map(|mirror| self.binary(Binary::Sub, mirror, reduced));
        let folded = self.binary(Binary::Min, reduced, above);
        let folded = self.binary(Binary::Max, folded, below);
        self.sine_series(folded)
    }

    fn sine_series(&mut self, half_turns: Id) -> Id {
        let mut sums = SINE_SERIES.map(|term| self.float(term)).to_vec();
        let mut power = half_turns;
        while sums.len() > 1 {
            power = self.binary(Binary::Mul, power, power);
            let join = |pair: &[Id]| {
                let scaled = self.binary(Binary::Mul, power, pair[1]);
                self.binary(Binary::Add, scaled, pair[0])
            };
            sums = sums.chunks(2).map(join).collect();
        }
        self.binary(Binary::Mul, half_turns, sums[0])
    }

    fn on_integers(&mut self, op: &Op, ty: Type, operands: &[Id]) -> Option<Id> {
        Some(match (op, operands) {
            (&Op::Arith(arith), &[a, b]) => {
                let wide = self.wide(arith, a, b)?;
                self.wrap(ty, wide)
            }
            (Op::Sign(Sign::Neg), &[a]) => {
                let zero = self.bits(0);
                self.on_integers(&Arith::Sub.into(), ty, &[zero, a])?
            }
            (Op::Sign(Sign::Abs), &[a]) if ty.is_signed() => {
                let negated = self.on_integers(&Sign::Neg.into(), ty, &[a])?;
                self.on_integers(&Primitive::Max.into(), ty, &[a, negated])?
            }
            (Op::Sign(Sign::Abs), &[a]) => a,
            (Op::Primitive(which @ (Primitive::Min | Primitive::Max)), &[a, b]) => {
                let (less, more) = if *which == Primitive::Min { (a, b) } else { (b, a) };
                let mask = self.compare(Compare::Lt, ty, less, more);
                self.select(mask, a, b)
            }
            (Op::Bitwise(Bitwise::Count), &[a]) if ty.bits() == 64 => self.unary(Unary::CountOnes, a),
            (Op::Bitwise(Bitwise::Count), &[a]) => {
                let own = self.with_bits(Binary::And, a, (1 << ty.bits()) - 1);
                self.unary(Unary::CountOnes, own)
            }
            (&Op::Cast(target), &[a]) if target.is_integer() => self.wrap(target, a),
            (Op::Cast(Type::F64), &[a]) => self.as_float(ty, a),
            // Going through `f64` would round larger ones twice.
            (Op::Cast(Type::F32), &[a]) if ty.bits() < 64 => {
                let exact = self.as_float(ty, a);
                self.unary(Unary::Narrow, exact)
            }
            (Op::Primitive(Primitive::Has(kinds)), &[a]) => {
                let held = self.with_bits(Binary::And, a, kinds.bits().into());
                self.with_bits(Binary::SignedGreater, held, 0)
            }
            (&Op::Primitive(Primitive::Overflows(arith)), &[a, b]) => self.overflows(arith, ty, a, b)?,
            _ => return None,
        })
    }

    /// Puts the integer's bits among a large float's digits, and subtracts that float. Only the last addition rounds.
    fn as_float(&mut self, ty: Type, a: Id) -> Id {
        if ty.bits() < 64 {
            let offset = (1.5 * TWO_TO_52).to_bits();
            let among_digits = self.with_bits(Binary::IntAdd, a, offset);
            return self.with_bits(Binary::Sub, among_digits, offset);
        }
        let base = TWO_TO_84 + if ty.is_signed() { SIGN_BIT as f64 } else { 0.0 };
        let upper = self.unary(Unary::UpperHalf, a);
        let upper = self.with_bits(Binary::Xor, upper, base.to_bits());
        let upper = self.with_bits(Binary::Sub, upper, (base + TWO_TO_52).to_bits());
        let lower = self.with_bits(Binary::And, a, LOWER_HALF);
        let lower = self.with_bits(Binary::Or, lower, TWO_TO_52.to_bits());
        self.binary(Binary::Add, upper, lower)
    }

    fn wide(&mut self, arith: Arith, a: Id, b: Id) -> Option<Id> {
        match arith {
            Arith::Add => Some(self.binary(Binary::IntAdd, a, b)),
            Arith::Sub => Some(self.binary(Binary::IntSub, a, b)),
            Arith::Mul => Some(self.binary(Binary::IntMul, a, b)),
            Arith::Div => None,
        }
    }

    fn wrap(&mut self, ty: Type, wide: Id) -> Id {
        if ty.bits() == 64 {
            return wide;
        }
        let (low_bits, half) = ((1 << ty.bits()) - 1, 1 << (ty.bits() - 1));
        if ty.is_unsigned() {
            return self.with_bits(Binary::And, wide, low_bits);
        }
        let shifted = self.with_bits(Binary::IntAdd, wide, half);
        let wrapped = self.with_bits(Binary::And, shifted, low_bits);
        self.with_bits(Binary::IntSub, wrapped, half)
    }

    fn overflows(&mut self, arith: Arith, ty: Type, a: Id, b: Id) -> Option<Id> {
        if ty.bits() == 64 && arith == Arith::Mul {
            return None;
        }
        let wide = self.wide(arith, a, b)?;
        if ty.bits() < 64 {
            let wrapped = self.wrap(ty, wide);
            return Some(self.compare(Compare::Ne, ty, wide, wrapped));
        }
        // The result moved the wrong way from `a`.
        let (from, to) = if arith == Arith::Add { (a, wide) } else { (wide, a) };
        let fell = self.compare(Compare::Lt, ty, to, from);
        let zero = self.bits(0);
        let should_fall = self.compare(Compare::Lt, ty, b, zero);
        Some(self.binary(Binary::Xor, fell, should_fall))
    }
}
