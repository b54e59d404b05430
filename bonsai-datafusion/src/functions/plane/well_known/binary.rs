//! Reads WKB in its ISO and its extended form, checking its structure, and writes it as little-endian ISO with no SRID.

use bonsai_index::internal::Role;
use datafusion::common::Result;

use super::{DEEPEST, Dimensions, Fault, WkbType};

const HAS_Z: u32 = 1 << 31;
const HAS_M: u32 = 1 << 30;
const HAS_SRID: u32 = 1 << 29;

pub(crate) trait Visitor {
    /// Starts a geometry or a member of one, whose paths or members follow unless it `is_empty`.
    fn open(&mut self, _kind: WkbType, _dimensions: Dimensions, _is_empty: bool) {}

    fn path(&mut self, _role: Role, _coordinates: Coordinates<'_>) {}

    fn close(&mut self) {}
}

/// Only checks.
impl Visitor for () {}

#[derive(Clone, Copy)]
pub(crate) struct Coordinates<'a> {
    numbers: &'a [[u8; 8]],
    dimensions: usize,
    is_big_endian: bool,
}

impl Coordinates<'_> {
    #[inline]
    fn decode(self, bytes: [u8; 8]) -> f64 {
        if self.is_big_endian { f64::from_be_bytes(bytes) } else { f64::from_le_bytes(bytes) }
    }

    /// Each vertex's numbers.
    pub fn vertices(self) -> impl Iterator<Item = impl Iterator<Item = f64>> {
        self.numbers
            .chunks_exact(self.dimensions)
            .map(move |vertex| vertex.iter().map(move |&bytes| self.decode(bytes)))
    }

    /// Each vertex's x and y.
    pub fn in_plane(self) -> impl DoubleEndedIterator<Item = [f64; 2]> {
        self.numbers
            .chunks_exact(self.dimensions)
            .map(move |vertex| [vertex[0], vertex[1]].map(|bytes| self.decode(bytes)))
    }

    /// The same as [`Coordinates::in_plane`], in a loop that is simpler for the usual layout.
    #[inline]
    pub fn for_each_in_plane(self, see: impl FnMut([f64; 2])) {
        match (self.dimensions, self.is_big_endian) {
            (2, false) => {
                self.numbers.as_chunks().0.iter().map(|vertex| vertex.map(f64::from_le_bytes)).for_each(see)
            }
            _ => self.in_plane().for_each(see),
        }
    }

    /// How many vertices it has, if their little-endian x and y run up to the address `end`.
    #[inline]
    pub(super) fn ending_at(self, end: usize) -> Option<u32> {
        let is_last = self.numbers.as_flattened().as_ptr_range().end.addr() == end;
        (is_last && self.dimensions == 2 && !self.is_big_endian).then_some(self.numbers.len() as u32 / 2)
    }

    fn is_closed(self) -> bool {
        let ends = self.in_plane().next().zip(self.in_plane().next_back());
        ends.is_none_or(|(first, last)| {
            (0..2).all(|at| first[at] == last[at] || first[at].is_nan() && last[at].is_nan())
        })
    }
}

/// The coordinates of a point in the usual layout, unless one is NaN. Most values are such, and need no walk.
#[inline]
pub(crate) fn plain_point(wkb: &[u8]) -> Option<[f64; 2]> {
    let [1, 1, 0, 0, 0, numbers @ ..] = <&[u8; 21]>::try_from(wkb).ok()? else { return None };
    let point = [0, 1].map(|axis| f64::from_le_bytes(numbers.as_chunks().0[axis]));
    (!point[0].is_nan() & !point[1].is_nan()).then_some(point)
}

pub(crate) fn walk(wkb: &[u8], visitor: &mut impl Visitor) -> Result<(), Fault> {
    let mut walker = Walker { wkb, offset: 0, is_big_endian: false };
    walker.geometry(None, 0, visitor)?;
    if walker.offset < wkb.len() {
        return Err(fault(walker.offset, "more bytes follow the geometry"));
    }
    Ok(())
}

/// [`walk`], with an error that quotes the value.
pub(crate) fn visit(wkb: &[u8], visitor: &mut impl Visitor) -> Result<()> {
    walk(wkb, visitor).map_err(|fault| fault.in_wkb(wkb))
}

#[cold]
fn fault(offset: usize, reason: impl Into<String>) -> Fault {
    Fault { offset, reason: reason.into() }
}

struct Walker<'a> {
    wkb: &'a [u8],
    offset: usize,
    is_big_endian: bool,
}

impl<'a> Walker<'a> {
    #[inline]
    fn take(&mut self, count: usize) -> Result<&'a [u8], Fault> {
        let bytes = self.wkb[self.offset..]
            .get(..count)
            .ok_or_else(|| fault(self.offset, format!("it ends too soon: {count} bytes should follow")))?;
        self.offset += count;
        Ok(bytes)
    }

    #[inline]
    fn word(&mut self) -> Result<u32, Fault> {
        let bytes = self.take(4)?.as_chunks().0[0];
        Ok(if self.is_big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
    }

    #[inline]
    fn coordinates(&mut self, count: u32, dimensions: Dimensions) -> Result<Coordinates<'a>, Fault> {
        let numbers = self.take((count as usize).saturating_mul(8 * dimensions.count()))?.as_chunks().0;
        Ok(Coordinates { numbers, dimensions: dimensions.count(), is_big_endian: self.is_big_endian })
    }

    #[inline]
    fn header(&mut self) -> Result<(WkbType, Dimensions), Fault> {
        let &[1, code @ 1..=7, 0, 0, 0, ..] = &self.wkb[self.offset..] else { return self.unusual_header() };
        (self.is_big_endian, self.offset) = (false, self.offset + 5);
        Ok((WkbType::ALL[usize::from(code) - 1].0, Dimensions::default()))
    }

    fn unusual_header(&mut self) -> Result<(WkbType, Dimensions), Fault> {
        let start = self.offset;
        self.is_big_endian = match self.take(1)?[0] {
            order @ (0 | 1) => order == 0,
            other => return Err(fault(start, format!("the byte order must be 0 or 1, not {other}"))),
        };
        let word = self.word()?;
        let code = word & !(HAS_Z | HAS_M | HAS_SRID);
        let (thousands, kind) = (code / 1000, WkbType::ALL.get(((code % 1000) as usize).wrapping_sub(1)));
        let Some(&(kind, _)) = kind.filter(|_| thousands < 4) else {
            return Err(fault(start + 1, format!("geometry type {code} is not supported")));
        };
        if word & HAS_SRID != 0 {
            self.word()?;
        }
        let (z, m) = (word & HAS_Z != 0 || thousands & 1 != 0, word & HAS_M != 0 || thousands & 2 != 0);
        Ok((kind, Dimensions { z, m }))
    }

    fn geometry(
        &mut self,
        parent: Option<(WkbType, Dimensions)>,
        depth: usize,
        visitor: &mut impl Visitor,
    ) -> Result<(), Fault> {
        let start = self.offset;
        let (kind, dimensions) = self.header()?;
        match parent {
            Some((parent, _)) if parent.member().is_some_and(|member| member != kind) => {
                return Err(fault(start, format!("a {} cannot hold a {}", parent.name(), kind.name())));
            }
            Some((_, parents)) if parents != dimensions => {
                return Err(fault(start, "a member has other dimensions than the whole"));
            }
            _ if kind == WkbType::GeometryCollection && depth >= DEEPEST => {
                return Err(fault(start, format!("collections are nested more than {DEEPEST} deep")));
            }
            _ => {}
        }
        let count = if kind == WkbType::Point { 1 } else { self.word()? };
        if matches!(kind, WkbType::Point | WkbType::LineString) {
            let coordinates = self.coordinates(count, dimensions)?;
            // WKB has no other way to write an empty point.
            let is_empty =
                count == 0 || kind == WkbType::Point && coordinates.in_plane().flatten().all(f64::is_nan);
            visitor.open(kind, dimensions, is_empty);
            if !is_empty {
                visitor.path(if kind == WkbType::Point { Role::Point } else { Role::Line }, coordinates);
            }
        } else {
            visitor.open(kind, dimensions, count == 0);
            for index in 0..count {
                match kind {
                    WkbType::Polygon => visitor
                        .path(if index == 0 { Role::Shell } else { Role::Hole }, self.ring(dimensions)?),
                    _ => self.geometry(Some((kind, dimensions)), depth + 1, visitor)?,
                }
            }
        }
        visitor.close();
        Ok(())
    }

    #[inline]
    fn ring(&mut self, dimensions: Dimensions) -> Result<Coordinates<'a>, Fault> {
        let (start, count) = (self.offset, self.word()?);
        let ring = self.coordinates(count, dimensions)?;
        if ring.is_closed() { Ok(ring) } else { Err(fault(start, "a ring does not end where it starts")) }
    }
}

pub(crate) struct Writer<'a> {
    pub wkb: &'a mut Vec<u8>,
    pub dimensions: Dimensions,
}

impl Writer<'_> {
    #[inline]
    pub fn header(&mut self, kind: WkbType) {
        self.wkb.push(1);
        let Dimensions { z, m } = self.dimensions;
        self.count(kind as usize + 1000 * usize::from(z) + 2000 * usize::from(m));
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.wkb.extend((count as u32).to_le_bytes());
    }

    /// Replaces the count that was written at `offset`.
    pub fn recount(&mut self, offset: usize, count: usize) {
        self.wkb[offset..][..4].copy_from_slice(&(count as u32).to_le_bytes());
    }

    /// Numbers that are missing are 0.
    #[inline]
    pub fn vertex(&mut self, numbers: &[f64]) {
        for index in 0..self.dimensions.count() {
            self.wkb.extend(numbers.get(index).unwrap_or(&0.0).to_le_bytes());
        }
    }

    pub fn empty_vertex(&mut self) {
        self.vertex(&[f64::NAN; 4]);
    }
}

/// If it `drops_empty` members, an empty geometry gives no bytes.
pub(crate) fn plain_copy(wkb: &[u8], drops_empty: bool) -> Result<Vec<u8>> {
    let mut copy = Vec::with_capacity(wkb.len());
    let out = Writer { wkb: &mut copy, dimensions: Dimensions::default() };
    visit(wkb, &mut Copier { out, drops_empty, open: Vec::new() })?;
    Ok(copy)
}

struct Copier<'a> {
    out: Writer<'a>,
    drops_empty: bool,
    open: Vec<OpenGeometry>,
}

struct OpenGeometry {
    start: usize,
    /// Where its count is, if it has members or rings.
    count_at: Option<usize>,
    parts: usize,
}

impl Visitor for Copier<'_> {
    fn open(&mut self, kind: WkbType, dimensions: Dimensions, is_empty: bool) {
        let start = self.out.wkb.len();
        self.out.dimensions = dimensions;
        self.out.header(kind);
        let count_at = (!matches!(kind, WkbType::Point | WkbType::LineString)).then_some(self.out.wkb.len());
        match kind {
            WkbType::Point | WkbType::LineString if !is_empty => {}
            WkbType::Point => self.out.empty_vertex(),
            _ => self.out.count(0),
        }
        self.open.push(OpenGeometry { start, count_at, parts: 0 });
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
            Some(OpenGeometry { start, parts: 0, .. }) if self.drops_empty => self.out.wkb.truncate(start),
            Some(OpenGeometry { count_at, parts, .. }) => {
                count_at.into_iter().for_each(|offset| self.out.recount(offset, parts));
                self.open.last_mut().into_iter().for_each(|parent| parent.parts += 1);
            }
            None => {}
        }
    }
}
