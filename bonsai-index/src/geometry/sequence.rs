//! Strings and vectors, and the distances between two of them. Strings are compared by their characters.

use arrow::array::{Array, StringViewArray};
use arrow::buffer::ScalarBuffer;
use bonsai_planner::internal::{SequenceAsk, SequenceMetric, with_widest_vectors};
use rapidfuzz::distance::{damerau_levenshtein, levenshtein};

use super::{Answerer, Operand, answer_lanes};
use crate::lanes::{Item, WIDTH, each_lane};
use crate::prefetch::prefetch;

/// A squared gap is within this share of the true one. Each of a block's running sums takes 32 terms, and 32 such sums
/// are added, so a term is rounded fewer than 70 times, by 2^-24 each.
pub const GAP_ERROR: f64 = 1e-5;
/// No block's sum overflows while the numbers are at most this large.
pub const LARGEST_COMPONENT: f64 = 1e17;
const SUMS: usize = 32;
const BLOCK: usize = 32 * SUMS;
const WORD: usize = u64::BITS as usize;

/// What a column's handles stand for.
#[derive(Debug)]
pub enum Sequences {
    Texts(StringViewArray),
    Vectors(Vectors),
}

#[derive(Debug)]
pub struct Vectors {
    pub numbers: ScalarBuffer<f32>,
    /// Where each starts, and where the last ends.
    pub starts: Vec<usize>,
    /// What gives each the length 1, or else 0.
    pub scales: Vec<f32>,
}

impl Vectors {
    #[inline(always)]
    pub fn get(&self, row: usize) -> &[f32] {
        &self.numbers[self.starts[row]..self.starts[row + 1]]
    }
}

impl Sequences {
    pub fn rows(&self) -> usize {
        match self {
            Sequences::Texts(texts) => texts.len(),
            Sequences::Vectors(vectors) => vectors.scales.len(),
        }
    }

    /// Long strings lie in their table's buffers, and do not count.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Sequences::Texts(texts) => size_of_val(&texts.views()[..]),
            Sequences::Vectors(Vectors { numbers, starts, scales }) => {
                size_of_val(&numbers[..]) + size_of_val(&starts[..]) + size_of_val(&scales[..])
            }
        }
    }
}

/// A metric of strings. Where edits are counted, it may give `limit + 1` in place of any greater count. Hamming's
/// compares only as many characters as both have.
pub fn measure_texts(metric: SequenceMetric, a: &str, b: &str, limit: usize) -> f64 {
    macro_rules! edits {
        ($distance:ident) => {{
            let arguments = $distance::Args::default().score_cutoff(limit.min(a.len().max(b.len())));
            let edits = match a.is_ascii() && b.is_ascii() {
                true => $distance::distance_with_args(a.bytes(), b.bytes(), &arguments),
                false => $distance::distance_with_args(a.chars(), b.chars(), &arguments),
            };
            edits.unwrap_or(limit.saturating_add(1)) as f64
        }};
    }
    match metric {
        SequenceMetric::Levenshtein if a.len().max(b.len()) <= WORD && a.is_ascii() && b.is_ascii() => {
            short_levenshtein(a.as_bytes(), b.as_bytes()) as f64
        }
        SequenceMetric::Levenshtein => edits!(levenshtein),
        SequenceMetric::Damerau => edits!(damerau_levenshtein),
        SequenceMetric::Hamming => a.chars().zip(b.chars()).filter(|(a, b)| a != b).count() as f64,
        // The library scores two empty strings 1.
        _ if a.is_empty() => 0.0,
        SequenceMetric::Jaro => strsim::jaro(a, b),
        _ => strsim::jaro_winkler(a, b),
    }
}

/// Myers's method, for ASCII strings of up to [`WORD`] bytes. For short ones, the library allocates and fills a whole table.
///
/// Bit `i` of `rises` or `falls` says how the edits change from `i` to `i + 1` bytes of `a`, against what has been read of `b`.
#[inline]
fn short_levenshtein(a: &[u8], b: &[u8]) -> usize {
    let mut places = [0_u64; 128];
    for (at, &byte) in a.iter().enumerate() {
        places[usize::from(byte % 128)] |= 1 << at;
    }
    let (mut rises, mut falls) = (u64::MAX, 0);
    for &byte in b {
        let alike = places[usize::from(byte % 128)] | falls;
        let level = ((alike & rises).wrapping_add(rises) ^ rises) | alike;
        let (grows, shrinks) = ((falls | !(level | rises)) << 1 | 1, (level & rises) << 1);
        (rises, falls) = (shrinks | !(level | grows), level & grows);
    }
    let steps = |bits: u64| bits.unbounded_shl((WORD - a.len()) as u32).count_ones() as usize;
    b.len() + steps(rises) - steps(falls)
}

/// `gap` is that of two components. An iterator's adaptor might not be inlined, and would then lose the wide vectors.
#[inline(always)]
fn squared_gap(a: &[f32], b: &[f32], gap: impl Fn(f32, f32) -> f32) -> f64 {
    let mut total = 0.0;
    for (a, b) in a.chunks(BLOCK).zip(b.chunks(BLOCK)) {
        let ((a_whole, a_rest), (b_whole, b_rest)) = (a.as_chunks::<SUMS>(), b.as_chunks::<SUMS>());
        let mut sums = [0.0_f32; SUMS];
        for (a, b) in a_whole.iter().zip(b_whole) {
            add_squares(&mut sums, a, b, &gap);
        }
        let mut eighths = [0.0_f32; 8];
        for (lane, sum) in eighths.iter_mut().enumerate() {
            *sum = (sums[lane] + sums[lane + 16]) + (sums[lane + 8] + sums[lane + 24]);
        }
        let ((a_whole, a_rest), (b_whole, b_rest)) = (a_rest.as_chunks::<8>(), b_rest.as_chunks::<8>());
        for (a, b) in a_whole.iter().zip(b_whole) {
            add_squares(&mut eighths, a, b, &gap);
        }
        let mut rest = [0.0_f32];
        for (&a, &b) in a_rest.iter().zip(b_rest) {
            add_squares(&mut rest, &[a], &[b], &gap);
        }
        let half = |lane: usize| eighths[lane] + eighths[lane + 4];
        total += f64::from((half(0) + half(2)) + (half(1) + half(3)) + rest[0]);
    }
    total
}

#[inline(always)]
fn add_squares<const N: usize>(
    sums: &mut [f32; N],
    a: &[f32; N],
    b: &[f32; N],
    gap: &impl Fn(f32, f32) -> f32,
) {
    for lane in 0..N {
        let gap = (*gap)(a[lane], b[lane]);
        sums[lane] += gap * gap;
    }
}

impl Answerer for SequenceAsk {
    fn batch(&self, operands: [&Operand<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        // A NULL constant stands for no sequence, or for one of any sort. No answer about it is read.
        let [Some(first), Some(second)] = operands.map(|operand| operand.sequences) else {
            return out.fill([0; WIDTH]);
        };
        // A constant is alone in its list, and a NULL's handle is any number.
        let last = [first, second].map(|sequences| sequences.rows().saturating_sub(1));
        let row = |side: usize, at: usize| (operands[side].columns[0][at] as usize).min(last[side]);
        let (all, items) = (items, items.iter().enumerate().zip(out));
        match (first, second) {
            (Sequences::Texts(first), Sequences::Texts(second)) => items.for_each(|(item, out)| {
                answer_lanes(operands, item, out, |a, b| {
                    let limit = f64::from_bits(operands[1].columns[1][b]) as usize;
                    measure_texts(self.0, first.value(row(0, a)), second.value(row(1, b)), limit)
                })
            }),
            (Sequences::Vectors(first), Sequences::Vectors(second)) => with_widest_vectors!({
                for (item, out) in items {
                    // Vectors lie in the table's order, far from their neighbours in the tree.
                    for (side, vectors) in [first, second].into_iter().enumerate() {
                        let Some(next) = all.get(item.0 + 1).filter(|_| operands[side].is_varying()) else {
                            continue;
                        };
                        for lane in each_lane(next.live) {
                            prefetch(vectors.get(row(side, operands[side].start(item.0 + 1, next) + lane)));
                        }
                    }
                    answer_lanes(
                        operands,
                        item,
                        out,
                        #[inline(always)]
                        |a, b| {
                            let (a, b) = (row(0, a), row(1, b));
                            let (a_scale, b_scale, a, b) =
                                (first.scales[a], second.scales[b], first.get(a), second.get(b));
                            let gap = match self.0 {
                                SequenceMetric::SquaredGap => squared_gap(a, b, |a, b| a - b),
                                _ => squared_gap(a, b, |a, b| a * a_scale - b * b_scale),
                            };
                            // Only vectors that are left to the host give no number.
                            if gap.is_finite() { gap } else { 0.0 }
                        },
                    );
                }
            }),
            _ => items.for_each(|(_, out)| *out = [0; WIDTH]),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn short_strings_are_as_far_apart_as_a_table_says() {
        let mut rng = StdRng::seed_from_u64(0);
        for _ in 0..5000 {
            let letters = rng.random_range(1..6);
            let [a, b] = [(); 2].map(|()| {
                let len = [rng.random_range(0..4), rng.random_range(0..20), rng.random_range(62..=66)]
                    [rng.random_range(0..3)];
                String::from_iter(
                    (0..len).map(|_| ['a', 'b', '\0', '\x7f', 'A'][rng.random_range(0..letters)]),
                )
            });
            let ours = measure_texts(SequenceMetric::Levenshtein, &a, &b, usize::MAX);
            assert_eq!(ours, strsim::levenshtein(&a, &b) as f64, "{a:?} {b:?}");
        }
    }

    #[test]
    fn a_gap_takes_in_every_component() {
        for len in (0..100).chain([BLOCK - 1, BLOCK, BLOCK + 41]) {
            let (a, b) = (Vec::from_iter((0..len).map(|at| (at % 7 + 2) as f32)), vec![1.0; len]);
            assert_eq!(
                squared_gap(&a, &b, |a, b| a - b),
                (0..len).map(|at| (at % 7 + 1).pow(2)).sum::<usize>() as f64
            );
        }
    }
}
