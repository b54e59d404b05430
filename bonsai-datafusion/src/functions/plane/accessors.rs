//! The accessors and measures that geodatafusion gets wrong for collections, Z or M.

use std::sync::Arc;

use bonsai_index::internal::Role;
use datafusion::arrow::array::{ArrayRef, BinaryViewArray, BooleanArray, Float64Array, StringViewArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::Result;

use super::column::{as_wkb, once_each};
use super::well_known::{Coordinates, Dimensions, Kind, Visitor, Writer, visit};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Property {
    /// Such as `MULTIPOINT`.
    Type,
    /// Such as `ST_MultiPoint`.
    StandardType,
    Z,
    M,
    StartPoint,
    EndPoint,
    IsClosed,
    Length,
}

impl Property {
    /// `None` for geometry.
    pub(super) fn plain_result(self) -> Option<DataType> {
        match self {
            Property::Type | Property::StandardType => Some(DataType::Utf8View),
            Property::Z | Property::M | Property::Length => Some(DataType::Float64),
            Property::IsClosed => Some(DataType::Boolean),
            Property::StartPoint | Property::EndPoint => None,
        }
    }

    pub(super) fn compute(self, field: &Field, array: &ArrayRef) -> Result<ArrayRef> {
        once_each(&as_wkb(field, array)?, |wkb| {
            Ok(match self {
                Property::Type => Arc::new(each::<_, StringViewArray>(wkb, |found| {
                    let is_only_m = found.dimensions.m && !found.dimensions.z;
                    Some(format!("{}{}", found.kind?.name(), if is_only_m { "M" } else { "" }))
                })?),
                Property::StandardType => {
                    Arc::new(each::<_, StringViewArray>(wkb, |found| Some(format!("ST_{:?}", found.kind?)))?)
                }
                Property::Z => Arc::new(each::<_, Float64Array>(wkb, |found| {
                    found.of_point(2).filter(|_| found.dimensions.z)
                })?),
                Property::M => Arc::new(each::<_, Float64Array>(wkb, |found| {
                    found.of_point(found.dimensions.count() - 1).filter(|_| found.dimensions.m)
                })?),
                Property::StartPoint => {
                    Arc::new(each::<_, BinaryViewArray>(wkb, |found| Some(found.point(found.first?)))?)
                }
                Property::EndPoint => Arc::new(each::<_, BinaryViewArray>(wkb, |found| {
                    Some(found.point(found.last.filter(|_| found.kind == Some(Kind::LineString))?))
                })?),
                Property::IsClosed => Arc::new(each::<_, BooleanArray>(wkb, |found| {
                    Some(found.first.is_some() && !found.has_open_line)
                })?),
                Property::Length => Arc::new(each::<_, Float64Array>(wkb, |found| {
                    Some(if found.has_nan { 0.0 } else { found.length })
                })?),
            })
        })
    }
}

fn each<T, A: FromIterator<Option<T>>>(
    wkb: &BinaryViewArray,
    read: impl Fn(&Description) -> Option<T>,
) -> Result<A> {
    let describe = |value: &[u8]| {
        let mut found = Description::default();
        visit(value, &mut found).map(|()| read(&found))
    };
    wkb.iter().map(|value| value.map_or(Ok(None), describe)).collect()
}

type Vertex = [f64; 4];

#[derive(Default)]
struct Description {
    kind: Option<Kind>,
    dimensions: Dimensions,
    first: Option<Vertex>,
    last: Option<Vertex>,
    has_open_line: bool,
    has_nan: bool,
    /// Of its lines, and not its rings.
    length: f64,
}

impl Description {
    fn of_point(&self, index: usize) -> Option<f64> {
        self.first.filter(|_| self.kind == Some(Kind::Point)).map(|vertex| vertex[index])
    }

    fn point(&self, vertex: Vertex) -> Vec<u8> {
        let mut wkb = Vec::new();
        let mut out = Writer { wkb: &mut wkb, dimensions: self.dimensions };
        out.header(Kind::Point);
        out.vertex(&vertex);
        wkb
    }
}

impl Visitor for Description {
    fn open(&mut self, kind: Kind, dimensions: Dimensions, _: bool) {
        (self.kind, self.dimensions) = (self.kind.or(Some(kind)), dimensions);
    }

    fn path(&mut self, role: Role, coordinates: Coordinates<'_>) {
        let mut vertices = coordinates
            .vertices()
            .map(|mut numbers| -> Vertex { std::array::from_fn(|_| numbers.next().unwrap_or(0.0)) });
        let Some(first) = vertices.next() else { return };
        let (last, length) = vertices
            .fold((first, 0.0), |(from, length), to| (to, length + (to[0] - from[0]).hypot(to[1] - from[1])));
        (self.first, self.last) = (self.first.or(Some(first)), Some(last));
        self.has_nan |= coordinates.in_plane().flatten().any(f64::is_nan);
        if role == Role::Line {
            let axes = 2 + usize::from(self.dimensions.z);
            self.has_open_line |= first[..axes] != last[..axes];
            self.length += length;
        }
    }
}
