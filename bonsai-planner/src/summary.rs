//! Summaries: what a node keeps about the values of a field in the rows beneath it.
//!
//! This names a summary and its *words*, which are what a derived expression reads. It needs only types and forms.
//! `bonsai-index` computes the words, and the rules in `ops` say what follows from them.

use crate::space::Form;
use crate::value::Type;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Summary {
    /// A few numbers of the field's own type.
    Words(&'static Words),
    /// A shape of this form round the field's solids. Its words are read together, by a question.
    Volume(Form),
    /// No rule reads one. It stands in for the rows of a subtree that matches whole.
    Reduction(Fold),
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Words {
    pub names: &'static [&'static str],
    /// Of the fields that it applies to.
    pub types: &'static [Type],
    /// How a spec prints it, with `{}` for the field's name.
    pub pattern: &'static str,
}

/// A reduction of one field's values, of which NULLs are skipped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Fold {
    Count,
    /// Of integers, wrapping at 64 bits.
    Sum,
    /// Of `i64`s, in 128 bits: the low word, and then the high.
    WideSum,
    /// Of the values as `f64`.
    FloatSum,
    Min,
    Max,
    /// A user's, with its name and its place among those of its tree.
    Foreign(&'static str, usize),
}

const ENDS: Words = Words { names: &["lo", "hi"], types: &Type::NUMBERS, pattern: "[{}.lo, {}.hi]" };

impl Summary {
    /// The least and the greatest number. They mean nothing if there is none.
    pub const INTERVAL: Summary = Summary::Words(&ENDS);
    /// Each of the fields of a shape in the plane has this, and holds the ends of its own part of the box.
    pub const BOX: Summary =
        Summary::Words(&Words { pattern: "Box({}.xmin.lo, {}.ymin.lo, {}.xmax.hi, {}.ymax.hi)", ..ENDS });

    pub fn applies_to(self, ty: Type) -> bool {
        match self {
            Summary::Words(words) => words.types.contains(&ty),
            Summary::Reduction(Fold::Sum | Fold::WideSum) => ty.is_integer(),
            Summary::Reduction(_) | Summary::Volume(_) => true,
        }
    }

    /// What it says of the field called `name`.
    pub(crate) fn describe(self, name: &str) -> String {
        match self {
            Summary::Words(words) => format!("{name} in {}", words.pattern.replace("{}", name)),
            _ => format!("{name} in {name}.{}", self.names().concat()),
        }
    }

    /// What printed programs call each word.
    pub(crate) fn names(self) -> Vec<&'static str> {
        match self {
            Summary::Words(words) => words.names.to_vec(),
            Summary::Volume(form) => vec![form.name()],
            Summary::Reduction(_) => Vec::new(),
        }
    }
}
