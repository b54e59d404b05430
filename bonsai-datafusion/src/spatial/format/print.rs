//! Turns WKB into WKT, spaced as PostGIS spaces it, with the digits that give the same numbers back.

use std::fmt::Write;

use bonsai_index::internal::Role;
use datafusion::common::Result;

use super::{Coordinates, Dimensions, Kind, Visitor, walk};

pub(crate) fn print_wkt(wkb: &[u8]) -> Result<String> {
    let mut printer = Printer::default();
    walk(wkb, &mut printer).map_err(|fault| fault.in_wkb(wkb))?;
    Ok(printer.text)
}

#[derive(Default)]
struct Printer {
    text: String,
    /// The geometries that it is within, and whether each is empty.
    open: Vec<(Kind, bool)>,
}

impl Printer {
    fn separate(&mut self) {
        if !self.text.is_empty() && !self.text.ends_with('(') {
            self.text.push(',');
        }
    }
}

impl Visitor for Printer {
    fn open(&mut self, kind: Kind, Dimensions { z, m }: Dimensions, is_empty: bool) {
        self.separate();
        if self.open.last().is_none_or(|(parent, _)| parent.member().is_none()) {
            self.text += kind.name();
            self.text +=
                [if is_empty { " " } else { "" }, " Z ", " M ", " ZM "][usize::from(z) + 2 * usize::from(m)];
        }
        self.text += if is_empty { "EMPTY" } else { "(" };
        self.open.push((kind, is_empty));
    }

    fn path(&mut self, role: Role, coordinates: Coordinates<'_>) {
        let is_ring = matches!(role, Role::Shell | Role::Hole);
        self.separate();
        if coordinates.vertices().next().is_none() {
            return self.text += "EMPTY";
        }
        self.text.extend(is_ring.then_some('('));
        for vertex in coordinates.vertices() {
            self.separate();
            for number in vertex {
                let _ = write!(self.text, "{number:?}");
                self.text.truncate(self.text.strip_suffix(".0").unwrap_or(&self.text).len());
                self.text.push(' ');
            }
            self.text.pop();
        }
        self.text.extend(is_ring.then_some(')'));
    }

    fn close(&mut self) {
        if let Some((_, false)) = self.open.pop() {
            self.text.push(')');
        }
    }
}
