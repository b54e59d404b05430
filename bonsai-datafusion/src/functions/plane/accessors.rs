//! The accessors that geodatafusion lacks, or gets wrong for collections, Z or M.

use std::sync::Arc;

use bonsai_index::internal::Role;
use datafusion::arrow::array::{
    Array, ArrayRef, BinaryViewArray, BooleanArray, Float64Array, Int32Array, StringViewArray,
};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::well_known::{Coordinates, Dimensions, Visitor, WkbType, Writer, visit};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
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
    NumGeometries,
}

impl Property {
    /// `None` for geometry.
    pub(super) fn plain_result(self) -> Option<DataType> {
        match self {
            Property::Type | Property::StandardType => Some(DataType::Utf8View),
            Property::Z | Property::M => Some(DataType::Float64),
            Property::NumGeometries => Some(DataType::Int32),
            Property::IsClosed => Some(DataType::Boolean),
            Property::StartPoint | Property::EndPoint => None,
        }
    }

    pub(super) fn compute(self, wkb: &BinaryViewArray) -> Result<ArrayRef> {
        match self {
            Property::Type => each::<StringViewArray, _>(wkb, |found| {
                let is_only_m = found.dimensions.m && !found.dimensions.z;
                Some(format!("{}{}", found.kind?.name(), if is_only_m { "M" } else { "" }))
            }),
            Property::StandardType => {
                each::<StringViewArray, _>(wkb, |found| Some(format!("ST_{:?}", found.kind?)))
            }
            Property::Z => {
                each::<Float64Array, _>(wkb, |found| found.of_point(2).filter(|_| found.dimensions.z))
            }
            Property::M => each::<Float64Array, _>(wkb, |found| {
                found.of_point(found.dimensions.count() - 1).filter(|_| found.dimensions.m)
            }),
            Property::StartPoint => each::<BinaryViewArray, _>(wkb, |found| Some(found.point(found.first?))),
            Property::EndPoint => each::<BinaryViewArray, _>(wkb, |found| {
                Some(found.point(found.last.filter(|_| found.kind == Some(WkbType::LineString))?))
            }),
            Property::IsClosed => {
                each::<BooleanArray, _>(wkb, |found| Some(found.first.is_some() && !found.has_open_line))
            }
            Property::NumGeometries => {
                each::<Int32Array, _>(wkb, |found| Some(found.first.map_or(0, |_| found.members.max(1))))
            }
        }
    }
}

fn each<A: Array + FromIterator<Option<T>> + 'static, T>(
    wkb: &BinaryViewArray,
    read: impl Fn(&Description) -> Option<T>,
) -> Result<ArrayRef> {
    let describe = |value: &[u8]| {
        let mut found = Description::default();
        visit(value, &mut found).map(|()| read(&found))
    };
    Ok(Arc::new(wkb.iter().map(|value| value.map_or(Ok(None), describe)).collect::<Result<A>>()?))
}

type PaddedVertex = [f64; 4];

#[derive(Default)]
struct Description {
    kind: Option<WkbType>,
    dimensions: Dimensions,
    first: Option<PaddedVertex>,
    last: Option<PaddedVertex>,
    has_open_line: bool,
    /// Not counting their own.
    members: i32,
    depth: usize,
}

impl Description {
    fn of_point(&self, index: usize) -> Option<f64> {
        self.first.filter(|_| self.kind == Some(WkbType::Point)).map(|vertex| vertex[index])
    }

    fn point(&self, vertex: PaddedVertex) -> Vec<u8> {
        let mut wkb = Vec::new();
        let mut out = Writer { wkb: &mut wkb, dimensions: self.dimensions };
        out.header(WkbType::Point);
        out.vertex(&vertex);
        wkb
    }
}

impl Visitor for Description {
    fn open(&mut self, kind: WkbType, dimensions: Dimensions, _: bool) {
        (self.kind, self.dimensions) = (self.kind.or(Some(kind)), dimensions);
        self.members += i32::from(self.depth == 1);
        self.depth += 1;
    }

    fn close(&mut self) {
        self.depth -= 1;
    }

    fn path(&mut self, role: Role, coordinates: Coordinates<'_>) {
        let mut vertices = coordinates
            .vertices()
            .map(|mut numbers| -> PaddedVertex { std::array::from_fn(|_| numbers.next().unwrap_or(0.0)) });
        let Some(first) = vertices.next() else { return };
        let last = vertices.last().unwrap_or(first);
        (self.first, self.last) = (self.first.or(Some(first)), Some(last));
        if role == Role::Line {
            let axes = 2 + usize::from(self.dimensions.z);
            self.has_open_line |= first[..axes] != last[..axes];
        }
    }
}
