//! The kinds of 3D shape, as Arrow extension types.
//!
//! Each is a struct whose field names are its own. So a shape can be told by its storage alone, where
//! DataFusion has dropped the metadata.

use std::collections::HashMap;
use std::sync::Arc;

use bonsai_index::internal::Solids;
use bonsai_index::{Aabb, Point3, Ray, Segment, Sphere, Triangle};
use bonsai_planner::internal::Form;
use datafusion::arrow::array::{ArrayRef, StructArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::Result;

use crate::exec::index_error;
use crate::spatial::is_geometry;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Point,
    Segment,
    Ray,
    Triangle,
    Sphere,
    Box,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    Number,
    Point,
}

impl Part {
    pub fn data_type(self) -> DataType {
        match self {
            Part::Number => DataType::Float64,
            Part::Point => Kind::Point.data_type(),
        }
    }
}

impl Kind {
    pub const ALL: [Kind; 6] =
        [Kind::Point, Kind::Segment, Kind::Ray, Kind::Triangle, Kind::Sphere, Kind::Box];

    pub fn form(self) -> Form {
        match self {
            Kind::Point => Form::of::<Point3>(),
            Kind::Segment => Form::of::<Segment>(),
            Kind::Ray => Form::of::<Ray>(),
            Kind::Triangle => Form::of::<Triangle>(),
            Kind::Sphere => Form::of::<Sphere>(),
            Kind::Box => Form::of::<Aabb>(),
        }
    }

    /// That of its constructor too.
    pub fn name(self) -> &'static str {
        self.form().name()
    }

    pub(super) fn parts(self) -> &'static [(&'static str, Part)] {
        use Part::{Number, Point};
        match self {
            Kind::Point => &[("x", Number), ("y", Number), ("z", Number)],
            Kind::Segment => &[("a", Point), ("b", Point)],
            Kind::Ray => &[("origin", Point), ("direction", Point)],
            Kind::Triangle => &[("a", Point), ("b", Point), ("c", Point)],
            Kind::Sphere => &[("centre", Point), ("radius", Number)],
            Kind::Box => &[("low", Point), ("high", Point)],
        }
    }

    fn fields(self) -> Fields {
        self.parts().iter().map(|(name, part)| Field::new(*name, part.data_type(), false)).collect()
    }

    pub fn of(data_type: &DataType) -> Option<Kind> {
        Kind::ALL
            .into_iter()
            .find(|kind| matches!(data_type, DataType::Struct(fields) if *fields == kind.fields()))
    }

    /// As [`Kind::of`], but a GeoArrow point with a z, which is stored alike, is none.
    pub fn of_field(field: &Field) -> Option<Kind> {
        Kind::of(field.data_type()).filter(|_| !is_geometry(field))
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
            Part::Number => numbers.next().map(Ok),
            Part::Point => Some(Kind::Point.assemble(numbers)),
        });
        Ok(Arc::new(self.array(parts.collect::<Result<_>>()?)?))
    }

    /// A shape is NULL where any of its parts is.
    pub fn array(self, parts: Vec<ArrayRef>) -> Result<StructArray> {
        let nulls = parts.iter().fold(None, |nulls, part| NullBuffer::union(nulls.as_ref(), part.nulls()));
        Ok(StructArray::try_new(self.fields(), parts, nulls)?)
    }
}
