//! `arg_min(value, key)` and `arg_max`: the value in the row with the least or greatest key. Rows with a NULL are skipped.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::function::{AccumulatorArgs, AggregateFunctionSimplification, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, Expr, Signature, Volatility, when};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct ArgExtreme {
    pub name: &'static str,
    pub is_max: bool,
}

impl AggregateUDFImpl for ArgExtreme {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        static ANY_TWO: LazyLock<Signature> = LazyLock::new(|| Signature::any(2, Volatility::Immutable));
        &ANY_TWO
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field(&self, fields: &[FieldRef]) -> Result<FieldRef> {
        Ok(Arc::new(Field::clone(&fields[0]).with_name(self.name).with_nullable(true)))
    }

    /// An ordered `first_value` runs as a search. One with a FILTER does not, so the NULLs are sorted last instead.
    fn simplify(&self) -> Option<AggregateFunctionSimplification> {
        let is_max = self.is_max;
        Some(Box::new(move |call: AggregateFunction, _| {
            let [value, key] = &call.params.args[..] else { return Ok(Expr::AggregateFunction(call)) };
            if value.is_volatile() || key.is_volatile() || call.params.distinct {
                return Ok(Expr::AggregateFunction(call));
            }
            let beside = |other: &Expr, own: &Expr| when(other.clone().is_not_null(), own.clone()).end();
            let order = [vec![beside(value, key)?.sort(!is_max, false)], call.params.order_by].concat();
            let (value, filter) = (vec![beside(key, value)?], call.params.filter);
            Ok(Expr::AggregateFunction(AggregateFunction::new_udf(
                first_value_udaf(),
                value,
                false,
                filter,
                order,
                None,
            )))
        }))
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        let state = |(field, role): (&FieldRef, &str)| {
            Arc::new(Field::new(format!("{}[{role}]", call.name), field.data_type().clone(), true))
        };
        Ok(call.input_fields.iter().zip(["value", "key"]).map(state).collect())
    }

    /// Windows use it.
    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        let null = |at: usize| ScalarValue::try_from(call.expr_fields[at].data_type());
        Ok(Box::new(Best { is_max: self.is_max, value: null(0)?, key: null(1)? }))
    }
}

#[derive(Debug)]
struct Best {
    is_max: bool,
    value: ScalarValue,
    key: ScalarValue,
}

impl Accumulator for Best {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let nulls = [0, 1].map(|at| columns[at].logical_nulls());
        for row in
            (0..columns[0].len()).filter(|&row| nulls.iter().flatten().all(|nulls| nulls.is_valid(row)))
        {
            let key = ScalarValue::try_from_array(&columns[1], row)?;
            if self.key.is_null() || if self.is_max { key > self.key } else { key < self.key } {
                (self.value, self.key) = (ScalarValue::try_from_array(&columns[0], row)?.compacted(), key);
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.value.clone(), self.key.clone()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.value.clone())
    }

    fn size(&self) -> usize {
        size_of::<bool>() + self.value.size() + self.key.size()
    }
}
