//! Writes little-endian ISO WKB.

use super::{Dimensions, Kind};

pub(crate) struct Writer<'a> {
    pub wkb: &'a mut Vec<u8>,
    pub dimensions: Dimensions,
}

impl Writer<'_> {
    pub fn header(&mut self, kind: Kind) {
        self.wkb.push(1);
        let Dimensions { z, m } = self.dimensions;
        self.count(kind as usize + 1000 * usize::from(z) + 2000 * usize::from(m));
    }

    pub fn count(&mut self, count: usize) {
        self.wkb.extend((count as u32).to_le_bytes());
    }

    /// Replaces the count that was written at `offset`.
    pub fn recount(&mut self, offset: usize, count: usize) {
        self.wkb[offset..][..4].copy_from_slice(&(count as u32).to_le_bytes());
    }

    /// Numbers that are missing are 0.
    pub fn vertex(&mut self, numbers: &[f64]) {
        for index in 0..self.dimensions.count() {
            self.wkb.extend(numbers.get(index).unwrap_or(&0.0).to_le_bytes());
        }
    }

    pub fn empty_vertex(&mut self) {
        self.vertex(&[f64::NAN; 4]);
    }
}
