//! Constructors, accessors and measures from geodatafusion.
//!
//! Its functions mishandle NULL, empty and malformed geometry, and some refuse WKB. So they get only
//! rows that are none of those, and their results are made WKB.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use bonsai_index::internal::Role;
use datafusion::arrow::array::{Array, ArrayRef, BinaryViewArray, BooleanArray, StringArray};
use datafusion::arrow::compute::{cast, filter, interleave};
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::datatype::DataTypeExt;
use datafusion::common::{Result, exec_err};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF};
use geodatafusion::udf::geo::{measurement, processing, validation};
use geodatafusion::udf::native::{accessors, bounding_box, constructors};

use super::column::as_wkb;
use super::convert::plain_copies;
use super::georeference::Curved;
use super::well_known::{Coordinates, Dimensions, Visitor, WkbType, visit};
use super::{Action, Parameter, PlaneFunction, is_geometry};

/// The results, as text, for an empty geometry and for one with NaN. `None` leaves those to the function.
type FixedResults = Option<[Option<&'static str>; 2]>;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Delegated {
    function: ScalarUDF,
    fixed: FixedResults,
    /// `None` if it gives geometry.
    pub plain_result: Option<DataType>,
    pub(super) misreads: Option<Curved>,
}

pub(super) fn all() -> impl Iterator<Item = PlaneFunction> {
    use Parameter::*;
    let constructors: [(ScalarUDF, &[Parameter]); 6] = [
        (constructors::Point::default().into(), &[Number, Number, Srid]),
        (constructors::PointZ::default().into(), &[Number, Number, Number, Srid]),
        (constructors::PointM::default().into(), &[Number, Number, Number, Srid]),
        (constructors::PointZM::default().into(), &[Number, Number, Number, Number, Srid]),
        (constructors::MakePoint::default().into(), &[Number, Number, MaybeNumber, MaybeNumber]),
        (constructors::MakePointM::default().into(), &[Number, Number, Number]),
    ];
    let (null, gives) = (Some([None; 2]), |text| Some([Some(text); 2]));
    let reasons = Some([Some("Valid Geometry"), Some("a coordinate is NaN")]);
    let of_geometry: Vec<(ScalarUDF, FixedResults, Option<Curved>)> = vec![
        (accessors::X::default().into(), None, None),
        (accessors::Y::default().into(), None, None),
        (accessors::NDims.into(), None, None),
        (accessors::NPoints.into(), None, None),
        (accessors::NumInteriorRings.into(), None, None),
        (accessors::IsEmpty.into(), gives("true"), None),
        (bounding_box::XMin.into(), null, Some(Curved::EdgesOverAntimeridian)),
        (bounding_box::YMin.into(), null, Some(Curved::Edges)),
        (bounding_box::XMax.into(), null, Some(Curved::EdgesOverAntimeridian)),
        (bounding_box::YMax.into(), null, Some(Curved::Edges)),
        (measurement::Area.into(), gives("0"), Some(Curved::Rings)),
        (processing::Centroid::default().into(), gives("POINT EMPTY"), Some(Curved::SecondVertex)),
        (validation::IsValid.into(), Some([Some("true"), Some("false")]), Some(Curved::Edges)),
        (validation::IsValidReason.into(), reasons, Some(Curved::Edges)),
    ];
    let constructors = constructors.into_iter().map(|(function, parameters)| {
        Delegated { function, fixed: None, plain_result: None, misreads: None }.taking(parameters)
    });
    constructors.chain(of_geometry.into_iter().map(|(function, fixed, misreads)| {
        let result = result_field(&function, &[DataType::BinaryView.into_nullable_field_ref()]).ok();
        let plain_result = result.filter(|field| !is_geometry(field)).map(|field| field.data_type().clone());
        Delegated { function, fixed, plain_result, misreads }.taking(&[Geometry])
    }))
}

fn result_field(function: &ScalarUDF, arg_fields: &[FieldRef]) -> Result<FieldRef> {
    let scalar_arguments = &vec![None; arg_fields.len()];
    function.return_field_from_args(ReturnFieldArgs { arg_fields, scalar_arguments })
}

/// Where a row's result comes from. The others are places among the fixed results.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Row {
    Null,
    Empty,
    HasNan,
    Ordinary,
}

/// What the functions would trip over in a geometry.
#[derive(Default)]
struct Survey {
    has_vertices: bool,
    has_nan: bool,
    has_empty_member: bool,
}

impl Visitor for Survey {
    fn open(&mut self, _: WkbType, _: Dimensions, is_empty: bool) {
        self.has_empty_member |= is_empty;
    }

    fn path(&mut self, _: Role, coordinates: Coordinates<'_>) {
        self.has_vertices |= coordinates.in_plane().next().is_some();
        self.has_nan |= coordinates.in_plane().flatten().any(f64::is_nan);
    }
}

impl Delegated {
    fn taking(self, parameters: &'static [Parameter]) -> PlaneFunction {
        PlaneFunction { name: self.function.name().to_owned(), parameters, action: Action::Delegated(self) }
    }

    pub(super) fn of_numbers(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let classify =
            |row| if arrays.iter().any(|array| array.is_null(row)) { Row::Null } else { Row::Ordinary };
        self.of_rows(arrays, (0..arrays[0].len()).map(classify).collect())
    }

    pub(super) fn of_geometries(&self, wkb: &BinaryViewArray) -> Result<ArrayRef> {
        let (mut rows, mut needs_stripping) = (Vec::with_capacity(wkb.len()), false);
        for value in wkb {
            let mut survey = Survey::default();
            value.map(|value| visit(value, &mut survey)).transpose()?;
            rows.push(match survey {
                _ if value.is_none() => Row::Null,
                _ if self.fixed.is_none() => Row::Ordinary,
                Survey { has_nan: true, .. } => Row::HasNan,
                Survey { has_vertices: false, .. } => Row::Empty,
                Survey { has_empty_member, .. } => {
                    needs_stripping |= has_empty_member;
                    Row::Ordinary
                }
            });
        }
        let wkb = if needs_stripping { plain_copies(wkb, true)? } else { Arc::new(wkb.clone()) };
        self.of_rows(&[wkb], rows)
    }

    fn of_rows(&self, arrays: &[ArrayRef], rows: Vec<Row>) -> Result<ArrayRef> {
        if rows.iter().all(|&row| row == Row::Ordinary) {
            return self.call(arrays.to_vec());
        }
        let is_ordinary: BooleanArray = rows.iter().map(|&row| Some(row == Row::Ordinary)).collect();
        let computed =
            self.call(arrays.iter().map(|array| filter(array, &is_ordinary)).collect::<Result<_, _>>()?)?;
        let [if_empty, if_nan] = self.fixed.unwrap_or_default();
        let texts: ArrayRef = Arc::new(StringArray::from(vec![None, if_empty, if_nan]));
        let fixed = match &self.plain_result {
            Some(data_type) => cast(&texts, data_type)?,
            None => Arc::new(as_wkb(&DataType::Utf8.into_nullable_field(), &texts)?),
        };
        let mut next = 0..;
        let place = |row: Row| {
            if row == Row::Ordinary { (0, next.next().unwrap_or_default()) } else { (1, row as usize) }
        };
        Ok(interleave(&[&computed, &fixed], &rows.into_iter().map(place).collect::<Vec<_>>())?)
    }

    fn call(&self, arrays: Vec<ArrayRef>) -> Result<ArrayRef> {
        static OPTIONS: LazyLock<Arc<ConfigOptions>> = LazyLock::new(Arc::default);
        let field_of = |array: &ArrayRef| array.data_type().clone().into_nullable_field_ref();
        let arg_fields: Vec<FieldRef> = arrays.iter().map(field_of).collect();
        let (number_rows, field) = (arrays[0].len(), result_field(&self.function, &arg_fields)?);
        let args = arrays.into_iter().map(Into::into).collect();
        let (return_field, config_options) = (Arc::clone(&field), Arc::clone(&OPTIONS));
        let args = ScalarFunctionArgs { args, arg_fields, number_rows, return_field, config_options };
        let Ok(result) = catch_unwind(AssertUnwindSafe(|| self.function.inner().invoke_with_args(args)))
        else {
            return exec_err!("{} cannot handle one of these geometries", self.function.name());
        };
        let result = result.map_err(|error| error.context(self.function.name()))?.into_array(number_rows)?;
        Ok(if self.plain_result.is_some() { result } else { Arc::new(as_wkb(&field, &result)?) })
    }
}
