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

use memmap2::MmapMut;

use super::listing::Listing;
use super::{Code, Entry};

const LANES: usize = 4;

pub(super) fn compile(listing: &Listing) -> Option<Code> {
    let (bytes, spills) = emit::function(listing, &select::instructions(listing)).ok()?;
    // A page is aligned for the vectors among the code.
    let mut memory = MmapMut::map_anon(bytes.len()).ok()?;
    memory.copy_from_slice(&bytes);
    let memory = memory.make_exec().ok()?;
    // SAFETY: `emit` gives it `Entry`'s parameters and the platform's C convention.
    let entry = unsafe { std::mem::transmute::<*const u8, Entry>(memory.as_ptr()) };
    Some(Code { entry, spills, _memory: Box::new(memory) })
}
