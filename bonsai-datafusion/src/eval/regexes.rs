//! Matches regular expressions that differ from row to row. Arrow compiles each again for every batch, and a join's pairs mix them all.

use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::{ColumnarValue, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::BinaryExpr;
use parking_lot::Mutex;
use regex::Regex;

use super::{as_strings, evaluate, is_uniform};
use crate::Expr;

/// Each takes some tens of KB. Any more are compiled for each batch.
const MOST_KEPT: usize = 8192;

/// `None` unless `expr` is such a match.
pub(super) fn keeping_regexes(expr: &Expr) -> Option<Expr> {
    let test = expr.downcast_ref::<BinaryExpr>()?;
    (matches!(test.op(), Operator::RegexMatch | Operator::RegexIMatch) && !is_uniform(test.right()))
        .then(|| Arc::new(KeptRegexes { test: test.clone(), compiled: Mutex::default() }) as Expr)
}

#[derive(Debug)]
struct KeptRegexes {
    test: BinaryExpr,
    compiled: Mutex<HashMap<String, Arc<Regex>>>,
}

impl KeptRegexes {
    fn regex(&self, pattern: &str) -> Result<Arc<Regex>> {
        if let Some(known) = self.compiled.lock().get(pattern) {
            return Ok(Arc::clone(known));
        }
        let flags = if *self.test.op() == Operator::RegexIMatch { "(?i)" } else { "" };
        let regex = Regex::new(&format!("{flags}{pattern}"))
            .map_err(|error| exec_datafusion_err!("a regular expression did not compile: {error}"))?;
        let (regex, mut compiled) = (Arc::new(regex), self.compiled.lock());
        if compiled.len() < MOST_KEPT {
            compiled.insert(pattern.to_owned(), Arc::clone(&regex));
        }
        Ok(regex)
    }
}

impl PartialEq for KeptRegexes {
    fn eq(&self, other: &Self) -> bool {
        self.test == other.test
    }
}

impl Eq for KeptRegexes {}

impl Hash for KeptRegexes {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.test.hash(state);
    }
}

impl fmt::Display for KeptRegexes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.test.fmt(f)
    }
}

impl PhysicalExpr for KeptRegexes {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, schema: &Schema) -> Result<bool> {
        self.test.nullable(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let [texts, patterns] =
            [self.test.left(), self.test.right()].map(|side| as_strings(&evaluate(side, batch)?));
        let (texts, patterns, mut met) = (texts?, patterns?, HashMap::new());
        let mut matches = |text, pattern| {
            if !met.contains_key(pattern) {
                met.insert(pattern, self.regex(pattern)?);
            }
            Ok(met[pattern].is_match(text))
        };
        let pairs = texts.iter().zip(&patterns).map(|(text, pattern)| text.zip(pattern));
        let truths = pairs.map(|pair| pair.map(|(text, pattern)| matches(text, pattern)).transpose());
        Ok(ColumnarValue::Array(Arc::new(truths.collect::<Result<BooleanArray>>()?)))
    }

    fn children(&self) -> Vec<&Expr> {
        self.test.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Expr>) -> Result<Expr> {
        let test = BinaryExpr::new(Arc::clone(&children[0]), *self.test.op(), Arc::clone(&children[1]));
        Ok(Arc::new(Self { test, compiled: Mutex::default() }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.test.fmt_sql(f)
    }
}
