//! The loop around a tape: loads of inputs, the steps for each vector, and stores of results.

use std::mem::offset_of;

use bonsai_planner::internal::{Side, Type};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{F32, F32X4, F64, F64X2, I8, I8X16, I16, I32, I32X4, I64, I64X2};
use cranelift_codegen::ir::{AbiParam, BlockArg, Function, InstBuilder, MemFlagsData, Value};
use cranelift_codegen::isa::TargetFrontendConfig;
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};

use super::operators::Emitter;
use crate::kernel::Item;
use crate::kernel::tape::{Instruction, Tape};
use crate::tree::WIDTH;

/// Cranelift's vectors have 128 bits.
pub(super) const VECTOR_LANES: usize = 2;

pub(super) fn build(tape: &Tape, function: &mut Function, target: TargetFrontendConfig) {
    function.signature.params = vec![AbiParam::new(I64); 5];
    let mut context = FunctionBuilderContext::new();
    let mut e = Emitter::new(FunctionBuilder::new(function, &mut context));
    let [entry, body, exit] = [(); 3].map(|()| e.b.create_block());

    e.b.append_block_params_for_function_params(entry);
    e.b.switch_to_block(entry);
    let [addresses, items, count, masks, scores] =
        [0, 1, 2, 3, 4].map(|index| e.b.block_params(entry)[index]);
    let bases: Vec<Value> =
        (0..tape.inputs.len()).map(|i| e.ins().load(I64, flags(), addresses, 8 * i as i32)).collect();
    let output_stride = scaled(&mut e, count, size_of::<u16>());
    let masks_end = e.ins().iadd(masks, output_stride);
    // Every step's latest value. Those not yet computed are never read.
    let mut values = vec![count; tape.steps.len()];
    for (index, step) in tape.steps.iter().enumerate() {
        if let Instruction::Constant(lane) = step.instruction {
            values[index] = e.constant(step.ty, lane);
        }
    }
    e.ins().jump(body, &[BlockArg::from(items), masks.into(), scores.into()]);

    let [item, mask, score] = [(); 3].map(|()| e.b.append_block_param(body, I64));
    e.b.switch_to_block(body);
    let [outer, start] = [offset_of!(Item, outer), offset_of!(Item, start)]
        .map(|at| e.ins().uload32(flags(), item, at as i32));
    let mut outputs = vec![Vec::new(); tape.outputs.len()];
    let mut merged = outputs.clone();
    let mut first_lanes = bases.clone();
    for vector in 0..WIDTH / VECTOR_LANES {
        for (index, step) in tape.steps.iter().enumerate().filter(|(_, step)| step.varying || vector == 0) {
            let bytes = step.ty.bits() as usize / 8;
            values[index] = match &step.instruction {
                Instruction::Constant(_) | Instruction::Nothing | Instruction::Ask(_) => continue,
                &Instruction::Load(input) => {
                    if vector == 0 && tape.inputs[input].field.side != Side::Given {
                        let offset = scaled(&mut e, if step.varying { start } else { outer }, bytes);
                        first_lanes[input] = e.ins().iadd(bases[input], offset);
                    }
                    match step.varying {
                        true => load_lanes(
                            &mut e,
                            step.ty,
                            first_lanes[input],
                            (vector * VECTOR_LANES * bytes) as i32,
                        ),
                        false => load_uniform(&mut e, step.ty, first_lanes[input]),
                    }
                }
                Instruction::Call(op, steps) => {
                    let operands: Vec<Value> = steps.iter().map(|&step| values[step]).collect();
                    e.call(op, tape.operand_type(steps), step.ty, &operands)
                }
            };
        }
        for (column, &step) in tape.scores.iter().enumerate() {
            let offset = (column * WIDTH + vector * VECTOR_LANES) * size_of::<f64>();
            e.ins().store(flags(), values[step], score, offset as i32);
        }
        for (output, &step) in tape.outputs.iter().enumerate() {
            // Packing pairs at once frees their registers.
            outputs[output].push(values[step]);
            if let [first, second] = outputs[output][..] {
                merged[output].push(pack(&mut e, first, second, I32X4));
                outputs[output].clear();
            }
        }
    }
    let mut address = mask;
    for quarters in merged {
        let halves = [0, 2].map(|first| pack(&mut e, quarters[first], quarters[first + 1], I32X4));
        let bytes = e.ins().snarrow(halves[0], halves[1]);
        let bits = e.ins().vhigh_bits(I32, bytes);
        e.ins().istore16(flags(), bits, address, 0);
        address = e.ins().iadd(address, output_stride);
    }
    let strides = [
        (item, size_of::<Item>()),
        (mask, size_of::<u16>()),
        (score, tape.scores.len() * size_of::<[f64; WIDTH]>()),
    ];
    let [next_item, next_mask, next_score] = strides.map(|(pointer, size)| {
        let size = e.ins().iconst(I64, size as i64);
        e.ins().iadd(pointer, size)
    });
    let more = e.ins().icmp(IntCC::UnsignedLessThan, next_mask, masks_end);
    e.ins().brif(more, body, &[BlockArg::from(next_item), next_mask.into(), next_score.into()], exit, &[]);

    e.b.switch_to_block(exit);
    e.ins().return_(&[]);
    e.b.seal_all_blocks();
    e.b.finalize(target);
}

pub(super) fn flags() -> MemFlagsData {
    MemFlagsData::new().with_notrap()
}

fn scaled(e: &mut Emitter<'_>, index: Value, bytes: usize) -> Value {
    let shift = e.ins().iconst(I64, i64::from(bytes.ilog2()));
    e.ins().ishl(index, shift)
}

/// Halves the width of two vectors of masks, and joins them.
fn pack(e: &mut Emitter<'_>, first: Value, second: Value, view: cranelift_codegen::ir::Type) -> Value {
    let [first, second] = [first, second].map(|masks| e.view(view, masks));
    e.ins().snarrow(first, second)
}

fn load_uniform(e: &mut Emitter<'_>, ty: Type, address: Value) -> Value {
    let stored = match (ty, ty.bits()) {
        (Type::F32, _) => F32,
        (Type::F64, _) => F64,
        (_, 8) => I8,
        (_, 16) => I16,
        (_, 32) => I32,
        _ => I64,
    };
    let value = e.ins().load(stored, flags(), address, 0);
    let wide = match ty {
        Type::F64 | Type::I64 | Type::U64 => value,
        Type::F32 => e.ins().fpromote(F64, value),
        _ if ty.is_signed() => e.ins().sextend(I64, value),
        _ => e.ins().uextend(I64, value),
    };
    e.ins().splat(if ty.is_float() { F64X2 } else { I64X2 }, wide)
}

fn load_lanes(e: &mut Emitter<'_>, ty: Type, address: Value, offset: i32) -> Value {
    match ty {
        Type::F64 => e.ins().load(F64X2, flags(), address, offset),
        Type::I64 | Type::U64 => e.ins().load(I64X2, flags(), address, offset),
        Type::I32 => e.ins().sload32x2(flags(), address, offset),
        Type::U32 => e.ins().uload32x2(flags(), address, offset),
        Type::F32 => {
            let narrow = e.ins().load(F32X4, flags(), address, offset);
            e.ins().fvpromote_low(narrow)
        }
        _ => {
            let bytes = e.ins().load(I8X16, flags(), address, offset);
            let mut lanes =
                if ty.bits() == 16 { e.view(cranelift_codegen::ir::types::I16X8, bytes) } else { bytes };
            for _ in 0..(64 / ty.bits()).ilog2() {
                lanes = if ty.is_signed() { e.ins().swiden_low(lanes) } else { e.ins().uwiden_low(lanes) };
            }
            lanes
        }
    }
}
