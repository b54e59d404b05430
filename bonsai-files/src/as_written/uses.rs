//! Finds where a statement treats a column as text, and puts a call round it there.

use std::ops::ControlFlow;

use datafusion::arrow::compute::kernels::cast_utils::Parser;
use datafusion::arrow::datatypes::Date32Type;
use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Value, ValueWithSpan, VisitorMut,
};

use crate::cells::is_null_word;
use crate::moments::is_date;

/// Their first argument is text.
const OF_TEXT: [&str; 39] = [
    "ascii",
    "bit_length",
    "btrim",
    "char_length",
    "character_length",
    "contains",
    "ends_with",
    "initcap",
    "instr",
    "left",
    "length",
    "levenshtein",
    "lower",
    "lpad",
    "ltrim",
    "md5",
    "octet_length",
    "regexp_count",
    "regexp_instr",
    "regexp_like",
    "regexp_match",
    "regexp_replace",
    "repeat",
    "replace",
    "reverse",
    "right",
    "rpad",
    "rtrim",
    "sha256",
    "split_part",
    "starts_with",
    "string_agg",
    "string_to_array",
    "string_to_list",
    "strpos",
    "substr_index",
    "substring_index",
    "translate",
    "upper",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Use {
    /// Only text will do, so any number or date is given as that.
    Text,
    /// Any type will do, so only a marked column changes.
    Any,
    /// A format reads it, and would fail on a word for NULL.
    Parsed,
    /// A cast to a decimal reads its digits.
    Digits,
    /// It is compared with the start of a date, such as '2024-01'.
    Prefixed,
    /// This is a constant, which may be spelled as the column that it is compared with.
    Constant,
}

impl Use {
    pub const ALL: [Self; 6] =
        [Self::Text, Self::Any, Self::Parsed, Self::Digits, Self::Prefixed, Self::Constant];

    pub fn function(self) -> &'static str {
        [
            "__bonsai_text",
            "__bonsai_any",
            "__bonsai_parsed",
            "__bonsai_digits",
            "__bonsai_prefixed",
            "__bonsai_constant",
        ][self as usize]
    }
}

#[derive(Default)]
pub(super) struct Uses {
    /// Otherwise it only looks.
    pub makes_calls: bool,
    pub has_any: bool,
    /// Whether a column is compared with a word for NULL, which DataFusion would find wrong only when it runs.
    pub has_null_word: bool,
}

fn text_of(expr: &Expr) -> Option<&str> {
    if let Expr::Value(ValueWithSpan { value: Value::SingleQuotedString(text), .. }) = expr {
        Some(text)
    } else {
        None
    }
}

fn is_column(expr: &Expr) -> bool {
    matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::CompoundFieldAccess { .. })
}

/// Whether no number, date or boolean is cast from it.
fn is_word(text: &str) -> bool {
    let is_boolean = ["true", "false"].iter().any(|word| text.eq_ignore_ascii_case(word));
    !is_boolean && text.trim().parse::<f64>().is_err() && !is_date(text) && Date32Type::parse(text).is_none()
}

fn operands(call: &mut Function) -> Vec<&mut Expr> {
    let FunctionArguments::List(list) = &mut call.args else { return Vec::new() };
    let operands = list.args.iter_mut().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    operands.collect::<Option<_>>().unwrap_or_default()
}

/// The operands of which it gives one.
fn alternatives(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::Nested(inner) => vec![inner],
        Expr::Case { conditions, else_result, .. } => {
            conditions.iter_mut().map(|case| &mut case.result).chain(else_result.as_deref_mut()).collect()
        }
        Expr::Function(call) => match call.name.to_string().to_lowercase().as_str() {
            "nullif" | "coalesce" | "ifnull" | "nvl" => operands(call),
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}

impl Uses {
    fn call(&mut self, usage: Use, expr: &mut Expr, more: Option<&Expr>) {
        self.has_any = true;
        if self.makes_calls {
            let args = [&*expr]
                .into_iter()
                .chain(more)
                .map(|operand| FunctionArg::Unnamed(FunctionArgExpr::Expr(operand.clone())));
            *expr = Expr::Function(Function {
                name: ObjectName::from(vec![Ident::new(usage.function())]),
                args: FunctionArguments::List(FunctionArgumentList {
                    args: args.collect(),
                    duplicate_treatment: None,
                    clauses: Vec::new(),
                }),
                parameters: FunctionArguments::None,
                uses_odbc_syntax: false,
                filter: None,
                null_treatment: None,
                over: None,
                within_group: Vec::new(),
            });
        }
    }

    /// Of each column that `expr` may give, unless it may also give what is plainly no text.
    fn note(&mut self, usage: Use, expr: &mut Expr) {
        if is_column(expr) {
            return self.call(usage, expr, None);
        }
        let alternatives = alternatives(expr);
        let is_number = |expr: &&mut Expr| {
            matches!(expr, Expr::Value(ValueWithSpan { value: Value::Number(..), .. }) | Expr::TypedString(_))
        };
        if !alternatives.iter().any(is_number) {
            alternatives.into_iter().for_each(|alternative| self.note(usage, alternative));
        }
    }

    /// The `operands` must all have one type. They are compared for `equality`, or else for order.
    fn note_alike(&mut self, mut operands: Vec<&mut Expr>, is_equality: bool) {
        let any =
            |test: &dyn Fn(&str) -> bool| operands.iter().filter_map(|operand| text_of(operand)).any(test);
        let has_null_word = any(&is_null_word);
        let starts_date = |text: &str| {
            text.bytes().take_while(u8::is_ascii_digit).count() == 4
                && Date32Type::parse(text).is_none()
                && !is_date(text)
        };
        let usage = match () {
            () if is_equality && has_null_word => Some(Use::Text),
            () if any(&starts_date) => Some(Use::Prefixed),
            () => (is_equality && any(&is_word)).then_some(Use::Any),
        };
        self.has_null_word |= usage == Some(Use::Text);
        if let Some(usage) = usage {
            operands.into_iter().for_each(|operand| self.note(usage, operand));
        } else if let Some(column) =
            operands.iter().find(|operand| is_column(operand)).map(|column| Expr::clone(column))
        {
            for constant in operands.iter_mut().filter(|operand| text_of(operand).is_some_and(is_date)) {
                self.call(Use::Constant, constant, Some(&column));
            }
        }
    }

    fn note_function(&mut self, call: &mut Function) {
        let (name, operands) = (call.name.to_string().to_lowercase(), operands(call));
        let parses = name.starts_with("to_timestamp")
            || ["to_date", "to_time", "to_unixtime"].contains(&name.as_str());
        let (usage, count) = match name.as_str() {
            "concat" | "concat_ws" => (Use::Any, operands.len()),
            _ if parses && operands.len() > 1 => (Use::Parsed, 1),
            _ if parses => (Use::Digits, 1),
            name => (Use::Text, usize::from(OF_TEXT.contains(&name))),
        };
        operands.into_iter().take(count).for_each(|operand| self.note(usage, operand));
    }
}

impl VisitorMut for Uses {
    type Break = DataFusionError;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        use BinaryOperator::*;
        self.note_alike(alternatives(expr), true);
        match expr {
            Expr::Function(call) => self.note_function(call),
            Expr::Substring { expr, .. }
            | Expr::Trim { expr, .. }
            | Expr::Overlay { expr, .. }
            | Expr::Position { r#in: expr, .. }
            | Expr::Like { expr, .. }
            | Expr::ILike { expr, .. }
            | Expr::SimilarTo { expr, .. }
            | Expr::BinaryOp {
                left: expr,
                op: PGRegexMatch | PGRegexIMatch | PGRegexNotMatch | PGRegexNotIMatch,
                ..
            } => self.note(Use::Text, expr),
            Expr::Cast { expr, data_type: DataType::Decimal(_) | DataType::Numeric(_), .. } => {
                self.note(Use::Digits, expr)
            }
            Expr::BinaryOp { left, op: StringConcat, right } => {
                [left, right].into_iter().for_each(|side| self.note(Use::Any, side))
            }
            Expr::BinaryOp { left, op: Eq | NotEq, right }
            | Expr::IsDistinctFrom(left, right)
            | Expr::IsNotDistinctFrom(left, right) => self.note_alike(vec![left, right], true),
            Expr::BinaryOp { left, op: Lt | LtEq | Gt | GtEq, right } => {
                self.note_alike(vec![left, right], false)
            }
            Expr::Between { expr, low, high, .. } => self.note_alike(vec![expr, low, high], false),
            Expr::InList { expr, list, .. } => {
                self.note_alike([&mut **expr].into_iter().chain(list).collect(), true)
            }
            Expr::Case { operand: Some(operand), conditions, .. } => self.note_alike(
                [&mut **operand]
                    .into_iter()
                    .chain(conditions.iter_mut().map(|case| &mut case.condition))
                    .collect(),
                true,
            ),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
