//! The arguments of a table function, as values.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Schema, TimeUnit};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ParamValues, Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, ExprWithAlias, FunctionArg, FunctionArgExpr};

pub(super) enum Argument {
    Text(String),
    List(Vec<String>),
    /// Such as `{'id': 'INTEGER'}`.
    Pairs(Vec<(String, String)>),
}

impl Argument {
    /// With its name, if it is written as `name = value`, `name := value` or `name => value`.
    pub fn of(argument: &FunctionArg, state: &SessionState) -> Result<(Option<String>, Self)> {
        let (name, value) = match argument {
            FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => (Some(name), value),
            FunctionArg::Unnamed(FunctionArgExpr::Expr(whole)) => match whole {
                ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right }
                    if let ast::Expr::Identifier(name) = &**left =>
                {
                    (Some(name), &**right)
                }
                _ => (None, whole),
            },
            _ => return plan_err!("{argument} is no path, and no option"),
        };
        Ok((name.map(|name| name.value.to_lowercase()), Self::computed(value, state)?))
    }

    fn computed(value: &ast::Expr, state: &SessionState) -> Result<Self> {
        // As in DuckDB, a word or a name in double quotes is its own text.
        if let ast::Expr::Identifier(word) = value {
            return Ok(Self::Text(word.value.clone()));
        }
        let parameters = state.config().get_extension::<ParamValues>();
        let bind = |part| match (&part, &parameters) {
            (Expr::Placeholder(placeholder), Some(values)) => Ok(Transformed::yes(Expr::Literal(
                values.get_placeholders_with_values(&placeholder.id)?.value,
                None,
            ))),
            _ => Ok(Transformed::no(part)),
        };
        let (nothing, one_row) = (DFSchema::empty(), RecordBatchOptions::new().with_row_count(Some(1)));
        let logical = state.create_logical_expr_from_sql_expr(
            ExprWithAlias { expr: value.clone(), alias: None },
            &nothing,
        )?;
        let physical = state.create_physical_expr(logical.transform_up(bind)?.data, &nothing)?;
        let row = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &one_row)?;
        let array = physical.evaluate(&row)?.into_array(1)?;
        let text = |array: &ArrayRef, at: usize| match array
            .logical_nulls()
            .is_some_and(|nulls| nulls.is_null(at))
        {
            true => plan_err!("{value} is or holds NULL, which is no path and no option"),
            false => Ok(array_value_to_string(array, at)?),
        };
        if let Some(list) = array.as_list_opt::<i32>() {
            let items = list.value(0);
            return (0..items.len()).map(|at| text(&items, at)).collect::<Result<_>>().map(Self::List);
        }
        let Some(pairs) = array.as_struct_opt() else { return text(&array, 0).map(Self::Text) };
        let named = pairs
            .fields()
            .iter()
            .zip(pairs.columns())
            .map(|(key, value)| Ok((key.name().clone(), text(value, 0)?)));
        named.collect::<Result<_>>().map(Self::Pairs)
    }

    /// `name` is for errors.
    pub fn text(self, name: &str) -> Result<String> {
        if let Self::Text(text) = self { Ok(text) } else { plan_err!("{name} takes one value") }
    }

    pub fn texts(self, name: &str) -> Result<Vec<String>> {
        match self {
            Self::Text(text) => Ok(vec![text]),
            Self::List(texts) => Ok(texts),
            Self::Pairs(_) => plan_err!("{name} takes a value, or a list such as ['a', 'b']"),
        }
    }
}

/// Any text is read as the same type.
pub(super) fn type_named(name: &str, state: &SessionState) -> Result<DataType> {
    let spelled = match name.trim().to_uppercase().as_str() {
        // DataFusion's holds only the years 1678 to 2261.
        "TIMESTAMP" | "DATETIME" => "TIMESTAMP(6)",
        "TIMESTAMPTZ" | "TIMESTAMP WITH TIME ZONE" => {
            return Ok(DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())));
        }
        "UTINYINT" => "TINYINT UNSIGNED",
        "USMALLINT" => "SMALLINT UNSIGNED",
        "UINTEGER" => "INTEGER UNSIGNED",
        "UBIGINT" => "BIGINT UNSIGNED",
        "HUGEINT" => "DECIMAL(38, 0)",
        "JSON" | "UUID" => "TEXT",
        _ => name,
    };
    let nothing = DFSchema::empty();
    let found = state
        .create_logical_expr(&format!("CAST(NULL AS {spelled})"), &nothing)
        .and_then(|cast| cast.get_type(&nothing));
    let found = found.map_err(|_| plan_datafusion_err!("there is no type {name}"))?;
    Ok(if found.is_string() { DataType::Utf8 } else { found })
}
