//! Functions of geometry in the plane: their names, parameters and results. Some hand 3D shapes to `space`.
//!
//! Each takes GeoArrow, WKB or WKT, and gives WKB. So all results have one type, and can share a column. It
//! relies on `space` and `eval`.

mod accessors;
mod checks;
mod column;
mod convert;
mod crs;
mod delegated;
mod georeference;
mod pairs;
pub(crate) mod well_known;

use std::sync::{Arc, LazyLock};

use bonsai_planner::internal::{Metric, Relation};
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

use super::space::{SolidKind, SpaceFunction};
use super::{SIGNATURE, is_constant};
use crate::eval::{is_text, plain_type};
use accessors::Property;
pub(crate) use checks::GeometryChecks;
pub use column::geometry_as_text;
pub(crate) use column::{Geometries, is_geometry};
use column::{as_text, as_wkb, native_type, once_each};
pub(crate) use crs::Crs;
use delegated::Delegated;
use georeference::Curved;
pub(crate) use georeference::{Georeference, Merger};
pub(crate) use pairs::{PlaneTest, axis};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Parameter {
    Geometry,
    Number,
    /// A number that may be left out.
    MaybeNumber,
    Text,
    /// A constant that may be left out.
    Srid,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    Test(PlaneTest),
    /// From any encoding to checked WKB, as geometry.
    Parse,
    AsBinary,
    AsText,
    Envelope,
    MakeEnvelope,
    Describe(Property),
    Delegated(Delegated),
}

impl Action {
    /// `None` if it gives geometry.
    fn plain_result(&self) -> Option<DataType> {
        match self {
            Action::Test(test) => Some(test.result_type()),
            Action::AsBinary => Some(DataType::BinaryView),
            Action::AsText => Some(DataType::Utf8View),
            Action::Parse | Action::Envelope | Action::MakeEnvelope => None,
            Action::Describe(property) => property.plain_result(),
            Action::Delegated(delegated) => delegated.plain_result.clone(),
        }
    }

    /// The part of one shape that it would get wrong if edges were curved.
    fn misreads(&self) -> Option<Curved> {
        match self {
            Action::Describe(Property::Length) => Some(Curved::Lines),
            Action::Envelope => Some(Curved::Edges),
            Action::Delegated(delegated) => delegated.misreads,
            _ => None,
        }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct PlaneFunction {
    name: String,
    parameters: &'static [Parameter],
    pub action: Action,
}

/// The name of a result's field, which no column takes, notes curved edges with this. An argument's mark may not
/// last until the call runs: a scan puts a bare constant in place of a column that has one value in its file.
const EDGES_OF: &str = " edges of ";

pub(crate) fn plane_functions() -> &'static [Arc<ScalarUDF>] {
    use Parameter::*;
    static ALL: LazyLock<Vec<Arc<ScalarUDF>>> = LazyLock::new(|| {
        const TWO: &[Parameter] = &[Geometry, Geometry];
        let holds = |relation| Action::Test(PlaneTest::Holds(relation));
        let own: Vec<(&str, &[Parameter], Action)> = vec![
            ("st_intersects", TWO, holds(Relation::Intersects)),
            ("st_disjoint", TWO, Action::Test(PlaneTest::Disjoint)),
            ("st_contains", TWO, holds(Relation::Contains)),
            ("st_within", TWO, Action::Test(PlaneTest::HoldsReversed(Relation::Contains))),
            ("st_covers", TWO, holds(Relation::Covers)),
            ("st_coveredby", TWO, Action::Test(PlaneTest::HoldsReversed(Relation::Covers))),
            ("st_touches", TWO, holds(Relation::Touches)),
            ("st_equals", TWO, holds(Relation::Equals)),
            ("st_crosses", TWO, holds(Relation::Crosses)),
            ("st_overlaps", TWO, holds(Relation::Overlaps)),
            ("st_dwithin", &[Geometry, Geometry, Number], Action::Test(PlaneTest::WithinDistance)),
            ("st_distance", TWO, Action::Test(PlaneTest::Distance(Metric::Least))),
            ("st_maxdistance", TWO, Action::Test(PlaneTest::Distance(Metric::Greatest))),
            ("st_distancesphere", TWO, Action::Test(PlaneTest::DistanceOnSphere)),
            ("st_before", &[Geometry, Geometry, Text], Action::Test(PlaneTest::Before { or_at: false })),
            ("st_beforeorat", &[Geometry, Geometry, Text], Action::Test(PlaneTest::Before { or_at: true })),
            ("st_geomfromtext", &[Geometry, Srid], Action::Parse),
            ("st_geomfromwkb", &[Geometry, Srid], Action::Parse),
            ("st_asbinary", &[Geometry], Action::AsBinary),
            ("st_astext", &[Geometry], Action::AsText),
            ("geometrytype", &[Geometry], Action::Describe(Property::Type)),
            ("st_geometrytype", &[Geometry], Action::Describe(Property::StandardType)),
            ("st_z", &[Geometry], Action::Describe(Property::Z)),
            ("st_m", &[Geometry], Action::Describe(Property::M)),
            ("st_startpoint", &[Geometry], Action::Describe(Property::StartPoint)),
            ("st_endpoint", &[Geometry], Action::Describe(Property::EndPoint)),
            ("st_isclosed", &[Geometry], Action::Describe(Property::IsClosed)),
            ("st_makeenvelope", &[Number, Number, Number, Number, Srid], Action::MakeEnvelope),
            ("st_length", &[Geometry], Action::Describe(Property::Length)),
            ("st_envelope", &[Geometry], Action::Envelope),
        ];
        let own = own.into_iter().map(|(name, parameters, action)| PlaneFunction {
            name: name.to_owned(),
            parameters,
            action,
        });
        own.chain(delegated::all()).map(|function| Arc::new(function.into())).collect()
    });
    &ALL
}

/// `ST_GeomFromWKB`, which takes any encoding.
pub(crate) fn parse_function() -> Arc<ScalarUDF> {
    let found = plane_functions().iter().find(|function| function.name() == "st_geomfromwkb");
    Arc::clone(found.expect("it is listed"))
}

impl PlaneFunction {
    /// A user's function of the same name is not one.
    pub fn of(function: &ScalarUDF) -> Option<&Self> {
        function.inner().downcast_ref()
    }

    /// Whether it makes a point whose x and y are its first two of these many arguments, and which
    /// is NULL only if one of those is.
    pub fn is_plain_point(&self, arguments: usize) -> bool {
        self.name == "st_point" || self.name == "st_makepoint" && arguments == 2
    }

    /// The function that takes its place if it is given a 3D shape. An error if none does.
    pub fn in_space(&self, fields: &[FieldRef]) -> Result<Option<SpaceFunction>> {
        // A GeoArrow point with a z is stored as a `point3` is.
        let kind_of = |field: &FieldRef| SolidKind::of(field.data_type()).filter(|_| !is_geometry(field));
        let Some(kind) = fields.iter().find_map(kind_of) else { return Ok(None) };
        match self.action {
            Action::Test(PlaneTest::Before { or_at }) => Ok(Some(SpaceFunction::before(or_at))),
            _ => plan_err!(
                "{} takes 2D geometry, not a 3D {}; the functions for those start with ST_3D",
                self.name,
                kind.name()
            ),
        }
    }

    /// Whether, given these many arguments, it makes geometry in the georeference of the first.
    fn keeps_georeference(&self, arguments: usize) -> bool {
        self.action.plain_result().is_none() && arguments == 1 && self.parameters[0] == Parameter::Geometry
    }

    /// For arguments that have lost their marks: an error unless the function suits every column that they may be from.
    fn check_sources(&self, sources: &[Vec<FieldRef>]) -> Result<()> {
        match (&self.action, sources) {
            (Action::Test(test), [first, second, ..]) => {
                let all: Vec<&FieldRef> = first.iter().chain(second).collect();
                all.iter().try_for_each(|other| test.check_georeferences(&self.name, all[0], other))
            }
            (_, [only]) if self.action.misreads().is_some() => only
                .iter()
                .try_for_each(|field| Georeference::of(field).check_is_planar(&self.name, field.name())),
            _ => Ok(()),
        }
    }

    fn check_count(&self, arguments: usize) -> Result<()> {
        let is_needed =
            |parameter: &&Parameter| !matches!(parameter, Parameter::MaybeNumber | Parameter::Srid);
        match (self.parameters.iter().filter(is_needed).count(), self.parameters.len()) {
            (least, most) if (least..=most).contains(&arguments) => Ok(()),
            (least, most) if least == most => {
                plan_err!("{} takes {least} arguments, not {arguments}", self.name)
            }
            (least, most) => plan_err!("{} takes {least} to {most} arguments, not {arguments}", self.name),
        }
    }

    /// That of its SRID if it has one, and otherwise that of its geometry.
    fn georeference(&self, args: &ReturnFieldArgs<'_>) -> Result<Georeference> {
        let mut georeference = Georeference::default();
        for ((parameter, field), scalar) in
            self.parameters.iter().zip(args.arg_fields).zip(args.scalar_arguments)
        {
            match (parameter, scalar.map(|scalar| (scalar, scalar.cast_to(&DataType::Int64)))) {
                (Parameter::Geometry, _) => {
                    georeference = native_type(field).map(|_| Georeference::of(field))?
                }
                (Parameter::Srid, Some((_, Ok(ScalarValue::Int64(Some(srid)))))) => {
                    georeference = Georeference::planar(Crs::of_srid(srid))
                }
                (Parameter::Srid, _) => {
                    return plan_err!("the SRID of {} must be a constant integer", self.name);
                }
                (Parameter::Text, Some((scalar, _))) => {
                    _ = scalar.try_as_str().flatten().map(axis).transpose()?
                }
                _ => {}
            }
        }
        Ok(georeference)
    }

    /// `arrays` leave out the SRID. A constant has one row.
    fn compute(&self, fields: &[FieldRef], arrays: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let wkb = || as_wkb(&fields[0], &arrays[0]);
        match &self.action {
            Action::Test(test) => test.compute(fields, arrays, rows),
            Action::Parse | Action::AsBinary => once_each(&wkb()?, convert::checked),
            Action::AsText => as_text(&fields[0], &arrays[0]),
            Action::Envelope => convert::envelopes(&wkb()?),
            Action::MakeEnvelope => Ok(convert::rectangles(arrays)),
            Action::Describe(property) => once_each(&wkb()?, |wkb| property.compute(wkb)),
            Action::Delegated(delegated) if self.parameters == [Parameter::Geometry] => {
                once_each(&wkb()?, |wkb| delegated.of_geometries(wkb))
            }
            Action::Delegated(delegated) => delegated.of_numbers(arrays),
        }
    }
}

impl ScalarUDFImpl for PlaneFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.check_count(types.len())?;
        let coerce = |(index, (parameter, given)): (usize, (&Parameter, &DataType))| {
            let plain = plain_type(given);
            let (fits, wanted, coerced) = match parameter {
                Parameter::Geometry => (is_text(plain) || plain.is_nested(), "a geometry", given.clone()),
                Parameter::Number | Parameter::MaybeNumber => {
                    (plain.is_numeric(), "a number", DataType::Float64)
                }
                Parameter::Text if given.is_string() => (true, "text", given.clone()),
                Parameter::Text => (plain.is_string(), "text", DataType::Utf8),
                Parameter::Srid => (plain.is_integer(), "an integer", given.clone()),
            };
            match fits || given.is_null() {
                true => Ok(coerced),
                false => plan_err!("argument {} of {} must be {wanted}, not {given}", index + 1, self.name),
            }
        };
        self.parameters.iter().zip(types).enumerate().map(coerce).collect()
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the result of {} depends on its arguments' fields", self.name)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        self.check_count(args.arg_fields.len())?;
        if let Some(function) = self.in_space(args.arg_fields)? {
            return function.return_field_from_args(args);
        }
        let georeference = self.georeference(&args)?;
        if let Action::Test(test) = &self.action {
            test.check_georeferences(&self.name, &args.arg_fields[0], &args.arg_fields[1])?;
        }
        let name = match georeference.edges.as_ref().filter(|_| self.action.misreads().is_some()) {
            Some(edges) => format!("{edges}{EDGES_OF}{}", args.arg_fields[0].name()),
            None => self.name.clone(),
        };
        let plain = self.action.plain_result().map(|data_type| Field::new(&name, data_type, true));
        Ok(Arc::new(plain.unwrap_or_else(|| georeference.wkb_field(&name))))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if let Some(function) = self.in_space(&args.arg_fields)? {
            return function.invoke_with_args(args);
        }

        let all_constant = args.args.iter().all(is_constant);
        let rows = if all_constant { 1 } else { args.number_rows };
        let given =
            args.args.iter().zip(self.parameters).filter(|(_, parameter)| **parameter != Parameter::Srid);
        let array = |(value, parameter): (&ColumnarValue, &Parameter)| match parameter {
            Parameter::Geometry => value.to_array(1),
            // The parameters of EXECUTE are computed with no coercion.
            Parameter::Number | Parameter::MaybeNumber => {
                value.cast_to(&DataType::Float64, None)?.to_array(rows)
            }
            Parameter::Text | Parameter::Srid => value.to_array(rows),
        };
        let arrays = given.map(array).collect::<Result<Vec<_>>>()?;
        if let Some((edges, column)) = args.return_field.name().split_once(EDGES_OF)
            && let Some(part) = self.action.misreads()
            && part.is_in(&args.arg_fields[0], &arrays[0])?
        {
            Georeference { crs: None, edges: Some(edges.to_owned()) }.check_is_planar(&self.name, column)?;
        }
        let result = self.compute(&args.arg_fields, &arrays, rows)?;
        Ok(if all_constant { ScalarValue::try_from_array(&result, 0)?.into() } else { result.into() })
    }
}

/// The names of the predicates and distances.
pub(crate) fn plane_tests() -> impl Iterator<Item = &'static str> {
    let all = plane_functions().iter().filter_map(|function| PlaneFunction::of(function));
    all.filter(|function| matches!(function.action, Action::Test(_))).map(|function| function.name())
}
