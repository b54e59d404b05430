//! Chooses AVX2 instructions for a listing's lines, on as many values as they need.

use bonsai_planner::internal::Type;
use iced_x86::Code::{self, *};

use super::LANES;
use crate::kernel::compiled::listing::{At, Binary, Line, Listing, Unary};
use crate::lanes::WIDTH;

/// The result of the instruction with this index.
pub(super) type Value = usize;

pub(super) enum Operation {
    Constant(u64),
    /// Reads elements of `bytes` each, starting at an item's `lane`.
    Load {
        code: Code,
        source: usize,
        bytes: usize,
        at: At,
        lane: usize,
    },
    /// Of two operands, the second may be in memory.
    Compute(Code, Option<u8>),
    /// By 32 bits.
    Shift(Code),
    /// From the lower half of a register.
    Widen(Code),
    /// To the lower half of a register.
    Narrow,
    Call(usize),
    Score {
        column: usize,
        lane: usize,
    },
    /// Stores a byte of a mask, from eight truths of 32 bits.
    Mask {
        output: usize,
        byte: usize,
    },
}

pub(super) struct Instruction {
    pub operation: Operation,
    pub operands: Vec<Value>,
}

// Rounding modes, each with exceptions off.
const NEAREST: u8 = 8;
const DOWN: u8 = 9;
const UP: u8 = 10;
const TOWARDS_ZERO: u8 = 11;
// Comparisons.
const EQUAL: u8 = 0;
const LESS: u8 = 1;
const LESS_OR_EQUAL: u8 = 2;
const NOT_EQUAL_OR_NAN: u8 = 4;
// Shuffles.
const EVEN_ELEMENTS: u8 = 0b10_00_10_00;
const SWAP_MIDDLE: u8 = 0b11_01_10_00;

struct Selector {
    instructions: Vec<Instruction>,
    /// The constants that count bits, once some line needs them.
    counting: Option<[Value; 4]>,
}

pub(super) fn instructions(listing: &Listing) -> Vec<Instruction> {
    let mut selector =
        Selector { instructions: Vec::with_capacity(listing.lines.len() * WIDTH / LANES), counting: None };
    let mut values: Vec<Value> = vec![0; listing.lines.len()];
    let mut earlier_truths: Vec<Value> = Vec::new();
    for lane in (0..WIDTH).step_by(LANES) {
        for (id, line) in listing.lines.iter().enumerate().filter(|(id, _)| listing.varying[*id] || lane == 0)
        {
            values[id] = match *line {
                Line::Constant(lane) => selector.push(Operation::Constant(lane), &[]),
                Line::Load { source, ty, at } => selector.load(source, ty, at, lane),
                Line::Unary(op, a) => selector.unary(op, values[a]),
                Line::Binary(op, a, b) => selector.binary(op, values[a], values[b]),
                Line::Select(mask, a, b) => {
                    selector.compute(VEX_Vblendvpd_ymm_ymm_ymmm256_ymm, &[values[b], values[a], values[mask]])
                }
                Line::Call(callback, ref operands) => selector
                    .push(Operation::Call(callback), &Vec::from_iter(operands.iter().map(|&id| values[id]))),
            };
        }
        for (column, &id) in listing.scores.iter().enumerate() {
            selector.push(Operation::Score { column, lane }, &[values[id]]);
        }
        let truths = listing.outputs.iter().map(|&id| values[id]);
        if lane.is_multiple_of(2 * LANES) {
            earlier_truths = truths.collect();
            continue;
        }
        for (output, (later, &earlier)) in truths.zip(&earlier_truths).enumerate() {
            let shuffle = Operation::Compute(VEX_Vshufps_ymm_ymm_ymmm256_imm8, Some(EVEN_ELEMENTS));
            let halved = selector.push(shuffle, &[earlier, later]);
            let in_order =
                selector.push(Operation::Compute(VEX_Vpermq_ymm_ymmm256_imm8, Some(SWAP_MIDDLE)), &[halved]);
            selector.push(Operation::Mask { output, byte: lane / 8 }, &[in_order]);
        }
    }
    selector.instructions
}

impl Selector {
    fn push(&mut self, operation: Operation, operands: &[Value]) -> Value {
        self.instructions.push(Instruction { operation, operands: operands.to_vec() });
        self.instructions.len() - 1
    }

    fn compute(&mut self, code: Code, operands: &[Value]) -> Value {
        self.push(Operation::Compute(code, None), operands)
    }

    fn load(&mut self, source: usize, ty: Type, at: At, lane: usize) -> Value {
        let bytes = ty.bits() as usize / 8;
        let widen = match (bytes, ty.is_signed()) {
            _ if ty == Type::F32 => Some(VEX_Vcvtps2pd_ymm_xmmm128),
            (1, true) => Some(VEX_Vpmovsxbq_ymm_xmmm32),
            (1, false) => Some(VEX_Vpmovzxbq_ymm_xmmm32),
            (2, true) => Some(VEX_Vpmovsxwq_ymm_xmmm64),
            (2, false) => Some(VEX_Vpmovzxwq_ymm_xmmm64),
            (4, true) => Some(VEX_Vpmovsxdq_ymm_xmmm128),
            (4, false) => Some(VEX_Vpmovzxdq_ymm_xmmm128),
            _ => None,
        };
        if matches!(at, At::Start | At::Item) {
            let code = widen.unwrap_or(VEX_Vmovupd_ymm_ymmm256);
            return self.push(Operation::Load { code, source, bytes, at, lane }, &[]);
        }
        let code = match bytes {
            1 => VEX_Vpbroadcastb_ymm_xmmm8,
            2 => VEX_Vpbroadcastw_ymm_xmmm16,
            4 => VEX_Vpbroadcastd_ymm_xmmm32,
            _ => VEX_Vpbroadcastq_ymm_xmmm64,
        };
        let repeated = self.push(Operation::Load { code, source, bytes, at, lane: 0 }, &[]);
        widen.map_or(repeated, |code| self.push(Operation::Widen(code), &[repeated]))
    }

    fn unary(&mut self, op: Unary, a: Value) -> Value {
        let mode = match op {
            Unary::Floor => DOWN,
            Unary::Ceil => UP,
            Unary::Trunc => TOWARDS_ZERO,
            Unary::Nearest => NEAREST,
            Unary::Sqrt => return self.compute(VEX_Vsqrtpd_ymm_ymmm256, &[a]),
            Unary::UpperHalf => return self.push(Operation::Shift(VEX_Vpsrlq_ymm_ymm_imm8), &[a]),
            Unary::CountOnes => return self.count_ones(a),
            Unary::Narrow => {
                let narrow = self.push(Operation::Narrow, &[a]);
                return self.push(Operation::Widen(VEX_Vcvtps2pd_ymm_xmmm128), &[narrow]);
            }
        };
        self.push(Operation::Compute(VEX_Vroundpd_ymm_ymmm256_imm8, Some(mode)), &[a])
    }

    fn binary(&mut self, op: Binary, a: Value, b: Value) -> Value {
        let compare = |predicate| (VEX_Vcmppd_ymm_ymm_ymmm256_imm8, Some(predicate));
        let (code, immediate) = match op {
            Binary::Add => (VEX_Vaddpd_ymm_ymm_ymmm256, None),
            Binary::Sub => (VEX_Vsubpd_ymm_ymm_ymmm256, None),
            Binary::Mul => (VEX_Vmulpd_ymm_ymm_ymmm256, None),
            Binary::Div => (VEX_Vdivpd_ymm_ymm_ymmm256, None),
            Binary::Min => (VEX_Vminpd_ymm_ymm_ymmm256, None),
            Binary::Max => (VEX_Vmaxpd_ymm_ymm_ymmm256, None),
            Binary::Less => compare(LESS),
            Binary::LessOrEqual => compare(LESS_OR_EQUAL),
            Binary::Equal => compare(EQUAL),
            Binary::NotEqual => compare(NOT_EQUAL_OR_NAN),
            Binary::IntAdd => (VEX_Vpaddq_ymm_ymm_ymmm256, None),
            Binary::IntSub => (VEX_Vpsubq_ymm_ymm_ymmm256, None),
            Binary::IntMul => return self.multiply(a, b),
            Binary::SignedGreater => (VEX_Vpcmpgtq_ymm_ymm_ymmm256, None),
            Binary::IntEqual => (VEX_Vpcmpeqq_ymm_ymm_ymmm256, None),
            Binary::And => (VEX_Vpand_ymm_ymm_ymmm256, None),
            Binary::Or => (VEX_Vpor_ymm_ymm_ymmm256, None),
            Binary::Xor => (VEX_Vpxor_ymm_ymm_ymmm256, None),
        };
        self.push(Operation::Compute(code, immediate), &[a, b])
    }

    /// Looks each half of a byte up in a table of counts, and sums a lane's bytes.
    fn count_ones(&mut self, a: Value) -> Value {
        let [counts, low_halves, four, zero] = self.counting.unwrap_or_else(|| {
            let [first, last, low_halves, four, zero] =
                [0x0302_0201_0201_0100, 0x0403_0302_0302_0201, 0x0F0F_0F0F_0F0F_0F0F, 4, 0]
                    .map(|lane| self.push(Operation::Constant(lane), &[]));
            [self.compute(VEX_Vpunpcklqdq_ymm_ymm_ymmm256, &[first, last]), low_halves, four, zero]
        });
        self.counting = Some([counts, low_halves, four, zero]);
        let shifted = self.compute(VEX_Vpsrlvq_ymm_ymm_ymmm256, &[a, four]);
        let halves = [a, shifted].map(|bytes| {
            let half = self.binary(Binary::And, bytes, low_halves);
            self.compute(VEX_Vpshufb_ymm_ymm_ymmm256, &[counts, half])
        });
        let bytes = self.compute(VEX_Vpaddb_ymm_ymm_ymmm256, &halves);
        self.compute(VEX_Vpsadbw_ymm_ymm_ymmm256, &[bytes, zero])
    }

    /// AVX2 multiplies only the lower halves of lanes.
    fn multiply(&mut self, a: Value, b: Value) -> Value {
        let mut cross = |upper: Value, lower: Value| {
            let upper = self.unary(Unary::UpperHalf, upper);
            self.compute(VEX_Vpmuludq_ymm_ymm_ymmm256, &[upper, lower])
        };
        let first = cross(a, b);
        let second = if a == b { first } else { cross(b, a) };
        let crossed = self.binary(Binary::IntAdd, first, second);
        let upper = self.push(Operation::Shift(VEX_Vpsllq_ymm_ymm_imm8), &[crossed]);
        let lower = self.compute(VEX_Vpmuludq_ymm_ymm_ymmm256, &[a, b]);
        self.binary(Binary::IntAdd, upper, lower)
    }
}
