//! A reference system as `proj-core` knows it, which tells whether two spellings mean the same.

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use proj_core::{AxisOrder, CrsDef, Transform, lookup_epsg};

use super::crs::{Crs, MOST_WKT_BYTES, plain};

const EPSG_CODES: RangeInclusive<u32> = 2000..=32_767;

/// The names that ESRI's programs give projections, and those that `proj-wkt` has for them.
const ESRI_PROJECTIONS: [(&str, &str); 7] = [
    ("Albers", "Albers_Equal_Area"),
    ("Gauss_Kruger", "Transverse_Mercator"),
    ("Hotine_Oblique_Mercator_Azimuth_Center", "Hotine_Oblique_Mercator_Variant_B"),
    ("Hotine_Oblique_Mercator_Azimuth_Natural_Origin", "Hotine_Oblique_Mercator_Variant_A"),
    ("Rectified_Skew_Orthomorphic_Natural_Origin", "Hotine_Oblique_Mercator_Variant_A"),
    ("Stereographic_North_Pole", "Polar_Stereographic_Variant_B"),
    ("Stereographic_South_Pole", "Polar_Stereographic_Variant_B"),
];

impl Crs {
    /// As `proj-wkt` reads it.
    pub(super) fn for_projection(&self) -> String {
        if self.srid() > 0 {
            return format!("EPSG:{}", self.srid());
        }
        let text: String = plain(self.as_json()).chars().take(MOST_WKT_BYTES).collect();
        let named = |name: &str| format!("PROJECTION[\"{name}\"");
        ESRI_PROJECTIONS.iter().fold(text, |text, (esri, usual)| text.replace(&named(esri), &named(usual)))
    }

    fn parsed(&self) -> Option<CrsDef> {
        Some(proj_wkt::parse_crs(&self.for_projection()).ok()?.with_axis_order(AxisOrder::EastNorth))
    }

    /// Whether coordinates mean the same in both, as in two codes that differ only in the order of their axes.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        let are_parsed_alike = || self.parsed().zip(other.parsed()).is_some_and(|(a, b)| are_alike(&a, &b));
        self == other || self.identity() == other.identity() || are_parsed_alike()
    }

    /// The code that means the same, if it has none itself. A shapefile never gives one.
    pub(super) fn identified(self) -> Self {
        static CODES_BY_DATUM: LazyLock<HashMap<u32, Vec<u32>>> = LazyLock::new(|| {
            let mut codes: HashMap<u32, Vec<u32>> = HashMap::new();
            for listed in EPSG_CODES.filter_map(lookup_epsg) {
                codes.entry(listed.datum().epsg()).or_default().push(listed.epsg());
            }
            codes
        });
        let Some(own) = self.parsed().filter(|_| self.srid() == 0) else { return self };
        let own_words = words(plain(self.as_json()).split('"').nth(1).unwrap_or_default());
        let candidates =
            CODES_BY_DATUM.get(&own.datum().epsg()).into_iter().flatten().copied().filter_map(lookup_epsg);
        let likeliest = candidates.filter(|listed| are_alike(listed, &own)).min_by_key(|listed| {
            // Deprecated codes have no definition there.
            let is_deprecated = epsg_utils::epsg_to_projjson(listed.epsg().cast_signed()).is_err();
            (is_deprecated, words(listed.name()).symmetric_difference(&own_words).count())
        });
        likeliest.and_then(|listed| Self::of_srid(listed.epsg().into())).unwrap_or(self)
    }
}

fn words(name: &str) -> HashSet<String> {
    let words = name.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty());
    words.map(str::to_lowercase).collect()
}

/// Projections are compared by what they do, since one can be written with other parameters, or with fewer digits.
fn are_alike(a: &CrsDef, b: &CrsDef) -> bool {
    let [own, other] = [a, b].map(CrsDef::datum);
    if own.epsg() == 0 || own.epsg() != other.epsg() || !own.same_datum(other) {
        return false;
    }
    let (CrsDef::Projected(first), CrsDef::Projected(second)) = (a, b) else {
        return matches!((a, b), (CrsDef::Geographic(_), CrsDef::Geographic(_)));
    };
    let base = a.base_geographic_crs_epsg().or(b.base_geographic_crs_epsg()).and_then(lookup_epsg);
    let base = base.filter(|_| discriminant(&first.method()) == discriminant(&second.method()));
    let [Some(a), Some(b)] = [a, b].map(|projected| Transform::from_crs_defs(base.as_ref()?, projected).ok())
    else {
        return false;
    };
    let is_near = |a: f64, b: f64| (a - b).abs() <= 1e-3 + 1e-10 * a.abs();
    let places = (0..60).map(|at| (f64::from(at % 12) * 30.0 - 173.0, f64::from(at / 12) * 30.0 - 59.0));
    // Far from its centre, a projection may give any number, or none.
    let is_on_map = |(x, y): &(f64, f64)| x.abs().max(y.abs()) < 1e8;
    let mut compared = places
        .filter_map(|place| a.convert(place).ok().filter(is_on_map).zip(b.convert(place).ok()))
        .peekable();
    compared.peek().is_some() && compared.all(|(a, b)| is_near(a.0, b.0) && is_near(a.1, b.1))
}
