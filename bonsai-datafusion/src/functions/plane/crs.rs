//! A coordinate reference system, in any of the spellings that files give it.

use serde_json::Value;

const LONGITUDE_LATITUDE: &str = "OGC:CRS84";
/// In capitals, with no spaces. Geometry has longitude first, whatever order its CRS gives.
const NAMES_OF_LONGITUDE_LATITUDE: [&str; 9] = [
    "OGC:CRS84",
    "OGC:84",
    "CRS84",
    "CRS:84",
    "EPSG:4326",
    "WGS84",
    "WGS84(CRS84)",
    "WGS_1984",
    "GCS_WGS_1984",
];
/// The parser of WKT recurses, and no real definition is this long.
pub(super) const MOST_WKT_BYTES: usize = 1 << 14;

/// PROJJSON, or text: a code such as `EPSG:3857`, WKT, or whatever else a file has.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Crs(Value);

impl Crs {
    pub fn longitude_latitude() -> Self {
        Self(LONGITUDE_LATITUDE.into())
    }

    /// As in PostGIS, 0 is none.
    pub fn of_srid(srid: i64) -> Option<Self> {
        (srid > 0).then(|| Self(format!("EPSG:{srid}").into()))
    }

    /// From the member `crs`, which GeoArrow and GeoParquet share.
    pub fn described_by(description: &Value) -> Option<Self> {
        match description {
            Value::Null => None,
            Value::String(text) => Self::named(text),
            other => other.as_i64().map_or_else(|| Some(Self(other.clone())), Self::of_srid),
        }
    }

    /// From a code, a URN, a URL, WKT, or PROJJSON as text.
    pub fn named(text: &str) -> Option<Self> {
        let text = text.trim();
        if text.starts_with('{')
            && let Ok(definition) = serde_json::from_str(text)
        {
            return Some(Self(definition));
        }
        let lower = text.to_ascii_lowercase();
        let path = ["http://", "https://"].into_iter().find_map(|scheme| lower.strip_prefix(scheme));
        let parts: Vec<&str> =
            path.map_or_else(|| lower.split(':').collect(), |path| path.split(['/', '#']).collect());
        let (authority, code) = match parts[..] {
            [""] => return None,
            [code] | ["srid" | "+init=epsg", code] | [_, "gml", "srs", "epsg.xml", code]
                if code.parse::<i64>().is_ok() =>
            {
                ("epsg", code)
            }
            ["urn", "ogc" | "x-ogc", "def", "crs", authority, .., code]
            | [_, "def", "crs", authority, _, code]
            | [authority @ "epsg", .., code] => (authority, code),
            _ => return Some(Self(text.into())),
        };
        match code.trim().parse() {
            Ok(srid) if authority == "epsg" => Self::of_srid(srid),
            // PROJ tells a code's capitals from its small letters.
            _ => Some(Self(
                format!("{}:{}", authority.to_uppercase(), &text[text.len() - code.len()..]).into(),
            )),
        }
    }

    pub fn as_json(&self) -> &Value {
        &self.0
    }

    /// Such as `EPSG:3857`, in capitals.
    pub fn code(&self) -> Option<String> {
        let code = match &self.0 {
            Value::String(text) if text.contains('[') => wkt_code(text)?,
            Value::String(text) if text.contains(':') && !text.contains('=') => text.clone(),
            definition => {
                let id = if definition["id"].is_object() { &definition["id"] } else { &definition["ids"][0] };
                format!("{}:{}", id["authority"].as_str()?, plain(&id["code"]))
            }
        };
        Some(code.to_uppercase())
    }

    /// Its number at EPSG, or 0 as in PostGIS.
    pub fn srid(&self) -> i32 {
        let listed = || self.code()?.strip_prefix("EPSG:")?.parse().ok();
        if self.is_longitude_latitude() { 4326 } else { listed().unwrap_or(0) }
    }

    /// PROJJSON, if it is that already, has a code of EPSG's, or is in WKT 2.
    pub fn definition(&self) -> Option<Value> {
        let Some(text) = self.0.as_str() else { return Some(self.0.clone()) };
        let parsed = || epsg_utils::parse_wkt2(Some(text).filter(|text| text.len() <= MOST_WKT_BYTES)?).ok();
        let mut definition = self.listed().or_else(|| Some(parsed()?.to_projjson()))?;
        complete(&mut definition);
        Some(definition)
    }

    fn listed(&self) -> Option<Value> {
        let number = self.code()?.strip_prefix("EPSG:")?.parse().ok()?;
        serde_json::from_str(epsg_utils::epsg_to_projjson(number).ok()?).ok()
    }

    pub fn is_longitude_latitude(&self) -> bool {
        let is_its_name =
            |name: &str| NAMES_OF_LONGITUDE_LATITUDE.contains(&name.replace(' ', "").to_uppercase().as_str());
        match (self.code(), &self.0) {
            (Some(code), _) => is_its_name(&code),
            (None, Value::String(text)) if text.starts_with('+') => {
                let mut terms: Vec<&str> = text.split_whitespace().collect();
                terms.retain(|term| {
                    !["+no_defs", "+type=crs", "+ellps=WGS84", "+towgs84=0,0,0"].contains(term)
                });
                terms == ["+proj=longlat", "+datum=WGS84"]
            }
            (None, Value::String(text)) => match text.split('"').collect::<Vec<_>>()[..] {
                [keyword, name, _, ..] => keyword.starts_with("GEOG") && is_its_name(name),
                _ => is_its_name(text),
            },
            (None, definition) => {
                definition["type"] == "GeographicCRS" && definition["name"].as_str().is_some_and(is_its_name)
            }
        }
    }

    /// The same for all spellings that give a code, and otherwise the whole definition.
    pub fn identity(&self) -> String {
        if self.is_longitude_latitude() {
            return LONGITUDE_LATITUDE.to_owned();
        }
        self.code()
            .unwrap_or_else(|| plain(&self.definition().unwrap_or_else(|| self.0.clone())).to_uppercase())
    }

    /// For an error.
    pub fn label(&self) -> String {
        let definition = (self.code().is_none() && !self.is_longitude_latitude()).then(|| self.definition());
        match definition.flatten().as_ref().and_then(|definition| definition["name"].as_str()) {
            Some(name) => format!("'{name}'"),
            None => self.identity().chars().take(60).collect(),
        }
    }

    /// Whether x and y are degrees of longitude and latitude. `None` if nothing tells.
    pub fn is_in_degrees(&self) -> Option<bool> {
        if self.is_longitude_latitude() {
            return Some(true);
        }
        if let Some(known) = self.definition().as_ref().and_then(has_degrees) {
            return Some(known);
        }
        let text = self.0.as_str().unwrap_or_default().to_uppercase();
        if text.contains('[') || text.contains("+PROJ=") {
            let is_geographic = ["GEOGCS", "GEOGCRS", "+PROJ=LON", "+PROJ=LATLON"];
            let is_projected = ["PROJCS[", "PROJCRS["].iter().any(|word| text.contains(word));
            return Some(!is_projected && is_geographic.iter().any(|word| text.contains(word)));
        }
        // A deprecated code has no definition. Some ranges are all of one kind.
        let code = self.code()?;
        let (authority, number) = code.split_once(':')?;
        match (authority, number.parse().ok()?) {
            ("EPSG", 4000..5000) | ("EPSG" | "ESRI", 37_000..38_000 | 104_000..105_000) => Some(true),
            ("EPSG", 5000..20_000) => None,
            ("EPSG" | "ESRI", _) => Some(false),
            _ => None,
        }
    }
}

pub(super) fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// epsg-utils leaves out the axes of the system that a projection starts from, and PROJ needs them.
fn complete(definition: &mut Value) {
    if let Some(base) = definition.get_mut("base_crs").filter(|base| base["coordinate_system"].is_null()) {
        let own = Crs(base.clone()).listed().or_else(|| Crs::of_srid(4326)?.listed()).unwrap_or_default();
        base["coordinate_system"] = own["coordinate_system"].clone();
    }
    definition.get_mut("components").and_then(Value::as_array_mut).into_iter().flatten().for_each(complete);
}

/// Of PROJJSON.
fn has_degrees(definition: &Value) -> Option<bool> {
    let unit = &definition["coordinate_system"]["axis"][0]["unit"];
    match (definition["type"].as_str()?, unit.as_str().or(unit["name"].as_str())) {
        ("BoundCRS", _) => has_degrees(&definition["source_crs"]),
        ("CompoundCRS", _) => has_degrees(&definition["components"][0]),
        (_, Some(unit)) => Some(unit.to_lowercase().starts_with("degree")),
        (kind, None) => Some(kind == "GeographicCRS"),
    }
}

/// The code that ends a CRS in WKT, as in `...,ID["EPSG",4326]]`. One that is deeper is that of a part.
fn wkt_code(text: &str) -> Option<String> {
    let inside = text.trim_end().strip_suffix(']')?.trim_end().strip_suffix(']')?;
    let (rest, id) = inside.rsplit_once('[').filter(|(_, id)| !id.contains(']'))?;
    let (authority, code) =
        id.split_once(',').filter(|_| rest.ends_with("ID") || rest.ends_with("AUTHORITY"))?;
    let code = code.split(',').next()?;
    Some(format!("{}:{}", authority.trim().trim_matches('"'), code.trim().trim_matches('"')))
}
