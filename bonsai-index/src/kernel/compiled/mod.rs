//! The compiled back ends: a tape becomes one SIMD loop over the items.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `listing`, `operators` | Turn the tape into a few kinds of vector instruction, for any processor |
//! | `avx2` | Encodes those with four lanes to a vector |
//! | `cranelift` | Has Cranelift compile them, elsewhere. Its vectors have two lanes |

#[cfg(all(target_arch = "x86_64", unix))]
mod avx2;
mod cranelift;
mod listing;
mod operators;

use std::sync::{Arc, LazyLock};

use bonsai_planner::internal::with_widest_vectors;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{FuncId, default_libcall_names};
use parking_lot::Mutex;

use super::tape::Instruction;
use super::{Backend, Scratch, Tape};
use crate::column::Packed;
use crate::lanes::{Item, WIDTH};
use listing::Listing;

/// Compiling cannot be cancelled, so longer tapes stay with the interpreter.
const MOST_STEPS: usize = 1500;

/// Takes the addresses of the listing's sources, at least one item, their count, room for the masks
/// and the scores, and working memory.
type Entry =
    unsafe extern "C" fn(*const usize, *const Item, usize, *mut u16, *mut [f64; WIDTH], *mut Spilled);

/// Room for one vector outside the registers.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C, align(32))]
pub(super) struct Spilled([u64; 4]);

/// A way to make machine code.
#[derive(Clone, Copy)]
pub(super) struct Generator {
    /// Adds an [`Entry`] to the module, and says how many vectors of working memory it needs.
    define: fn(&Listing, &mut JITModule) -> Option<(FuncId, usize)>,
    /// Compiling and interpreting both cost in proportion to a tape's length. After this many
    /// items, the interpreter has spent about what compiling would.
    pub items_to_repay: usize,
    pub is_avx2: bool,
}

impl Generator {
    pub const CRANELIFT: Self = Self { define: cranelift::define, items_to_repay: 2048, is_avx2: false };

    pub fn best() -> Self {
        #[cfg(all(target_arch = "x86_64", unix))]
        if std::arch::is_x86_feature_detected!("avx2") {
            return Self { define: avx2::define, items_to_repay: 512, is_avx2: true };
        }
        Self::CRANELIFT
    }
}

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

pub(super) struct MachineCode {
    entry: Entry,
    tape: Arc<Tape>,
    /// The code points into it, for operators that it calls back to Rust for.
    listing: Listing,
    spills: usize,
    _code: Code,
}

/// Frees the machine code with the query.
struct Code(Mutex<Option<JITModule>>);

impl Drop for Code {
    fn drop(&mut self) {
        if let Some(module) = self.0.get_mut().take() {
            // SAFETY: the one pointer to the code is in the `MachineCode` that is being dropped.
            unsafe { module.free_memory() };
        }
    }
}

impl MachineCode {
    /// `None` if the tape is better interpreted, or the processor lacks vectors.
    pub fn new(tape: &Arc<Tape>, generator: Generator) -> Option<Self> {
        let isa = ISA.clone().filter(|_| tape.steps.len() <= MOST_STEPS)?;
        let listing = Listing::new(tape)?;
        let mut code =
            Code(Mutex::new(Some(JITModule::new(JITBuilder::with_isa(isa, default_libcall_names())))));
        let module = code.0.get_mut().as_mut()?;
        let (id, spills) = (generator.define)(&listing, module)?;
        module.finalize_definitions().ok()?;
        // SAFETY: a generator gives it `Entry`'s parameters and the platform's C convention.
        let entry = unsafe { std::mem::transmute::<*const u8, Entry>(module.get_finalized_function(id)) };
        Some(Self { entry, tape: Arc::clone(tape), listing, spills, _code: code })
    }
}

impl Backend for MachineCode {
    fn run(&self, inputs: &[Packed], items: &[Item], masks: &mut [u16], scratch: &mut Scratch) {
        if items.is_empty() {
            return;
        }
        let (outer, start) = with_widest_vectors!(
            items.iter().fold((0, 0), |most, item| (item.outer.max(most.0), item.start.max(most.1)))
        );
        assert!(
            inputs.len() == self.tape.inputs.len() && masks.len() >= self.tape.outputs.len() * items.len()
        );
        let Scratch { registers, addresses, scores, spills } = scratch;
        addresses.clear();
        for (packed, input) in inputs.iter().zip(&self.tape.inputs) {
            let furthest = [outer, start, 0][input.field.side as usize];
            assert!(packed.ty() == input.ty && (furthest as usize) < packed.len());
            addresses.push(packed.address() as usize);
        }
        let lanes = items.len() * WIDTH;
        registers.resize(registers.len().max(self.listing.questions.len() * lanes), 0);
        for (&step, answers) in self.listing.questions.iter().zip(registers.chunks_mut(lanes)) {
            if let Instruction::Ask(asking) = &self.tape.steps[step].instruction {
                self.tape.ask(asking, inputs, items, |_| &[], answers);
            }
            addresses.push(answers.as_ptr() as usize);
        }
        scores.resize(scores.len().max(self.tape.scores.len() * items.len()), [0.0; WIDTH]);
        spills.resize(spills.len().max(self.spills), Spilled::default());
        let (addresses, scores, spills) = (addresses.as_ptr(), scores.as_mut_ptr(), spills.as_mut_ptr());
        // SAFETY: every input has the type that was compiled for, every item starts inside it, and its
        // padding covers the vectors read from there. The answers, masks and scores have room for all items.
        unsafe { (self.entry)(addresses, items.as_ptr(), items.len(), masks.as_mut_ptr(), scores, spills) }
    }
}
