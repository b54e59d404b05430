//! The Cranelift back end: a tape becomes one SIMD loop over the items.

mod function;
mod operators;

use std::sync::{Arc, LazyLock};

use bonsai_planner::internal::Op;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};
use parking_lot::Mutex;

use super::tape::Instruction;
use super::{Backend, Item, Scratch, Tape};
use crate::column::Packed;
use crate::tree::WIDTH;

/// Compiling cannot be cancelled, so longer tapes stay with the interpreter.
const MOST_STEPS: usize = 1500;

/// Takes the inputs' addresses, at least one item, their count, and room for the masks and the scores.
type Entry = unsafe extern "C" fn(*const usize, *const Item, usize, *mut u16, *mut [f64; WIDTH]);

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

pub(super) struct Compiled {
    entry: Entry,
    /// The code points into it, for operators that it calls back to Rust for.
    tape: Arc<Tape>,
    _code: Code,
}

/// Frees the machine code with the query.
struct Code(Mutex<Option<JITModule>>);

impl Drop for Code {
    fn drop(&mut self) {
        if let Some(module) = self.0.get_mut().take() {
            // SAFETY: the one pointer to the code is in the `Compiled` that is being dropped.
            unsafe { module.free_memory() };
        }
    }
}

impl Backend for Compiled {
    fn prepare(tape: &Arc<Tape>) -> Option<Self> {
        // The host's functions are slow to call for two lanes at a time.
        let calls_host = tape.steps.iter().any(|step| {
            matches!(
                step.instruction,
                Instruction::Call(Op::Foreign(_) | Op::Probe(_), _) | Instruction::Ask(_)
            )
        });
        let isa = ISA.clone().filter(|_| tape.steps.len() <= MOST_STEPS && !calls_host)?;
        let mut code =
            Code(Mutex::new(Some(JITModule::new(JITBuilder::with_isa(isa, default_libcall_names())))));
        let module = code.0.get_mut().as_mut()?;
        let mut context = module.make_context();
        function::build(tape, &mut context.func, module.target_config());
        let id = module.declare_anonymous_function(&context.func.signature).ok()?;
        module.define_function(id, &mut context).ok()?;
        module.finalize_definitions().ok()?;
        // SAFETY: `function::build` gave it `Entry`'s parameters and the platform's C convention.
        let entry = unsafe { std::mem::transmute::<*const u8, Entry>(module.get_finalized_function(id)) };
        Some(Self { entry, tape: Arc::clone(tape), _code: code })
    }

    fn run(&self, inputs: &[Packed], items: &[Item], masks: &mut [u16], scratch: &mut Scratch) {
        if items.is_empty() {
            return;
        }
        let (outer, start) =
            items.iter().fold((0, 0), |most, item| (item.outer.max(most.0), item.start.max(most.1)));
        assert!(
            inputs.len() == self.tape.inputs.len() && masks.len() >= self.tape.outputs.len() * items.len()
        );
        scratch.addresses.clear();
        for (packed, input) in inputs.iter().zip(&self.tape.inputs) {
            let furthest = [outer, start, 0][input.field.side as usize];
            assert!(packed.ty() == input.ty && (furthest as usize) < packed.len());
            scratch.addresses.push(packed.address() as usize);
        }
        scratch.scores.resize(scratch.scores.len().max(self.tape.scores.len() * items.len()), [0.0; WIDTH]);
        let (addresses, scores) = (scratch.addresses.as_ptr(), scratch.scores.as_mut_ptr());
        // SAFETY: every input has the type that was compiled for, every item starts inside it, and
        // its padding covers the vectors read from there. The masks and scores have room for all items.
        unsafe { (self.entry)(addresses, items.as_ptr(), items.len(), masks.as_mut_ptr(), scores) }
    }
}
