//! A statement's parameter, in a plan that is kept for many runs.
//!
//! It is a function of no arguments, which fails until a run has given it a value. So no optimizer can fold it, and to
//! Bonsai it is like a scalar subquery: a constant that arrives late.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use parking_lot::RwLock;

/// The values of one plan's parameters.
pub(crate) type ParameterValues = Arc<RwLock<Vec<ScalarValue>>>;

#[derive(Debug)]
pub(crate) struct Parameter {
    name: String,
    values: ParameterValues,
    place: usize,
    field: FieldRef,
    signature: Signature,
}

impl Parameter {
    pub fn function(values: &ParameterValues, place: usize, field: FieldRef) -> ScalarUDF {
        let (name, signature) =
            (format!("parameter_{}", place + 1), Signature::nullary(Volatility::Immutable));
        Self { name, values: Arc::clone(values), place, field, signature }.into()
    }

    pub fn of(function: &ScalarUDF) -> Option<&Self> {
        function.inner().downcast_ref()
    }

    fn value(&self) -> Result<ScalarValue> {
        let value = self.values.read().get(self.place).cloned();
        value.ok_or_else(|| exec_datafusion_err!("{} has no value yet", self.name))
    }
}

impl PartialEq for Parameter {
    fn eq(&self, other: &Self) -> bool {
        self.place == other.place && Arc::ptr_eq(&self.values, &other.values)
    }
}

impl Eq for Parameter {}

impl Hash for Parameter {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.place.hash(state);
    }
}

impl ScalarUDFImpl for Parameter {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.field.data_type().clone())
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Arc::clone(&self.field))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.value().map(ColumnarValue::Scalar)
    }
}
