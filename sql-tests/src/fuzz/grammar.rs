//! Typed expression trees, and the forms that they grow from.

use std::fmt;

use super::column::Class::{self, *};

/// SQL with a `{}` for each operand, or else with `{0}` wherever the first comes, and so on.
#[derive(Debug, Clone)]
pub struct Expr {
    pub class: Class,
    pub form: String,
    pub operands: Vec<Expr>,
}

impl Expr {
    pub fn new(class: Class, form: impl Into<String>, operands: impl Into<Vec<Expr>>) -> Self {
        Self { class, form: form.into(), operands: operands.into() }
    }

    /// Each tree that has one part replaced by a smaller one of its class.
    pub fn simpler(&self) -> Vec<Expr> {
        let mut found: Vec<Expr> =
            self.parts().into_iter().filter(|part| part.class == self.class).cloned().collect();
        if self.class == Bool && self.form != "true" {
            found.push(Expr::new(Bool, "true", []));
        }
        for (index, operand) in self.operands.iter().enumerate() {
            found.extend(operand.simpler().into_iter().map(|simpler| {
                let mut changed = self.clone();
                changed.operands[index] = simpler;
                changed
            }));
        }
        found
    }

    fn parts(&self) -> Vec<&Expr> {
        self.operands.iter().flat_map(|operand| [vec![operand], operand.parts()].concat()).collect()
    }
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.operands.is_empty() {
            return f.write_str(&self.form);
        }
        let mut pieces = self.form.split('{');
        f.write_str(pieces.next().unwrap_or_default())?;
        pieces.enumerate().try_for_each(|(next, piece)| {
            let (number, text) = piece.split_once('}').ok_or(fmt::Error)?;
            write!(f, "{}{text}", self.operands[number.parse().unwrap_or(next)])
        })
    }
}

/// A form, and its operands' classes. `<a|b>` is a choice of words, `BAR` is `|`, and `TYPE` a type of the result's class.
pub type Form = (&'static str, &'static [Class]);

const CAST: &str = "<arrow_cast|arrow_try_cast>({}, 'TYPE')";

/// The forms that give a class. Those that choose among values of any class are in `generate`.
pub fn forms(class: Class) -> &'static [Form] {
    match class {
        Int => &[
            ("({} <+|-|*> {})", &[Int, Int]),
            ("({} </|%> {})", &[Int, Int]),
            ("({} </|%> <2|7|-3>)", &[Int]),
            ("({} <&|BAR|^> {})", &[Int, Int]),
            ("({} <&|&|BAR|^> <1|12|-8|255>)", &[Int]),
            ("({} << <1|5|62|-1>)", &[Int]),
            ("({} >> <1|5|33|64|-1>)", &[Int]),
            ("({} << {})", &[Int, Int]),
            ("({} >> {})", &[Int, Int]),
            ("<abs|->({})", &[Int]),
            ("round({}, <-1|-2|0|-19>)", &[Int]),
            ("round({}, {} % 3)", &[Int, Int]),
            (CAST, &[Int]),
            (CAST, &[Float]),
            (CAST, &[Decimal]),
            (CAST, &[Bool]),
            (CAST, &[Duration]),
            ("date_part('<year|month|day|week|isoyear|quarter|doy|dow|isodow>', {})", &[Timestamp]),
            ("date_part('<hour|minute|second|millisecond|microsecond|nanosecond>', {})", &[Timestamp]),
            ("date_part('<year|month|day|week|isoyear|quarter|doy|dow|isodow|hour>', {})", &[Date]),
            ("date_part('<hour|minute|second|millisecond|nanosecond>', {})", &[Time]),
            ("to_unixtime({})", &[Timestamp]),
            ("to_unixtime({})", &[Date]),
            ("({} - {})", &[Date, Date]),
            ("length({})", &[Text]),
            ("bit_count({})", &[Int]),
        ],
        Float => &[
            ("({} <+|-|*|/> {})", &[Float, Float]),
            ("({} <+|-|*|/> {})", &[Float, Int]),
            ("({} % {})", &[Float, Float]),
            ("<abs|-|floor|ceil|round|trunc|signum|radians|degrees>({})", &[Float]),
            ("sqrt(<abs|>({}))", &[Float]),
            ("<exp|ln|log|log2|log10|cbrt|sinh|cosh|tanh|atan>({})", &[Float]),
            ("<asin|acos>({} / <1|8|40>)", &[Float]),
            ("<sin|cos|sin|cos|tan|cot>({})", &[Float]),
            ("<atan2|power|log>({}, {})", &[Float, Float]),
            ("power({}, <2|2|3|0.5|-1|-2|0>)", &[Float]),
            ("power({}, {})", &[Float, Int]),
            ("<round|trunc>({}, <1|2|-1|0|40>)", &[Float]),
            ("<round|trunc>({}, {} % <3|20>)", &[Float, Int]),
            (CAST, &[Float]),
            (CAST, &[Int]),
            (CAST, &[Decimal]),
            ("date_part('epoch', {})", &[Timestamp]),
            ("date_part('epoch', {})", &[Date]),
            ("date_part('epoch', {})", &[Duration]),
            ("array_distance({}, {})", &[Vector, Vector]),
            ("array_distance({}, [{}, <1.5|0|NULL>])", &[Vector, Float]),
            ("array_element({}, <1|2|3|-1>)", &[Vector]),
            ("ST_<Distance|Distance|MaxDistance|DistanceSphere>({}, {})", &[Plane, Plane]),
            ("<ST_3DDistance|ST_3DDistance|ST_3DMaxDistance>({}, {})", &[Space, Space]),
            ("ray_hit(ray(point3({}, {}, -9), point3(<0|0.25>, <0|-1>, 1)), {})", &[Float, Float, Space]),
        ],
        Decimal => &[
            ("({} <+|-|*|/|%> {})", &[Decimal, Decimal]),
            ("({} <+|*|/|%> {})", &[Decimal, Int]),
            ("<abs|-|floor|ceil|round|trunc>({})", &[Decimal]),
            ("<round|trunc>({}, <1|2|-1|-30|30>)", &[Decimal]),
            ("<round|trunc>({}, {} % 4)", &[Decimal, Int]),
            (CAST, &[Decimal]),
            (CAST, &[Int]),
            (CAST, &[Float]),
        ],
        Bool => &[
            ("<isnan|iszero>({})", &[Float]),
            ("(({} & <4|12|-4>) <=|!=> <0|4|12>)", &[Int]),
            (CAST, &[Int]),
            (CAST, &[Float]),
            ("({} <|NOT> LIKE '<a%|ab%|ab\\%%|ab\\_|a_%|a%c|%b|%|é%|kkkkkkkkkkkkk%|a\\\\%|b%%>')", &[Text]),
            ("({} <|NOT> <LIKE|ILIKE> '<%b%|%B_|%k|s%|%a%b%|%É%|%\\%%>')", &[Text]),
            ("starts_with({}, {})", &[Text, Text]),
            ("({} IS <|NOT> <TRUE|FALSE|UNKNOWN>)", &[Bool]),
            ("ST_<Intersects|Disjoint|Contains|Within|Covers|CoveredBy>({}, {})", &[Plane, Plane]),
            ("ST_<Intersects|Intersects_Extent|Touches|Equals|Crosses|Overlaps>({}, {})", &[Plane, Plane]),
            ("ST_DWithin({}, {}, <0|0.1|1|5>)", &[Plane, Plane]),
            ("ST_DWithin({}, {}, abs({}))", &[Plane, Plane, Float]),
            ("ST_<Before|BeforeOrAt>({}, {}, '<x|y>')", &[Plane, Plane]),
            ("ST_3D<Intersects|Intersects|Disjoint|Touches>({}, {})", &[Space, Space]),
            ("ST_3D<Contains|Within|Covers|CoveredBy|Equals>({}, {})", &[Space, Space]),
            ("ST_3DDWithin({}, {}, <0|0.1|1|5>)", &[Space, Space]),
            ("ST_<Before|BeforeOrAt>({}, {}, '<x|y|z>')", &[Space, Space]),
        ],
        Text => &[(CAST, &[Text]), ("<lower|lower|upper|trim>({})", &[Text])],
        Binary => &[(CAST, &[Text]), (CAST, &[Binary])],
        Timestamp => &[
            ("({} <+|-> {})", &[Timestamp, Interval]),
            (
                "({} <+|-> INTERVAL '<1 month|13 months|1 day|90 minutes|1 month 1 day 1 second|1 nanosecond>')",
                &[Timestamp],
            ),
            ("({} <+|-> {})", &[Timestamp, Duration]),
            ("date_trunc('<millisecond|second|minute|hour|day|week|month|quarter|year>', {})", &[Timestamp]),
            ("date_bin(INTERVAL '<7 minutes|1 day|1500 microseconds|1 month|5 months>', {})", &[Timestamp]),
            (
                "date_bin(INTERVAL '<7 hours|1 month|2 months>', {}, TIMESTAMP '<2021-01-31 10:30:00.25|2030-03-01 00:00:00>')",
                &[Timestamp],
            ),
            (CAST, &[Timestamp]),
            (CAST, &[Date]),
            (CAST, &[Int]),
        ],
        Date => &[
            ("({} <+|-> {})", &[Date, Interval]),
            ("({} <+|-> {})", &[Date, Int]),
            (CAST, &[Timestamp]),
            (CAST, &[Date]),
        ],
        Time => &[
            ("({} <+|-> {})", &[Time, Interval]),
            ("date_trunc('<second|minute|hour>', {})", &[Time]),
            (CAST, &[Timestamp]),
            (CAST, &[Time]),
        ],
        Duration => &[
            ("({} - {})", &[Timestamp, Timestamp]),
            ("({} <+|-> {})", &[Duration, Duration]),
            (CAST, &[Duration]),
            (CAST, &[Int]),
        ],
        Interval => &[("({} <+|-> {})", &[Interval, Interval]), ("-({})", &[Interval]), (CAST, &[Duration])],
        Vector | Embedding | List => &[],
        Plane => &[
            ("ST_Point({}, {})", &[Float, Float]),
            ("ST_MakeEnvelope({}, {}, <1|20>, <0.3|20>)", &[Float, Float]),
            ("ST_<Envelope|GeomFromWKB|Centroid|ConvexHull|PointOnSurface>({})", &[Plane]),
            ("ST_<Buffer|Expand|Simplify>({}, <-1|0|0.1|2>)", &[Plane]),
            ("ST_<Intersection|Union|Difference|Collect|MakeLine>({}, {})", &[Plane, Plane]),
        ],
        Space => &[
            ("point3({}, {}, {})", &[Float, Float, Float]),
            ("sphere(point3({}, {}, 0), <0|1|2.5|9>)", &[Float, Float]),
        ],
    }
}
