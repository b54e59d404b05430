//! Lanes: the 16 consecutive rows or nodes that are tested at once, and masks, which have a bit for each.
//!
//! Which lanes pass cannot be predicted, so little here branches on it.

/// The most children of a node, and the number of lanes that a kernel tests at once.
pub const WIDTH: usize = 16;

/// Consecutive rows or nodes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    pub fn new(range: std::ops::Range<usize>) -> Self {
        Self { start: range.start as u32, len: range.len() as u32 }
    }

    #[inline]
    pub fn end(self) -> u32 {
        self.start + self.len
    }

    #[inline]
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end() as usize
    }

    pub(crate) fn intersection(self, other: Span) -> Span {
        let start = self.start.max(other.start);
        Span { start, len: self.end().min(other.end()).saturating_sub(start) }
    }
}

/// One outer row or node, against consecutive inner rows or nodes.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct Item {
    pub outer: u32,
    pub start: u32,
    /// The lanes that count. Kernels compute them all.
    pub live: u32,
}

impl Item {
    /// The first [`WIDTH`] of `inner`.
    #[inline(always)]
    pub(crate) fn new(outer: u32, inner: Span) -> Self {
        Self { outer, start: inner.start, live: (1 << inner.len.min(WIDTH as u32)) - 1 }
    }

    /// All of `inner`.
    #[inline(always)]
    pub(crate) fn covering(outer: u32, inner: Span) -> impl Iterator<Item = Self> {
        let from = move |done| Span { start: inner.start + done, len: inner.len - done };
        (0..inner.len.div_ceil(WIDTH as u32)).map(move |item| Self::new(outer, from(item * WIDTH as u32)))
    }
}

/// `b` if either is NaN, which is what the processor's own instruction gives.
#[inline(always)]
pub fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

/// `b` if either is NaN.
#[inline(always)]
pub fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
pub(crate) fn count_lanes(masks: &[u16]) -> u64 {
    // A batch has too few lanes to overflow, and narrow sums vectorise well.
    masks.iter().fold(0u16, |total, mask| total.wrapping_add(mask.count_ones() as u16)).into()
}

#[inline(always)]
pub fn lanes_where(holds: impl Fn(usize) -> bool) -> u32 {
    let mut mask = 0;
    for first in (0..WIDTH).step_by(4) {
        let mut truths = [0_i32; 4];
        for (lane, truth) in truths.iter_mut().enumerate() {
            *truth = -i32::from(holds(first + lane));
        }
        mask |= sign_bits(truths) << first;
    }
    mask
}

/// From shifts, the compiler makes code that takes each lane apart.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn sign_bits(numbers: [i32; 4]) -> u32 {
    use std::arch::x86_64::{_mm_loadu_ps, _mm_movemask_ps};
    // SAFETY: every x86-64 has SSE, and the load is of just those 16 bytes.
    unsafe { _mm_movemask_ps(_mm_loadu_ps(numbers.as_ptr().cast())) as u32 }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn sign_bits(numbers: [i32; 4]) -> u32 {
    (0..4).fold(0, |mask, lane| mask | u32::from(numbers[lane] < 0) << lane)
}

#[inline(always)]
pub fn each_lane(mut mask: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then(|| mask.trailing_zeros() as usize % WIDTH);
        mask &= mask.wrapping_sub(1);
        lane
    })
}

/// For each byte of a mask, the numbers of its set bits, and then zeros.
pub(crate) static SET_BITS: [[u8; 8]; 256] = {
    let (mut table, mut at) = ([[0; 8]; 256], 0);
    while at < 8 * 256 {
        let (byte, bit) = (at / 8, at % 8);
        if byte >> bit & 1 == 1 {
            table[byte][(byte & ((1 << bit) - 1)).count_ones() as usize] = bit as u8;
        }
        at += 1;
    }
    table
};

/// Writes `start` plus each of a mask's lanes to the front of `out`, and spoils the rest. It has no branch.
#[inline(always)]
pub(crate) fn list_lanes(mask: u16, start: u32, out: &mut [u32; WIDTH]) {
    let [low, high] = mask.to_le_bytes();
    for (byte, first, at) in [(low, start, 0), (high, start + 8, low.count_ones() as usize)] {
        let lanes = SET_BITS[usize::from(byte)].map(|lane| first + u32::from(lane));
        out[at..at + 8].copy_from_slice(&lanes);
    }
}
