//! Runs a test of two solids on a batch of a kernel's items: on all lanes at once if it has no branches, or else one by one.

use std::marker::PhantomData;
use std::sync::Arc;

use bonsai_planner::internal::api::Shape;
use bonsai_planner::internal::{MOST_NUMBERS, with_widest_vectors};

use super::Numbers;
use crate::geometry::{Answerer, Operand, answer_lanes};
use crate::lanes::{Item, WIDTH, lanes_where};

/// An answerer that can also take two solids alone.
pub trait SolidAnswerer: Answerer {
    /// Every number must be finite.
    fn one(&self, a: &[f64], b: &[f64]) -> f64;
}

pub(crate) fn answer_one_by_one(
    answerer: &dyn SolidAnswerer,
    operands: [&Operand<'_>; 2],
    items: &[Item],
    out: &mut [[u64; WIDTH]],
) {
    items.iter().enumerate().zip(out).for_each(|(item, out)| answer_item(answerer, operands, item, out));
}

#[inline(never)]
fn answer_item(
    answerer: &dyn SolidAnswerer,
    [a, b]: [&Operand<'_>; 2],
    item: (usize, &Item),
    out: &mut [u64; WIDTH],
) {
    let (mut first, mut second) = ([0.0; MOST_NUMBERS], [0.0; MOST_NUMBERS]);
    answer_lanes([a, b], item, out, |a_at, b_at| {
        read(a, a_at, &mut first).zip(read(b, b_at, &mut second)).map_or(0.0, |(a, b)| answerer.one(a, b))
    });
}

/// `None` if the solid is absent.
#[inline]
fn read<'n>(solid: &Operand<'_>, at: usize, numbers: &'n mut Numbers) -> Option<&'n [f64]> {
    numbers.iter_mut().zip(solid.columns).for_each(|(number, column)| *number = f64::from_bits(column[at]));
    Some(&numbers[..solid.columns.len()]).filter(|numbers| numbers.iter().all(|number| number.is_finite()))
}

impl<F: Fn(&[f64], &[f64]) -> f64 + Send + Sync> SolidAnswerer for F {
    fn one(&self, a: &[f64], b: &[f64]) -> f64 {
        self(a, b)
    }
}

impl<F: Fn(&[f64], &[f64]) -> f64 + Send + Sync> Answerer for F {
    fn batch(&self, operands: [&Operand<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        answer_one_by_one(self, operands, items, out);
    }
}

/// Asks with the shapes the other way round.
pub(super) struct Flipped(pub Arc<dyn SolidAnswerer>);

impl SolidAnswerer for Flipped {
    fn one(&self, a: &[f64], b: &[f64]) -> f64 {
        self.0.one(b, a)
    }
}

impl Answerer for Flipped {
    fn batch(&self, [a, b]: [&Operand<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        self.0.batch([b, a], items, out);
    }
}

/// Runs a branch-free function on all lanes at once, and `general` on those where that gives NaN.
///
/// That takes a uniform first shape, or with `EITHER`, any shapes of which one varies. Each way costs code.
pub(super) fn vectorised<A: Shape, B: Shape, const EITHER: bool>(
    test: impl Fn(A, B) -> f64 + Send + Sync + 'static,
    general: Arc<dyn SolidAnswerer>,
) -> Arc<dyn SolidAnswerer> {
    Arc::new(Vectorised::<A, B, _, EITHER> { test, general, of: PhantomData })
}

struct Vectorised<A, B, F, const EITHER: bool> {
    test: F,
    general: Arc<dyn SolidAnswerer>,
    of: PhantomData<fn(A, B)>,
}

impl<A: Shape, B: Shape, F: Fn(A, B) -> f64 + Send + Sync, const EITHER: bool> SolidAnswerer
    for Vectorised<A, B, F, EITHER>
{
    #[inline(never)]
    fn one(&self, a: &[f64], b: &[f64]) -> f64 {
        let answer = (self.test)(A::from_numbers(a), B::from_numbers(b));
        if answer.is_nan() { self.general.one(a, b) } else { answer }
    }
}

impl<A: Shape, B: Shape, F: Fn(A, B) -> f64 + Send + Sync, const EITHER: bool> Answerer
    for Vectorised<A, B, F, EITHER>
{
    fn batch(&self, operands @ [a, b]: [&Operand<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        let batch = Batch { operands, general: &*self.general, items };
        match (a.is_varying(), b.is_varying()) {
            (false, true) => batch.run::<A, B, false, true>(&self.test, out),
            (true, false) if EITHER => batch.run::<A, B, true, false>(&self.test, out),
            (true, true) if EITHER => batch.run::<A, B, true, true>(&self.test, out),
            _ => answer_one_by_one(self, operands, items, out),
        }
    }
}

struct Batch<'a> {
    operands: [&'a Operand<'a>; 2],
    general: &'a dyn SolidAnswerer,
    items: &'a [Item],
}

/// No standard shape has more numbers.
const MOST_STANDARD_NUMBERS: usize = 9;

/// One item's shapes on one side.
struct ShapeLanes<'a, const VARIES: bool> {
    uniform: [f64; MOST_STANDARD_NUMBERS],
    varying: [&'a [u64; WIDTH]; MOST_STANDARD_NUMBERS],
}

impl<'a, const VARIES: bool> ShapeLanes<'a, VARIES> {
    #[inline(always)]
    fn new(columns: &[&'a [u64]], start: usize) -> Self {
        let mut lanes =
            Self { uniform: [0.0; MOST_STANDARD_NUMBERS], varying: [&[0; WIDTH]; MOST_STANDARD_NUMBERS] };
        for (at, column) in columns.iter().enumerate() {
            match VARIES {
                true => lanes.varying[at] = column[start..].first_chunk().expect("columns are padded"),
                false => lanes.uniform[at] = f64::from_bits(column[start]),
            }
        }
        lanes
    }

    #[inline(always)]
    fn shape<S: Shape>(&self, lane: usize) -> S {
        let mut numbers = self.uniform;
        for (at, number) in numbers[..if VARIES { S::NUMBERS } else { 0 }].iter_mut().enumerate() {
            *number = f64::from_bits(self.varying[at][lane]);
        }
        S::from_numbers(&numbers)
    }
}

impl Batch<'_> {
    fn run<A: Shape, B: Shape, const A_VARIES: bool, const B_VARIES: bool>(
        &self,
        test: &impl Fn(A, B) -> f64,
        out: &mut [[u64; WIDTH]],
    ) {
        let [a, b] = self.operands;
        with_widest_vectors!({
            for (index, (item, out)) in self.items.iter().zip(out).enumerate() {
                let first = ShapeLanes::<A_VARIES>::new(&a.columns[..A::NUMBERS], a.start(index, item));
                let second = ShapeLanes::<B_VARIES>::new(&b.columns[..B::NUMBERS], b.start(index, item));
                let mut answers = [0; WIDTH];
                for (lane, answer) in answers.iter_mut().enumerate() {
                    // A reference to the function would be called, and not inlined.
                    *answer = (*test)(first.shape(lane), second.shape(lane)).to_bits();
                }
                *out = answers;
                let live = item.live & lanes_where(|lane| f64::from_bits(answers[lane]).is_nan());
                if live != 0 {
                    answer_item(self.general, self.operands, (index, &Item { live, ..*item }), out);
                }
            }
        });
    }
}
