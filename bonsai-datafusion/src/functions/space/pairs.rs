//! The functions of two 3D shapes.

use std::sync::Arc;

use bonsai_index::internal::{Solids, closest_point, outcomes, standard_answerer};
use bonsai_planner::internal::{MOST_NUMBERS, Question};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::{Result, ScalarValue, exec_err, internal_datafusion_err, internal_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

use super::SolidKind;
use crate::eval::plain_type;
use crate::functions::{SIGNATURE, is_constant};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum SpaceTest {
    Asks(Question),
    /// Of the second shape and the first.
    AsksReversed(Question),
    Disjoint,
    WithinDistance,
    Before {
        or_at: bool,
    },
    ClosestPoint,
}

const FUNCTIONS: [(&str, SpaceTest); 13] = [
    ("st_3dintersects", SpaceTest::Asks(Question::Intersects)),
    ("st_3ddisjoint", SpaceTest::Disjoint),
    ("st_3dcontains", SpaceTest::Asks(Question::Contains)),
    ("st_3dwithin", SpaceTest::AsksReversed(Question::Contains)),
    ("st_3dcovers", SpaceTest::Asks(Question::Covers)),
    ("st_3dcoveredby", SpaceTest::AsksReversed(Question::Covers)),
    ("st_3dtouches", SpaceTest::Asks(Question::Touches)),
    ("st_3dequals", SpaceTest::Asks(Question::Equals)),
    ("st_3ddwithin", SpaceTest::WithinDistance),
    ("st_3ddistance", SpaceTest::Asks(Question::Distance)),
    ("st_3dmaxdistance", SpaceTest::Asks(Question::MaxDistance)),
    ("st_3dclosestpoint", SpaceTest::ClosestPoint),
    ("ray_hit", SpaceTest::Asks(Question::Hit)),
];

/// The names of the functions that have a bound rule.
pub(crate) fn space_tests() -> impl Iterator<Item = &'static str> {
    FUNCTIONS.into_iter().filter(|(_, test)| *test != SpaceTest::ClosestPoint).map(|(name, _)| name)
}

pub(crate) fn space_axis(name: &str) -> Result<usize> {
    match ["x", "y", "z"].iter().position(|axis| axis.eq_ignore_ascii_case(name)) {
        Some(axis) => Ok(axis),
        None => plan_err!("the axis must be 'x', 'y' or 'z', not '{}'", name.escape_debug()),
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct SpaceFunction {
    name: &'static str,
    pub test: SpaceTest,
}

impl SpaceFunction {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        FUNCTIONS.into_iter().map(|(name, test)| Self { name, test })
    }

    /// What `ST_Before` and `ST_BeforeOrAt` become for 3D shapes.
    pub fn before(or_at: bool) -> Self {
        Self { name: if or_at { "st_beforeorat" } else { "st_before" }, test: SpaceTest::Before { or_at } }
    }

    /// A user's function of the same name is not one.
    pub fn of(function: &ScalarUDF) -> Option<Self> {
        function.inner().downcast_ref().copied()
    }

    /// The kinds of the first two arguments, if the function has a meaning for them.
    fn kinds(self, types: &[DataType]) -> Result<[SolidKind; 2]> {
        let (name, count) = (self.name, if self.third_type().is_some() { 3 } else { 2 });
        if types.len() != count {
            return plan_err!("{name} takes {count} arguments, not {}", types.len());
        }
        let kind = |index: usize| match SolidKind::of(&types[index]) {
            Some(kind) => Ok(kind),
            None if !types[index].is_null() => plan_err!(
                "argument {} of {name} must be a 3D shape, such as a point3 or a triangle, not {}",
                index + 1,
                types[index]
            ),
            None if index == 0 && self.test == SpaceTest::Asks(Question::Hit) => Ok(SolidKind::Ray),
            None => Ok(SolidKind::Point),
        };
        let kinds = [kind(0)?, kind(1)?];
        if let SpaceTest::Asks(question) = self.test
            && let Some(reason) = question.objection(kinds.map(SolidKind::form))
        {
            let [first, second] = kinds.map(SolidKind::name);
            return plan_err!("{name} does not apply to ({first}, {second}): {reason}");
        }
        Ok(kinds)
    }

    fn third_type(self) -> Option<DataType> {
        match self.test {
            SpaceTest::WithinDistance => Some(DataType::Float64),
            SpaceTest::Before { .. } => Some(DataType::Utf8View),
            _ => None,
        }
    }

    fn compute(self, pairs: &SpacePairs, third: Option<&ArrayRef>) -> Result<ArrayRef> {
        let truths = |question, reversed, wanted: bool| -> Result<ArrayRef> {
            let answers = pairs.ask(question, reversed)?.into_iter();
            Ok(Arc::new(BooleanArray::from_iter(answers.map(|answer| Some((answer? != 0.0) == wanted)))))
        };
        match (self.test, third) {
            (SpaceTest::Asks(question), _) if !question.is_predicate() => {
                Ok(Arc::new(Float64Array::from(pairs.ask(question, false)?)))
            }
            (SpaceTest::Asks(question), _) => truths(question, false, true),
            (SpaceTest::AsksReversed(question), _) => truths(question, true, true),
            (SpaceTest::Disjoint, _) => truths(Question::Intersects, false, false),
            (SpaceTest::WithinDistance, Some(limits)) => {
                let (distances, limits) =
                    (pairs.ask(Question::Distance, false)?, limits.as_primitive::<Float64Type>());
                pairs.truths(|row| match limits.is_valid(row).then(|| limits.value(row)) {
                    Some(limit) if limit < 0.0 => {
                        exec_err!("the distance in {} must not be negative, but is {limit}", self.name)
                    }
                    limit => Ok(limit.map(|limit| distances[row].is_some_and(|distance| distance <= limit))),
                })
            }
            (SpaceTest::Before { or_at }, Some(names)) => {
                let (mut by_axis, names) = ([const { Vec::new() }; 3], names.as_string_view());
                pairs.truths(|row| {
                    let Some(axis) = names.is_valid(row).then(|| space_axis(names.value(row))).transpose()?
                    else {
                        return Ok(None);
                    };
                    if by_axis[axis].is_empty() {
                        by_axis[axis] = pairs.ask(Question::Before { axis, or_at }, false)?;
                    }
                    Ok(by_axis[axis][row].map(|answer| answer != 0.0))
                })
            }
            (SpaceTest::ClosestPoint, _) => pairs.closest_points(),
            (_, None) => internal_err!("{} lacks an argument", self.name),
        }
    }
}

impl ScalarUDFImpl for SpaceFunction {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let kinds = self.kinds(types)?;
        if self.test == SpaceTest::WithinDistance
            && !plain_type(&types[2]).is_numeric()
            && !types[2].is_null()
        {
            return plan_err!("argument 3 of {} must be a number, not {}", self.name, types[2]);
        }
        Ok(kinds.map(SolidKind::data_type).into_iter().chain(self.third_type()).collect())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.test {
            SpaceTest::Asks(question) if !question.is_predicate() => DataType::Float64,
            SpaceTest::ClosestPoint => SolidKind::Point.data_type(),
            _ => DataType::Boolean,
        })
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        self.kinds(&args.arg_fields.iter().map(|field| field.data_type().clone()).collect::<Vec<_>>())?;
        if let (SpaceTest::Before { .. }, Some(Some(axis))) = (self.test, args.scalar_arguments.get(2)) {
            axis.try_as_str().flatten().map(space_axis).transpose()?;
        }
        Ok(Arc::new(match self.test {
            SpaceTest::ClosestPoint => SolidKind::Point.field(self.name),
            _ => Field::new(self.name, self.return_type(&[])?, true),
        }))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let kinds = self.kinds(&args.args.iter().map(ColumnarValue::data_type).collect::<Vec<_>>())?;

        let all_constant = args.args.iter().all(is_constant);
        let rows = if all_constant { 1 } else { args.number_rows };
        // The parameters of EXECUTE are computed with no coercion.
        let read = |at: usize| {
            let shapes = kinds[at].read(&args.args[at].cast_to(&kinds[at].data_type(), None)?.to_array(1)?);
            shapes.map(|shapes| (shapes, usize::from(!is_constant(&args.args[at]))))
        };
        let read_third = |data_type| args.args[2].cast_to(&data_type, None)?.to_array(rows);
        let third = self.third_type().map(read_third).transpose()?;
        let result =
            self.compute(&SpacePairs { kinds, columns: [read(0)?, read(1)?], rows }, third.as_ref())?;
        Ok(if all_constant { ScalarValue::try_from_array(&result, 0)?.into() } else { result.into() })
    }
}

struct SpacePairs {
    kinds: [SolidKind; 2],
    /// Each with its step from row to row, which is 0 for a constant.
    columns: [(Solids, usize); 2],
    rows: usize,
}

impl SpacePairs {
    fn ask(&self, question: Question, reversed: bool) -> Result<Vec<Option<f64>>> {
        let order = if reversed { [1, 0] } else { [0, 1] };
        let forms = order.map(|at| self.kinds[at].form());
        let answerer = standard_answerer(question, forms)
            .ok_or_else(|| internal_datafusion_err!("nothing answers {question:?} of {forms:?}"))?;
        Ok(outcomes(question, &*answerer, order.map(|at| &self.columns[at].0), self.rows))
    }

    fn closest_points(&self) -> Result<ArrayRef> {
        let ([(first, first_step), (second, second_step)], forms) =
            (&self.columns, self.kinds.map(SolidKind::form));
        let (mut a, mut b) = ([0.0; MOST_NUMBERS], [0.0; MOST_NUMBERS]);
        let point = |row: usize| {
            closest_point(forms, first.get(row * first_step, &mut a)?, second.get(row * second_step, &mut b)?)
        };
        let points: Vec<_> = (0..self.rows).map(point).collect();
        let on_axis = |axis: usize| -> ArrayRef {
            Arc::new(points.iter().map(|point| point.map(|point| point[axis])).collect::<Float64Array>())
        };
        SolidKind::Point.array((0..3).map(on_axis).collect())
    }

    /// NULL where either shape is.
    fn truths(&self, mut compute: impl FnMut(usize) -> Result<Option<bool>>) -> Result<ArrayRef> {
        let is_null = |row: usize| self.columns.iter().any(|(shapes, step)| shapes.is_null(row * step));
        let truths = (0..self.rows).map(|row| if is_null(row) { Ok(None) } else { compute(row) });
        Ok(Arc::new(truths.collect::<Result<BooleanArray>>()?))
    }
}
