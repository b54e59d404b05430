//! Takes geometries apart. Parts are counted from 1, and one that is not there is NULL.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, BinaryViewArray, BinaryViewBuilder, Int32Builder, ListArray, ListBuilder, StructArray,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, internal_err};

use super::Selection;
use crate::functions::plane::well_known::{Drawing, WkbType};

pub(super) fn select(selection: Selection, mut whole: Drawing, number: f64) -> Result<Option<Drawing>> {
    let (kind, dimensions) = (whole.kind, whole.dimensions);
    let place = |number: f64| (number >= 1.0 && number.fract() == 0.0).then(|| number as usize - 1);
    let single = |kind, path| Drawing { dimensions, ..Drawing::new(kind, vec![path]) };
    Ok(match selection {
        Selection::GeometryN if whole.is_single() => {
            (number == 1.0 && !whole.paths.is_empty()).then_some(whole)
        }
        Selection::GeometryN => place(number).and_then(|at| whole.members.into_iter().nth(at)),
        Selection::ExteriorRing => {
            let shell = whole.paths.into_iter().next().unwrap_or_default();
            (kind == WkbType::Polygon).then(|| single(WkbType::LineString, shell))
        }
        Selection::InteriorRingN => {
            let hole = place(number).and_then(|at| whole.paths.into_iter().skip(1).nth(at));
            hole.map(|hole| single(WkbType::LineString, hole))
        }
        Selection::PointN => whole.paths.first().filter(|_| kind == WkbType::LineString).and_then(|line| {
            let at = place(if number < 0.0 { number + line.len() as f64 + 1.0 } else { number })?;
            Some(single(WkbType::Point, vec![*line.get(at)?]))
        }),
        Selection::Multi if whole.is_single() => {
            let mut multi = Drawing::collection(vec![whole]);
            multi.members.retain(|member| !member.paths.is_empty());
            Some(multi)
        }
        Selection::Multi => Some(whole),
        Selection::FlipCoordinates => {
            whole.try_for_each_vertex(&mut |vertex| {
                vertex.swap(0, 1);
                Ok(())
            })?;
            Some(whole)
        }
    })
}

/// The type of `ST_Dump`, whose parts are marked as `geometry` is.
pub(in crate::functions::plane) fn dump_field(name: &str, geometry: Field) -> Field {
    let path = Field::new_list("path", Field::new_list_field(DataType::Int32, true), true);
    let part = DataType::Struct(vec![path, geometry.with_name("geom")].into());
    Field::new_list(name, Field::new_list_field(part, true), true)
}

/// For each row, a list of its single shapes, each with the numbers of the members that lead to it.
pub(in crate::functions::plane) fn dump(wkb: &BinaryViewArray, result: &DataType) -> Result<ArrayRef> {
    let DataType::List(item) = result else { return internal_err!("st_dump cannot give {result}") };
    let DataType::Struct(fields) = item.data_type() else {
        return internal_err!("st_dump cannot give {result}");
    };
    let mut parts = Parts { paths: ListBuilder::new(Int32Builder::new()), shapes: BinaryViewBuilder::new() };
    let mut counts = Vec::with_capacity(wkb.len());
    for value in wkb {
        let drawing = value.map(Drawing::read).transpose()?.filter(|whole| whole.vertices().next().is_some());
        counts.push(drawing.map_or(0, |drawing| parts.add(&drawing, &[])));
    }
    let columns: Vec<ArrayRef> = vec![Arc::new(parts.paths.finish()), Arc::new(parts.shapes.finish())];
    let parts = Arc::new(StructArray::try_new(fields.clone(), columns, None)?);
    Ok(Arc::new(ListArray::try_new(
        Arc::clone(item),
        OffsetBuffer::from_lengths(counts),
        parts,
        wkb.nulls().cloned(),
    )?))
}

struct Parts {
    paths: ListBuilder<Int32Builder>,
    shapes: BinaryViewBuilder,
}

impl Parts {
    /// Returns how many it has added.
    fn add(&mut self, drawing: &Drawing, path: &[i32]) -> usize {
        if !drawing.is_single() {
            return (1..)
                .zip(&drawing.members)
                .map(|(number, member)| self.add(member, &[path, &[number]].concat()))
                .sum();
        }
        self.paths.append_value(path.iter().copied().map(Some));
        self.shapes.append_value(drawing.to_wkb());
        1
    }
}
