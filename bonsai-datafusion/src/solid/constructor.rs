//! The function that makes each kind of shape from its parts.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use super::kind::{Kind, Part};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Constructor {
    kind: Kind,
    signature: Signature,
}

impl Constructor {
    pub fn new(kind: Kind) -> Self {
        Self { kind, signature: Signature::user_defined(Volatility::Immutable) }
    }
}

/// Whether it is `point3`, and no user's function of that name.
pub(crate) fn makes_point(function: &ScalarUDF) -> bool {
    function.inner().downcast_ref::<Constructor>().is_some_and(|constructor| constructor.kind == Kind::Point)
}

impl ScalarUDFImpl for Constructor {
    fn name(&self) -> &str {
        self.kind.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let (name, parts) = (self.name(), self.kind.parts());
        if types.len() != parts.len() {
            let names: Vec<&str> = parts.iter().map(|(name, _)| *name).collect();
            return plan_err!(
                "{name} takes the arguments ({}), but was given {}",
                names.join(", "),
                types.len()
            );
        }
        let coerce = |(&(parameter, part), given): (&(&str, Part), &DataType)| {
            let (fits, wanted) = match part {
                Part::Number => (given.is_numeric(), "a number"),
                Part::Point => (Kind::of(given) == Some(Kind::Point), "a point3"),
            };
            if fits || given.is_null() {
                return Ok(part.data_type());
            }
            let given = Kind::of(given).map_or_else(|| given.to_string(), |kind| kind.name().to_owned());
            plan_err!("argument {parameter} of {name} must be {wanted}, not {given}")
        };
        parts.iter().zip(types).map(coerce).collect()
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.kind.data_type())
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Arc::new(self.kind.field(self.name())))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // The parameters of EXECUTE are computed with no coercion.
        let types = self.coerce_types(&args.args.iter().map(ColumnarValue::data_type).collect::<Vec<_>>())?;
        let arrays = ColumnarValue::values_to_arrays(&args.args)?;
        let shapes = self
            .kind
            .array(arrays.iter().zip(&types).map(|(array, to)| cast(array, to)).collect::<Result<_, _>>()?)?;
        let shapes: ArrayRef = Arc::new(shapes);
        self.kind.read(&shapes).map(|_| shapes.into())
    }
}
