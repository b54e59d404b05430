//! Operators as SIMD instructions. One that has none here is called in Rust, so a new operator
//! works before this file knows of it.

use bonsai_planner::internal::{
    Angle, Arith, Compare, Logic, Monotone, Op, Primitive, SINE_SERIES, Sign, Type,
};
use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F64X2, I64, I64X2};
use cranelift_codegen::ir::{self, AbiParam, Endianness, InstBuilder, MemFlagsData, Signature, Value};
use cranelift_codegen::ir::{ConstantData, StackSlot, StackSlotData, StackSlotKind};
use cranelift_frontend::{FuncInstBuilder, FunctionBuilder};

use super::function::{VECTOR_LANES, flags};

/// The operands of a call back to Rust, then its result.
type Frame = [[u64; VECTOR_LANES]; 4];

pub(super) struct Emitter<'a> {
    pub b: FunctionBuilder<'a>,
    frame: Option<StackSlot>,
}

fn vector_type(ty: Type) -> ir::Type {
    if ty.is_float() { F64X2 } else { I64X2 }
}

extern "C" fn evaluate(op: &Op, ty: usize, operands: usize, frame: &mut Frame) {
    let [a, b, c, out] = frame;
    let ty = Type::NUMBERS.get(ty).copied().unwrap_or(Type::Bool);
    op.evaluate(ty, &[&a[..], &b[..], &c[..]][..operands], out);
}

impl<'a> Emitter<'a> {
    pub fn new(b: FunctionBuilder<'a>) -> Self {
        Self { b, frame: None }
    }

    pub fn ins<'short>(&'short mut self) -> FuncInstBuilder<'short, 'a> {
        self.b.ins()
    }

    pub fn constant(&mut self, ty: Type, lane: u64) -> Value {
        let data = ConstantData::from(lane.to_le_bytes().repeat(VECTOR_LANES));
        let handle = self.b.func.dfg.constants.insert(data);
        self.ins().vconst(vector_type(ty), handle)
    }

    /// The same bits as another vector type.
    pub fn view(&mut self, ty: ir::Type, value: Value) -> Value {
        if self.b.func.dfg.value_type(value) == ty {
            return value;
        }
        self.ins().bitcast(ty, MemFlagsData::new().with_endianness(Endianness::Little), value)
    }

    /// `op` must outlive the code. `ty` is the last operand's type.
    pub fn call(&mut self, op: &Op, ty: Type, result: Type, operands: &[Value]) -> Value {
        let native = match (op, operands) {
            (Op::Logic(Logic::And), &[a, b]) => Some(self.ins().band(a, b)),
            (Op::Logic(Logic::Or), &[a, b]) => Some(self.ins().bor(a, b)),
            (Op::Logic(Logic::Not), &[a]) => Some(self.ins().bnot(a)),
            (Op::Compare(compare), &[a, b]) => Some(self.compare(*compare, ty, a, b)),
            (Op::Primitive(Primitive::Select), &[mask, a, b]) => Some(self.select(ty, mask, a, b)),
            (Op::Primitive(which @ (Primitive::Min | Primitive::Max)), &[a, b]) => {
                Some(self.extreme(*which, ty, a, b))
            }
            _ if ty.is_float() => self.on_floats(op, ty, operands),
            _ => self.on_integers(op, ty, operands),
        };
        native.unwrap_or_else(|| self.call_back(op, ty, result, operands))
    }

    fn compare(&mut self, compare: Compare, ty: Type, a: Value, b: Value) -> Value {
        let (float, signed, unsigned) = match compare {
            Compare::Lt => (FloatCC::LessThan, IntCC::SignedLessThan, IntCC::UnsignedLessThan),
            Compare::Le => {
                (FloatCC::LessThanOrEqual, IntCC::SignedLessThanOrEqual, IntCC::UnsignedLessThanOrEqual)
            }
            Compare::Eq => (FloatCC::Equal, IntCC::Equal, IntCC::Equal),
            Compare::Ne => (FloatCC::NotEqual, IntCC::NotEqual, IntCC::NotEqual),
        };
        match ty {
            Type::F32 | Type::F64 => self.ins().fcmp(float, a, b),
            Type::U64 => self.ins().icmp(unsigned, a, b),
            _ => self.ins().icmp(signed, a, b),
        }
    }

    fn extreme(&mut self, which: Primitive, ty: Type, a: Value, b: Value) -> Value {
        let (less, more) = if which == Primitive::Min { (a, b) } else { (b, a) };
        let mask = self.compare(Compare::Lt, ty, less, more);
        self.select(ty, mask, a, b)
    }

    fn select(&mut self, ty: Type, mask: Value, a: Value, b: Value) -> Value {
        let mask = self.view(vector_type(ty), mask);
        self.ins().bitselect(mask, a, b)
    }

    fn on_floats(&mut self, op: &Op, ty: Type, operands: &[Value]) -> Option<Value> {
        let rounded = match (op, operands) {
            (Op::Arith(Arith::Add), &[a, b]) => self.ins().fadd(a, b),
            (Op::Arith(Arith::Sub), &[a, b]) => self.ins().fsub(a, b),
            (Op::Arith(Arith::Mul), &[a, b]) => self.ins().fmul(a, b),
            (Op::Arith(Arith::Div), &[a, b]) => self.ins().fdiv(a, b),
            (Op::Monotone(Monotone::Sqrt), &[a]) => self.ins().sqrt(a),
            (Op::Cast(Type::F32), &[a]) => return Some(self.narrow(a)),
            (_, &[a]) => return self.exact_on_float(op, a),
            _ => return None,
        };
        Some(if ty == Type::F32 { self.narrow(rounded) } else { rounded })
    }

    fn exact_on_float(&mut self, op: &Op, a: Value) -> Option<Value> {
        Some(match op {
            Op::Cast(Type::F64) => a,
            Op::Sign(Sign::Neg) => self.ins().fneg(a),
            Op::Sign(Sign::Abs) => self.ins().fabs(a),
            Op::Monotone(Monotone::Floor) => self.ins().floor(a),
            Op::Monotone(Monotone::Ceil) => self.ins().ceil(a),
            Op::Monotone(Monotone::Trunc) => self.ins().trunc(a),
            Op::Monotone(Monotone::Nearest) => self.ins().nearest(a),
            Op::Angle(Angle::SinPiAcute) => self.sine_series(a),
            Op::Angle(Angle::SinPi) => self.sin_pi(a),
            Op::Monotone(Monotone::Round) => {
                // Adding 0.5 itself would carry the float just below 0.5 up to 1.
                let half = self.constant(Type::F64, 0.5f64.next_down().to_bits());
                let sign_bit = self.constant(Type::F64, (-0.0f64).to_bits());
                let sign = self.ins().band(a, sign_bit);
                let away = self.ins().bor(half, sign);
                let moved = self.ins().fadd(a, away);
                self.ins().trunc(moved)
            }
            Op::Primitive(Primitive::IsNan) => self.ins().fcmp(FloatCC::Unordered, a, a),
            _ => return None,
        })
    }

    fn sin_pi(&mut self, half_turns: Value) -> Value {
        let [half, one, minus_one] =
            [0.5, 1.0, -1.0].map(|number: f64| self.constant(Type::F64, number.to_bits()));
        let turns = self.ins().fmul(half_turns, half);
        let whole = self.ins().nearest(turns);
        let passed = self.ins().fadd(whole, whole);
        let reduced = self.ins().fsub(half_turns, passed);
        let [above, below] = [one, minus_one].map(|mirror| self.ins().fsub(mirror, reduced));
        let folded = self.extreme(Primitive::Min, Type::F64, reduced, above);
        let folded = self.extreme(Primitive::Max, Type::F64, folded, below);
        self.sine_series(folded)
    }

    fn sine_series(&mut self, half_turns: Value) -> Value {
        let mut sums = SINE_SERIES.map(|term| self.constant(Type::F64, term.to_bits())).to_vec();
        let mut power = half_turns;
        while sums.len() > 1 {
            power = self.ins().fmul(power, power);
            let join = |pair: &[Value]| {
                let scaled = self.ins().fmul(pair[1], power);
                self.ins().fadd(pair[0], scaled)
            };
            sums = sums.chunks(2).map(join).collect();
        }
        self.ins().fmul(half_turns, sums[0])
    }

    fn narrow(&mut self, value: Value) -> Value {
        let narrow = self.ins().fvdemote(value);
        self.ins().fvpromote_low(narrow)
    }

    fn on_integers(&mut self, op: &Op, ty: Type, operands: &[Value]) -> Option<Value> {
        let wide = match (op, operands) {
            (&Op::Arith(arith), &[a, b]) => self.wide(arith, a, b)?,
            (Op::Sign(Sign::Neg), &[a]) => self.ins().ineg(a),
            (Op::Sign(Sign::Abs), &[a]) if ty.is_signed() => self.ins().iabs(a),
            (Op::Sign(Sign::Abs), &[a]) => return Some(a),
            (&Op::Cast(target), &[a]) if target.is_integer() => return Some(self.wrap(target, a)),
            (Op::Cast(Type::F64), &[a]) if ty != Type::U64 => {
                return Some(self.ins().fcvt_from_sint(F64X2, a));
            }
            (Op::Cast(Type::F32), &[a]) if ty.bits() < 64 => {
                let exact = self.ins().fcvt_from_sint(F64X2, a);
                return Some(self.narrow(exact));
            }
            (Op::Primitive(Primitive::Has(kinds)), &[a]) => {
                let [wanted, zero] = [kinds.bits().into(), 0].map(|lane| self.constant(ty, lane));
                let held = self.ins().band(a, wanted);
                return Some(self.compare(Compare::Lt, ty, zero, held));
            }
            (&Op::Primitive(Primitive::Overflows(arith)), &[a, b]) => return self.overflows(arith, ty, a, b),
            _ => return None,
        };
        Some(self.wrap(ty, wide))
    }

    fn wide(&mut self, arith: Arith, a: Value, b: Value) -> Option<Value> {
        match arith {
            Arith::Add => Some(self.ins().iadd(a, b)),
            Arith::Sub => Some(self.ins().isub(a, b)),
            Arith::Mul => Some(self.ins().imul(a, b)),
            Arith::Div => None,
        }
    }

    fn wrap(&mut self, ty: Type, wide: Value) -> Value {
        if ty.bits() == 64 {
            return wide;
        }
        let low_bits = self.constant(ty, (1 << ty.bits()) - 1);
        if ty.is_unsigned() {
            return self.ins().band(wide, low_bits);
        }
        let half = self.constant(ty, 1 << (ty.bits() - 1));
        let shifted = self.ins().iadd(wide, half);
        let wrapped = self.ins().band(shifted, low_bits);
        self.ins().isub(wrapped, half)
    }

    fn overflows(&mut self, arith: Arith, ty: Type, a: Value, b: Value) -> Option<Value> {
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
        let zero = self.constant(ty, 0);
        let should_fall = self.compare(Compare::Lt, ty, b, zero);
        Some(self.ins().bxor(fell, should_fall))
    }

    fn call_back(&mut self, op: &Op, ty: Type, result: Type, operands: &[Value]) -> Value {
        let data = StackSlotData::new(StackSlotKind::ExplicitSlot, size_of::<Frame>() as u32, 4);
        let slot = *self.frame.get_or_insert_with(|| self.b.create_sized_stack_slot(data));
        let frame = self.ins().stack_addr(I64, slot, 0);
        let offset = |index: usize| (index * size_of::<[u64; VECTOR_LANES]>()) as i32;
        // The frame is written whole, since Rust may not borrow memory that was never set.
        for index in 0..4 {
            self.ins().store(flags(), operands[index.min(operands.len() - 1)], frame, offset(index));
        }
        let type_index = Type::NUMBERS.iter().position(|&number| number == ty).unwrap_or(usize::MAX);
        let words =
            [evaluate as *const () as usize, std::ptr::from_ref(op) as usize, type_index, operands.len()];
        let [callee, op, ty, count] = words.map(|word| self.ins().iconst(I64, word as i64));
        let mut signature = Signature::new(self.b.func.signature.call_conv);
        signature.params = vec![AbiParam::new(I64); 4];
        let signature = self.b.import_signature(signature);
        self.ins().call_indirect(signature, callee, &[op, ty, count, frame]);
        self.ins().load(vector_type(result), flags(), frame, offset(3))
    }
}
