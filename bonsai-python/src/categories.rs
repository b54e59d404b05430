//! Ordered categoricals. DataFusion orders a dictionary by its values, so a query gets each one's rank in their place.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{Array, AsArray, Int64Array, RecordBatch, StringArray};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use bonsai_datafusion::internal::{has_node, map_parts};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, DFSchema, Result, exec_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    ColumnarValue, Distinct, Expr, ExprSchemable, LogicalPlan, Operator, Projection, ReturnFieldArgs,
    ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::optimizer::AnalyzerRule;

/// Of a field's metadata. Its value is the categories in their order, as a JSON array of their texts.
pub const KEY: &str = "bonsai.categories";

/// The same, of a value that was computed from ranks, and so is in no dictionary.
const COMPUTED_KEY: &str = "bonsai.categories.computed";

/// `schema`, with each ordered dictionary marked.
pub fn marked(schema: &Schema, batches: &[RecordBatch]) -> SchemaRef {
    let mark = |(place, field): (usize, &Arc<Field>)| {
        let mut field = Field::clone(field);
        let categories =
            (field.dict_is_ordered() == Some(true)).then(|| categories(batches, place)).flatten();
        field.metadata_mut().extend(categories.map(|categories| (KEY.to_owned(), categories)));
        field
    };
    Arc::new(Schema::new(Vec::from_iter(schema.fields().iter().enumerate().map(mark))))
}

/// `None` if they have no text, as the intervals of `pandas.cut` do not. Those sort rightly by their values.
fn categories(batches: &[RecordBatch], column: usize) -> Option<String> {
    let mut dictionaries =
        Vec::from_iter(batches.iter().map(|batch| batch.column(column).as_any_dictionary().values()));
    dictionaries.dedup_by(|a, b| a.to_data().ptr_eq(&b.to_data()));
    let texts: Vec<_> =
        dictionaries.into_iter().map(|values| cast(values, &DataType::Utf8).ok()).collect::<Option<_>>()?;
    let mut seen = HashSet::new();
    let all = texts.iter().flat_map(|texts| texts.as_string::<i32>().iter().flatten());
    serde_json::to_string(&Vec::from_iter(all.filter(|text| seen.insert(*text))))
        .ok()
        .filter(|_| !batches.is_empty())
}

#[derive(Debug)]
pub struct InOrderOfCategories;

impl AnalyzerRule for InOrderOfCategories {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let is_marked = |node: &LogicalPlan| {
            matches!(node, LogicalPlan::TableScan(_))
                && node.schema().fields().iter().any(|field| field.metadata().contains_key(KEY))
        };
        if !has_node(&plan, is_marked) {
            return Ok(plan);
        }
        plan.transform_up_with_subqueries(|node| by_rank(node).map(Transformed::yes)).data()
    }

    fn name(&self) -> &str {
        "bonsai_categories"
    }
}

/// Categories, and the type of their values.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Scale(Vec<String>, DataType);

impl Scale {
    fn of(expr: &Expr, inputs: &DFSchema) -> Option<Self> {
        let (_, field) = expr.to_field(inputs).ok()?;
        let (key, values) = match field.data_type() {
            DataType::Dictionary(_, values) => (KEY, &**values),
            plain => (COMPUTED_KEY, plain),
        };
        Some(Self(serde_json::from_str(field.metadata().get(key)?).ok()?, values.clone()))
    }

    fn call(&self, is_back: bool, operand: Expr) -> Expr {
        ScalarUDF::new_from_impl(Ranking {
            scale: self.clone(),
            is_back,
            signature: Signature::any(1, Volatility::Immutable),
        })
        .call(vec![operand])
    }

    /// Replaces them all with their ranks, if any has categories.
    fn rank(operands: Vec<&mut Expr>, inputs: &DFSchema) -> Option<Self> {
        let scale = operands.iter().find_map(|operand| Self::of(operand, inputs))?;
        operands.into_iter().for_each(|operand| *operand = scale.call(false, operand.clone()));
        Some(scale)
    }
}

fn by_rank(mut node: LogicalPlan) -> Result<LogicalPlan> {
    let inputs = merge_schema(&node.inputs());
    let rank_keys =
        |keys: &mut [Sort]| keys.iter_mut().for_each(|key| drop(Scale::rank(vec![&mut key.expr], &inputs)));
    match &mut node {
        LogicalPlan::Sort(sort) => rank_keys(&mut sort.expr),
        LogicalPlan::Distinct(Distinct::On(distinct)) => {
            rank_keys(distinct.sort_expr.as_deref_mut().unwrap_or_default())
        }
        _ => {}
    }
    let rank_extreme = |function: &str, operands: &mut [Expr]| {
        if is_extreme(function) {
            Scale::rank(operands.iter_mut().collect(), &inputs);
        }
    };
    let rank_part = |mut part: Expr| {
        match &mut part {
            Expr::BinaryExpr(binary)
                if matches!(binary.op, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq) =>
            {
                Scale::rank(vec![&mut binary.left, &mut binary.right], &inputs);
            }
            Expr::Between(between) => {
                drop(Scale::rank(vec![&mut between.expr, &mut between.low, &mut between.high], &inputs))
            }
            Expr::ScalarFunction(call) if matches!(call.name(), "least" | "greatest") => {
                if let Some(scale) = Scale::rank(call.args.iter_mut().collect(), &inputs) {
                    return Ok(scale.call(true, part));
                }
            }
            Expr::AggregateFunction(call) => {
                rank_keys(&mut call.params.order_by);
                rank_extreme(call.func.name(), &mut call.params.args);
            }
            Expr::WindowFunction(call) => {
                rank_keys(&mut call.params.order_by);
                rank_extreme(call.fun.name(), &mut call.params.args);
            }
            _ => {}
        }
        Ok(part)
    };
    let node = map_parts(node, rank_part)?;
    let extremes = ranked_extremes(&node);
    // These pass on the marks of what was computed beneath them.
    let passes_marks = matches!(node, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_));
    let node = if passes_marks || !extremes.is_empty() { node.recompute_schema()? } else { node };
    if extremes.is_empty() {
        return Ok(node);
    }
    let back = |column: Column| match extremes.get(&column.name) {
        Some(scale) => {
            scale.call(true, Expr::Column(column.clone())).alias_qualified(column.relation, column.name)
        }
        None => Expr::Column(column),
    };
    Projection::try_new(node.schema().columns().into_iter().map(back).collect(), Arc::new(node))
        .map(LogicalPlan::Projection)
}

fn is_extreme(function: &str) -> bool {
    matches!(function, "min" | "max")
}

/// The columns of `node` that hold ranks, by their names.
fn ranked_extremes(node: &LogicalPlan) -> HashMap<String, Scale> {
    let ranked = |column: Expr| {
        let name = column.schema_name().to_string();
        let call = column.unalias_nested().data;
        let operands = match &call {
            Expr::AggregateFunction(call) if is_extreme(call.func.name()) => &call.params.args,
            Expr::WindowFunction(call) if is_extreme(call.fun.name()) => &call.params.args,
            _ => return None,
        };
        let Expr::ScalarFunction(operand) = operands.first()? else { return None };
        Some((name, operand.func.inner().downcast_ref::<Ranking>()?.scale.clone()))
    };
    let computes = matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_));
    node.expressions().into_iter().filter(|_| computes).filter_map(ranked).collect()
}

/// From a category to its rank, or back.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Ranking {
    scale: Scale,
    is_back: bool,
    signature: Signature,
}

impl ScalarUDFImpl for Ranking {
    fn name(&self) -> &str {
        if self.is_back { "category_of_rank" } else { "rank_of_category" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.is_back { self.scale.1.clone() } else { DataType::Int64 })
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs) -> Result<FieldRef> {
        let mark = serde_json::to_string(&self.scale.0)
            .ok()
            .filter(|_| self.is_back)
            .map(|listed| (COMPUTED_KEY.to_owned(), listed));
        Ok(Arc::new(
            Field::new(self.name(), self.return_type(&[])?, true).with_metadata(mark.into_iter().collect()),
        ))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (Scale(categories, data_type), values) = (&self.scale, args.args[0].to_array(args.number_rows)?);
        if self.is_back {
            return Ok(ColumnarValue::Array(cast(
                &take(&StringArray::from_iter_values(categories), &values, None)?,
                data_type,
            )?));
        }
        let ranks = HashMap::<&str, i64>::from_iter(categories.iter().map(String::as_str).zip(0..));
        let rank = |text: &str| {
            ranks.get(text).copied().ok_or_else(|| {
                exec_datafusion_err!("'{text}' has no place among the ordered categories of its column")
            })
        };
        let texts = cast(&values, &DataType::Utf8)?;
        let ranked = texts.as_string::<i32>().iter().map(|text| text.map(rank).transpose());
        Ok(ColumnarValue::Array(Arc::new(ranked.collect::<Result<Int64Array>>()?)))
    }
}
