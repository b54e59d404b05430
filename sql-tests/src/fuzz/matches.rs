//! Makes expressions that match a value of one side with a value of the other: text, lists, keys, bits, vectors and places.

use rand::RngExt;

use super::column::Class::{self, *};
use super::column::pick;
use super::generate::Generator;
use super::grammar::{Expr, Form};

const PLACES: &[Class] = &[Float, Float, Float, Float];

/// The forms that give a class. Their operands read the two sides by turns.
fn forms(class: Class) -> &'static [Form] {
    match class {
        Int => &[
            ("<levenshtein|levenshtein|damerau_levenshtein>({}, {})", &[Text, Text]),
            ("CASE WHEN length({0}) = length({1}) THEN hamming({0}, {1}) END", &[Text, Text]),
            ("strpos({}, {})", &[Text, Text]),
            ("bit_count({} <^|^|&> {})", &[Int, Int]),
        ],
        Float => &[
            ("<jaro_similarity|jaro_winkler_similarity>({}, {}<||, 0.7>)", &[Text, Text]),
            ("<array_distance|cosine_distance|inner_product>({}, {})", &[Embedding, Embedding]),
            ("<array_distance|cosine_distance|inner_product>({}, {})", &[Vector, Vector]),
            ("<|acos|acos>(sin({0}) * sin({1}) + cos({0}) * cos({1}) * cos({2} - {3}))", PLACES),
            (
                "(6371 * acos(least(1, cos(radians({1})) * cos(radians({0})) * cos(radians({3}) - radians({2})) \
                 + sin(radians({0})) * sin(radians({1})))))",
                PLACES,
            ),
            (
                "(2 * <asin|>(sqrt(power(sin(radians({0} - {1}) / 2), 2) \
                 + cos(radians({0})) * cos(radians({1})) * power(sin(radians({2} - {3}) / 2), 2))))",
                PLACES,
            ),
        ],
        Bool => &[
            (
                "(levenshtein({0}, {1}) * <2|4> <= <length({0})|greatest(length({0}), length({1}))>)",
                &[Text, Text],
            ),
            ("({} <|||NOT> <LIKE|ILIKE> <'%'|'%'|''|'_'> BARBAR {} BARBAR <'%'|'%'|''|'_%'>)", &[Text, Text]),
            ("({} <LIKE|ILIKE> concat(<'%'|''>, {}, <'%'|''>))", &[Text, Text]),
            ("({} <LIKE|ILIKE> {})", &[Text, Text]),
            (r"({} <~|~*> (<''|'^'|'\b'|'a?'> BARBAR {} BARBAR <''|'$'|'*'|'BARab'>))", &[Text, Text]),
            ("<starts_with|ends_with|contains>({}, {})", &[Text, Text]),
            ("(strpos({}, {}) <=|!=> <0|1|2>)", &[Text, Text]),
            ("(0 < position({1} IN {0}))", &[Text, Text]),
            ("(replace({0}, {1}, <''|'a'>) <=|!=|!=> {0})", &[Text, Text]),
            ("(length({0}) - length(replace({0}, {1}, <''|'a'>)) <=|!=> <0|1>)", &[Text, Text]),
            ("(<left|right|substr>({0}, <length({1})|length({1})|1|2|-1>) <=|=|!=> {1})", &[Text, Text]),
            ("(substr({0}, <1|1|2|0>, length({1})) = {1})", &[Text, Text]),
            ("array_has({}, {})", &[List, Int]),
            ("array_has({}, {})", &[List, Text]),
            ("({1} = ANY({0}))", &[List, Float]),
            ("array_has_<any|any|all>({}, {})", &[List, List]),
            ("(<cardinality|array_length>(array_intersect({}, {})) <=|!=> <0|1|2>)", &[List, List]),
            (
                "(0.3 < CAST(cardinality(array_intersect({0}, {1})) AS DOUBLE) / cardinality(array_union({0}, {1})))",
                &[List, List],
            ),
            ("(array_position({}, {}) <IS NOT NULL|= 1|!= 0>)", &[List, Int]),
            ("({0} <||NOT> IN ({1}, {3}) <|OR {2} = {1}>)", &[Int, Int, Int, Int]),
            ("({} = {} OR {} = {})", &[Int, Int, Text, Text]),
            ("({} = {} OR {} <=|IS NOT DISTINCT FROM> {})", &[Float, Float, Int, Int]),
            ("({} = {} OR {} = {} AND {} < {})", &[Timestamp, Timestamp, Date, Date, Int, Int]),
            ("({} = {} OR {} = {})", &[Decimal, Decimal, Float, Int]),
            ("({0} & {1} = {3} & {1} <|OR {2} = 1>)", &[Int, Int, Int, Int]),
            ("({0} >> ({1} & 7) = {3} >> ({1} & 7) <|OR {2} = 1>)", &[Int, Int, Int, Int]),
        ],
        _ => &[],
    }
}

impl Generator {
    /// Now and then, a match that gives `class`, if the tables have columns for one.
    pub(super) fn matching(&mut self, class: Class, depth: usize) -> Option<Expr> {
        let is_usable = |(_, classes): &Form| classes.iter().all(|class| self.theme.contains(class));
        let usable: Vec<Form> = forms(class).iter().copied().filter(is_usable).collect();
        let is_their_theme = self.theme.iter().any(|class| matches!(class, Text | List | Embedding));
        (!usable.is_empty() && self.rng.random_bool(if is_their_theme { 0.6 } else { 0.1 })).then_some(())?;

        let (form, classes) = pick(&mut self.rng, &usable);
        let (only, first) = (self.only, self.rng.random_range(0..2));
        let is_opposed = only.is_none() && self.rng.random_bool(0.85);
        let operand = |(at, &class): (usize, &Class)| {
            let (side, depth) = ((first + at) % 2, pick(&mut self.rng, &[0, 0, depth - 1]));
            if is_opposed && side == 1 && !self.is_join {
                return self.constant(class);
            }
            self.only = if is_opposed { Some(side) } else { only };
            self.expr(class, depth)
        };
        let operands: Vec<Expr> = classes.iter().enumerate().map(operand).collect();
        self.only = only;
        Some(Expr::new(class, self.worded(form, class), operands))
    }
}
