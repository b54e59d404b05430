//! Distances and similarities of two strings, by their characters. A similarity's third argument is a least score, below
//! which the result is 0.

use bonsai_index::internal::measure_texts;
use bonsai_planner::internal::SequenceMetric;
use datafusion::arrow::array::{AsArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature};

use crate::eval::is_text;
use crate::functions::SIGNATURE;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct TextMetric {
    pub name: &'static str,
    pub metric: SequenceMetric,
}

impl TextMetric {
    pub const ALL: [Self; 4] = [
        Self { name: "damerau_levenshtein", metric: SequenceMetric::Damerau },
        Self { name: "hamming", metric: SequenceMetric::Hamming },
        Self { name: "jaro_similarity", metric: SequenceMetric::Jaro },
        Self { name: "jaro_winkler_similarity", metric: SequenceMetric::JaroWinkler },
    ];

    fn measure(&self, a: &str, b: &str) -> Result<f64> {
        if self.metric == SequenceMetric::Hamming {
            let [first, second] = [a, b].map(|text| text.chars().count());
            if first != second {
                return exec_err!(
                    "hamming takes strings of one length, and these have {first} and {second} characters"
                );
            }
        }
        Ok(measure_texts(self.metric, a, b, usize::MAX))
    }
}

impl ScalarUDFImpl for TextMetric {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let fits = |(at, own): (usize, &DataType)| {
            own.is_null() || if at < 2 { is_text(own) } else { own.is_numeric() }
        };
        let (most, more) =
            if self.metric.counts_edits() { (2, "") } else { (3, ", and perhaps a least score") };
        if !(2..=most).contains(&types.len()) || !types.iter().enumerate().all(fits) {
            return plan_err!("{} takes two strings{more}", self.name);
        }
        Ok([DataType::Utf8View, DataType::Utf8View, DataType::Float64][..types.len()].to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.metric.counts_edits() { DataType::Int64 } else { DataType::Float64 })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let columns = ColumnarValue::values_to_arrays(&call.args)?;
        let least = columns.get(2).map(|least| least.as_primitive::<Float64Type>());
        let least = least.into_iter().flatten().chain(std::iter::repeat(Some(0.0)));
        let pairs = columns[0].as_string_view().iter().zip(columns[1].as_string_view());
        let scores = pairs.zip(least).map(|((a, b), least)| match (a, b, least) {
            (Some(a), Some(b), Some(least)) => {
                self.measure(a, b).map(|score| Some(if score >= least { score } else { 0.0 }))
            }
            _ => Ok(None),
        });
        Ok(ColumnarValue::Array(cast(&scores.collect::<Result<Float64Array>>()?, call.return_type())?))
    }
}
