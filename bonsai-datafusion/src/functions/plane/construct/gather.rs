//! Makes one geometry of several: of two arguments, of a list, or of a group's rows. NULLs are skipped.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::Result;

use super::overlay::union_of;
use crate::functions::plane::column::{as_wkb, row_of, written};
use crate::functions::plane::geometries::extent_of;
use crate::functions::plane::well_known::{Dimensions, Drawing, WkbType, Writer, plain_point};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Gathering {
    Collect,
    /// Through the vertices of points and lines. Other shapes are skipped.
    MakeLine,
    Union,
}

impl Gathering {
    /// As in PostGIS, only a collection is made of a NULL and a shape, and it is that shape.
    pub(in crate::functions::plane) fn of_pairs(
        self,
        [a, b]: &[BinaryViewArray; 2],
        rows: usize,
    ) -> Result<ArrayRef> {
        written(rows, |row, out| {
            match (row_of(a, row).map(|row| a.value(row)), row_of(b, row).map(|row| b.value(row))) {
                (Some(a), Some(b)) => self.write(&[a, b], out).map(|()| true),
                (Some(only), None) | (None, Some(only)) if self == Gathering::Collect => {
                    *out = Drawing::read(only)?.to_wkb();
                    Ok(true)
                }
                _ => Ok(false),
            }
        })
    }

    /// `item` says how the lists' values are encoded. A list with no geometry gives NULL.
    pub(in crate::functions::plane) fn of_lists(self, item: &Field, lists: &ArrayRef) -> Result<ArrayRef> {
        let lists = match lists.data_type() {
            DataType::List(_) => lists.as_list::<i32>().clone(),
            _ => cast(lists, &DataType::new_list(item.data_type().clone(), true))?.as_list().clone(),
        };
        let (offsets, mut values) = (lists.value_offsets(), Vec::new());
        let (first, last) = (offsets[0] as usize, offsets[lists.len()] as usize);
        let wkb = as_wkb(item, &lists.values().slice(first, last - first))?;
        written(lists.len(), |row, out| {
            let own = offsets[row] as usize - first..offsets[row + 1] as usize - first;
            values.clear();
            values.extend(own.filter(|&at| lists.is_valid(row) && wkb.is_valid(at)).map(|at| wkb.value(at)));
            if values.is_empty() { Ok(false) } else { self.write(&values, out).map(|()| true) }
        })
    }

    fn write(self, values: &[&[u8]], wkb: &mut Vec<u8>) -> Result<()> {
        if self != Gathering::Union && values.iter().all(|value| plain_point(value).is_some()) {
            let (kind, header) =
                if self == Gathering::Collect { (WkbType::MultiPoint, 0) } else { (WkbType::LineString, 5) };
            let mut out = Writer { wkb, dimensions: Dimensions::default() };
            out.header(kind);
            out.count(values.len());
            values.iter().for_each(|point| wkb.extend_from_slice(&point[header..]));
            return Ok(());
        }
        let mut members = Vec::with_capacity(values.len());
        for value in values {
            // One that has a NaN would make the whole union count as empty.
            let counts = self != Gathering::Union || extent_of(value)?.is_some();
            let member = Drawing::read(value)?;
            members.push(if counts {
                member
            } else {
                Drawing::empty(member.kind.member().unwrap_or(member.kind))
            });
        }
        let all = Drawing::collection(members);
        *wkb = match self {
            Gathering::Collect => all,
            Gathering::Union => union_of(&all),
            Gathering::MakeLine => line_through(&all),
        }
        .to_wkb();
        Ok(())
    }
}

fn line_through(all: &Drawing) -> Drawing {
    let mut vertices = Vec::new();
    let parts =
        all.members.iter().filter(|member| member.kind.dimension().is_some_and(|dimension| dimension < 2));
    for path in parts.flat_map(Drawing::singles).flat_map(|single| &single.paths) {
        // A line that starts where the last part ends does not repeat that vertex.
        let is_joined = path.len() > 1 && vertices.last() == path.first();
        vertices.extend_from_slice(&path[usize::from(is_joined)..]);
    }
    Drawing { dimensions: all.dimensions, ..Drawing::new(WkbType::LineString, vec![vertices]) }
}
