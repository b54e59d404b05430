//! How DataFusion plans and calls a function of geometry.

use std::sync::Arc;

use bonsai_index::internal::SetOperation;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int32Array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, exec_err, internal_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use serde_json::{Value, json};

use super::catalogue::{Action, Marking, OnArcs, Parameter};
use super::column::{as_text, as_wkb, is_geometry, native_type, once_each};
use super::construct::{self, Gathering};
use super::crs::Crs;
use super::geometries::Geometries;
use super::georeference::Georeference;
use super::pairs::{Pattern, PlanePairs, PlaneTest, axis};
use super::{convert, transform, validity};
use crate::eval::{is_text, plain_type};
use crate::functions::space::{SolidKind, SpaceFunction};
use crate::functions::{SIGNATURE, is_constant};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct PlaneFunction {
    name: String,
    parameters: Vec<Parameter>,
    /// How many of them a call must have.
    least: usize,
    pub action: Action,
}

/// What a call must know of its arguments' marks. Those may not last until it runs: a scan puts a bare constant in place
/// of a column that has one value in its file. So this goes in the name of the result's field, which no column takes.
#[derive(Default)]
struct Note {
    georeference: Georeference,
    column: String,
    /// Where a transform leads.
    target: Option<Crs>,
}

impl Note {
    fn of(result: &Field) -> Self {
        let text = Some(result.name()).filter(|name| name.starts_with('{'));
        let note: Value = text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        let column = note["column"].as_str().unwrap_or_default().to_owned();
        Self {
            georeference: Georeference::described_by(&note["of"]),
            column,
            target: Crs::described_by(&note["to"]),
        }
    }

    fn as_name(&self) -> String {
        let target = self.target.as_ref().map(Crs::as_json);
        json!({"of": self.georeference.description(), "column": self.column, "to": target}).to_string()
    }
}

/// The field of a list's values, unless `field` is one geometry.
pub(super) fn item_of(field: &Field) -> Option<&FieldRef> {
    match field.data_type() {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _)
            if !is_geometry(field) =>
        {
            Some(item)
        }
        _ => None,
    }
}

impl PlaneFunction {
    pub(super) fn new(name: &str, needed: &[Parameter], optional: &[Parameter], action: Action) -> Self {
        Self { name: name.to_owned(), parameters: [needed, optional].concat(), least: needed.len(), action }
    }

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

    /// Whether the call that has this `result` measures on the sphere.
    pub fn is_on_sphere(&self, result: &Field, arguments: usize) -> bool {
        self.action.on_arcs(arguments) == OnArcs::Follows
            && (self.asks_for_sphere(arguments) || Note::of(result).georeference.edges.is_some())
    }

    fn asks_for_sphere(&self, arguments: usize) -> bool {
        let is_flag = |parameter: &Parameter| matches!(parameter, Parameter::Only(false, _));
        self.action == Action::Test(PlaneTest::DistanceOnSphere)
            || self.parameters.iter().take(arguments).any(is_flag)
    }

    /// How many of these many arguments are geometries. They come first.
    pub(super) fn geometries(&self, arguments: usize) -> usize {
        self.parameters.iter().take(arguments).filter(|&&parameter| parameter == Parameter::Geometry).count()
    }

    /// Whether, given these many arguments, it makes geometry in the georeference of those.
    pub(super) fn keeps_georeference(&self, arguments: usize) -> bool {
        let marks = matches!(self.action, Action::Parse(Marking::Straight | Marking::Spherical));
        self.action.plain_result(arguments).is_none()
            && self.geometries(arguments) > 0
            && !(marks
                || self.parameters.iter().take(arguments).any(|&parameter| parameter == Parameter::Crs))
    }

    /// Whether its result depends on its argument's reference system.
    pub(super) fn reads_crs(&self, arguments: usize) -> bool {
        self.action == Action::Srid || self.action == Action::Transform && arguments == 2
    }

    /// An error unless it suits all the columns that its geometries may be from. If it `knows_no_shape` when it runs,
    /// since marks are lost by then, it cannot wait to see whether a shape has an arc.
    pub(super) fn check_sources(
        &self,
        sources: &[&Field],
        arguments: usize,
        knows_no_shape: bool,
    ) -> Result<()> {
        let all = Vec::from_iter(sources.iter().map(|field| (Georeference::of(field), field.name())));
        let has_arcs = all.iter().any(|(own, _)| own.edges.is_some());
        for (own, name) in &all {
            if self.geometries(arguments) > 1 {
                all[0].0.check_goes_with(&format!("in {}, {}", self.name, all[0].1), own, name)?;
            }
            match self.action.on_arcs(arguments) {
                OnArcs::Follows if has_arcs || self.asks_for_sphere(arguments) => {
                    own.check_is_in_degrees(&self.name, name)?
                }
                OnArcs::Misreads(_) if !knows_no_shape => {}
                OnArcs::Misreads(_) | OnArcs::Refuses => own.check_is_planar(&self.name, name)?,
                OnArcs::Passes | OnArcs::Follows => {}
            }
        }
        Ok(())
    }

    fn check_count(&self, arguments: usize) -> Result<()> {
        match (self.least, self.parameters.len()) {
            (least, most) if (least..=most).contains(&arguments) => Ok(()),
            (least, most) if least == most => {
                plan_err!("{} takes {least} arguments, not {arguments}", self.name)
            }
            (least, most) => plan_err!("{} takes {least} to {most} arguments, not {arguments}", self.name),
        }
    }

    /// The fields of its geometries, or of a list's.
    fn geometry_fields<'a>(&self, fields: &'a [FieldRef]) -> Result<Vec<&'a Field>> {
        let own = match (&self.action, fields) {
            (Action::Gather(_), [only]) => match item_of(only) {
                Some(item) => std::slice::from_ref(item),
                None if only.data_type().is_null() => fields,
                None => {
                    return plan_err!(
                        "{0} takes two geometries or a list here; the aggregate is {0}_agg",
                        self.name
                    );
                }
            },
            _ => &fields[..self.geometries(fields.len())],
        };
        own.iter().map(|field| native_type(field).map(|_| &**field)).collect()
    }

    /// Checks the constants, and gives the reference systems among them.
    fn systems(&self, constants: &[Option<&ScalarValue>]) -> Result<Vec<Option<Crs>>> {
        let mut systems = Vec::new();
        for (number, (parameter, constant)) in (1..).zip(self.parameters.iter().zip(constants)) {
            let text = constant.and_then(|constant| constant.try_as_str().flatten());
            match (parameter, text) {
                (Parameter::Crs, Some(text)) => systems.push(Crs::named(text)),
                (Parameter::Crs, None) => match constant.map(|constant| constant.cast_to(&DataType::Int64)) {
                    Some(Ok(ScalarValue::Int64(Some(srid)))) => systems.push(Crs::of_srid(srid)),
                    _ => return plan_err!("the SRID of {} must be a constant integer or text", self.name),
                },
                (Parameter::Only(value, reason), _) if *constant != Some(&ScalarValue::from(*value)) => {
                    return plan_err!("argument {number} of {} must be {value}: {reason}", self.name);
                }
                (Parameter::Text, Some(text)) => match self.action {
                    Action::Test(PlaneTest::Relate) => _ = Pattern::new(text)?,
                    Action::Test(_) => _ = axis(text)?,
                    _ => {}
                },
                _ => {}
            }
        }
        Ok(systems)
    }

    /// That of its result, from that of its geometries and from the last reference system that it is given.
    fn georeference(&self, own: Georeference, named: Option<Option<Crs>>) -> Result<Georeference> {
        if let (Action::Parse(Marking::Straight | Marking::Spherical), Some(crs)) = (&self.action, &named) {
            own.check_goes_with(
                "the value",
                &Georeference::planar(crs.clone()),
                "the type that it is cast to",
            )?;
        }
        Ok(match (&self.action, named) {
            (Action::Parse(Marking::Spherical), named) => {
                let crs = named.flatten().or(own.crs).or(Some(Crs::longitude_latitude()));
                let marked = Georeference { crs, edges: own.edges.or(Some("spherical".to_owned())) };
                if let Some(crs) = marked.crs.as_ref().filter(|crs| crs.is_in_degrees() == Some(false)) {
                    return plan_err!(
                        "a geography is in degrees, but this is in {}; apply ST_Transform first",
                        crs.label()
                    );
                }
                marked
            }
            (Action::Parse(Marking::Straight), named) => Georeference::planar(named.unwrap_or(own.crs)),
            (Action::Parse(Marking::KeepsEdges), Some(crs)) => Georeference { crs, ..own },
            (Action::FromGeoJson, _) => Georeference::planar(Some(Crs::longitude_latitude())),
            (Action::Transform, Some(None)) => {
                return plan_err!("st_transform needs a reference system to go to, and 0 is none");
            }
            (_, Some(crs)) => Georeference::planar(crs),
            (_, None) => own,
        })
    }

    /// `arrays` leave out the constants that only planning reads. A constant geometry has one row.
    fn compute(&self, args: &ScalarFunctionArgs, arrays: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let (fields, result) = (&args.arg_fields, &args.return_field);
        let wkb = || as_wkb(&fields[0], &arrays[0]);
        let both = || -> Result<_> { Ok([wkb()?, as_wkb(&fields[1], &arrays[1])?]) };
        let number = || arrays.get(1).map(|numbers| numbers.as_primitive());
        let is_on_sphere = || self.is_on_sphere(result, fields.len());
        match &self.action {
            Action::Test(test) => {
                let pairs = PlanePairs { columns: both()?.map(Geometries::of_wkb), rows };
                match is_on_sphere() {
                    true => test.on_sphere(&self.name, pairs, arrays.get(2)),
                    false => test.in_plane(pairs, arrays.get(2)),
                }
            }
            Action::Neighbours => {
                exec_err!("st_knn runs only as a condition of a join, and with bonsai.enabled")
            }
            Action::Parse(_) | Action::AsBinary => once_each(&wkb()?, convert::checked),
            Action::FromGeoJson => convert::from_geojson(&arrays[0]),
            Action::AsText => as_text(&fields[0], &arrays[0]),
            Action::AsGeoJson => convert::to_geojson(&wkb()?, number(), rows),
            Action::Envelope if arrays.len() == 1 => {
                once_each(&wkb()?, |wkb| convert::envelopes(wkb, None, rows))
            }
            Action::Envelope => convert::envelopes(&wkb()?, number(), rows),
            Action::MakeEnvelope => convert::rectangles(arrays),
            Action::Describe(property) => once_each(&wkb()?, |wkb| property.compute(wkb)),
            Action::Measure(measure) if is_on_sphere() => {
                once_each(&wkb()?, |wkb| measure.on_sphere(&self.name, wkb))
            }
            Action::Measure(measure) => once_each(&wkb()?, |wkb| measure.in_plane(wkb)),
            Action::IsValid => once_each(&wkb()?, validity::are_valid),
            Action::IsValidReason(library) => once_each(&wkb()?, |wkb| validity::reasons(wkb, library)),
            Action::Centroid(library) => once_each(&wkb()?, |wkb| {
                convert::kept_in_boxes(library.of_geometries(wkb)?.as_binary_view(), wkb)
            }),
            Action::Delegated(delegated) if self.geometries(1) == 1 => {
                once_each(&wkb()?, |wkb| delegated.of_geometries(wkb))
            }
            Action::Delegated(delegated) => delegated.of_numbers(arrays),
            Action::Derive(derivation)
                if args.args[1..].iter().all(is_constant) && arrays[0].len() == rows =>
            {
                once_each(&wkb()?, |wkb| {
                    derivation.compute(
                        wkb,
                        &Vec::from_iter(arrays[1..].iter().map(|same| same.slice(0, wkb.len()))),
                    )
                })
            }
            Action::Derive(derivation) => derivation.compute(&wkb()?, &arrays[1..]),
            Action::Overlay(operation) => construct::overlays(*operation, both()?, rows),
            Action::Gather(Gathering::Union) if arrays.len() == 2 => {
                construct::overlays(SetOperation::Union, both()?, rows)
            }
            Action::Gather(gathering) if arrays.len() == 2 => gathering.of_pairs(&both()?, rows),
            Action::Gather(gathering) => {
                gathering.of_lists(item_of(&fields[0]).unwrap_or(&fields[0]), &arrays[0])
            }
            Action::Dump => construct::dump(&wkb()?, result.data_type()),
            Action::Srid => {
                let srid = Note::of(result).georeference.crs.map_or(0, |crs| crs.srid());
                Ok(Arc::new(Int32Array::new(vec![srid; rows].into(), wkb()?.nulls().cloned())))
            }
            Action::Transform => match (Note::of(result), wkb()?) {
                (Note { georeference: Georeference { crs: Some(from), .. }, target: Some(to), .. }, wkb) => {
                    once_each(&wkb, |wkb| transform::transformed(wkb, &from, &to))
                }
                (_, wkb) if wkb.null_count() == wkb.len() => Ok(Arc::new(wkb)),
                _ => exec_err!(
                    "st_transform does not know what reference system its geometry is in; give that with ST_SetSRID"
                ),
            },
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
                Parameter::Number => (plain.is_numeric(), "a number", DataType::Float64),
                Parameter::Text if given.is_string() => (true, "text", given.clone()),
                Parameter::Text => (plain.is_string(), "text", DataType::Utf8),
                Parameter::Style | Parameter::Crs => {
                    (plain.is_integer() || plain.is_string(), "an integer or text", given.clone())
                }
                Parameter::Only(..) | Parameter::Flag => {
                    (*plain == DataType::Boolean, "true or false", given.clone())
                }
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
        let count = args.arg_fields.len();
        self.check_count(count)?;
        if let Some(function) = self.in_space(args.arg_fields)? {
            return function.return_field_from_args(args);
        }
        let (sources, mut systems) =
            (self.geometry_fields(args.arg_fields)?, self.systems(args.scalar_arguments)?);
        self.check_sources(&sources, count, false)?;
        let own = sources
            .iter()
            .map(|field| Georeference::of(field))
            .fold(Georeference::default(), Georeference::or);
        let named = systems.pop();
        let note = Note {
            georeference: systems.pop().map_or_else(|| own.clone(), Georeference::planar),
            column: sources.first().map_or_else(String::new, |field| field.name().clone()),
            target: named.clone().flatten(),
        };
        let heeds_arcs = own.edges.is_some() && self.action.on_arcs(count) != OnArcs::Passes;
        let is_noted = heeds_arcs || matches!(self.action, Action::Srid | Action::Transform);
        let name = if is_noted { note.as_name() } else { self.name.clone() };
        Ok(Arc::new(match self.action.plain_result(count) {
            Some(data_type) => Field::new(&name, data_type, true),
            None if self.action == Action::Dump => construct::dump_field(&name, own.wkb_field(&name)),
            None => self.georeference(own, named)?.wkb_field(&name),
        }))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if let Some(function) = self.in_space(&args.arg_fields)? {
            return function.invoke_with_args(args);
        }

        let all_constant = args.args.iter().all(is_constant);
        let rows = if all_constant { 1 } else { args.number_rows };
        let array = |(value, parameter): (&ColumnarValue, &Parameter)| match parameter {
            Parameter::Geometry => Some(value.to_array(1)),
            // The parameters of EXECUTE are computed with no coercion.
            Parameter::Number => {
                Some(value.cast_to(&DataType::Float64, None).and_then(|value| value.to_array(rows)))
            }
            Parameter::Text | Parameter::Style => Some(value.to_array(rows)),
            Parameter::Crs | Parameter::Only(..) | Parameter::Flag => None,
        };
        let arrays = args.args.iter().zip(&self.parameters).filter_map(array).collect::<Result<Vec<_>>>()?;
        if let OnArcs::Misreads(part) = self.action.on_arcs(args.args.len())
            && let note = Note::of(&args.return_field)
            && note.georeference.edges.is_some()
            && part.is_in(&args.arg_fields[0], &arrays[0])?
        {
            note.georeference.check_is_planar(&self.name, &note.column)?;
        }
        let result = self.compute(&args, &arrays, rows)?;
        Ok(if all_constant { ScalarValue::try_from_array(&result, 0)?.into() } else { result.into() })
    }
}
