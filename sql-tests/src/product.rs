//! An aggregate function such as a user might write.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, ScalarValue, not_impl_err};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, Volatility, create_udaf};

use crate::Session;

/// The product of its values, modulo a prime.
#[derive(Debug)]
struct Product {
    value: i64,
    merges: bool,
}

impl Accumulator for Product {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in values[0].as_primitive::<Int64Type>().iter().flatten() {
            self.value = self.value * (value % 1_000_003) % 1_000_003;
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        if self.merges { self.update_batch(states) } else { not_impl_err!("no merge") }
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.value.into()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.value.into())
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}

/// Unless it `merges`, its accumulator refuses to.
pub fn register_product(session: &Session, name: &str, volatility: Volatility, merges: bool) {
    let accumulator = Arc::new(move |_: AccumulatorArgs<'_>| {
        Ok(Box::new(Product { value: 1, merges }) as Box<dyn Accumulator>)
    });
    let (input, states) = (vec![DataType::Int64], Arc::new(vec![DataType::Int64]));
    session.ctx.register_udaf(create_udaf(
        name,
        input,
        DataType::Int64.into(),
        volatility,
        accumulator,
        states,
    ));
}
