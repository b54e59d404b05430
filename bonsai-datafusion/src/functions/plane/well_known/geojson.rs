//! A GeoJSON geometry object, to WKB and from it. The `geojson` crate refuses an empty point, or an empty first member.

use std::fmt::{self, Write};

use datafusion::common::exec_err;
use serde::Deserialize;
use serde::de::{Deserializer, Error, SeqAccess, Visitor};

use super::{Dimensions, Drawing, Vertex, WkbType, Writer, print_wkt, quoted, walk};

/// Or what is wrong with it. It is made as the file is read, since nested lists take far more room.
#[derive(Deserialize)]
#[serde(from = "GeometryObject")]
pub(crate) struct GeoJsonWkb(pub Result<Vec<u8>, String>);

#[derive(Deserialize)]
#[serde(expecting = "a geometry object")]
struct GeometryObject {
    r#type: WkbType,
    #[serde(default)]
    coordinates: Nested,
    geometries: Option<Vec<GeometryObject>>,
}

#[derive(Default)]
enum Nested {
    #[default]
    Absent,
    /// JSON has no NaN, so writers put this for an empty shape's coordinates.
    Null,
    Number(f64),
    List(Vec<Nested>),
}

impl<'de> Deserialize<'de> for Nested {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::Absent)
    }
}

impl<'de> Visitor<'de> for Nested {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a coordinate, or a list")
    }

    fn visit_unit<E: Error>(self) -> Result<Self, E> {
        Ok(Self::Null)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Self, E> {
        Ok(Self::Number(number as f64))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Self, E> {
        Ok(Self::Number(number as f64))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Self, E> {
        Ok(Self::Number(number))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self, A::Error> {
        std::iter::from_fn(|| list.next_element().transpose()).collect::<Result<_, _>>().map(Self::List)
    }
}

type Written = Result<(), &'static str>;

impl Nested {
    fn items(&self) -> Result<&[Nested], &'static str> {
        match self {
            Self::List(items) => Ok(items),
            Self::Null => Ok(&[]),
            Self::Number(_) => Err("the coordinates are nested less deeply than their type needs"),
            Self::Absent => Err("a geometry has no coordinates"),
        }
    }
}

impl From<GeometryObject> for GeoJsonWkb {
    fn from(geometry: GeometryObject) -> Self {
        // The first pass finds out how many numbers the positions have.
        let (mut numbers, mut wkb) = (2, Vec::new());
        loop {
            wkb.clear();
            let dimensions = Dimensions { z: numbers > 2, m: numbers > 3 };
            let mut encoder = Encoder { out: Writer { wkb: &mut wkb, dimensions }, longest: 2 };
            match encoder.geometry(&geometry) {
                Err(reason) => return Self(Err(reason.to_owned())),
                Ok(()) if encoder.longest == numbers => break,
                Ok(()) => numbers = encoder.longest,
            }
        }
        Self(walk(&wkb, &mut ()).map(|()| wkb).map_err(|fault| fault.reason))
    }
}

struct Encoder<'a> {
    out: Writer<'a>,
    /// The most numbers that a position has had.
    longest: usize,
}

impl Encoder<'_> {
    fn geometry(&mut self, geometry: &GeometryObject) -> Written {
        if geometry.r#type != WkbType::GeometryCollection {
            return self.shape(geometry.r#type, &geometry.coordinates);
        }
        self.out.header(WkbType::GeometryCollection);
        let members = geometry.geometries.as_ref().ok_or("a GeometryCollection has no geometries")?;
        self.list(members, Self::geometry)
    }

    fn shape(&mut self, kind: WkbType, coordinates: &Nested) -> Written {
        let items = coordinates.items()?;
        self.out.header(kind);
        match (kind, kind.member()) {
            (_, Some(member)) => self.list(items, |encoder, item| encoder.shape(member, item)),
            (WkbType::Polygon, _) => {
                self.list(items, |encoder, ring| encoder.list(ring.items()?, Self::vertex))
            }
            (WkbType::LineString, _) => self.list(items, Self::vertex),
            _ if items.iter().all(|item| matches!(item, Nested::Null)) => {
                self.out.empty_vertex();
                Ok(())
            }
            _ => self.vertex(coordinates),
        }
    }

    fn list<T>(&mut self, items: &[T], item: impl Fn(&mut Self, &T) -> Written) -> Written {
        self.out.count(items.len());
        items.iter().try_for_each(|each| item(self, each))
    }

    fn vertex(&mut self, position: &Nested) -> Written {
        let (items, mut numbers) = (position.items()?, [0.0; 4]);
        if items.iter().any(|item| matches!(item, Nested::List(_))) {
            return Err("the coordinates are nested more deeply than their type needs");
        }
        if !matches!(items, [Nested::Number(_), Nested::Number(_), rest @ ..] if rest.len() <= 2) {
            return Err("a position must have two to four numbers");
        }
        for (number, item) in numbers.iter_mut().zip(items) {
            *number = if let Nested::Number(given) = item { *given } else { f64::NAN };
        }
        self.longest = self.longest.max(items.len());
        self.out.vertex(&numbers);
        Ok(())
    }
}

/// With at most `decimals` digits after the point. GeoJSON has no place for m.
pub(crate) fn print_geojson(wkb: &[u8], decimals: usize) -> datafusion::common::Result<String> {
    let drawing = Drawing::read(wkb)?;
    let axes = 2 + usize::from(drawing.dimensions.z);
    if !drawing.vertices().flat_map(|vertex| &vertex[..axes]).all(|number| number.is_finite()) {
        return exec_err!(
            "GeoJSON cannot hold {}, since a coordinate is not finite",
            quoted(&print_wkt(wkb)?)
        );
    }
    let mut printer = Printer { text: String::new(), axes, decimals };
    printer.geometry(&drawing);
    Ok(printer.text)
}

struct Printer {
    text: String,
    axes: usize,
    decimals: usize,
}

impl Printer {
    fn geometry(&mut self, drawing: &Drawing) {
        let is_collection = drawing.kind == WkbType::GeometryCollection;
        let member = if is_collection { "geometries" } else { "coordinates" };
        let _ = write!(self.text, r#"{{"type":"{:?}","{member}":"#, drawing.kind);
        if is_collection {
            self.list(&drawing.members, Self::geometry)
        } else {
            self.coordinates(drawing)
        }
        self.text.push('}');
    }

    fn coordinates(&mut self, drawing: &Drawing) {
        match (drawing.kind, &drawing.paths[..]) {
            (WkbType::Point, [path]) => self.position(&path[0]),
            (WkbType::LineString, [path]) => self.list(path, Self::position),
            (WkbType::Polygon, rings) => self.list(rings, |printer, ring| printer.list(ring, Self::position)),
            _ => self.list(&drawing.members, Self::coordinates),
        }
    }

    fn position(&mut self, vertex: &Vertex) {
        self.list(&vertex[..self.axes], |printer, number| {
            let (shortest, decimals) = (number.to_string(), printer.decimals);
            match shortest.split_once('.').filter(|(_, fraction)| fraction.len() > decimals) {
                None => printer.text += &shortest,
                Some(_) => {
                    let rounded = format!("{number:.decimals$}").parse().unwrap_or(*number);
                    let _ = write!(printer.text, "{}", rounded + 0.0);
                }
            }
        });
    }

    fn list<T>(&mut self, items: &[T], mut item: impl FnMut(&mut Self, &T)) {
        self.text.push('[');
        for (at, each) in items.iter().enumerate() {
            self.text.extend((at > 0).then_some(','));
            item(self, each);
        }
        self.text.push(']');
    }
}
