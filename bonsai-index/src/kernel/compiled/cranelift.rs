//! A listing as a Cranelift function: a loop over the items, with the lines repeated for each vector.

use std::mem::offset_of;

use bonsai_planner::internal::Type;
use std::sync::LazyLock;

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F32, F32X4, F64, F64X2, I8, I8X16, I16, I16X8, I32, I32X4, I64, I64X2};
use cranelift_codegen::ir::{
    self, AbiParam, BlockArg, ConstantData, Endianness, InstBuilder, MemFlagsData, Signature, Value,
};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_frontend::{FuncInstBuilder, FunctionBuilder, FunctionBuilderContext};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{FuncId, Module, default_libcall_names};
use parking_lot::Mutex;

use super::listing::{At, Binary, Callback, Line, Listing, Unary};
use super::{Code, Entry};
use crate::lanes::{Item, WIDTH};

const LANES: usize = 2;

static ISA: LazyLock<Option<OwnedTargetIsa>> = LazyLock::new(|| {
    if !has_vectors() {
        return None;
    }
    let mut flags = settings::builder();
    let verify = if cfg!(debug_assertions) { "true" } else { "false" };
    for (name, value) in [("opt_level", "none"), ("enable_verifier", verify), ("unwind_info", "false")] {
        flags.set(name, value).ok()?;
    }
    cranelift_native::builder().ok()?.finish(settings::Flags::new(flags)).ok()
});

fn has_vectors() -> bool {
    #[cfg(target_arch = "x86_64")]
    return std::arch::is_x86_feature_detected!("sse4.2");
    #[cfg(not(target_arch = "x86_64"))]
    return cfg!(all(target_arch = "aarch64", target_endian = "little"));
}

struct Memory(Mutex<Option<JITModule>>);

impl Drop for Memory {
    fn drop(&mut self) {
        if let Some(module) = self.0.get_mut().take() {
            // SAFETY: the one pointer to the code is in the `Code` that is being dropped.
            unsafe { module.free_memory() };
        }
    }
}

pub(super) fn compile(listing: &Listing) -> Option<Code> {
    let builder = JITBuilder::with_isa(ISA.clone()?, default_libcall_names());
    let mut memory = Memory(Mutex::new(Some(JITModule::new(builder))));
    let module = memory.0.get_mut().as_mut()?;
    let id = define(listing, module)?;
    module.finalize_definitions().ok()?;
    // SAFETY: `define` gives it `Entry`'s parameters and the platform's C convention.
    let entry = unsafe { std::mem::transmute::<*const u8, Entry>(module.get_finalized_function(id)) };
    Some(Code { entry, spills: Callback::FRAME, _memory: Box::new(memory) })
}

fn define(listing: &Listing, module: &mut JITModule) -> Option<FuncId> {
    let (mut context, mut builder) = (module.make_context(), FunctionBuilderContext::new());
    context.func.signature.params = vec![AbiParam::new(I64); 6];
    let mut emitter = Emitter(FunctionBuilder::new(&mut context.func, &mut builder));
    emitter.function(listing);
    emitter.0.finalize(module.target_config());
    let id = module.declare_anonymous_function(&context.func.signature).ok()?;
    module.define_function(id, &mut context).ok()?;
    Some(id)
}

fn flags() -> MemFlagsData {
    MemFlagsData::new().with_notrap()
}

struct Emitter<'a>(FunctionBuilder<'a>);

impl<'a> Emitter<'a> {
    fn ins<'short>(&'short mut self) -> FuncInstBuilder<'short, 'a> {
        self.0.ins()
    }

    fn function(&mut self, listing: &Listing) {
        let [entry, body, exit] = [(); 3].map(|()| self.0.create_block());
        self.0.append_block_params_for_function_params(entry);
        self.0.switch_to_block(entry);
        let [addresses, items, count, masks, scores, frame] =
            [0, 1, 2, 3, 4, 5].map(|index| self.0.block_params(entry)[index]);
        let zero = self.number(0);
        self.ins().jump(body, &[BlockArg::from(zero)]);

        let index = self.0.append_block_param(body, I64);
        self.0.switch_to_block(body);
        let item = self.element(items, index, size_of::<Item>());
        let [outer, start] = [offset_of!(Item, outer), offset_of!(Item, start)]
            .map(|at| self.ins().uload32(flags(), item, at as i32));
        let first_lane = self.element(zero, index, WIDTH);
        let score = self.element(scores, index, listing.scores.len() * size_of::<[f64; WIDTH]>());
        // Every line's latest value, and a load's address. Those not yet computed are never read.
        let [mut values, mut places] = [(); 2].map(|()| vec![zero; listing.lines.len()]);
        let mut truths = vec![Vec::new(); listing.outputs.len()];
        for lane in (0..WIDTH).step_by(LANES) {
            for (id, line) in
                listing.lines.iter().enumerate().filter(|(id, _)| listing.varying[*id] || lane == 0)
            {
                values[id] = match *line {
                    Line::Constant(lane) => {
                        let data = ConstantData::from(lane.to_le_bytes().repeat(LANES));
                        let handle = self.0.func.dfg.constants.insert(data);
                        self.ins().vconst(I64X2, handle)
                    }
                    Line::Load { source, ty, at } => {
                        let bytes = ty.bits() as usize / 8;
                        if lane == 0 {
                            let base = self.ins().load(I64, flags(), addresses, 8 * source as i32);
                            let first = match at {
                                At::First => zero,
                                At::Outer => outer,
                                At::Start => start,
                                At::Item => first_lane,
                            };
                            places[id] = self.element(base, first, bytes);
                        }
                        match listing.varying[id] {
                            true => self.load_lanes(ty, places[id], (lane * bytes) as i32),
                            false => self.load_uniform(ty, places[id]),
                        }
                    }
                    Line::Unary(op, a) => self.unary(op, values[a]),
                    Line::Binary(op, a, b) => self.binary(op, values[a], values[b]),
                    Line::Select(mask, a, b) => {
                        let [mask, a, b] = [mask, a, b].map(|id| self.view(I64X2, values[id]));
                        self.ins().bitselect(mask, a, b)
                    }
                    Line::Call(callback, ref operands) => {
                        let operands = operands.iter().map(|&id| values[id]);
                        self.call_back(&listing.callbacks[callback], frame, operands)
                    }
                };
            }
            for (column, &id) in listing.scores.iter().enumerate() {
                let offset = (column * WIDTH + lane) * size_of::<f64>();
                self.ins().store(flags(), values[id], score, offset as i32);
            }
            for (truths, &id) in truths.iter_mut().zip(&listing.outputs) {
                // Packing pairs at once frees their registers.
                let earlier = (lane / LANES % 2 == 1).then(|| truths.pop()).flatten();
                truths.push(earlier.map_or(values[id], |earlier| self.pack(earlier, values[id])));
            }
        }
        let mut mask = self.element(masks, index, size_of::<u16>());
        for quarters in truths {
            let halves = [0, 2].map(|first| self.pack(quarters[first], quarters[first + 1]));
            let bytes = self.ins().snarrow(halves[0], halves[1]);
            let bits = self.ins().vhigh_bits(I32, bytes);
            self.ins().istore16(flags(), bits, mask, 0);
            mask = self.element(mask, count, size_of::<u16>());
        }
        let one = self.number(1);
        let next = self.ins().iadd(index, one);
        let more = self.ins().icmp(IntCC::UnsignedLessThan, next, count);
        self.ins().brif(more, body, &[BlockArg::from(next)], exit, &[]);

        self.0.switch_to_block(exit);
        self.ins().return_(&[]);
        self.0.seal_all_blocks();
    }

    fn number(&mut self, number: usize) -> Value {
        self.ins().iconst(I64, number as i64)
    }

    fn element(&mut self, base: Value, index: Value, bytes: usize) -> Value {
        let size = self.number(bytes);
        let offset = self.ins().imul(index, size);
        self.ins().iadd(base, offset)
    }

    /// The same bits as another vector type.
    fn view(&mut self, ty: ir::Type, value: Value) -> Value {
        if self.0.func.dfg.value_type(value) == ty {
            return value;
        }
        self.ins().bitcast(ty, MemFlagsData::new().with_endianness(Endianness::Little), value)
    }

    /// Halves the width of two vectors of truths, and joins them.
    fn pack(&mut self, first: Value, second: Value) -> Value {
        let [first, second] = [first, second].map(|truths| self.view(I32X4, truths));
        self.ins().snarrow(first, second)
    }

    fn unary(&mut self, op: Unary, a: Value) -> Value {
        let a = self.view(if matches!(op, Unary::UpperHalf | Unary::CountOnes) { I64X2 } else { F64X2 }, a);
        match op {
            Unary::Sqrt => self.ins().sqrt(a),
            Unary::Floor => self.ins().floor(a),
            Unary::Ceil => self.ins().ceil(a),
            Unary::Trunc => self.ins().trunc(a),
            Unary::Nearest => self.ins().nearest(a),
            Unary::Narrow => {
                let narrow = self.ins().fvdemote(a);
                self.ins().fvpromote_low(narrow)
            }
            Unary::CountOnes => (0..LANES as u8).fold(a, |counts, lane| {
                let word = self.ins().extractlane(a, lane);
                let count = self.ins().popcnt(word);
                self.ins().insertlane(counts, count, lane)
            }),
            Unary::UpperHalf => {
                let bits = self.number(32);
                self.ins().ushr(a, bits)
            }
        }
    }

    fn binary(&mut self, op: Binary, a: Value, b: Value) -> Value {
        use Binary::*;
        let is_integer = matches!(op, IntAdd | IntSub | IntMul | SignedGreater | IntEqual | And | Or | Xor);
        let [a, b] = [a, b].map(|value| self.view(if is_integer { I64X2 } else { F64X2 }, value));
        match op {
            Add => self.ins().fadd(a, b),
            Sub => self.ins().fsub(a, b),
            Mul => self.ins().fmul(a, b),
            Div => self.ins().fdiv(a, b),
            Min | Max => {
                let beats = if op == Min { self.binary(Less, a, b) } else { self.binary(Less, b, a) };
                let beats = self.view(F64X2, beats);
                self.ins().bitselect(beats, a, b)
            }
            Less => self.ins().fcmp(FloatCC::LessThan, a, b),
            LessOrEqual => self.ins().fcmp(FloatCC::LessThanOrEqual, a, b),
            Equal => self.ins().fcmp(FloatCC::Equal, a, b),
            NotEqual => self.ins().fcmp(FloatCC::NotEqual, a, b),
            IntAdd => self.ins().iadd(a, b),
            IntSub => self.ins().isub(a, b),
            IntMul => self.ins().imul(a, b),
            SignedGreater => self.ins().icmp(IntCC::SignedGreaterThan, a, b),
            IntEqual => self.ins().icmp(IntCC::Equal, a, b),
            And => self.ins().band(a, b),
            Or => self.ins().bor(a, b),
            Xor => self.ins().bxor(a, b),
        }
    }

    fn load_uniform(&mut self, ty: Type, address: Value) -> Value {
        let stored = match (ty, ty.bits()) {
            (Type::F32, _) => F32,
            (Type::F64, _) => F64,
            (_, 8) => I8,
            (_, 16) => I16,
            (_, 32) => I32,
            _ => I64,
        };
        let value = self.ins().load(stored, flags(), address, 0);
        let wide = match ty {
            Type::F64 | Type::I64 | Type::U64 => value,
            Type::F32 => self.ins().fpromote(F64, value),
            _ if ty.is_signed() => self.ins().sextend(I64, value),
            _ => self.ins().uextend(I64, value),
        };
        self.ins().splat(if ty.is_float() { F64X2 } else { I64X2 }, wide)
    }

    fn load_lanes(&mut self, ty: Type, address: Value, offset: i32) -> Value {
        match ty {
            Type::F64 => self.ins().load(F64X2, flags(), address, offset),
            Type::I64 | Type::U64 => self.ins().load(I64X2, flags(), address, offset),
            Type::I32 => self.ins().sload32x2(flags(), address, offset),
            Type::U32 => self.ins().uload32x2(flags(), address, offset),
            Type::F32 => {
                let narrow = self.ins().load(F32X4, flags(), address, offset);
                self.ins().fvpromote_low(narrow)
            }
            _ => {
                let bytes = self.ins().load(I8X16, flags(), address, offset);
                let mut lanes = if ty.bits() == 16 { self.view(I16X8, bytes) } else { bytes };
                for _ in 0..(64 / ty.bits()).ilog2() {
                    lanes = if ty.is_signed() {
                        self.ins().swiden_low(lanes)
                    } else {
                        self.ins().uwiden_low(lanes)
                    };
                }
                lanes
            }
        }
    }

    fn call_back(
        &mut self,
        callback: &Callback,
        frame: Value,
        operands: impl Iterator<Item = Value>,
    ) -> Value {
        let offset = |index: usize| (index * size_of::<[u64; LANES]>()) as i32;
        for (index, operand) in operands.enumerate() {
            self.ins().store(flags(), operand, frame, offset(index));
        }
        let words = [Callback::run::<LANES> as *const () as usize, std::ptr::from_ref(callback) as usize];
        let [callee, callback] = words.map(|word| self.number(word));
        let mut signature = Signature::new(self.0.func.signature.call_conv);
        signature.params = vec![AbiParam::new(I64); 2];
        let signature = self.0.import_signature(signature);
        self.ins().call_indirect(signature, callee, &[callback, frame]);
        self.ins().load(I64X2, flags(), frame, offset(Callback::FRAME - 1))
    }
}
