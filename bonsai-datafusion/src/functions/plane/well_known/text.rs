//! Turns WKT into WKB, and back: spaced as PostGIS spaces it, with the digits that give the same numbers again.

use std::fmt::Write;

use bonsai_index::internal::Role;
use datafusion::common::Result;

use super::{Coordinates, DEEPEST, Dimensions, Fault, Visitor, WkbType, Writer, quoted, visit};

type Parsed<T = ()> = std::result::Result<T, Fault>;

/// Like PostGIS, it also takes WKB in hexadecimal, and skips a leading `SRID=4326;`.
pub(crate) fn parse_wkt(text: &str, wkb: &mut Vec<u8>) -> Result<()> {
    wkb.clear();
    let is_hexadecimal = || text.len().is_multiple_of(2) && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    if text.starts_with('0') && is_hexadecimal() {
        let byte = |at: usize| u8::from_str_radix(&text[at..at + 2], 16).ok();
        wkb.extend((0..text.len()).step_by(2).filter_map(byte));
        return visit(wkb, &mut ());
    }
    let has_srid = text.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("SRID="));
    let offset = text.find(';').filter(|_| has_srid).map_or(0, |end| end + 1);
    let mut parser = Parser { text, offset, out: Writer { wkb, dimensions: Dimensions::default() } };
    parser.whole().map_err(|fault| fault.in_wkt(text))
}

struct Parser<'a> {
    text: &'a str,
    offset: usize,
    out: Writer<'a>,
}

impl<'a> Parser<'a> {
    /// The next word, number or mark; empty at the end.
    fn peek(&mut self) -> &'a str {
        let rest = self.text[self.offset..].trim_start();
        self.offset = self.text.len() - rest.len();
        match rest.find(|c: char| matches!(c, '(' | ')' | ',') || c.is_whitespace()) {
            Some(end) => &rest[..end.max(1)],
            None => rest,
        }
    }

    fn skip(&mut self, token: &str) -> bool {
        let is_next = self.peek().eq_ignore_ascii_case(token);
        self.offset += if is_next { token.len() } else { 0 };
        is_next
    }

    fn expected<T>(&mut self, what: &str) -> Parsed<T> {
        let found = Some(self.peek()).filter(|token| !token.is_empty()).map_or("the end".to_owned(), quoted);
        Err(Fault { offset: self.offset, reason: format!("expected {what}, but found {found}") })
    }

    fn whole(&mut self) -> Parsed {
        self.out.dimensions = self.find_dimensions();
        self.geometry(0)?;
        if self.peek().is_empty() { Ok(()) } else { self.expected("the end") }
    }

    /// Those of the first tag, or else of the first vertex.
    fn find_dimensions(&mut self) -> Dimensions {
        let (start, mut numbers, mut tagged) = (self.offset, 0, None);
        while let token = self.peek()
            && !token.is_empty()
            && tagged.is_none()
        {
            match token.parse::<f64>() {
                Ok(_) => numbers += 1,
                Err(_) if numbers > 0 => break,
                Err(_) => tagged = tag(split_kind(token).map_or(token, |(_, suffix)| suffix)),
            }
            self.offset += token.len();
        }
        self.offset = start;
        tagged.unwrap_or(Dimensions { z: numbers > 2, m: numbers > 3 })
    }

    fn geometry(&mut self, depth: usize) -> Parsed {
        let (word, offset) = (self.peek(), self.offset);
        let Some((kind, suffix)) = split_kind(word) else {
            return self.expected("a geometry type, such as POINT");
        };
        self.offset += word.len();
        let apart = tag(self.peek()).inspect(|_| self.offset += self.peek().len());
        if tag(suffix).or(apart).is_some_and(|dimensions| dimensions != self.out.dimensions) {
            return Err(Fault { offset, reason: "a member has other dimensions than the whole".to_owned() });
        }
        if kind == WkbType::GeometryCollection && depth >= DEEPEST {
            return Err(Fault { offset, reason: format!("collections are nested more than {DEEPEST} deep") });
        }
        self.body(kind, depth)
    }

    fn body(&mut self, kind: WkbType, depth: usize) -> Parsed {
        self.out.header(kind);
        match (kind, kind.member()) {
            (WkbType::Point, _) if self.skip("EMPTY") => self.out.empty_vertex(),
            (WkbType::Point, _) if !self.skip("(") => return self.expected("'(' or EMPTY"),
            (WkbType::Point, _) => {
                self.vertex()?;
                return if self.skip(")") { Ok(()) } else { self.expected("')'") };
            }
            (WkbType::LineString, _) => self.path(false)?,
            (WkbType::Polygon, _) => _ = self.list(|parser| parser.path(true))?,
            (_, Some(member)) => _ = self.list(|parser| parser.member(member))?,
            (_, None) => _ = self.list(|parser| parser.geometry(depth + 1))?,
        }
        Ok(())
    }

    /// The points of a multipoint need no brackets.
    fn member(&mut self, kind: WkbType) -> Parsed {
        if kind != WkbType::Point || self.peek().parse::<f64>().is_err() {
            return self.body(kind, 0);
        }
        self.out.header(kind);
        self.vertex().map(drop)
    }

    /// `EMPTY`, or items in brackets. Writes and returns how many there are.
    fn list(&mut self, mut item: impl FnMut(&mut Self) -> Parsed) -> Parsed<usize> {
        let (place, mut count) = (self.out.wkb.len(), 0);
        self.out.count(0);
        if self.skip("EMPTY") {
            return Ok(0);
        }
        if !self.skip("(") {
            return self.expected("'(' or EMPTY");
        }
        while count == 0 || self.skip(",") {
            item(self)?;
            count += 1;
        }
        self.out.recount(place, count);
        if self.skip(")") { Ok(count) } else { self.expected("',' or ')'") }
    }

    fn path(&mut self, is_ring: bool) -> Parsed {
        self.peek();
        let (offset, mut first, mut last) = (self.offset, None, None);
        let count = self.list(|parser| {
            // Adding zero makes the zeros alike.
            last = Some(parser.vertex()?.map(|number| (number + 0.0).to_bits()));
            first = first.or(last);
            Ok(())
        })?;
        let reason = match count {
            _ if is_ring && first != last => "a ring does not end where it starts",
            1..4 if is_ring => "a ring needs at least four points",
            1 => "a line needs at least two points",
            _ => return Ok(()),
        };
        Err(Fault { offset, reason: reason.to_owned() })
    }

    /// Returns its x and y.
    fn vertex(&mut self) -> Parsed<[f64; 2]> {
        let mut numbers = [0.0; 4];
        for number in &mut numbers[..self.out.dimensions.count()] {
            let token = self.peek();
            *number = token.parse().or_else(|_| self.expected("a number"))?;
            self.offset += token.len();
        }
        self.out.vertex(&numbers);
        Ok([numbers[0], numbers[1]])
    }
}

/// A geometry type, and the tag that may be joined to it.
fn split_kind(word: &str) -> Option<(WkbType, &str)> {
    // JTS and shapely write rings on their own.
    WkbType::ALL.into_iter().chain([(WkbType::LineString, "LINEARRING")]).find_map(|(kind, name)| {
        let (start, suffix) = word.split_at_checked(name.len())?;
        (start.eq_ignore_ascii_case(name) && (suffix.is_empty() || tag(suffix).is_some()))
            .then_some((kind, suffix))
    })
}

fn tag(word: &str) -> Option<Dimensions> {
    let is = |tag: &str| word.eq_ignore_ascii_case(tag);
    Some(Dimensions { z: is("Z") || is("ZM"), m: is("M") || is("ZM") })
        .filter(|dimensions| dimensions.count() > 2)
}

pub(crate) fn print_wkt(wkb: &[u8]) -> Result<String> {
    let mut printer = Printer::default();
    visit(wkb, &mut printer)?;
    Ok(printer.text)
}

#[derive(Default)]
struct Printer {
    text: String,
    /// The geometries that it is within, and whether each is empty.
    open: Vec<(WkbType, bool)>,
}

impl Printer {
    fn separate(&mut self) {
        if !self.text.is_empty() && !self.text.ends_with('(') {
            self.text.push(',');
        }
    }
}

impl Visitor for Printer {
    fn open(&mut self, kind: WkbType, Dimensions { z, m }: Dimensions, is_empty: bool) {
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
