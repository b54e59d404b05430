//! A hint to the processor's cache, which changes no result.

const LINE: usize = 64;
/// The processor sees for itself that a longer value is being read through.
const MOST_LINES: usize = 4;

/// Starts to load the beginning of `value`.
#[inline(always)]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<i8>();
    let lines = (start.addr() % LINE + size_of_val(value)).div_ceil(LINE);
    (0..lines.min(MOST_LINES)).for_each(|line| prefetch_line(start.wrapping_add(line * LINE)));
}

/// Starts to load one of `values`. It does no harm if there is no such one.
#[inline(always)]
pub(crate) fn prefetch_at<T>(values: &[T], at: usize) {
    prefetch_line(values.as_ptr().wrapping_add(at).cast());
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn prefetch_line(address: *const i8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 has the instruction, and it faults at no address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch_line(_: *const i8) {}
