//! The compiled back ends: a tape becomes one SIMD loop over the items.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `listing`, `operators` | Turn the tape into a few kinds of vector instruction, for any processor |
//! | `avx2` | Encodes those with four lanes to a vector |
//! | `cranelift` | Has Cranelift compile them, elsewhere. Its vectors have two lanes. It is slow to build, and so is optional where `avx2` is built |

#[cfg(all(target_arch = "x86_64", unix))]
mod avx2;
#[cfg(any(feature = "cranelift", not(all(target_arch = "x86_64", unix))))]
mod cranelift;
mod listing;
mod operators;

use std::sync::Arc;

use bonsai_planner::internal::with_widest_vectors;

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

/// A function that a generator has made.
struct Code {
    entry: Entry,
    /// How many vectors of working memory it needs.
    spills: usize,
    /// It is freed with the query.
    _memory: Box<dyn Send + Sync>,
}

/// A way to make machine code.
#[derive(Clone, Copy)]
pub(super) struct Generator {
    compile: fn(&Listing) -> Option<Code>,
    /// Compiling and interpreting both cost in proportion to a tape's length. After this many
    /// items, the interpreter has spent about what compiling would.
    pub items_to_repay: usize,
    pub is_avx2: bool,
}

impl Generator {
    #[cfg(any(feature = "cranelift", not(all(target_arch = "x86_64", unix))))]
    pub const CRANELIFT: Self = Self { compile: cranelift::compile, items_to_repay: 2048, is_avx2: false };
    /// Without it, kernels are interpreted.
    #[cfg(not(any(feature = "cranelift", not(all(target_arch = "x86_64", unix)))))]
    pub const CRANELIFT: Self = Self { compile: |_| None, items_to_repay: usize::MAX, is_avx2: false };

    pub fn best() -> Self {
        #[cfg(all(target_arch = "x86_64", unix))]
        if std::arch::is_x86_feature_detected!("avx2") {
            return Self { compile: avx2::compile, items_to_repay: 512, is_avx2: true };
        }
        Self::CRANELIFT
    }
}

pub(super) struct MachineCode {
    code: Code,
    tape: Arc<Tape>,
    /// The code points into it, for operators that it calls back to Rust for.
    listing: Listing,
}

impl MachineCode {
    /// `None` if the tape is better interpreted, or the processor lacks vectors.
    pub fn new(tape: &Arc<Tape>, generator: Generator) -> Option<Self> {
        let listing = (tape.steps.len() <= MOST_STEPS).then(|| Listing::new(tape))??;
        Some(Self { code: (generator.compile)(&listing)?, tape: Arc::clone(tape), listing })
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
        spills.resize(spills.len().max(self.code.spills), Spilled::default());
        let (addresses, scores, spills) = (addresses.as_ptr(), scores.as_mut_ptr(), spills.as_mut_ptr());
        // SAFETY: every input has the type that was compiled for, every item starts inside it, and its
        // padding covers the vectors read from there. The answers, masks and scores have room for all items.
        unsafe {
            (self.code.entry)(addresses, items.as_ptr(), items.len(), masks.as_mut_ptr(), scores, spills)
        }
    }
}
