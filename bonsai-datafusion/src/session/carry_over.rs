//! Carries prepared statements over to a rebuilt session state, which starts with none.
//!
//! DataFusion lists them only in the state's debug text, and gives a plan only to `EXECUTE`. So each is
//! executed with labelled NULLs, which plans and runs nothing, and is prepared again with placeholders for those.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::MemoryCatalogProviderList;
use datafusion::common::datatype::DataTypeExt;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::{Execute, Expr, LogicalPlan, Prepare, Statement, cast};
use datafusion::prelude::SessionContext;
use futures::FutureExt;

use crate::prepared::{label, replace_labelled};

/// As in PostgreSQL.
const MOST_PARAMETERS: usize = 1 << 16;

/// `new`, with each statement of `old` that can be executed.
pub(super) fn with_statements_of(old: &SessionState, new: SessionState) -> Result<SessionState> {
    let names = statement_names(old);
    if names.is_empty() {
        return Ok(new);
    }
    let [old, new] = [old.clone(), new].map(SessionContext::new_with_state);
    for name in names {
        if let Some((plan, count)) = with_labelled_nulls(&old, &name) {
            run(&new, Statement::Prepare(with_placeholders(name, plan, count)?))?;
        }
    }
    Ok(new.state_ref().read().clone())
}

fn run(ctx: &SessionContext, statement: Statement) -> Result<LogicalPlan> {
    match ctx.execute_logical_plan(LogicalPlan::Statement(statement)).now_or_never() {
        Some(frame) => Ok(frame?.into_unoptimized_plan()),
        None => internal_err!("a statement about a prepared plan had to wait"),
    }
}

/// Text in a plan may add a name that no statement has.
fn statement_names(state: &SessionState) -> HashSet<String> {
    let mut bare = state.clone();
    // Tables would print their rows.
    bare.register_catalog_list(Arc::new(MemoryCatalogProviderList::new()));
    let text = format!("{bare:?}");
    let name = |(end, _): (usize, &str)| {
        // A quote inside the name follows a backslash.
        let start = text[..end].rmatch_indices('"').find(|(at, _)| !text[..*at].ends_with('\\'))?.0;
        unescaped(&text[start + 1..end])
    };
    text.match_indices("\": PreparedPlan {").filter_map(name).collect()
}

/// Undoes a string's `Debug`.
fn unescaped(text: &str) -> Option<String> {
    let (mut rest, mut plain) = (text.chars(), String::new());
    while let Some(character) = rest.next() {
        plain.push(match (character == '\\').then(|| rest.next()) {
            None => character,
            Some(Some('n')) => '\n',
            Some(Some('r')) => '\r',
            Some(Some('t')) => '\t',
            Some(Some('0')) => '\0',
            Some(Some('u')) => {
                let digits: String = rest.by_ref().skip(1).take_while(|&digit| digit != '}').collect();
                char::from_u32(u32::from_str_radix(&digits, 16).ok()?)?
            }
            Some(itself) => itself?,
        });
    }
    Some(plain)
}

/// The statement's plan, and how many parameters it was given.
fn with_labelled_nulls(ctx: &SessionContext, name: &str) -> Option<(LogicalPlan, usize)> {
    let null = |place: usize| Expr::Literal(ScalarValue::Null, label(place));
    let mut count = 0;
    while count <= MOST_PARAMETERS {
        let execute = Execute { name: name.to_owned(), parameters: (0..count).map(null).collect() };
        let error = match run(ctx, Statement::Execute(execute)) {
            Ok(plan) => return Some((plan, count)),
            Err(error) => error.strip_backtrace(),
        };
        // One that has its parameters' types says how many it expects. Any other takes more than it needs.
        let expected =
            error.rsplit_once("' expects ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
        count = expected.filter(|&expected| expected > count).unwrap_or(2 * count + 1);
    }
    None
}

fn with_placeholders(name: String, plan: LogicalPlan, count: usize) -> Result<Prepare> {
    // EXECUTE has cast each NULL to its parameter's type, if the statement has types.
    let mut types = vec![DataType::Null; count];
    replace_labelled(plan.clone(), |index, null| {
        types[index] = null.data_type();
        Expr::default()
    })?;
    // If the optimizer has removed a parameter, PREPARE takes no types, and casts stand in for them.
    let is_typed = !types.contains(&DataType::Null);
    let input = replace_labelled(plan, |index, null| {
        let data_type = null.data_type();
        let placeholder =
            |field| Expr::Placeholder(Placeholder::new_with_field(format!("${}", index + 1), field));
        match data_type {
            DataType::Null => placeholder(None),
            _ if is_typed => placeholder(Some(data_type.into_nullable_field_ref())),
            _ => cast(placeholder(None), data_type),
        }
    })?;
    let fields = types.into_iter().filter(|_| is_typed).map(DataType::into_nullable_field_ref).collect();
    Ok(Prepare { name, fields, input: Arc::new(input) })
}
