//! Puts a search beneath an operator that needs only the best rows.
//!
//! The search returns a few rows that include the best, and DataFusion's operator stays to pick
//! among them. So later sort keys, ties and groups of several outer rows keep their meaning.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::replace_children_if_necessary;

use super::top_k::TopK;
use super::{Context, join, scan};
use crate::decline::{Attempt, Decline, decline};
use crate::eval::Pipeline;
use crate::exec::join::Hand;
use crate::exec::join::plan::{JoinPlan, JoinSearch, Numbering, StockJoin};
use crate::exec::with_replaced;
use crate::{Expr, Plan};

/// A sort with a limit, or an aggregate such as `min` or `first_value`.
pub(super) fn replace_input(plan: &Plan, context: Context) -> Attempt<Plan> {
    let top_k = TopK::by(plan).ok_or(Decline::Unrelated)?;
    let input = plan.children()[0];
    let narrowed = match search_of_join(plan, input, &top_k, context) {
        Ok(search) if search.search.as_ref().is_some_and(|search| search.ranking.key.is_none()) => {
            return Err(Decline::Unrelated);
        }
        Ok(search) => beneath_pipeline(input, join::finish(search, context)?)?,
        Err(Decline::Unrelated) => scan::search(input, &top_k, context)?,
        Err(reason) => return Err(reason),
    };
    Ok(replace_children_if_necessary(Arc::clone(plan), vec![narrowed])?)
}

/// A filter on `row_number` or `rank`.
pub(super) fn replace_window(plan: &Plan, context: Context) -> Attempt<Plan> {
    if !plan.is::<FilterExec>() {
        return Err(Decline::Unrelated);
    }
    let (pipeline, window) = Pipeline::peel(plan);
    let inlined = pipeline.inline_over(window);
    let top_k =
        inlined.and_then(|inlined| TopK::by_window(window, &inlined.predicates)).ok_or(Decline::Unrelated)?;
    let input = window.children()[0];
    let with_input = |input| replace_children_if_necessary(Arc::clone(window), vec![input]);
    let replacement = match search_of_join(plan, input, &top_k, context) {
        // DataFusion's window is slow on many small partitions, so the join numbers its own rows.
        Ok(search) if search.outer_side().is_some() => {
            let fallback = with_input(beneath_pipeline(input, join::finish(search, context)?)?)?;
            let mut numbered = search_of_join(plan, input, &top_k, context)?;
            numbered.number(Numbering::new(window, &top_k.groups, top_k.k, top_k.with_ties)?, fallback);
            join::finish_quietly(numbered, context)?
        }
        Ok(search) => with_input(beneath_pipeline(input, join::finish(search, context)?)?)?,
        Err(Decline::Unrelated) => with_input(scan::search(input, &top_k, context)?)?,
        Err(reason) => return Err(reason),
    };
    beneath_pipeline(plan, replacement)
}

/// `plan`, with `replacement` beneath its filters and projections.
fn beneath_pipeline(plan: &Plan, replacement: Plan) -> Attempt<Plan> {
    let source = Pipeline::peel(plan).1;
    Ok(with_replaced(plan, &|plan| Arc::ptr_eq(plan, source), |_| Ok(replacement))?)
}

fn search_of_join(origin: &Plan, input: &Plan, top_k: &TopK, context: Context) -> Attempt<JoinPlan> {
    let (pipeline, join) = Pipeline::peel(input);
    // A filter in between could reject the best rows and want the next.
    let stock = StockJoin::of_any(join).filter(|_| !pipeline.has_filter()).ok_or(Decline::Unrelated)?;
    let inlined = pipeline.inline_over(join);
    let top_k = inlined.and_then(|inlined| top_k.inlined(&inlined.outputs)).ok_or(Decline::Unrelated)?;

    let side_of = |expr: &Expr| stock.output.one_sided(expr).map(|found| found.hand);
    let sides: Option<Vec<_>> = top_k.groups.iter().map(side_of).collect();
    let mut sides = sides.ok_or(Decline::Unrelated)?.into_iter().flatten();
    let outer = sides.next();
    let keeps_only_outer = matches!(
        (stock.join_type, outer),
        (JoinType::Inner, _) | (JoinType::Left, Some(Hand::Left)) | (JoinType::Right, Some(Hand::Right))
    );
    if !keeps_only_outer || sides.any(|side| Some(side) != outer) {
        return Err(Decline::Unrelated);
    }
    let ranking = top_k
        .ranking(|key| collect_columns(key).is_empty() || outer.is_some() && side_of(key) == Some(outer));
    let ranking = ranking.ok_or(Decline::Unrelated)?;
    // Without a condition or a key that involves both sides, it is an everyday join.
    let is_two_sided = ranking.key.as_ref().is_some_and(|key| side_of(&key.expr).is_none());
    if stock.is_keyed() && !stock.has_filter() && !is_two_sided {
        return Err(Decline::Unrelated);
    }
    join::check(&stock)?;
    let search = JoinSearch { ranking, outer };
    let mut plan = JoinPlan::new(stock, Arc::clone(join), None, Some(search), context.settings)?;
    plan.origin = Arc::clone(origin);
    if plan.likely_inner().is_some() { Ok(plan) } else { decline("no bound rule limits the sort key") }
}
