//! Turns subqueries into joins, groups and windows, by the method of Neumann and Kemper's *Unnesting Arbitrary Queries*.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `elements` | Says what a list must hold for a subquery of its elements to match |
//! | `pairs` | Brings a filter of derived pairs down to their join |
//! | `best_row` | Turns ways to rule out all but the best row into searches for it |
//! | `outer_columns` | Brings each column that a subquery reads, and each aggregate of those, into its node's input |
//! | `best_value` | Makes a subquery that reads both sides of a join read one |
//! | `conditions` | Moves subqueries out of joins' conditions, and lateral joins' conditions into their subqueries |
//! | `guards` | Keeps a moved condition from failing on rows that its join drops |
//! | `quantified` | Writes IN, ANY and ALL with EXISTS |
//! | `expressions` | Makes each remaining subquery a column of its node's input |
//! | `dependent` | Makes one join of a subquery's top |
//! | `domain` | Evaluates the rest once for each distinct set of outer values |
//!
//! The outermost subquery goes first. So when one is rewritten, all that it refers to is in its node's input, and those
//! nested in it come to refer only to their own nodes' inputs. What `stock` says DataFusion plans well is left to it.

mod best_row;
mod best_value;
mod conditions;
mod dependent;
mod domain;
mod elements;
mod expressions;
mod guards;
mod outer_columns;
mod pairs;
mod quantified;
mod stock;

use std::cell::Cell;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result, plan_err};
use datafusion::logical_expr::LogicalPlan;

pub(crate) use quantified::ROW_ALIAS;

use super::scope::{is_lateral, subquery_of};
use super::{columns_of, has_node, has_part, has_subqueries, named, projected};

/// The start of the names of columns that a rewrite adds.
pub(crate) const HIDDEN_PREFIX: &str = "__bonsai";

/// Each level of nesting may copy its outer query, and DataFusion's optimizer takes long over each operator.
const MOST_OPERATORS: usize = 50_000;

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let unnester = Unnester::default();
    let plan = if has_subqueries(&plan) {
        elements::with_lists_tested(outer_columns::provide(plan)?)?
    } else {
        plan
    };
    let plan = unnester.with_pairs_avoided(plan)?.data;
    if !has_subqueries(&plan) {
        return Ok(plan);
    }
    // A recursive query's rows can have no domain, but DataFusion needs none where equalities alone correlate.
    let recursive =
        has_node(&plan, |node| matches!(node, LogicalPlan::RecursiveQuery(_))).then(|| plan.clone());
    unnester.rewrite(plan).or_else(|error| recursive.filter(stock::plans_all).ok_or(error))
}

#[derive(Default)]
struct Unnester {
    names: Cell<usize>,
    operators: Cell<usize>,
}

impl Unnester {
    /// `plan` must refer to no query outside it. The result has the same columns.
    #[recursive::recursive]
    fn rewrite(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        self.operators.set(self.operators.get() + 1);
        if self.operators.get() > MOST_OPERATORS {
            return plan_err!(
                "the subqueries are nested so deeply that they need over {MOST_OPERATORS} operators"
            );
        }
        if let Some(simpler) = self.with_conditions_moved(&plan)? {
            return self.rewrite(simpler);
        }
        let plan = match plan {
            LogicalPlan::Subquery(subquery) => return self.rewrite(LogicalPlan::clone(&subquery.subquery)),
            LogicalPlan::Join(join) if is_lateral(&join.right) => return self.lateral(&join),
            other => other,
        };
        let plan = plan.map_children(|input| self.rewrite(input).map(Transformed::yes)).data()?;
        if has_part(&plan, |part| subquery_of(part).is_some()) {
            self.with_subqueries_joined(plan)
        } else {
            plan.recompute_schema()
        }
    }

    /// A name that no other column has.
    fn hidden(&self, stem: &str) -> Column {
        self.names.set(self.names.get() + 1);
        Column::new_unqualified(format!("{HIDDEN_PREFIX}{}_{stem}", self.names.get()))
    }

    fn hidden_columns(&self, stem: &str, count: usize) -> Vec<Column> {
        (0..count).map(|_| self.hidden(stem)).collect()
    }
}

/// `plan`'s columns under other names.
fn renamed(plan: LogicalPlan, names: &[Column]) -> Result<LogicalPlan> {
    let columns = columns_of(&plan);
    projected(plan, columns.into_iter().zip(names).map(|(column, name)| named(column, name.clone())))
}
