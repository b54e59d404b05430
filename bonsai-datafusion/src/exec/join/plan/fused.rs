//! The stored aggregates above a join, whose work it does itself.
//!
//! The traversal folds the inner side's values for each outer row and counts the matches. That count then weights the outer
//! side's values. So groups must come from the outer side.

use bonsai_planner::internal::Fold;
use datafusion::arrow::datatypes::SchemaRef;

use super::keys::Keys;
use super::{ColumnMap, OneSided};
use crate::Expr;
use crate::eval::{guarded, never_fails};
use crate::exec::join::Hand;
use crate::exec::{Aggregate, Folded};

#[derive(Debug, Clone)]
pub(crate) struct Fused {
    pub groups: Vec<OneSided>,
    /// Each with its argument, if it has one.
    pub aggregates: Vec<(Aggregate, Option<OneSided>)>,
}

impl Fused {
    /// The expressions are over the join's output. `None` unless each is a value of one side.
    pub fn new(groups: &[Expr], aggregates: Vec<Aggregate>, output: &ColumnMap) -> Option<Self> {
        let one_sided = |expr: &Expr| {
            let found = output.one_sided(expr)?;
            Some(OneSided { expr: guarded(&found.expr).ok()?, ..found })
        };
        let with_argument = |aggregate: Aggregate| match &aggregate.argument {
            Some(argument) => one_sided(argument).map(|argument| (aggregate, Some(argument))),
            None => Some((aggregate, None)),
        };
        Some(Self {
            groups: groups.iter().map(one_sided).collect::<Option<_>>()?,
            aggregates: aggregates.into_iter().map(with_argument).collect::<Option<_>>()?,
        })
    }

    /// For each aggregate, how the traversal computes it, or `None` if weighting does. `None` as a
    /// whole if `inner` cannot be the inner side.
    pub(super) fn fold_over(
        &self,
        inner: Hand,
        schema: &SchemaRef,
        keys: &mut Keys,
    ) -> Option<Vec<Option<Folded>>> {
        if self.groups.iter().any(|group| group.hand == Some(inner)) {
            return None;
        }
        let mut added = keys.clone();
        let fold = |(aggregate, argument): &(Aggregate, Option<OneSided>)| {
            let stored = match argument {
                None => None,
                Some(argument) if argument.hand != Some(inner) => return Some(None),
                Some(argument) => {
                    let over_side = Aggregate { argument: Some(argument.expr.clone()), ..aggregate.clone() };
                    // It is computed for rows that match nothing, too.
                    let (fold, value) =
                        over_side.fold(schema).filter(|(_, value)| never_fails(value, schema))?;
                    let column = added.add(inner, value.clone(), &value.data_type(schema).ok()?);
                    added[inner][column].folds.extend([Fold::Count, fold]);
                    Some((fold, column))
                }
            };
            Some(Some(Folded { aggregate: aggregate.clone(), stored }))
        };
        let folded = self.aggregates.iter().map(fold).collect::<Option<_>>()?;
        *keys = added;
        Some(folded)
    }
}
