//! Answers one question for a batch of a kernel's items.

use std::marker::PhantomData;
use std::sync::Arc;

use bonsai_planner::Shape;
use bonsai_planner::internal::{MOST_NUMBERS, Question, with_widest_vectors};

use super::Numbers;
use crate::kernel::{Item, lanes_where};
use crate::tree::WIDTH;

/// Answers a question about shapes of two forms.
pub trait Answerer: Send + Sync {
    /// Every number must be finite.
    fn one(&self, a: &[f64], b: &[f64]) -> f64;

    /// Sets the live lanes of each item. Where a shape is absent, any answer will do.
    fn batch(&self, sources: [&Source<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        for (index, (item, out)) in items.iter().zip(out).enumerate() {
            answer_lanes(&|a, b| self.one(a, b), sources, index, item, out);
        }
    }
}

/// Where a kernel finds a shape's numbers.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Outer,
    Inner,
    Given,
    /// In registers, which have [`WIDTH`] lanes for each item.
    Computed {
        varying: bool,
    },
}

pub struct Source<'a> {
    /// The bits of each of the shape's numbers.
    pub(crate) columns: &'a [&'a [u64]],
    pub(crate) place: Place,
}

impl Source<'_> {
    fn is_varying(&self) -> bool {
        matches!(self.place, Place::Inner | Place::Computed { varying: true })
    }

    #[inline(always)]
    fn start(&self, index: usize, item: &Item) -> usize {
        match self.place {
            Place::Outer => item.outer as usize,
            Place::Inner => item.start as usize,
            Place::Given => 0,
            Place::Computed { .. } => index * WIDTH,
        }
    }

    /// `None` if the shape is absent.
    #[inline]
    fn read<'n>(&self, at: usize, numbers: &'n mut Numbers) -> Option<&'n [f64]> {
        numbers
            .iter_mut()
            .zip(self.columns)
            .for_each(|(number, column)| *number = f64::from_bits(column[at]));
        Some(&numbers[..self.columns.len()]).filter(|numbers| numbers.iter().all(|number| number.is_finite()))
    }
}

#[inline(never)]
fn answer_lanes(
    one: &dyn Fn(&[f64], &[f64]) -> f64,
    [a, b]: [&Source<'_>; 2],
    index: usize,
    item: &Item,
    out: &mut [u64; WIDTH],
) {
    let (mut first, mut second) = ([0.0; MOST_NUMBERS], [0.0; MOST_NUMBERS]);
    for lane in crate::driver::each_lane(item.live) {
        let at = |source: &Source<'_>| source.start(index, item) + if source.is_varying() { lane } else { 0 };
        let shapes = a.read(at(a), &mut first).zip(b.read(at(b), &mut second));
        out[lane] = shapes.map_or(0.0, |(a, b)| one(a, b)).to_bits();
    }
}

impl<F: Fn(&[f64], &[f64]) -> f64 + Send + Sync> Answerer for F {
    fn one(&self, a: &[f64], b: &[f64]) -> f64 {
        self(a, b)
    }
}

/// Asks with the shapes the other way round.
pub(super) struct Flipped(pub Arc<dyn Answerer>);

impl Answerer for Flipped {
    fn one(&self, a: &[f64], b: &[f64]) -> f64 {
        self.0.one(b, a)
    }

    fn batch(&self, [a, b]: [&Source<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        self.0.batch([b, a], items, out);
    }
}

/// Runs a branch-free function on all lanes at once, and `general` on those where that gives NaN.
///
/// That takes one uniform shape: the first, or with `EITHER` the second too. Each costs code.
pub(super) struct Wide<A, B, F, const EITHER: bool> {
    quick: F,
    general: Arc<dyn Answerer>,
    of: PhantomData<fn(A, B)>,
}

impl<A: Shape, B: Shape, F: Fn(A, B) -> f64 + Send + Sync + 'static, const EITHER: bool>
    Wide<A, B, F, EITHER>
{
    pub fn answerer(quick: F, general: Arc<dyn Answerer>) -> Arc<dyn Answerer> {
        Arc::new(Self { quick, general, of: PhantomData })
    }
}

impl<A: Shape, B: Shape, F: Fn(A, B) -> f64 + Send + Sync, const EITHER: bool> Answerer
    for Wide<A, B, F, EITHER>
{
    #[inline(never)]
    fn one(&self, a: &[f64], b: &[f64]) -> f64 {
        let answer = (self.quick)(A::from_numbers(a), B::from_numbers(b));
        if answer.is_nan() { self.general.one(a, b) } else { answer }
    }

    fn batch(&self, sources @ [a, b]: [&Source<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        let job = Job { sources, general: &*self.general, items };
        match (a.is_varying(), b.is_varying()) {
            (false, true) => with_widest_vectors(
                #[inline(always)]
                || {
                    job.run(
                        a,
                        b,
                        // A reference to the function would be called, and not inlined.
                        #[inline(always)]
                        |a, b| (self.quick)(a, b),
                        out,
                    )
                },
            ),
            (true, false) if EITHER => with_widest_vectors(
                #[inline(always)]
                || {
                    job.run(
                        b,
                        a,
                        #[inline(always)]
                        |b, a| (self.quick)(a, b),
                        out,
                    )
                },
            ),
            _ => {
                for (index, (item, out)) in items.iter().zip(out).enumerate() {
                    answer_with(self, sources, index, item, out);
                }
            }
        }
    }
}

fn answer_with(
    answerer: &dyn Answerer,
    sources: [&Source<'_>; 2],
    index: usize,
    item: &Item,
    out: &mut [u64; WIDTH],
) {
    answer_lanes(&|a, b| answerer.one(a, b), sources, index, item, out);
}

struct Job<'a> {
    sources: [&'a Source<'a>; 2],
    general: &'a dyn Answerer,
    items: &'a [Item],
}

/// No standard shape has more numbers.
const MOST_WIDE_NUMBERS: usize = 9;

impl Job<'_> {
    #[inline(always)]
    fn run<U: Shape, V: Shape>(
        &self,
        uniform: &Source<'_>,
        varying: &Source<'_>,
        quick: impl Fn(U, V) -> f64,
        out: &mut [[u64; WIDTH]],
    ) {
        let (own_columns, columns) = (&uniform.columns[..U::NUMBERS], &varying.columns[..V::NUMBERS]);
        for (index, (item, out)) in self.items.iter().zip(out).enumerate() {
            let (own, start) = (uniform.start(index, item), varying.start(index, item));
            let mut numbers = [0.0; MOST_WIDE_NUMBERS];
            for at in 0..U::NUMBERS {
                numbers[at] = f64::from_bits(own_columns[at][own]);
            }
            let shape = U::from_numbers(&numbers);
            let mut lanes = [&[0; WIDTH]; MOST_WIDE_NUMBERS];
            for at in 0..V::NUMBERS {
                lanes[at] = columns[at][start..].first_chunk().expect("columns are padded");
            }
            let mut answers = [0; WIDTH];
            for (lane, answer) in answers.iter_mut().enumerate() {
                let mut numbers = [0.0; MOST_WIDE_NUMBERS];
                for at in 0..V::NUMBERS {
                    numbers[at] = f64::from_bits(lanes[at][lane]);
                }
                *answer = quick(shape, V::from_numbers(&numbers)).to_bits();
            }
            *out = answers;
            let live = item.live & lanes_where(|lane| f64::from_bits(answers[lane]).is_nan());
            if live != 0 {
                answer_with(self.general, self.sources, index, &Item { live, ..*item }, out);
            }
        }
    }
}

/// What a question gives of two solids that are not NULL. `None` is an empty solid, and a NULL result.
#[inline]
pub fn outcome(question: Question, answerer: &dyn Answerer, solids: [Option<&[f64]>; 2]) -> Option<f64> {
    match solids {
        [Some(a), Some(b)] => {
            Some(answerer.one(a, b)).filter(|answer| question != Question::Hit || answer.is_finite())
        }
        [None, None] if question == Question::Equals => Some(1.0),
        _ => question.is_predicate().then_some(0.0),
    }
}
