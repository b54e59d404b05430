//! Makes queries with several aggregates, whose arguments, filters and groups read either side of a join, or both.

use rand::RngExt;

use super::column::Class::{self, *};
use super::column::pick;
use super::generate::Generator;
use super::grammar::Expr;

/// No argument has this class, so shrinking never puts one in place of its aggregate.
const CALL: Class = Vector;
/// A float's last bits may differ, so it is rounded, at a place where no simple fraction lies.
const ROUNDED: &str = "(round({} + 0.00000123, 4) + 0.0)";
/// Small numbers of one side, which `?` names. The last two fail on some rows.
const TAME: [&str; 7] = [
    "?.id",
    "(?.id % 5 - 2)",
    "nullif(?.id % 4, 1)",
    "(?.id / 4.0 + 1000)",
    "CAST(?.id / 8.0 AS DECIMAL(9, 3))",
    "(60 / ?.id)",
    "CAST(CASE WHEN ?.id = 3 THEN 'x' ELSE '7' END AS INT)",
];

impl Generator {
    pub(super) async fn aggregation(&mut self) -> Expr {
        self.is_join = self.rng.random_bool(0.75);
        let mut operands = Vec::from_iter((0..self.rng.random_range(1..=3)).map(|_| self.aggregate()));
        let list = vec!["{}"; operands.len()].join(", ");
        operands.push(if self.is_join && self.rng.random() {
            self.ordering()
        } else {
            self.condition().await
        });
        let source = match self.is_join {
            true => {
                "a <INNER|INNER|LEFT|RIGHT|FULL> JOIN b ON <|||a.id % 2 = b.id % 2 AND|a.c0 = b.c0 AND> {}"
            }
            false => "a WHERE {}",
        };
        let groups = Vec::from_iter((0..pick(&mut self.rng, &[0, 1, 1, 2])).map(|_| self.group()));
        let by = match groups.len() {
            0 => String::new(),
            count if self.rng.random_bool(0.15) => {
                format!("GROUP BY <ROLLUP|CUBE> ({})", vec!["{}"; count].join(", "))
            }
            count => format!("GROUP BY {} <|||HAVING count(*) % 2 = 1>", vec!["{}"; count].join(", ")),
        };
        operands.extend(groups);
        Expr::new(Bool, self.worded(&format!("SELECT {list} FROM {source} {by}"), Bool), operands)
    }

    fn side(&mut self) -> usize {
        usize::from(self.is_join && self.rng.random())
    }

    fn of_side(&mut self, side: usize, class: Class) -> Expr {
        self.only = Some(side);
        let depth = pick(&mut self.rng, &[0, 0, 1, 2]);
        let expr = self.expr(class, depth + usize::from(class == Bool));
        self.only = None;
        expr
    }

    fn plain_class(&mut self) -> Class {
        Some(pick(&mut self.rng, self.theme)).filter(|class| !class.is_compound()).unwrap_or(Float)
    }

    fn tame(&mut self, side: usize) -> Expr {
        let forms = if self.rng.random_bool(0.15) { &TAME[..] } else { &TAME[..TAME.len() - 2] };
        Expr::new(Int, pick(&mut self.rng, forms).replace('?', ["a", "b"][side]), [])
    }

    /// A comparison of the two sides, such as a merge can run.
    fn ordering(&mut self) -> Expr {
        let class = self.plain_class();
        let [a, b] =
            [0, 1].map(|side| if class == Bool { self.tame(side) } else { self.of_side(side, class) });
        match self.rng.random_range(0..4) {
            0 => Expr::new(
                Bool,
                self.worded("(a.id <+|-> <0|3|20> BETWEEN b.id AND b.id + <0|9|99>)", Bool),
                [],
            ),
            1 => Expr::new(Bool, "({} IS NULL OR {} < {})", [b.clone(), a, b]),
            _ => self.comparison(a, b),
        }
    }

    fn test(&mut self) -> Expr {
        let side = self.side();
        match self.rng.random_range(0..6) {
            0 | 1 if self.is_join => self.ordering(),
            2 => Expr::new(Bool, self.worded("({} <AND|AND|OR> {})", Bool), [self.test(), self.test()]),
            3 => Expr::new(Bool, format!("({}.id % 3 > 0)", ["a", "b"][side]), []),
            _ => self.of_side(side, Bool),
        }
    }

    fn group(&mut self) -> Expr {
        let (side, class) = (self.side(), self.plain_class());
        match self.rng.random_range(0..6) {
            0 | 1 => Expr::new(Int, format!("{}.id", ["a", "b"][side]), []),
            2 => Expr::new(Int, self.worded(&format!("({}.id % <2|3|11>)", ["a", "b"][side]), Int), []),
            3 if self.is_join => Expr::new(Int, "(a.id % 3 - b.id % 2)", []),
            _ => self.of_side(side, class),
        }
    }

    /// Now and then, a CASE chooses between two values.
    fn argument(&mut self, mut value: impl FnMut(&mut Self, usize) -> Expr) -> Expr {
        let [first, second] = [(); 2].map(|()| {
            let side = self.side();
            value(self, side)
        });
        match self.rng.random_range(0..6) {
            0 => Expr::new(first.class, "CASE WHEN {} THEN {} END", [self.test(), first]),
            1 => Expr::new(first.class, "CASE WHEN {} THEN {} ELSE {} END", [self.test(), first, second]),
            _ => first,
        }
    }

    /// Sums and products of both sides' values.
    fn polynomial(&mut self, mut value: impl FnMut(&mut Self, usize) -> Expr) -> Expr {
        let (other, third) = (usize::from(self.is_join), self.side());
        let mut operands = vec![value(self, 0), value(self, other)];
        let form = pick(&mut self.rng, &["({} <+|-|*> {})", "(({} <+|-|*> {}) <+|-|*> {})"]);
        operands.extend((form.matches("{}").count() == 3).then(|| value(self, third)));
        Expr::new(operands[0].class, self.worded(form, Int), operands)
    }

    fn aggregate(&mut self) -> Expr {
        let class = self.plain_class();
        let of_class = move |own: &mut Self, side| own.of_side(side, class);
        let (form, operands, is_float) = match self.rng.random_range(0..13) {
            0 => ("count(*)", vec![], false),
            1 | 2 => ("count(<|DISTINCT|DISTINCT> {})", vec![self.argument(of_class)], false),
            3 | 4 if matches!(class, Int | Decimal | Duration) => {
                let is_product = self.rng.random_bool(0.3);
                let value = if is_product { self.polynomial(of_class) } else { self.argument(of_class) };
                (if class == Int { "sum(<||DISTINCT> {})" } else { "<sum|avg>({})" }, vec![value], false)
            }
            3 if matches!(class, Date | Timestamp) && self.is_join => {
                ("<sum|count>({} - {})", vec![of_class(self, 0), of_class(self, 1)], false)
            }
            5 if class == Int => ("<bit_and|bit_or|bit_xor>({})", vec![self.argument(of_class)], false),
            5 => ("<bool_and|bool_or>({})", vec![self.test()], false),
            6 => ("<sum|avg>({})", vec![self.polynomial(Self::tame)], true),
            7 => ("<sum|avg|var|var_pop|stddev|stddev_pop>({})", vec![self.argument(Self::tame)], true),
            8 => {
                let form =
                    "<covar|covar_pop|corr|regr_slope|regr_intercept|regr_r2|regr_avgx|regr_syy>({}, {})";
                (form, vec![self.argument(Self::tame), self.argument(Self::tame)], true)
            }
            10 => ("product(CAST({} AS BIGINT) + 3)", vec![self.argument(Self::tame)], false),
            9 => {
                let side = self.side();
                let id = Expr::new(Int, format!("{}.id", ["a", "b"][side]), []);
                ("<first_value|last_value>({} ORDER BY {} <ASC|DESC>)", vec![of_class(self, side), id], false)
            }
            // DataFusion's grouped ones depend on where among the rows a NaN or either zero comes.
            _ if class == Float => ("<min|max>(nanvl({}, 1) + 0.0)", vec![self.argument(of_class)], false),
            _ => ("<min|max>({})", vec![self.argument(of_class)], false),
        };
        let mut call = Expr::new(CALL, self.worded(form, Int), operands);
        if self.rng.random_bool(0.3) {
            call = Expr::new(CALL, "{} FILTER (WHERE {})", [call, self.test()]);
        }
        if is_float { Expr::new(CALL, ROUNDED, [call]) } else { call }
    }
}
