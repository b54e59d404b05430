//! Turns a truth for each lane into a mask.

use crate::tree::WIDTH;

#[inline(always)]
pub(crate) fn lanes_where(holds: impl Fn(usize) -> bool) -> u32 {
    let mut bytes = [0_u8; WIDTH];
    for (lane, byte) in bytes.iter_mut().enumerate() {
        *byte = if holds(lane) { u8::MAX } else { 0 };
    }
    // From shifts, the compiler makes code that takes each lane apart.
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_mm_loadu_si128, _mm_movemask_epi8};
        const { assert!(WIDTH == 16) };
        // SAFETY: every x86-64 has SSE2, and the load is of just those 16 bytes.
        unsafe { _mm_movemask_epi8(_mm_loadu_si128(bytes.as_ptr().cast())) as u32 }
    }
    #[cfg(not(target_arch = "x86_64"))]
    (0..WIDTH).fold(0, |mask, lane| mask | u32::from(bytes[lane] & 1) << lane)
}
