//! Aggregates that a join computes without listing its pairs.
//!
//! For each outer row, the traversal folds the inner side's values and counts the matches. That
//! count then weights the outer side's values. So groups must come from the outer side.

use datafusion::arrow::datatypes::SchemaRef;

use super::keys::Keys;
use super::wiring::{OneSided, Wiring};
use crate::Expr;
use crate::exec::{Folded, guarded};
use crate::join::Hand;
use crate::translate::{Aggregate, never_fails};

#[derive(Debug, Clone)]
pub(crate) struct Fused {
    pub groups: Vec<OneSided>,
    /// Each with its argument, if it has one.
    pub aggregates: Vec<(Aggregate, Option<OneSided>)>,
}

impl Fused {
    /// The expressions are over the join's output. The error says why they cannot be fused.
    pub fn new(groups: &[Expr], aggregates: Vec<Aggregate>, output: &Wiring) -> Result<Self, String> {
        let one_sided = |expr: &Expr| {
            let found = output
                .one_sided(expr)
                .and_then(|found| Some(OneSided { expr: guarded(&found.expr).ok()?, ..found }));
            found.ok_or_else(|| format!("{expr} is not a value of one side alone"))
        };
        let with_argument = |aggregate: Aggregate| {
            let argument = aggregate.argument.as_ref().map(one_sided).transpose()?;
            Ok((aggregate, argument))
        };
        Ok(Self {
            groups: groups.iter().map(one_sided).collect::<Result<_, _>>()?,
            aggregates: aggregates.into_iter().map(with_argument).collect::<Result<_, String>>()?,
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
                    let folds = &mut added.0[inner][column].folds;
                    for needed in [bonsai_index::internal::Fold::Count, fold] {
                        if !folds.contains(&needed) {
                            folds.push(needed);
                        }
                    }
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
