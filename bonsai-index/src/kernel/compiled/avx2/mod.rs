//! A listing as AVX2 code. It has no branches but the loop over the items, so there is little to compiling it.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `select` | Chooses the instructions for one item's four vectors |
//! | `registers` | Decides which values are in registers |
//! | `emit` | Encodes the instructions, inside the loop |

mod emit;
mod registers;
mod select;

use cranelift_jit::JITModule;
use cranelift_module::{FuncId, Module};

use super::Spilled;
use super::listing::Listing;

const LANES: usize = 4;

pub(super) fn define(listing: &Listing, module: &mut JITModule) -> Option<(FuncId, usize)> {
    let (bytes, spills) = emit::function(listing, &select::instructions(listing)).ok()?;
    let id = module.declare_anonymous_function(&module.make_signature()).ok()?;
    module.define_function_bytes(id, align_of::<Spilled>() as u64, &bytes, &[]).ok()?;
    Some((id, spills))
}
