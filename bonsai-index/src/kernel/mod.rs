//! Kernels: the conditions of one TTIR arm, tested on [`WIDTH`] inner nodes or rows at once.
//!
//! A kernel takes a batch of items. Items do not depend on each other, so the processor overlaps
//! their loads, and the interpreter pays for dispatch once a batch. Every back end gives the bits that the planner's
//! own evaluation does, which `suite` checks. They rely on columns being padded, and know no tree.

mod compiled;
mod interpreter;
#[cfg(test)]
mod suite;
mod tape;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bonsai_planner::internal::{Field, Part};

pub(crate) use tape::Tape;

use crate::column::Packed;
use crate::error::{IndexError, Result};
use crate::lanes::{Item, WIDTH};
use compiled::{Generator, MachineCode, Spilled};
use interpreter::Interpreter;

/// When kernels are compiled to machine code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compile {
    Never,
    WhenRepaid,
    AtOnce,
    /// Even where another generator is better, so that tests reach both.
    AtOnceByCranelift,
}

pub(crate) struct Compilation {
    pub time: Duration,
    pub is_avx2: bool,
}

/// Working memory, owned by whoever runs kernels, so that kernels can be shared.
#[derive(Debug, Default)]
pub(crate) struct Scratch {
    registers: Vec<u64>,
    addresses: Vec<usize>,
    spills: Vec<Spilled>,
    /// For each item of the last batch, each of the tape's scores.
    pub scores: Vec<[f64; WIDTH]>,
}

trait Backend {
    /// Sets `masks[output * items.len() + item]`, with a bit for each lane, and `scratch.scores`.
    fn run(&self, inputs: &[Packed], items: &[Item], masks: &mut [u16], scratch: &mut Scratch);
}

/// Interprets a tape, until it has done enough work to compile it.
pub(crate) struct Kernel {
    interpreter: Interpreter,
    compiled: OnceLock<Option<MachineCode>>,
    items_run: AtomicUsize,
    /// The thread that sets this compiles, while the others go on interpreting.
    compiling: AtomicBool,
}

impl Kernel {
    pub fn new(tape: Tape) -> Self {
        let interpreter = Interpreter { tape: Arc::new(tape) };
        Self { interpreter, compiled: OnceLock::new(), items_run: 0.into(), compiling: false.into() }
    }

    pub fn tape(&self) -> &Tape {
        &self.interpreter.tape
    }

    /// Finds what it reads, for [`Kernel::run`].
    pub fn bind<'a>(&self, find: impl Fn(Field, Part) -> Option<&'a Packed>) -> Result<Vec<Packed>> {
        let bound = self.tape().inputs.iter().map(|input| {
            let packed = find(input.field, input.part).filter(|packed| packed.ty() == input.ty);
            packed.cloned().ok_or_else(|| IndexError::Mismatch(format!("the tree lacks {input:?}")))
        });
        bound.collect()
    }

    /// Notes that `items` are about to run, and says if that makes it compile.
    pub fn warm(&self, items: usize, compile: Compile) -> Option<Compilation> {
        let generator =
            if compile == Compile::AtOnceByCranelift { Generator::CRANELIFT } else { Generator::best() };
        let due = || match compile {
            Compile::Never => false,
            Compile::WhenRepaid => {
                self.items_run.fetch_add(items, Ordering::Relaxed) + items >= generator.items_to_repay
            }
            Compile::AtOnce | Compile::AtOnceByCranelift => true,
        };
        if self.compiling.load(Ordering::Relaxed) || !due() || self.compiling.swap(true, Ordering::Relaxed) {
            return None;
        }
        let start = Instant::now();
        self.compiled.get_or_init(|| MachineCode::new(&self.interpreter.tape, generator)).as_ref()?;
        Some(Compilation { time: start.elapsed(), is_avx2: generator.is_avx2 })
    }

    pub fn run(&self, inputs: &[Packed], items: &[Item], masks: &mut [u16], scratch: &mut Scratch) {
        match self.compiled.get() {
            Some(Some(compiled)) => compiled.run(inputs, items, masks, scratch),
            _ => self.interpreter.run(inputs, items, masks, scratch),
        }
    }
}
