//! Computes summaries: what each node keeps about the rows beneath it. The planner's [`Summary`] names them.
//!
//! A summary must hold of every row beneath its node, or rows are lost. Most are made by a merge that is commutative and
//! associative, so a node's is right whatever the shape of the tree. This relies on `column`, and on nodes that come
//! after their children. It knows nothing of how rows were ordered.

mod bits;
mod interval;
mod reduction;
mod volume;

use std::marker::PhantomData;
use std::sync::Arc;

use bonsai_planner::internal::api::Volume;
use bonsai_planner::internal::{Fold, Kinds, Part, States, Summary, Type};

pub(crate) use reduction::*;

use crate::build::Build;
use crate::column::{Native, Packed, Values};
use crate::error::Result;
use crate::lanes::Span;
use interval::Ends;
use volume::Volumes;

/// The summaries that some rules read beside intervals. A declared index keeps all that apply, and a join those it reads.
fn further() -> Vec<Arc<dyn Summariser>> {
    vec![Arc::new(bits::Bits)]
}

pub(crate) trait Summariser: Send + Sync {
    fn summary(&self) -> Summary;

    /// `earlier` holds the column's summaries so far, which it may share.
    fn summarise(&self, rows: &Beneath<'_>, earlier: &Summarised) -> Result<Stored>;
}

/// The summaries that a tree is to keep of one column.
#[derive(Clone, Default)]
pub struct Summaries(Vec<Arc<dyn Summariser>>);

impl Summaries {
    pub fn interval() -> Self {
        Self(vec![Arc::new(Ends(Summary::INTERVAL))])
    }

    /// For each field of a shape in the plane.
    pub fn boxes() -> Self {
        Self(vec![Arc::new(Ends(Summary::BOX))])
    }

    pub fn volumes<V: Volume>() -> Self {
        Self(vec![Arc::new(Volumes::<V>(PhantomData))])
    }

    /// Adds reductions, or further summaries that rules read.
    pub fn with(mut self, more: impl IntoIterator<Item = Summary>) -> Self {
        for summary in more {
            match summary {
                _ if self.list().any(|kept| kept == summary) => {}
                Summary::Reduction(fold) => self.push(fold),
                _ => self.0.extend(further().into_iter().find(|further| further.summary() == summary)),
            }
        }
        self
    }

    /// Adds all that a query in SQL may come to use of numbers of `ty`.
    pub fn with_all(self, ty: Type) -> Self {
        let folds = [Fold::Count, Fold::Sum, Fold::FloatSum, Fold::Min, Fold::Max].map(Summary::Reduction);
        let all = further().into_iter().map(|further| further.summary()).chain(folds);
        self.with(all.filter(|summary| summary.applies_to(ty)))
    }

    pub(crate) fn push(&mut self, summariser: impl Summariser + 'static) {
        self.0.push(Arc::new(summariser));
    }

    pub fn list(&self) -> impl Iterator<Item = Summary> {
        self.0.iter().map(|summariser| summariser.summary())
    }

    pub(crate) fn summarise(&self, rows: &Beneath<'_>) -> Result<Summarised> {
        let union = |kinds: &[u8]| rows.fold(0, |row| kinds[row], |a, b| a | b).map(Packed::new);
        let mut done = Summarised { kinds: rows.kinds.map(union).transpose()?, stored: Vec::new() };
        for summariser in &self.0 {
            done.stored.push((summariser.summary(), summariser.summarise(rows, &done)?));
        }
        Ok(done)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct PackedNode {
    pub rows: Span,
    /// Empty for a leaf.
    pub children: Span,
}

/// One column's rows in tree order, and the nodes above them.
pub(crate) struct Beneath<'a> {
    pub source: &'a Values,
    pub values: &'a Packed,
    /// `None` if every value is a number.
    pub kinds: Option<&'a [u8]>,
    pub nodes: &'a [PackedNode],
    pub leaf_size: usize,
    pub build: &'a Build,
}

impl Beneath<'_> {
    /// Each node's state: that of a row is `of_row` of its position, and two make one by `merge`.
    fn fold<S: Copy + Send + Sync>(
        &self,
        empty: S,
        of_row: impl Fn(usize) -> S + Sync,
        merge: impl Fn(S, S) -> S + Sync,
    ) -> Result<Vec<S>> {
        let mut states = vec![empty; self.nodes.len()];
        self.build.pieces(&mut states, self.leaf_size, &|offset, piece| {
            for (state, node) in piece.iter_mut().zip(&self.nodes[offset..]) {
                if node.children.len == 0 {
                    *state = node.rows.range().map(&of_row).fold(empty, &merge);
                }
            }
        })?;
        for (id, node) in self.nodes.iter().enumerate().filter(|(_, node)| node.children.len > 0) {
            states[id] = states[node.children.range()].iter().copied().fold(empty, &merge);
        }
        Ok(states)
    }

    /// The same for the rows that are numbers, as words that kernels read. `word` turns a part of a state into one.
    fn words<T: Native, const WORDS: usize>(
        &self,
        empty: [u64; WORDS],
        of_number: impl Fn(T) -> [u64; WORDS] + Sync,
        merge: impl Fn([u64; WORDS], [u64; WORDS]) -> [u64; WORDS] + Sync,
        word: impl Fn(u64) -> T,
    ) -> Result<Stored> {
        let (values, kinds) = (self.values.slice::<T>(), self.kinds);
        let of_row = |row: usize| match kinds {
            Some(kinds) if kinds[row] != Kinds::NUMBER.bits() => empty,
            _ => of_number(values[row]),
        };
        let states = self.fold(empty, of_row, merge)?;
        let column = |at: usize| Packed::collected(states.iter().map(|state| word(state[at])));
        (0..WORDS).map(column).collect::<Result<_>>().map(Stored::Words)
    }
}

/// One summary of every node.
pub(crate) enum Stored {
    /// A column for each word, as kernels read it.
    Words(Vec<Packed>),
    Reduction(NodeStates),
    /// The states of a user's reduction.
    Foreign(Box<dyn States>),
}

/// All of one column's summaries, for the nodes of a tree or the zones of a file.
#[derive(Default)]
pub(crate) struct Summarised {
    /// The union of the kinds beneath each. A tree has none if every value is a number.
    pub kinds: Option<Packed>,
    pub stored: Vec<(Summary, Stored)>,
}

impl Summarised {
    pub fn get(&self, summary: Summary) -> Option<&Stored> {
        self.stored.iter().find(|(kept, _)| *kept == summary).map(|(_, stored)| stored)
    }

    pub fn part(&self, part: Part) -> Option<&Packed> {
        let Part::Word(summary, word) = part else {
            return self.kinds.as_ref().filter(|_| part == Part::SubtreeKinds);
        };
        if let Stored::Words(words) = self.get(summary)? { words.get(word) } else { None }
    }

    pub fn bytes(&self) -> usize {
        let bytes = |(_, stored): &(Summary, Stored)| match stored {
            Stored::Words(words) => words.iter().map(Packed::bytes).sum(),
            Stored::Reduction(NodeStates::Own(states)) => size_of_val(&states[..]),
            Stored::Reduction(_) | Stored::Foreign(_) => 0,
        };
        self.kinds.iter().map(Packed::bytes).chain(self.stored.iter().map(bytes)).sum()
    }
}
