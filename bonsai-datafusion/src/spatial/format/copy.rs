//! Copies WKB into its plainest form: little-endian ISO, with no SRID.

use bonsai_index::internal::Role;
use datafusion::common::Result;

use super::{Coordinates, Dimensions, Kind, Visitor, Writer, walk};

/// If it `drops_empty` members, an empty geometry gives no bytes.
pub(crate) fn plain_copy(wkb: &[u8], drops_empty: bool) -> Result<Vec<u8>> {
    let mut copy = Vec::with_capacity(wkb.len());
    let out = Writer { wkb: &mut copy, dimensions: Dimensions::default() };
    walk(wkb, &mut Copier { out, drops_empty, open: Vec::new() }).map_err(|fault| fault.in_wkb(wkb))?;
    Ok(copy)
}

struct Copier<'a> {
    out: Writer<'a>,
    drops_empty: bool,
    open: Vec<Open>,
}

struct Open {
    start: usize,
    /// Where its count is, if it has members or rings.
    count_at: Option<usize>,
    parts: usize,
}

impl Visitor for Copier<'_> {
    fn open(&mut self, kind: Kind, dimensions: Dimensions, is_empty: bool) {
        let start = self.out.wkb.len();
        self.out.dimensions = dimensions;
        self.out.header(kind);
        let count_at = (!matches!(kind, Kind::Point | Kind::LineString)).then_some(self.out.wkb.len());
        match kind {
            Kind::Point | Kind::LineString if !is_empty => {}
            Kind::Point => self.out.empty_vertex(),
            _ => self.out.count(0),
        }
        self.open.push(Open { start, count_at, parts: 0 });
    }

    fn path(&mut self, role: Role, coordinates: Coordinates<'_>) {
        if role != Role::Point {
            self.out.count(coordinates.vertices().count());
        }
        self.out.wkb.extend(coordinates.vertices().flatten().flat_map(f64::to_le_bytes));
        self.open.last_mut().into_iter().for_each(|open| open.parts += 1);
    }

    fn close(&mut self) {
        match self.open.pop() {
            Some(Open { start, parts: 0, .. }) if self.drops_empty => self.out.wkb.truncate(start),
            Some(Open { count_at, parts, .. }) => {
                count_at.into_iter().for_each(|offset| self.out.recount(offset, parts));
                self.open.last_mut().into_iter().for_each(|parent| parent.parts += 1);
            }
            None => {}
        }
    }
}
