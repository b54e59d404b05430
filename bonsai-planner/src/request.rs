//! The one builder of set queries on packed trees. Scans, joins and the Rust API each say what they want, and no more.
//!
//! It relies on its sources listing only summaries that their trees keep; a cursor checks that before it starts.

use crate::analysis::Assumptions;
use crate::error::PlanError;
use crate::expr::{ExprId, Field, Side};
use crate::lower::lower;
use crate::ops::Arena;
use crate::query::{Best, Query};
use crate::reducer::{Measure, Reducer};
use crate::spec::{Annotation, Content, TreeSpec, Variant};
use crate::summary::Summary;
use crate::ttir::Program;

/// The rows of one side.
#[derive(Debug, Clone, Default)]
pub struct Source {
    /// Each with its column. `None` for a list of rows with no tree above them, such as the probes of a single-index join.
    pub summaries: Option<Vec<(usize, Summary)>>,
    /// On its own rows.
    pub filter: Option<ExprId>,
}

/// What is wanted of the elements that match.
#[derive(Debug, Clone)]
pub enum Goal {
    /// Each, or some values of each.
    Elements(Vec<ExprId>),
    /// Whether there is one.
    Any,
    /// Whether there is none.
    NotAny,
    /// Of fields that the arena has.
    Measures(Vec<Measure>),
    /// A reduction that the host folds.
    Foreign(Reducer),
    Best(Best),
}

impl Goal {
    pub const ELEMENTS: Goal = Goal::Elements(Vec::new());
}

#[derive(Debug, Clone)]
pub struct Request {
    /// With this, the elements are pairs.
    pub outer: Option<Source>,
    pub inner: Source,
    pub predicate: Option<ExprId>,
    /// A subtree is taken whole only if its rows agree on these.
    pub groups: Vec<ExprId>,
}

impl Source {
    pub fn tree(summaries: impl IntoIterator<Item = (usize, Summary)>) -> Self {
        Self { summaries: Some(Vec::from_iter(summaries)), filter: None }
    }

    /// A leaf is a `Node` whose one child is its `Rows`. Reductions of fields that `arena` lacks are left out.
    pub fn spec(&self, side: Side, arena: &mut Arena) -> TreeSpec {
        let rows = Variant::new("Rows", Content::Elements, "rows");
        let annotation = |&(column, summary): &(usize, Summary)| match summary {
            Summary::Reduction(fold) => {
                let field = arena.field_id(Field { side, column })?;
                Some(Annotation::Reduction(fold.reducer(arena, field)))
            }
            _ => Some(Annotation::Summary(Field { side, column }, summary)),
        };
        match &self.summaries {
            None => TreeSpec::new("List", vec![rows]),
            Some(kept) => {
                let node = Variant::new("Node", Content::Children, "children").with([Annotation::Count]);
                let variants = vec![node.with(kept.iter().filter_map(annotation)), rows];
                TreeSpec { is_opened_first: true, ..TreeSpec::new("Packed", variants) }
            }
        }
    }

    fn query(&self, side: Side, arena: &mut Arena) -> Query {
        self.filter.into_iter().fold(Query::Set(side, self.spec(side, arena)), Query::filter)
    }
}

impl Request {
    pub fn new(outer: Option<Source>, inner: Source, predicate: impl Into<Option<ExprId>>) -> Self {
        Self { outer, inner, predicate: predicate.into(), groups: Vec::new() }
    }

    pub fn lower(
        &self,
        mut arena: Arena,
        goal: Goal,
        assumptions: Assumptions<'_>,
    ) -> Result<Program, PlanError> {
        let inner = self.inner.query(Side::Inner, &mut arena);
        let all =
            self.outer.iter().fold(inner, |inner, outer| outer.query(Side::Outer, &mut arena).product(inner));
        let matches = self.predicate.into_iter().fold(all, Query::filter).group(self.groups.clone());
        let query = match goal {
            Goal::Elements(values) => matches.map(values),
            Goal::Any => matches.any(&mut arena),
            Goal::NotAny => matches.not_any(&mut arena),
            Goal::Measures(measures) => {
                let reducers: Option<Vec<_>> = measures.iter().map(|one| one.reducer(&mut arena)).collect();
                matches.aggregate(&reducers.ok_or(PlanError::NoField)?)
            }
            Goal::Foreign(reducer) => matches.aggregate(&[reducer]),
            Goal::Best(best) => matches.best(best),
        };
        lower(arena, &query, assumptions)
    }
}
