//! Runs a query as a prepared statement, with parameters in place of its constants.

use std::ops::ControlFlow;

use bonsai_datafusion::BonsaiExt;
use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::ast::{Expr, Value, VisitMut, VisitorMut, visit_expressions};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use super::case::attempt;
use crate::{Mode, Session, sorted_lines};

/// Takes two constants in three out of a statement.
struct Constants {
    taken: Vec<String>,
    seen: usize,
}

impl VisitorMut for Constants {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let is_value =
            |expr: &Expr| matches!(expr, Expr::Value(value) if !matches!(value.value, Value::Placeholder(_)));
        let is_column = |expr: &Expr| matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
        let is_constant = match &*expr {
            Expr::Cast { expr, .. } => is_value(expr),
            Expr::Function(call) if call.name.to_string() == "arrow_cast" => {
                visit_expressions(call, |part| {
                    if is_column(part) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                })
                .is_continue()
            }
            Expr::Value(value) => matches!(value.value, Value::Number(..)),
            _ => false,
        };
        self.seen += usize::from(is_constant);
        if is_constant && !self.seen.is_multiple_of(3) {
            self.taken.push(expr.to_string());
            *expr = Expr::value(Value::Placeholder(format!("${}", self.taken.len())));
        }
        ControlFlow::Continue(())
    }
}

/// The statement, and its parameters' values. `None` if it has none.
async fn with_parameters(session: &Session, sql: &str) -> Option<(String, Vec<ScalarValue>)> {
    let mut statement = Parser::parse_sql(&GenericDialect, sql).ok()?.pop()?;
    let mut constants = Constants { taken: Vec::new(), seen: 0 };
    let _ = statement.visit(&mut constants);
    let named = constants.taken.iter().enumerate().map(|(at, constant)| format!("{constant} AS c{at}"));
    let row = attempt(session, &format!("SELECT {}", Vec::from_iter(named).join(", ")))
        .await
        .ok()?
        .batches
        .pop()?;
    let values: Option<Vec<_>> =
        row.columns().iter().map(|column| ScalarValue::try_from_array(column, 0).ok()).collect();
    Some((statement.to_string(), values?))
}

/// `None` if the prepared statement agrees with plans for each run's own values, and otherwise how it differs.
/// Those plans are the ones that the rest of the fuzzer compares with stock's.
pub async fn difference(session: &Session, sql: &str) -> Option<String> {
    session.set_mode(Mode::Compiled);
    let (sql, values) = with_parameters(session, sql).await?;
    let mut swapped = values.clone();
    for at in 1..values.len() {
        if let Some(alike) = (0..at).rfind(|&earlier| values[earlier].data_type() == values[at].data_type()) {
            swapped.swap(alike, at);
        }
    }
    let rows = async |statement: bonsai_datafusion::Prepared, values: Vec<ScalarValue>| {
        // DataFusion panics on some values.
        let outcome = tokio::spawn(async move { statement.collect(values).await }).await;
        outcome
            .ok()
            .map(|batches| batches.map(|batches| sorted_lines(&batches)).map_err(|error| error.to_string()))
    };
    let kept = session.ctx.bonsai_prepare(&sql).ok()?;
    let _ = rows(kept.clone(), values.clone()).await?;
    for values in [&swapped, &values] {
        let Ok(expected) = rows(session.ctx.bonsai_prepare(&sql).ok()?, values.clone()).await? else {
            continue;
        };
        let ours = rows(kept.clone(), values.clone()).await;
        if ours != Some(Ok(expected.clone())) {
            return Some(format!(
                "-- {sql}\n-- with {values:?}\n-- gives {ours:?}\n-- and not {expected:?}\n"
            ));
        }
    }
    None
}
