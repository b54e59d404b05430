//! Shapes in space: their Arrow extension types, and the functions that make them. The geometry is the index's.
//!
//! Each is a struct whose field names are its own. So a shape can be told by its storage alone, where
//! DataFusion has dropped the metadata. It relies on `eval` and `tasks`, and never on `plane`.

mod pairs;

use std::collections::HashMap;
use std::sync::Arc;

use bonsai_index::internal::Solids;
use bonsai_index::{Aabb, Point3, Ray, Segment, Sphere, Triangle};
use bonsai_planner::internal::Form;
use datafusion::arrow::array::{ArrayRef, StructArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

use super::SIGNATURE;
use crate::tasks::index_error;
pub(crate) use pairs::{SpaceFunction, SpaceTest, space_axis, space_tests};

pub(crate) fn space_functions() -> impl Iterator<Item = Arc<ScalarUDF>> {
    let constructors = SolidKind::ALL.map(|kind| ScalarUDF::from(Constructor { kind }));
    constructors.into_iter().chain(SpaceFunction::all().map(ScalarUDF::from)).map(Arc::new)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum SolidKind {
    Point,
    Segment,
    Ray,
    Triangle,
    Sphere,
    Box,
}

#[derive(Clone, Copy)]
enum PartType {
    Number,
    Point,
}

impl PartType {
    fn data_type(self) -> DataType {
        match self {
            PartType::Number => DataType::Float64,
            PartType::Point => SolidKind::Point.data_type(),
        }
    }
}

impl SolidKind {
    pub const ALL: [SolidKind; 6] = [
        SolidKind::Point,
        SolidKind::Segment,
        SolidKind::Ray,
        SolidKind::Triangle,
        SolidKind::Sphere,
        SolidKind::Box,
    ];

    pub fn form(self) -> Form {
        match self {
            SolidKind::Point => Form::of::<Point3>(),
            SolidKind::Segment => Form::of::<Segment>(),
            SolidKind::Ray => Form::of::<Ray>(),
            SolidKind::Triangle => Form::of::<Triangle>(),
            SolidKind::Sphere => Form::of::<Sphere>(),
            SolidKind::Box => Form::of::<Aabb>(),
        }
    }

    /// That of its constructor too.
    pub fn name(self) -> &'static str {
        self.form().name()
    }

    fn parts(self) -> &'static [(&'static str, PartType)] {
        use PartType::{Number, Point};
        match self {
            SolidKind::Point => &[("x", Number), ("y", Number), ("z", Number)],
            SolidKind::Segment => &[("a", Point), ("b", Point)],
            SolidKind::Ray => &[("origin", Point), ("direction", Point)],
            SolidKind::Triangle => &[("a", Point), ("b", Point), ("c", Point)],
            SolidKind::Sphere => &[("centre", Point), ("radius", Number)],
            SolidKind::Box => &[("low", Point), ("high", Point)],
        }
    }

    fn fields(self) -> Fields {
        self.parts().iter().map(|(name, part)| Field::new(*name, part.data_type(), false)).collect()
    }

    pub fn of(data_type: &DataType) -> Option<SolidKind> {
        SolidKind::ALL
            .into_iter()
            .find(|kind| matches!(data_type, DataType::Struct(fields) if *fields == kind.fields()))
    }

    pub fn data_type(self) -> DataType {
        DataType::Struct(self.fields())
    }

    /// An error if a shape is not valid.
    pub fn read(self, array: &ArrayRef) -> Result<Solids> {
        Solids::read(self.form(), array).map_err(index_error)
    }

    pub fn field(self, name: &str) -> Field {
        let metadata =
            HashMap::from([("ARROW:extension:name".to_owned(), format!("bonsai.{}", self.name()))]);
        Field::new(name, self.data_type(), true).with_metadata(metadata)
    }

    /// From an array for each of its numbers, in order.
    pub fn assemble(self, numbers: &mut dyn Iterator<Item = ArrayRef>) -> Result<ArrayRef> {
        let parts = self.parts().iter().filter_map(|(_, part)| match part {
            PartType::Number => numbers.next().map(Ok),
            PartType::Point => Some(SolidKind::Point.assemble(numbers)),
        });
        self.array(parts.collect::<Result<_>>()?)
    }

    /// A shape is NULL where any of its parts is.
    fn array(self, parts: Vec<ArrayRef>) -> Result<ArrayRef> {
        let nulls = parts.iter().fold(None, |nulls, part| NullBuffer::union(nulls.as_ref(), part.nulls()));
        Ok(Arc::new(StructArray::try_new(self.fields(), parts, nulls)?))
    }
}

/// The function that makes a kind of shape from its parts.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Constructor {
    kind: SolidKind,
}

/// Whether it is `point3`, and no user's function of that name.
pub(crate) fn makes_point(function: &ScalarUDF) -> bool {
    function
        .inner()
        .downcast_ref::<Constructor>()
        .is_some_and(|constructor| constructor.kind == SolidKind::Point)
}

impl ScalarUDFImpl for Constructor {
    fn name(&self) -> &str {
        self.kind.name()
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let (name, parts) = (self.name(), self.kind.parts());
        if types.len() != parts.len() {
            let names = parts.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
            return plan_err!("{name} takes the arguments ({names}), but was given {}", types.len());
        }
        let coerce = |(&(parameter, part), given): (&(&str, PartType), &DataType)| {
            let (fits, wanted) = match part {
                PartType::Number => (given.is_numeric(), "a number"),
                PartType::Point => (SolidKind::of(given) == Some(SolidKind::Point), "a point3"),
            };
            if fits || given.is_null() {
                return Ok(part.data_type());
            }
            let given = SolidKind::of(given).map_or_else(|| given.to_string(), |kind| kind.name().to_owned());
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
        let parts = arrays.iter().zip(&types).map(|(array, to)| cast(array, to));
        let shapes = self.kind.array(parts.collect::<Result<_, _>>()?)?;
        self.kind.read(&shapes).map(|_| shapes.into())
    }
}
