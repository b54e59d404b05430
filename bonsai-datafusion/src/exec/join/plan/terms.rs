//! Breaks the aggregates of a join into *terms*, each of which needs the rows of one side only as a sum of states.
//!
//! A FILTER or CASE that reads both sides cuts the matching pairs into *windows*, each a traversal of the same tree. A term
//! is an aggregate of one window's pairs. An aggregate's terms take disjoint pairs, so its state is the merge of theirs.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, IsNotNullExpr, IsNullExpr, NegativeExpr, NotExpr, TryCastExpr, lit,
};
use datafusion::physical_expr::{ScalarFunctionExpr, conjunction, split_conjunction};

use super::polynomial::Polynomial;
use super::stock::{ColumnMap, OneSided};
use crate::Expr;
use crate::eval::{constant, folded, guarded, guarded_filter, never_fails, same_expr};
use crate::exec::aggregate::{Algebra, Call, MomentLayout, Operand};
use crate::exec::join::{Both, Hand};

/// Each may cost a traversal.
const MOST_TERMS_OF_A_CALL: usize = 16;
/// Of a decimal or a view of text, and of a factor of a product.
const VALUE_BYTES: usize = 16;
const WIDE_BYTES: usize = 32;

#[derive(Debug)]
pub(crate) struct Terms {
    pub groups: PairExprs,
    /// The greatest parts of the groups that read one side, over that side. Rows that agree on them form a *class*.
    pub classes: Both<Vec<Expr>>,
    /// Whether each group is wholly one of those, or constant.
    pub has_plain_groups: bool,
    /// Over `columns`, which are all that they and the groups read of a pair.
    pub calls: Vec<Call>,
    pub columns: ColumnMap,
    pub terms: Vec<Term>,
    /// The first is the whole join.
    pub windows: Vec<Window>,
}

/// Expressions over the join's output, and the columns that they read.
#[derive(Debug)]
pub(crate) struct PairExprs {
    pub exprs: Vec<Expr>,
    pub columns: ColumnMap,
}

#[derive(Debug)]
pub(crate) struct Window {
    /// What a pair must pass beside the join's condition. Over the join's output.
    pub conditions: Vec<Expr>,
    /// One filter, with the conditions that guard those. Whatever it rejects beyond them, its terms' operands do too.
    pub exact: PairExprs,
}

#[derive(Debug)]
pub(crate) struct Term {
    pub call: usize,
    pub window: usize,
    /// Over each side's schema. A pair counts if both of its rows pass.
    pub operands: Both<Operand>,
    /// Whether an operand can fail, and so may be computed only for rows that have a pair in the window.
    pub can_fail: Both<bool>,
    pub form: Form,
}

#[derive(Debug)]
pub(crate) enum Form {
    /// The call's arguments are the values of this side's operand. If they are constant, they are those of both.
    Values(Option<Hand>),
    /// Moments of a value of each side, of which this side's is the first argument.
    Paired(MomentLayout, Hand),
    /// The count, sum or average of this, whose leaves are the operands' values.
    Products(Polynomial),
}

impl Terms {
    /// The expressions are over the join's `output`. The error names what cannot be fused, and says why.
    pub fn new(groups: &[Expr], calls: Vec<Call>, output: &ColumnMap) -> Result<Self, String> {
        let text = |error: DataFusionError| error.strip_backtrace();
        let mut classes = Both::<Vec<Expr>>::default();
        groups.iter().for_each(|group| add_classes(group, output, &mut classes));
        let exact_groups = groups.iter().map(guarded).collect::<Result<_>>().map_err(text)?;
        let mut all = Self {
            columns: output.only(groups.iter().chain(calls.iter().flat_map(|call| call.operand.exprs()))),
            groups: PairExprs { exprs: exact_groups, columns: output.only(groups) },
            has_plain_groups: groups.iter().all(|group| output.one_sided(group).is_some()),
            windows: vec![Window { conditions: Vec::new(), exact: PairExprs::new(Vec::new(), output) }],
            classes,
            calls: Vec::new(),
            terms: Vec::new(),
        };
        for call in calls {
            let named = |reason| format!("{} cannot be fused: {reason}", call.name());
            for mut branch in branches(&call.operand, output).map_err(named)? {
                branch.values =
                    branch.values.into_iter().map(|value| folded(&value).unwrap_or(value)).collect();
                let is_null = |value| constant(value).is_some_and(ScalarValue::is_null);
                if !(call.skips_nulls && branch.values.iter().any(is_null)) {
                    all.add_term(&call, branch, output).map_err(named)?;
                }
            }
            all.calls.push(call);
        }
        Ok(all)
    }

    fn add_term(&mut self, call: &Call, branch: Operand, output: &ColumnMap) -> Result<(), String> {
        let (form, values) = form_of(call, &branch.values, output)?;
        let schema = &*output.schema;
        let conditions = Vec::from_iter(branch.conditions.iter().flat_map(split_conjunction).cloned());
        let sides = Vec::from_iter(conditions.iter().map(|condition| output.one_sided(condition)));
        let hand_of = |side: &OneSided| side.hand.unwrap_or(Hand::Left);
        let can_fail = Both::new(|hand| {
            let is_own = |(_, side): &(_, &Option<OneSided>)| side.as_ref().map(hand_of) == Some(hand);
            let own = conditions.iter().zip(&sides).filter(is_own).map(|(condition, _)| condition);
            !own.chain(&values[hand]).all(|expr| never_fails(expr, schema))
        });
        let over_side = |value: &Expr| output.one_sided(value).map(|side| side.expr);
        let mut operands = Both::new(|hand| Operand {
            values: values[hand].iter().filter_map(over_side).collect(),
            conditions: Vec::new(),
        });
        let (mut shared, mut guards_end) = (Vec::new(), 0);
        for (at, (condition, side)) in conditions.iter().zip(sides).enumerate() {
            // A condition on one side may guard what can fail on the other. Only a window can say which rows it spares.
            match side.filter(|side| !can_fail[hand_of(side).other()]) {
                Some(side) => operands[hand_of(&side)].conditions.push(side.expr),
                None => {
                    shared.push(Arc::clone(condition));
                    guards_end = at + 1;
                }
            }
        }
        let is_total = shared.iter().all(|condition| never_fails(condition, schema));
        let exact = conjunction(if is_total { &shared[..] } else { &conditions[..guards_end] }.to_vec());
        let exact = guarded_filter(&exact).map_err(|error| error.strip_backtrace())?;
        let is_same = |window: &Window| {
            window.conditions == shared && window.exact.exprs.iter().all(|held| same_expr(held, &exact))
        };
        let window = self.windows.iter().position(is_same).unwrap_or_else(|| {
            self.windows.push(Window { conditions: shared, exact: PairExprs::new(vec![exact], output) });
            self.windows.len() - 1
        });
        self.terms.push(Term { call: self.calls.len(), window, operands, can_fail, form });
        Ok(())
    }

    /// About what folding takes for a row of a side: its class, and each value in two orders and in cells' states.
    pub fn bytes_per_row(&self, hand: Hand) -> usize {
        let of_term = |term: &Term| {
            let width = if matches!(term.form, Form::Products(_)) { WIDE_BYTES } else { VALUE_BYTES };
            3 * width * term.operands[hand].values.len()
        };
        VALUE_BYTES * self.classes[hand].len() + self.terms.iter().map(of_term).sum::<usize>()
    }

    /// The terms that list the distinct values of a side.
    pub fn distinct_terms(&self, hand: Hand) -> impl Iterator<Item = &Term> {
        let is_of_side = move |term: &&Term| matches!(term.form, Form::Values(Some(own)) if own == hand);
        self.terms.iter().filter(is_of_side).filter(|term| self.calls[term.call].is_distinct())
    }

    /// Whether a term may give a group's count of distinct values in place of the values.
    pub fn may_settle(&self, term: &Term) -> bool {
        self.calls[term.call].algebra == Algebra::DistinctCount
            && self.terms.iter().filter(|other| other.call == term.call).count() == 1
    }
}

impl PairExprs {
    fn new(exprs: Vec<Expr>, output: &ColumnMap) -> Self {
        Self { columns: output.only(&exprs), exprs }
    }
}

fn add_classes(group: &Expr, output: &ColumnMap, classes: &mut Both<Vec<Expr>>) {
    match output.one_sided(group) {
        Some(OneSided { hand: Some(hand), expr }) if !classes[hand].contains(&expr) => {
            classes[hand].push(expr)
        }
        Some(_) => {}
        None => group.children().into_iter().for_each(|part| add_classes(part, output, classes)),
    }
}

/// A term's form, and the expressions over the join's output that each side computes for it.
fn form_of(call: &Call, values: &[Expr], output: &ColumnMap) -> Result<(Form, Both<Vec<Expr>>), String> {
    let hands: Option<Vec<_>> = values.iter().map(|value| Some(output.one_sided(value)?.hand)).collect();
    let Some(hands) = hands else {
        let is_linear = matches!(call.algebra, Algebra::Count | Algebra::Sum | Algebra::Avg);
        let ([value], true) = (values, is_linear) else {
            return Err("an argument reads both sides".to_owned());
        };
        let reason = "its argument reads both sides, and is not a sum of products of values of one side";
        let (polynomial, leaves) = Polynomial::new(value, output).ok_or(reason)?;
        return Ok((Form::Products(polynomial), leaves));
    };
    let hand = hands.iter().find_map(|hand| *hand);
    match (call.algebra, hand) {
        _ if hands.iter().all(|own| own.is_none() || *own == hand) => {
            let of_side =
                |side| if hand.is_none_or(|hand| hand == side) { values.to_vec() } else { Vec::new() };
            Ok((Form::Values(hand), Both::new(of_side)))
        }
        (Algebra::Moments(layout), Some(first)) => {
            let of_side = |side| vec![Arc::clone(&values[usize::from(side != first)])];
            Ok((Form::Paired(layout, first), Both::new(of_side)))
        }
        _ => Err("its arguments come from both sides".to_owned()),
    }
}

/// Operands that take disjoint pairs, and whose values choose by nothing that reads both sides.
fn branches(operand: &Operand, output: &ColumnMap) -> Result<Vec<Operand>, String> {
    let (mut pending, mut done) = (vec![operand.clone()], Vec::new());
    while let Some(operand) = pending.pop() {
        let Some(choice) = operand.values.iter().find_map(|value| first_choice(value, output)) else {
            done.push(operand);
            continue;
        };
        let outcomes =
            outcomes(choice, &output.schema).ok_or("it has a CASE on a value that reads both sides")?;
        for (conditions, outcome) in outcomes {
            let put = |part: Expr| {
                Ok(if Arc::ptr_eq(&part, choice) {
                    Transformed::yes(Arc::clone(&outcome))
                } else {
                    Transformed::no(part)
                })
            };
            let values = operand.values.iter().map(|value| Arc::clone(value).transform_down(put).data());
            let values = values.collect::<Result<_>>().map_err(|error| error.strip_backtrace())?;
            pending.push(Operand { values, conditions: [&operand.conditions[..], &conditions].concat() });
        }
        if done.len() + pending.len() > MOST_TERMS_OF_A_CALL {
            return Err(format!("it has over {MOST_TERMS_OF_A_CALL} branches that read both sides"));
        }
    }
    Ok(done)
}

/// A CASE or a condition that reads both sides, and that is computed whenever `value` is.
fn first_choice<'a>(value: &'a Expr, output: &ColumnMap) -> Option<&'a Expr> {
    if output.one_sided(value).is_some() {
        return None;
    }
    if value.is::<CaseExpr>() || value.data_type(&output.schema).ok()? == DataType::Boolean {
        return Some(value);
    }
    let is_strict = match value.downcast_ref::<ScalarFunctionExpr>() {
        Some(call) => !call.fun().short_circuits(),
        None => {
            value.is::<BinaryExpr>()
                || value.is::<CastExpr>()
                || value.is::<TryCastExpr>()
                || value.is::<NegativeExpr>()
        }
    };
    value.children().into_iter().filter(|_| is_strict).find_map(|part| first_choice(part, output))
}

/// What a choice can come to, each with the conditions under which it does.
fn outcomes(choice: &Expr, schema: &Schema) -> Option<Vec<(Vec<Expr>, Expr)>> {
    let data_type = choice.data_type(schema).ok()?;
    let null = lit(ScalarValue::try_from(&data_type).ok()?);
    let Some(case) = choice.downcast_ref::<CaseExpr>() else {
        let own = || Arc::clone(choice);
        return Some(vec![
            (vec![own()], lit(true)),
            (vec![Arc::new(NotExpr::new(own()))], lit(false)),
            (vec![Arc::new(IsNullExpr::new(own()))], null),
        ]);
    };
    let typed = |value: &Expr| match value.data_type(schema).ok()? == data_type {
        true => Some(Arc::clone(value)),
        false => Some(Arc::new(CastExpr::new(Arc::clone(value), data_type.clone(), None)) as Expr),
    };
    let (mut failed, mut outcomes) = (Vec::<Expr>::new(), Vec::new());
    for (when, then) in case.when_then_expr() {
        let when: Expr = match case.expr() {
            None => Arc::clone(when),
            Some(subject) => {
                // For other types, CASE and `=` differ on what is equal.
                let is_plain =
                    |ty: &DataType| ty.is_integer() || ty.is_string() || ty.is_temporal() || ty.is_decimal();
                subject
                    .data_type(schema)
                    .ok()
                    .filter(|ty| is_plain(ty) && when.data_type(schema).ok().as_ref() == Some(ty))?;
                let equals: Expr =
                    Arc::new(BinaryExpr::new(Arc::clone(subject), Operator::Eq, Arc::clone(when)));
                // No WHEN is computed for a NULL.
                let guard = (!never_fails(when, schema))
                    .then(|| Arc::new(IsNotNullExpr::new(Arc::clone(subject))) as Expr);
                conjunction(guard.into_iter().chain([equals]))
            }
        };
        outcomes.push(([&failed[..], &[Arc::clone(&when)]].concat(), typed(then)?));
        failed.push(Arc::new(BinaryExpr::new(when, Operator::IsDistinctFrom, lit(true))));
    }
    outcomes.push((failed, case.else_expr().map_or(Some(null), typed)?));
    Some(outcomes)
}
