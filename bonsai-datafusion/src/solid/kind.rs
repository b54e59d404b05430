//! The kinds of 3D shape, as Arrow extension types.
//!
//! Each is a struct whose field names are its own. So a shape can be told by its storage alone, where
//! DataFusion has dropped the metadata.

use std::collections::HashMap;

use datafusion::arrow::array::{ArrayRef, StructArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::Result;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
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
            Part::Point => DataType::Struct(Kind::Point.fields()),
        }
    }
}

impl Kind {
    pub const ALL: [Kind; 6] =
        [Kind::Point, Kind::Segment, Kind::Ray, Kind::Triangle, Kind::Sphere, Kind::Box];

    /// That of its constructor too.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Point => "point3",
            Kind::Segment => "segment3",
            Kind::Ray => "ray",
            Kind::Triangle => "triangle",
            Kind::Sphere => "sphere",
            Kind::Box => "aabb",
        }
    }

    pub fn parts(self) -> &'static [(&'static str, Part)] {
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

    pub fn field(self, name: &str) -> Field {
        let metadata =
            HashMap::from([("ARROW:extension:name".to_owned(), format!("bonsai.{}", self.name()))]);
        Field::new(name, DataType::Struct(self.fields()), true).with_metadata(metadata)
    }

    /// A shape is NULL where any of its parts is.
    pub fn array(self, parts: Vec<ArrayRef>) -> Result<StructArray> {
        let nulls = parts.iter().fold(None, |nulls, part| NullBuffer::union(nulls.as_ref(), part.nulls()));
        Ok(StructArray::try_new(self.fields(), parts, nulls)?)
    }
}
