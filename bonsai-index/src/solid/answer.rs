//! Answers one question for a batch of a kernel's items.

use std::marker::PhantomData;
use std::sync::Arc;

use bonsai_planner::internal::api::Shape;
use bonsai_planner::internal::{MOST_NUMBERS, Question, with_widest_vectors};

use super::Numbers;
use crate::column::Solids;
use crate::kernel::{Item, each_lane, lanes_where};
use crate::tree::WIDTH;

/// Answers a question about shapes of two forms.
pub trait Answerer: Send + Sync {
    /// Every number must be finite.
    fn one(&self, a: &[f64], b: &[f64]) -> f64;

    /// Sets the live lanes of each item. Where a shape is absent, any answer will do.
    fn batch(&self, sources: [&Source<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        answer_one_by_one(self, sources, items, out);
    }
}

pub(super) fn answer_one_by_one(
    answerer: &(impl Answerer + ?Sized),
    sources: [&Source<'_>; 2],
    items: &[Item],
    out: &mut [[u64; WIDTH]],
) {
    for (index, (item, out)) in items.iter().zip(out).enumerate() {
        answer_lanes(&|a, b| answerer.one(a, b), sources, index, item, out);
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
    pub(super) fn is_varying(&self) -> bool {
        matches!(self.place, Place::Inner | Place::Computed { varying: true })
    }

    #[inline(always)]
    pub(super) fn start(&self, index: usize, item: &Item) -> usize {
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
    for lane in each_lane(item.live) {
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
/// That takes a uniform first shape, or with `EITHER`, any shapes of which one varies. Each way costs code.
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
            (false, true) => job.run::<A, B, false, true>(&self.quick, out),
            (true, false) if EITHER => job.run::<A, B, true, false>(&self.quick, out),
            (true, true) if EITHER => job.run::<A, B, true, true>(&self.quick, out),
            _ => answer_one_by_one(self, sources, items, out),
        }
    }
}

struct Job<'a> {
    sources: [&'a Source<'a>; 2],
    general: &'a dyn Answerer,
    items: &'a [Item],
}

/// No standard shape has more numbers.
const MOST_WIDE_NUMBERS: usize = 9;

/// One item's shapes on one side.
struct Lanes<'a, const VARIES: bool> {
    uniform: [f64; MOST_WIDE_NUMBERS],
    varying: [&'a [u64; WIDTH]; MOST_WIDE_NUMBERS],
}

impl<'a, const VARIES: bool> Lanes<'a, VARIES> {
    #[inline(always)]
    fn new(columns: &[&'a [u64]], start: usize) -> Self {
        let mut lanes = Self { uniform: [0.0; MOST_WIDE_NUMBERS], varying: [&[0; WIDTH]; MOST_WIDE_NUMBERS] };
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

impl Job<'_> {
    fn run<A: Shape, B: Shape, const A_VARIES: bool, const B_VARIES: bool>(
        &self,
        quick: &impl Fn(A, B) -> f64,
        out: &mut [[u64; WIDTH]],
    ) {
        let [a, b] = self.sources;
        with_widest_vectors(
            #[inline(always)]
            || {
                for (index, (item, out)) in self.items.iter().zip(out).enumerate() {
                    let first = Lanes::<A_VARIES>::new(&a.columns[..A::NUMBERS], a.start(index, item));
                    let second = Lanes::<B_VARIES>::new(&b.columns[..B::NUMBERS], b.start(index, item));
                    let mut answers = [0; WIDTH];
                    for (lane, answer) in answers.iter_mut().enumerate() {
                        // A reference to the function would be called, and not inlined.
                        *answer = (*quick)(first.shape(lane), second.shape(lane)).to_bits();
                    }
                    *out = answers;
                    let live = item.live & lanes_where(|lane| f64::from_bits(answers[lane]).is_nan());
                    if live != 0 {
                        answer_lanes(
                            &|a, b| self.general.one(a, b),
                            self.sources,
                            index,
                            &Item { live, ..*item },
                            out,
                        );
                    }
                }
            },
        );
    }
}

/// What a question gives of two solids that are not NULL. `None` is an empty solid, and a NULL result.
#[inline]
pub fn outcome(question: Question, answerer: &dyn Answerer, solids: [Option<&[f64]>; 2]) -> Option<f64> {
    meaning(
        question,
        solids.map(|solid| solid.is_some()),
        solids[0].zip(solids[1]).map_or(0.0, |(a, b)| answerer.one(a, b)),
    )
}

#[inline]
fn meaning(question: Question, are_present: [bool; 2], answer: f64) -> Option<f64> {
    match are_present {
        [true, true] => Some(answer).filter(|answer| question != Question::Hit || answer.is_finite()),
        [false, false] if question == Question::Equals => Some(1.0),
        _ => question.is_predicate().then_some(0.0),
    }
}

/// The `outcome` for each of `rows` pairs, or `None` if a solid is NULL. A side of one solid is the same in all.
pub fn outcomes(
    question: Question,
    answerer: &dyn Answerer,
    solids: [&Solids; 2],
    rows: usize,
) -> Vec<Option<f64>> {
    let columns =
        solids.map(|solids| Vec::from_iter(solids.columns.iter().map(|column| column.inner().typed_data())));
    let steps = solids.map(|solids| usize::from(solids.columns[0].len() != 1));
    let sources =
        [0, 1].map(|at| Source { columns: &columns[at], place: [Place::Given, Place::Inner][steps[at]] });
    let item =
        |start: usize| Item { outer: 0, start: start as u32, live: (1 << (rows - start).min(WIDTH)) - 1 };
    let items: Vec<Item> = (0..rows).step_by(WIDTH).map(item).collect();
    let (mut answers, whole) = (vec![[0; WIDTH]; items.len()], rows / WIDTH);
    answerer.batch(sources.each_ref(), &items[..whole], &mut answers[..whole]);
    // These columns have no padding.
    answer_one_by_one(answerer, sources.each_ref(), &items[whole..], &mut answers[whole..]);
    let of_row = |(row, &answer): (usize, &u64)| {
        let is_null = solids[0].is_null(row * steps[0]) || solids[1].is_null(row * steps[1]);
        let are_present = [0, 1].map(|at| !solids[at].columns[0][row * steps[at]].is_nan());
        meaning(question, are_present, f64::from_bits(answer)).filter(|_| !is_null)
    };
    answers.as_flattened()[..rows].iter().enumerate().map(of_row).collect()
}
