//! What each piece holds of one column: the kinds of its values, and their interval or their box in space.

use bonsai_planner::internal::api::Aabb;
use bonsai_planner::internal::{Facts, Form, Kinds, Known, Part, Range, Summary, Type, Value};

use crate::column::{Native, Packed, Values, with_native};
use crate::lanes::Span;
use crate::summary::{Stored, Summarised};
use crate::tree::TreeColumn;

/// The ordinals of the least and the greatest number.
type Ends = [u64; 2];

/// Of a piece that has no number.
const NO_ENDS: Ends = [u64::MAX, 0];
const AXES_IN_SPACE: usize = 3;

pub(super) struct Extents {
    pub facts: Facts,
    /// `None` if nothing encloses the values, as for rays.
    summary: Option<Summary>,
    kinds: Vec<u8>,
    axes: Vec<Vec<Ends>>,
}

impl Extents {
    /// With no piece yet.
    pub fn like(column: &TreeColumn) -> Self {
        let enclosing = [Summary::INTERVAL, Summary::BOX, Summary::Volume(Form::of::<Aabb>())];
        let summary = column.summaries().find(|summary| enclosing.contains(summary));
        let axes = summary
            .map_or(0, |summary| if matches!(summary, Summary::Volume(_)) { AXES_IN_SPACE } else { 1 });
        Self { facts: column.facts(), summary, kinds: Vec::new(), axes: vec![Vec::new(); axes] }
    }

    pub fn add(&mut self, column: &TreeColumn, nodes: &[usize]) {
        self.facts = self.facts.union(column.facts());
        let kinds = column.part(Part::SubtreeKinds).expect("every tree has kinds").slice::<u8>();
        self.kinds.extend(nodes.iter().map(|&node| kinds[node]));
        // A key that has failed has no rule, so its ends are never read.
        let Some(summary) = self.summary.filter(|_| !self.has_failed()) else {
            return self.axes.iter_mut().for_each(|ends| ends.resize(self.kinds.len(), NO_ENDS));
        };
        let word = |word| column.part(Part::Word(summary, word)).expect("the trees are alike");
        for (axis, ends) in self.axes.iter_mut().enumerate() {
            match summary {
                Summary::Volume(_) => {
                    let [lo, hi] =
                        [axis, AXES_IN_SPACE + axis].map(|at| word(0).solids[at].typed_data::<f64>());
                    ends.extend(nodes.iter().map(|&node| ends_of(lo[node], hi[node])));
                }
                _ => with_native!(word(0).ty(), T => {
                    let [lo, hi] = [0, 1].map(|end| word(end).slice::<T>());
                    ends.extend(nodes.iter().map(|&node| ends_of(lo[node], hi[node])));
                }),
            }
        }
    }

    pub fn renumber(&mut self, numbers: &Values) {
        self.facts = Facts { kinds: self.facts.kinds | numbers.facts().kinds, ..numbers.facts() };
        if self.has_failed() {
            return;
        }
        with_native!(numbers.ty(), T => for (ends, pair) in self.axes[0].iter_mut().zip(numbers.slice::<T>().chunks(2)) {
            if *ends != NO_ENDS {
                *ends = ends_of(pair[0], pair[1]);
            }
        });
    }

    /// Moves each end outward by one step.
    pub fn blur(&mut self) {
        self.facts.range = self.ty().range();
        for ends in self.axes.iter_mut().flatten().filter(|ends| **ends != NO_ENDS) {
            *ends = [ends[0].saturating_sub(1), ends[1].saturating_add(1)];
        }
    }

    pub fn write(&self, words: &mut Vec<u64>) {
        let Facts { kinds, range } = self.facts;
        words.extend([u64::from(kinds.bits()), range.lo.lane(), range.hi.lane()]);
        words.extend(self.kinds.iter().map(|&kinds| u64::from(kinds)));
        words.extend(self.axes.iter().flatten().flatten());
    }

    /// Adds `count` pieces that [`Extents::write`] has given. `None` if the words end too soon.
    pub fn read(&mut self, words: &mut &[u64], count: usize) -> Option<()> {
        let &[kinds, lo, hi] = words.split_off(..3)? else { return None };
        let [lo, hi] = [lo, hi].map(|bits| Value::from_lane(self.facts.range.lo.ty(), bits));
        self.facts =
            self.facts.union(Facts { kinds: Kinds::from_bits(kinds as u8), range: Range { lo, hi } });
        self.kinds.extend(words.split_off(..count)?.iter().map(|&kinds| kinds as u8));
        for ends in &mut self.axes {
            ends.extend(words.split_off(..2 * count)?.as_chunks::<2>().0);
        }
        Some(())
    }

    pub fn merged(&self, order: &[u32], runs: &[Span]) -> Self {
        let pieces = |run: &Span| order[run.range()].iter().map(|&piece| piece as usize);
        let kinds =
            runs.iter().map(|run| pieces(run).fold(0, |all, piece| all | self.kinds[piece])).collect();
        let merge = |a: Ends, b: Ends| [a[0].min(b[0]), a[1].max(b[1])];
        let axis = |ends: &Vec<Ends>| {
            runs.iter().map(|run| pieces(run).map(|piece| ends[piece]).fold(NO_ENDS, merge)).collect()
        };
        Self { kinds, axes: self.axes.iter().map(axis).collect(), ..*self }
    }

    pub fn axes(&self) -> usize {
        self.axes.len()
    }

    /// A piece's ends on one axis, as finite numbers, unless it has none.
    pub fn reach(&self, axis: usize, piece: u32) -> Option<[f64; 2]> {
        let ends = Some(self.axes[axis][piece as usize]).filter(|&ends| ends != NO_ENDS)?;
        let float = |end| with_native!(self.ty(), T => T::from_ordinal(end).to_float());
        Some(ends.map(|end| float(end).clamp(f64::MIN / 4.0, f64::MAX / 4.0)))
    }

    pub fn known(&self) -> Known {
        Known::Summaries(Vec::from_iter(self.summary))
    }

    /// As kernels read a tree's nodes.
    pub fn summarised(&self) -> Summarised {
        let column = |axis: usize, end: usize| {
            with_native!(self.ty(), T => {
                let none = match self.summary {
                    Some(Summary::Volume(_)) => T::from_lane(f64::NAN.to_bits()),
                    _ => [T::TOP, T::BOTTOM][end],
                };
                let number = |ends: &Ends| if *ends == NO_ENDS { none } else { T::from_ordinal(ends[end]) };
                Packed::new(self.axes[axis].iter().map(number).collect())
            })
        };
        let columns = [0, 1].into_iter().flat_map(|end| (0..self.axes()).map(move |axis| column(axis, end)));
        let words = match self.summary {
            Some(Summary::Volume(_)) => {
                vec![Packed::of_solids(self.kinds.len(), columns.map(Packed::into_buffer))]
            }
            _ => columns.collect(),
        };
        let stored = Vec::from_iter(self.summary.map(|summary| (summary, Stored::Words(words))));
        Summarised { kinds: Some(Packed::new(self.kinds.clone())), stored }
    }

    pub fn bytes(&self) -> usize {
        self.kinds.len() * (1 + self.axes() * size_of::<Ends>())
    }

    pub fn has_failed(&self) -> bool {
        self.facts.kinds.intersects(Kinds::FAILED)
    }

    /// Of the ends.
    fn ty(&self) -> Type {
        if matches!(self.summary, Some(Summary::Volume(_))) { Type::F64 } else { self.facts.range.lo.ty() }
    }
}

fn ends_of<T: Native>(lo: T, hi: T) -> Ends {
    if lo <= hi { [lo.ordinal(), hi.ordinal()] } else { NO_ENDS }
}
