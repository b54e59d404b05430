//! The traversals that rounds run, and the facts that they are lowered with.

use std::collections::HashMap;
use std::sync::Arc;

use bonsai_index::internal::{Compile, Traversal, Tree};
use bonsai_planner::internal::{Assumptions, Facts, Field, Kinds, Program, Side};
use datafusion::common::Result;

use crate::tasks::index_error;

/// The facts of the outer and the inner side's columns.
#[derive(Clone)]
pub(super) struct RoundFacts(pub [Vec<Facts>; 2]);

/// A traversal for each.
pub(super) type Windows = Vec<Arc<Traversal>>;

impl RoundFacts {
    pub fn of(&self, field: Field) -> Facts {
        self.0[usize::from(field.side == Side::Inner)][field.column]
    }

    /// `lower` gives the program under these facts.
    pub fn traversal(
        &self,
        compile: Compile,
        lower: impl Fn(Assumptions) -> Result<Program>,
    ) -> Result<Traversal> {
        let facts = |field, _| self.of(field);
        Traversal::new(lower(Assumptions::Facts(&facts))?, compile).map_err(index_error)
    }

    fn covers(&self, other: &Self) -> bool {
        self.0.iter().flatten().zip(other.0.iter().flatten()).all(|(a, b)| a.covers(*b))
    }

    fn loosened_to_cover(mut self, other: &Self) -> Self {
        for (a, b) in self.0.iter_mut().flatten().zip(other.0.iter().flatten()) {
            *a = a.union(*b).loosened();
        }
        self
    }

    fn with_kinds(mut self, field: Field, kinds: Kinds) -> Self {
        self.0[usize::from(field.side == Side::Inner)][field.column].kinds = kinds;
        self
    }

    /// Of the first `keys` of each side, those whose NULLs have subtrees of their own, and match nothing.
    pub fn needless_nulls(
        &self,
        trees: [&Tree; 2],
        keys: [usize; 2],
        lower: &Lower<'_>,
    ) -> Result<Vec<Field>> {
        let mut fields = Vec::new();
        for (at, side) in [Side::Outer, Side::Inner].into_iter().enumerate() {
            for column in 0..keys[at].min(self.0[at].len()) {
                let field = Field { side, column };
                if self.of(field).kinds.intersects(Kinds::NULL)
                    && trees[at].keeps_nulls_apart(column)
                    && lower(&self.clone().with_kinds(field, Kinds::NULL))?
                        .iter()
                        .all(Traversal::matches_nothing)
                {
                    fields.push(field);
                }
            }
        }
        Ok(fields)
    }
}

/// Gives each window's traversal under some facts.
pub(super) type Lower<'a> = dyn Fn(&RoundFacts) -> Result<Vec<Traversal>> + 'a;

/// What a traversal is for: a pair of declared segments, by address, and the fields whose NULLs it skips.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Variant {
    pub segments: [Option<usize>; 2],
    pub skipped_nulls: Vec<Field>,
}

/// Each is kept, with its machine code, for as long as its facts hold.
#[derive(Default)]
pub(super) struct KeptTraversals(HashMap<Variant, (RoundFacts, Windows)>);

impl KeptTraversals {
    /// Traversals that cover `facts`. With `more_rounds`, they are likely to cover later ones too. `exact` may have those
    /// for just these facts.
    pub fn covering(
        &mut self,
        variant: Variant,
        (facts, exact): (&RoundFacts, Option<Vec<Traversal>>),
        more_rounds: bool,
        lower: &Lower<'_>,
    ) -> Result<Windows> {
        let without_null = |facts: RoundFacts, &field: &Field| {
            let kinds = facts.of(field).kinds.without(Kinds::NULL);
            facts.with_kinds(field, kinds)
        };
        let facts = variant.skipped_nulls.iter().fold(facts.clone(), without_null);
        let (facts, lowered) = match self.0.get(&variant) {
            None if !more_rounds => {
                let exact = exact.map_or_else(|| lower(&facts), Ok)?;
                (facts, exact)
            }
            Some((kept, windows)) if kept.covers(&facts) => return Ok(windows.clone()),
            earlier => {
                let loose = earlier.map_or(&facts, |(earlier, _)| earlier).clone().loosened_to_cover(&facts);
                let lowered = lower(&loose)?;
                (loose, lowered)
            }
        };
        let skipping =
            |traversal: Traversal| Arc::new(traversal.skipping_nulls(variant.skipped_nulls.clone()));
        let windows = Vec::from_iter(lowered.into_iter().map(skipping));
        self.0.insert(variant, (facts, windows.clone()));
        Ok(windows)
    }
}
