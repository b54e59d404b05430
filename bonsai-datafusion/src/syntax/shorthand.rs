//! Spells out what other engines let people leave out: a select list, seconds, and the numbers of parameters.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    CastKind, DataType, Expr, Select, SelectFlavor, SelectItem, TypedString, Value, ValueWithSpan, VisitorMut,
};

use super::walk::visit;
use crate::rewrite::with_seconds;

pub(super) struct Shorthand;

impl VisitorMut for Shorthand {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            select.flavor = SelectFlavor::Standard;
            select.projection = vec![SelectItem::Wildcard(Default::default())];
        }
        ControlFlow::Continue(())
    }

    /// A table function's arguments are computed before any rule sees them.
    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        let constant = match expr {
            Expr::TypedString(TypedString { data_type: DataType::Timestamp(..), value, .. }) => Some(value),
            Expr::Cast {
                kind: CastKind::Cast | CastKind::DoubleColon,
                expr,
                data_type: DataType::Timestamp(..),
                ..
            } => match &mut **expr {
                Expr::Value(value) => Some(value),
                _ => None,
            },
            _ => None,
        };
        if let Some(ValueWithSpan { value: Value::SingleQuotedString(text), .. }) = constant
            && let Some(whole) = with_seconds(text)
        {
            *text = whole;
        }
        ControlFlow::Continue(())
    }
}

struct Placeholders<F>(F);

impl<F: FnMut(&mut ValueWithSpan)> VisitorMut for Placeholders<F> {
    type Break = DataFusionError;

    fn post_visit_value(&mut self, value: &mut ValueWithSpan) -> ControlFlow<DataFusionError> {
        if matches!(value.value, Value::Placeholder(_)) {
            (self.0)(value);
        }
        ControlFlow::Continue(())
    }
}

/// Makes each `?` a `$1`, a `$2` and so on, in the order of the text, which is not that of the tree.
pub(super) fn number_question_marks(statement: &mut Statement) -> Result<()> {
    let is_mark = |value: &ValueWithSpan| matches!(&value.value, Value::Placeholder(name) if name == "?");
    let (mut places, mut has_others) = (Vec::new(), false);
    let note = |value: &mut ValueWithSpan| match is_mark(value) {
        true => places.push(value.span.start),
        false => has_others = true,
    };
    visit(statement, &mut Placeholders(note))?;
    match (places.is_empty(), has_others) {
        (true, _) => return Ok(()),
        (false, true) => {
            return plan_err!("a statement's parameters are either all ?, or all like $1 and $name");
        }
        (false, false) => places.sort(),
    }
    let number = |value: &mut ValueWithSpan| {
        let before = places.partition_point(|&place| place < value.span.start);
        value.value = Value::Placeholder(format!("${}", before + 1));
    };
    visit(statement, &mut Placeholders(number))
}
