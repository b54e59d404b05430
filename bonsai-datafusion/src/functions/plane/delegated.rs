//! Constructors and accessors from geodatafusion.
//!
//! Its functions mishandle NULL, empty and malformed geometry, and some refuse WKB. So they get only
//! rows that are none of those, and their results are made WKB.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use bonsai_index::internal::Role;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BooleanArray, Float64Array, StringArray,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{cast, filter, interleave};
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::datatype::DataTypeExt;
use datafusion::common::{Result, exec_err};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF};
use geodatafusion::udf::geo::{processing, validation};
use geodatafusion::udf::native::{accessors, bounding_box, constructors};

use super::column::{as_wkb, is_geometry};
use super::convert::{plain_copies, points};
use super::georeference::Curved;
use super::well_known::{Coordinates, Dimensions, Visitor, WkbType, plain_point, visit};

/// The results, as text, for an empty geometry and for one with NaN. `None` leaves those to the function.
type FixedResults = Option<[Option<&'static str>; 2]>;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Delegated {
    function: ScalarUDF,
    fixed: FixedResults,
    of_point: Option<OfPoint>,
    /// `None` if it gives geometry.
    pub plain_result: Option<DataType>,
    pub(super) misreads: Option<Curved>,
}

/// What a function gives for an ordinary point, which then needs no parsing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum OfPoint {
    Coordinate(usize),
    False,
}

pub(super) fn constructors() -> [Delegated; 6] {
    let all: [ScalarUDF; 6] = [
        constructors::Point::default().into(),
        constructors::PointZ::default().into(),
        constructors::PointM::default().into(),
        constructors::PointZM::default().into(),
        constructors::MakePoint::default().into(),
        constructors::MakePointM::default().into(),
    ];
    all.map(|function| Delegated {
        function,
        fixed: None,
        of_point: None,
        plain_result: None,
        misreads: None,
    })
}

pub(super) fn accessors() -> [Delegated; 10] {
    let (null, [x, y]) = (Some([None; 2]), [0, 1].map(|axis| Some(OfPoint::Coordinate(axis))));
    [
        Delegated::new(accessors::X::default(), None, x, None),
        Delegated::new(accessors::Y::default(), None, y, None),
        Delegated::new(accessors::NDims, None, None, None),
        Delegated::new(accessors::NPoints, None, None, None),
        Delegated::new(accessors::NumInteriorRings, None, None, None),
        Delegated::new(accessors::IsEmpty, Some([Some("true"); 2]), Some(OfPoint::False), None),
        Delegated::new(bounding_box::XMin, null, x, Some(Curved::EdgesOverAntimeridian)),
        Delegated::new(bounding_box::YMin, null, y, Some(Curved::Edges)),
        Delegated::new(bounding_box::XMax, null, x, Some(Curved::EdgesOverAntimeridian)),
        Delegated::new(bounding_box::YMax, null, y, Some(Curved::Edges)),
    ]
}

pub(super) fn centroid() -> Delegated {
    Delegated::new(
        processing::Centroid::default(),
        Some([Some("POINT EMPTY"); 2]),
        None,
        Some(Curved::SecondVertex),
    )
}

pub(super) fn reason_for_invalidity() -> Delegated {
    Delegated::new(
        validation::IsValidReason,
        Some([None, Some("a coordinate is NaN")]),
        None,
        Some(Curved::Edges),
    )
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
    fn new(
        function: impl Into<ScalarUDF>,
        fixed: FixedResults,
        of_point: Option<OfPoint>,
        misreads: Option<Curved>,
    ) -> Self {
        let function = function.into();
        let result = result_field(&function, &[DataType::BinaryView.into_nullable_field_ref()]).ok();
        let plain_result = result.filter(|field| !is_geometry(field)).map(|field| field.data_type().clone());
        Self { function, fixed, of_point, plain_result, misreads }
    }

    pub(super) fn name(&self) -> &str {
        self.function.name()
    }

    /// `None` unless it knows the result for a point, and all rows are points.
    fn of_points(&self, wkb: &BinaryViewArray) -> Option<ArrayRef> {
        let (of_point, mut points) = (self.of_point?, Vec::with_capacity(wkb.len()));
        for value in wkb {
            points.push(value.map_or(Some([0.0; 2]), plain_point)?);
        }
        Some(match of_point {
            OfPoint::Coordinate(axis) => Arc::new(Float64Array::new(
                points.iter().map(|point| point[axis]).collect(),
                wkb.nulls().cloned(),
            )),
            OfPoint::False => {
                Arc::new(BooleanArray::new(BooleanBuffer::new_unset(wkb.len()), wkb.nulls().cloned()))
            }
        })
    }

    pub(super) fn of_numbers(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        if let [xs, ys] = arrays {
            return points(xs.as_primitive(), ys.as_primitive());
        }
        let classify =
            |row| if arrays.iter().any(|array| array.is_null(row)) { Row::Null } else { Row::Ordinary };
        self.of_rows(arrays, (0..arrays[0].len()).map(classify).collect())
    }

    pub(super) fn of_geometries(&self, wkb: &BinaryViewArray) -> Result<ArrayRef> {
        if let Some(result) = self.of_points(wkb) {
            return Ok(result);
        }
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
